"""The rows of a fit with some variables changed, and what that does to their linear index."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing, unknown
from dyadreg._formula.arithmetic import as_column
from dyadreg._formula.expression import Expression
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table, as_floats, is_numeric
from dyadreg._native.records import LinearForm
from dyadreg._sample.from_table import FormulaDesign
from dyadreg._sample.screen import column_gaps, numbers, transform_gaps
from dyadreg._types import Floats

Changes = Mapping[str, pd.Series]  # each has all the rows given, so that lags follow
_OFFSET = "the offset"
_STEP, _NOISE = 1e-5, 64 * np.finfo(float).eps


class NoAverage(InputError):
    """The fit does not say what changing this variable does."""


class Counterfactuals:
    def __init__(self, design: FormulaDesign, fitted: Fitted) -> None:
        assert design.screened is not None
        self._design, self._fitted, self._screened = design, fitted, design.screened
        self._factors = design.encoder.factors(instruments=False)
        self._expressions = [*self._factors, *filter(None, [design.spec.offset])]
        self._pairs = RowPairs(*design.ends, len(design.real_units))
        # same(a) and the like are variables of their own. A row's reverse is held as it is.
        self._wholes = {
            name: whole
            for used in self._expressions
            for name, whole in used.variables.items()
            if whole is not None
        }
        given = self._screened.given
        self._values = {name: as_column(one.evaluate(given)) for name, one in self._wholes.items()}
        self._actual = self._columns({})

    @property
    def variables(self) -> list[str]:
        """Those in the terms."""
        return list(dict.fromkeys(name for factor in self._factors for name in factor.variables))

    def used_values(self, name: str) -> pd.Series:
        if name in self._values:
            return pd.Series(self._values[name].array[self._screened.used], copy=False)
        return self._screened.table.series(name)

    def _given_values(self, name: str) -> pd.Series:
        return self._values[name] if name in self._values else self._screened.given.series(name)

    def require_changeable(self, name: str) -> None:
        spec = self._design.spec
        absorbed = {one for f in spec.formula.effect_factors for one in (*f.columns, *f.variables)}
        if name in absorbed or (spec.formula.effects and name in spec.dyad.columns):
            raise NoAverage(f"{name} is in the fixed effects, which stay as they were fitted.")
        known = [one for used in self._expressions for one in (*used.variables, *used.columns)]
        if name not in known:
            raise unknown("variable of the model", str(name), dict.fromkeys(known))
        for used in self._expressions:
            if name in (*used.columns, *used.variables) and used.uses_pairs:
                raise NoAverage(f"{name} is in {used.text}, whose pair means would have to move.")

    def levels(self, name: str) -> list[Any] | None:
        """With the reference first, if the variable is categories or is only ever 0 or 1."""
        values, encoder = self.used_values(name), self._design.encoder
        for factor in self._factors:
            if factor not in encoder.levels or name not in self._category_columns(factor):
                continue
            known = encoder.levels[factor].sorted()
            value = encoder.value(factor, self._screened.table, self._pairs).values
            both = pd.DataFrame({"level": value.array, "own": values.array}).drop_duplicates()
            if len(both) == len(known) == values.nunique():
                own = dict(zip(both.level.tolist(), both.own.tolist(), strict=True))
                first = encoder.references.get(factor, known[0])
                return [own[level] for level in dict.fromkeys([first, *known])]
        if not is_numeric(values):
            return sorted(values.dropna().unique().tolist())
        distinct = values.dropna().unique()
        return sorted(distinct.tolist()) if len(distinct) == 2 and set(distinct) == {0, 1} else None

    def constant(self, name: str, value: Any) -> pd.Series:
        """With the column's own type, if some row has that value."""
        given = self._given_values(name)
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"The values for {name} must be single values, and none missing.")
        is_dated = isinstance(value, str) and name not in self._values
        dates = self._screened.given.dates(name) if is_dated else None
        try:
            found = (given == value) if dates is None else (dates == pd.Timestamp(value))
        except (TypeError, ValueError):
            found = pd.Series([False])
        if (rows := np.flatnonzero(found.to_numpy(dtype=bool, na_value=False))).size:
            return pd.Series(given.array.take(np.full(len(given), rows[0])), copy=False)
        if is_numeric(given) and isinstance(value, int | float | np.number):
            return pd.Series(np.full(len(given), float(value)), copy=False)
        hint = " Give numbers, and not the name of a summary." * is_numeric(given)
        raise InputError(f"No row has the value {value!r} for {name}.{hint}")

    def move(self, changes: Changes) -> LinearForm:
        """Of the index, from the actual rows to those with the changes."""
        columns = self._columns(changes) if changes else self._actual
        return self._form({k: v - self._actual[k] for k, v in columns.items()}, changes)

    def slope(self, name: str, changes: Changes) -> LinearForm:
        """Of the index in a variable, by central differences."""
        given = changes[name] if name in changes else self._given_values(name)
        values, used = as_floats(given), as_floats(self.used_values(name))
        spread = float(np.nanstd(used)) or 1.0
        limits = np.nanmin(used), np.nanmax(used)
        difference = functools.partial(self._difference, name, changes, values, limits)
        # A step in proportion to the value suits a log, and one to the spread suits a sum.
        small = _STEP * np.where(values == 0, spread, np.minimum(np.abs(values), spread))
        if self._is_lagged(name):  # a row's lags must take the same step as the row
            assert self._screened.given.other_rows is not None
            pairs, least = (
                self._screened.given.other_rows.pair_codes,
                np.full(len(values) + 1, np.inf),
            )
            np.fmin.at(least, pairs, small)
            small = least[pairs]
        (slopes, noise), (doubled, _) = difference(small), difference(2 * small)
        wide, _ = difference(np.full(len(values), _STEP * spread))
        for column, slope in slopes.items():
            if not (
                np.abs(slope - doubled[column]) <= 1e-3 * np.abs(slope).max() + noise[column]
            ).all():
                raise NoAverage(f"{column} has no slope in {name} at some rows' values.")
            agree = np.abs(wide[column] - slope) <= noise[column]
            slopes[column] = np.where(agree, wide[column], slope)
        if not any(slope.any() for slope in slopes.values()):
            raise NoAverage(
                f"The model moves only in steps of {name}. Compare avg_predictions at two values."
            )
        return self._form(slopes, {name: given})

    def _is_lagged(self, name: str) -> bool:
        return any(
            used.uses_periods and name in (*used.columns, *used.variables)
            for used in self._expressions
        )

    def _difference(
        self,
        name: str,
        changes: Changes,
        values: Floats,
        limits: tuple[float, float],
        steps: Floats,
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Each column's slope, and the rounding error in that."""

        def at(moved: Floats) -> dict[str, Floats]:
            return self._columns({**changes, name: pd.Series(moved, copy=False)}, checked=False)

        low, high = values - steps, values + steps
        try:
            below, above = at(low), at(high)
        except InputError as error:  # a spline ends where the data does
            if self._is_lagged(name):
                raise NoAverage(f"{name} has no slope at its extreme values. {error}") from None
            inside = (limits[0] <= values) & (values <= limits[1])
            low, high = (np.where(inside, np.clip(end, *limits), end) for end in (low, high))
            below, above = at(low), at(high)
        span = (high - low)[self._screened.used]
        with np.errstate(all="ignore"):
            slopes = {key: (above[key] - below[key]) / span for key in above}
            noise = {key: _NOISE * np.abs(above[key]).max() / span for key in above}
        return slopes, noise

    def _columns(self, changes: Changes, checked: bool = True) -> dict[str, Floats]:
        design, table = self._design, self._changed(changes)
        layout, columns, unseen = design.encoder.encode(table, self._pairs, instruments=False)
        found = dict(zip(layout.names, columns, strict=True))
        if design.spec.offset:
            found[_OFFSET] = numbers(design.spec.offset, table, "offset", self._pairs)
        if unseen is not None and not checked:
            raise NoAverage(f"{listing(changes)} is both a number and categories in this model.")
        gaps = (
            (
                *column_gaps(self._expressions, table, 1),
                *transform_gaps(self._expressions, table, 1),
            )
            if checked
            else ()
        )
        if unseen is not None or any(rows is not None for rows in gaps):
            raise InputError(
                f"At these values of {listing(changes)}, some term is missing or infinite, or has "
                "a level that the fit did not see."
            )
        return found

    def _changed(self, changes: Changes) -> Table:
        screened = self._screened
        held = {name: self._values[name] for name in self._wholes if name.startswith("reverse(")}
        return screened.given.with_values({**held, **changes}).take(screened.among_given)

    def _form(self, columns: dict[str, Floats], changes: Changes) -> LinearForm:
        fitted, rows = self._fitted, self._screened.table.rows
        moved = {name: column for name, column in columns.items() if column.any()}
        if lost := moved.keys() - {*fitted.terms, _OFFSET}:
            raise NoAverage(
                f"Changing {listing(changes)} moves {listing(sorted(lost))}, which was dropped and "
                "has no coefficient."
            )
        offset = moved.pop(_OFFSET, np.broadcast_to(0.0, rows))
        by_place = {fitted.terms.index(name): column for name, column in moved.items()}
        return LinearForm(sum((fitted.coef[k] * x for k, x in by_place.items()), offset), by_place)

    @staticmethod
    def _category_columns(factor: Expression) -> set[str]:
        return set(factor.variables) if factor.bare or factor.is_label else factor.label_columns


def fixed(value: float, rows: int) -> LinearForm:
    return LinearForm(np.broadcast_to(value, rows), {})
