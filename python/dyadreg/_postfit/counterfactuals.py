"""The rows of a fit with some variables changed, and what that does to their linear index."""

from __future__ import annotations

import contextlib
import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dyadreg._design.build import FormulaDesign
from dyadreg._design.screen import Screened, numbers
from dyadreg._design.spec import Spec
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._formula.arithmetic import as_column
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.table import Table, as_floats
from dyadreg._formula.terms import TermEncoder
from dyadreg._native.records import AveragePart, LinearForm
from dyadreg._postfit.predict import Limits, coded_pairs, is_zero, null_weights, outcome_sides
from dyadreg._rows.block import Selection
from dyadreg._rows.ids import Units
from dyadreg._rows.sample import narrowed
from dyadreg._types import Floats, Mask

# Each has one value for every row, or a value for each row given, so that lags follow.
Changes = Mapping[str, pd.Series]
Columns = dict[str, Floats]
_Identity = tuple[tuple[str, int], ...]

_OFFSET = "the offset"
_UNSEEN = "some term is missing or infinite, or has a level that the fit did not see."
_STEP, _NOISE = 1e-5, 64 * np.finfo(float).eps


class NoAverage(InputError):
    """The fit does not say what changing this variable does."""


class Parts(NamedTuple):
    """Of one average."""

    parts: list[AveragePart]
    limits: Floats  # what each row at a limit adds
    is_flat: bool = False  # of a slope, if no column has one


def uses_of(spec: Spec, encoder: TermEncoder) -> dict[str, list[Expression]]:
    uses = defaultdict[str, list[Expression]](list)
    for used in (*encoder.factors(instruments=False), *filter(None, [spec.offset])):
        for name in dict.fromkeys((*used.variables, *used.columns)):
            uses[name].append(used)
    return uses


class Variables:
    """Those that an average can change, and the expressions that use each."""

    def __init__(self, spec: Spec, encoder: TermEncoder, screened: Screened) -> None:
        """The last two have the separated rows too."""
        self.spec, self.encoder, self.screened = spec, encoder, screened
        self.uses, factors = uses_of(spec, encoder), encoder.factors(instruments=False)
        self.in_terms = list(dict.fromkeys(name for one in factors for name in one.variables))
        # same(a) and the like are variables of their own. A row's reverse is held as it is.
        wholes = {name: one.variables.get(name) for name, own in self.uses.items() for one in own}
        self.compound: dict[str, pd.Series] = {
            name: as_column(whole.evaluate(screened.given))
            for name, whole in wholes.items()
            if whole
        }
        self._held = {k: one for k, one in self.compound.items() if k.startswith("reverse(")}

    def given(self, name: str) -> pd.Series:
        return self.compound[name] if name in self.compound else self.screened.given.series(name)

    def values(self, name: str) -> pd.Series:
        """On the rows that are averaged."""
        return pd.Series(self.given(name).array[self.screened.used], copy=False)

    def changed(self, changes: Changes) -> Table:
        """All the rows given."""
        table = self.screened.given
        whole = {
            name: pd.Series(one.array.repeat(table.rows // len(one)), copy=False)
            for name, one in changes.items()
        }
        return table.with_values(self._held | whole)


@dataclass(frozen=True)
class Estimates:
    """What any part of the rows needs to know of the fit."""

    encoder: TermEncoder
    units: Units
    coef: dict[str, float]
    null: Columns
    limits: Limits | None

    @classmethod
    def of(cls, design: FormulaDesign, fitted: Fitted, separated: Mask | None) -> Estimates:
        """`separated` is None if no such row is averaged."""
        null, limits = Columns(), None
        if fitted.dropped_terms:
            null = _nonzero(design.layout.names, null_weights(design, 1, fitted.dropped_terms))
        if separated is not None:
            given = design.separations[0][0]
            if null or design.layout.names != given.layout.names:
                limits = Limits.of(given, separated, design, fitted)
        coef = dict(zip(fitted.terms, fitted.coef, strict=True))
        return cls(design.encoder, design.real_units, coef, null, limits)


class Counterfactuals:
    """Means and slopes under some changes, as the parts that the core adds up.

    `given` has the separated rows too, and `used` marks the others. A separated row can have a
    finite index at other values, as a banned pair has without its ban. The parts cover the rows
    that are `finite` under any of the changes prepared. Only the rows `within` are changed.
    """

    def __init__(
        self, fit: Estimates, given: Design, variables: Variables, used: Mask, within: Mask
    ) -> None:
        self._fit, self._family, self._variables = fit, given.family, variables
        self.used, self._within, self._null, self._limits = used, within, fit.null, fit.limits
        self._places = {term: place for place, term in enumerate(fit.coef)}
        self._sides = np.where(used, 0, outcome_sides(given))
        if self._limits:
            null, every = self._limits.null, np.ones_like(within)
            self._all_rows = _ChangedColumns(null.encoder, null.units, every, within, variables)
            self._given_null = _nonzero(null.names, null.weights)
            self._null_sums = self._limits.of_own_rows(given)

    def prepare(self, settings: Sequence[Changes]) -> None:
        """Finds the rows that have a finite index under any of these changes."""
        self.finite = self.used.copy()
        self._references: dict[_Identity, tuple[LinearForm, Floats, Floats]] = {}
        if self._limits:
            self._all_rows.encode_constants(settings)
        for changes in settings if self._limits else ():
            with contextlib.suppress(NoAverage):
                self.finite |= self._within & (self._sides_at(changes) == 0)
        rows = self.finite, self._within, self._variables
        self._rows = _ChangedColumns(self._fit.encoder, self._fit.units, *rows)
        self._rows.encode_constants(settings)
        self.columns = [self._rows.actual[term] for term in self._places]

    def mean(self, changes: Changes, *references: Changes) -> Parts:
        """Less that at a reference, which a category's levels share."""
        move, factor, limits = self._mean(changes)
        parts = [AveragePart(0, 0, move, LinearForm(factor, {}))]
        for reference in references:
            if (key := _identity(reference)) not in self._references:
                self._references[key] = self._mean(reference, -1)
            move, factor, less = self._references[key]
            parts.append(AveragePart(0, 0, move, LinearForm(factor, {})))
            limits += less
        return Parts(parts, limits)

    def index(self, changes: Changes, reference: Changes) -> Parts:
        """Its change, which is the slope of a linear model in a step from one to the other."""
        is_finite, parts = self.used[self.finite], []
        for end, sign in ((changes, 1), (reference, -1)):
            move, still = self._move(end, is_finite), self._form({})
            parts.append(AveragePart(0, 1, still, scaled(move, sign)))
        return Parts(parts, np.zeros(len(self.used)))

    def _mean(self, changes: Changes, sign: float = 1) -> tuple[LinearForm, Floats, Floats]:
        sides, family = self._sides_at(changes), self._family
        is_finite = sides[self.finite] == 0
        factor = np.broadcast_to(float(sign), len(is_finite))
        limits = np.select([sides < 0, sides > 0], [family.lower_bound, family.upper_bound])
        move = self._move(changes, is_finite)
        return move, factor if is_finite.all() else factor * is_finite, sign * limits

    def slope(self, name: str, changes: Changes) -> Parts:
        is_finite = self._sides_at(changes)[self.finite] == 0
        slopes, spread = self._rows.slopes(name, changes)
        counts, is_flat = is_finite & self._within[self.finite], not slopes
        slopes = {key: np.where(counts, slope, 0) for key, slope in slopes.items()}
        self._require_determined(
            {key: one * spread for key, one in slopes.items()}, [name], is_finite
        )
        part = AveragePart(0, 1, self._move(changes, is_finite), self._form(slopes))
        return Parts([part], np.zeros(len(self.used)), is_flat)

    def _sides_at(self, changes: Changes) -> Floats:
        """For each row given: 1 or -1 if its index is infinite, and else 0."""
        if not self._limits:
            return self._sides
        moves = self._all_rows.moves(changes)
        shift = _combined(moves, self._given_null, self._null_sums.shape)
        sides, moved = self._sides.copy(), ~is_zero(shift)
        sides[moved] = self._limits.sides(self._null_sums[moved], shift[moved])
        is_unbounded = np.isnan(self._family.upper_bound) and (sides == 1).any()
        if np.isnan(sides).any() or is_unbounded:
            raise self._no_coefficient(moves, changes, self._given_null)
        return sides

    def _move(self, changes: Changes, is_finite: Mask) -> LinearForm:
        """Of the index, from the actual rows to those with the changes."""
        moves = self._rows.moves(changes, is_finite)
        self._require_determined(moves, changes, is_finite & self.used[self.finite])
        return self._form(moves)

    def _require_determined(self, moves: Columns, names: Collection[str], rows: Mask) -> None:
        if not is_zero(_combined(moves, self._null, (len(rows), 1)))[rows].all():
            raise self._no_coefficient(moves, names, self._null)

    def _no_coefficient(self, moves: Columns, names: Collection[str], null: Columns) -> NoAverage:
        lost = [name for name in null if name not in self._places]
        why = "separates some rows" if self._limits else "was dropped as collinear"
        lost = [name for name in lost if name in moves] or lost or list(null)
        return NoAverage(
            f"The fit has no estimate for this change in {listing(names)}, since {listing(lost)} "
            f"{why}, and has no coefficient. Choose other values, or fit without that term."
        )

    def _form(self, columns: Columns) -> LinearForm:
        by_place = {self._places[k]: one for k, one in columns.items() if k in self._places}
        offset = columns.get(_OFFSET, np.broadcast_to(0.0, int(self.finite.sum())))
        total = offset.copy() if by_place else offset
        for name in filter(self._places.__contains__, columns):
            total += self._fit.coef[name] * columns[name]
        return LinearForm(total, by_place)


def scaled(form: LinearForm, factor: Floats | Mask | float) -> LinearForm:
    columns = {place: column * factor for place, column in form.columns.items()}
    return LinearForm(form.at_estimate * factor, columns)


def _identity(changes: Changes) -> _Identity:
    return tuple((name, id(values)) for name, values in changes.items())


def _nonzero(names: Sequence[str], weights: Floats) -> Columns:
    return {name: own for name, own in zip(names, weights, strict=True) if own.any()}


def _combined(columns: Columns, weights: Columns, shape: tuple[int, ...]) -> Floats:
    parts = (np.outer(one, weights[name]) for name, one in columns.items() if name in weights)
    return sum(parts, np.zeros(shape))


class _ChangedColumns:
    """A design's columns on some of the rows given. A change encodes only the terms it reaches."""

    def __init__(
        self, encoder: TermEncoder, units: Units, rows: Mask, within: Mask, variables: Variables
    ) -> None:
        screened, formula = variables.screened, encoder.formula
        self._whole, self._variables, self._given = encoder, variables, screened.given
        self._rows, self._within = Selection(narrowed(screened.used, rows)), within[rows]
        pairs = coded_pairs(units, (screened.ids["first"], screened.ids["second"]))
        self._pairs = RowPairs(pairs.first[rows], pairs.second[rows], pairs.units)
        table = variables.changed({}).take(self._rows)
        values = {f: encoder.value(f, table, self._pairs) for f in encoder.factors(False)}
        self._plain = {f for f, one in values.items() if type(one) is np.ndarray and one.ndim == 1}
        layout, columns, _ = encoder.expand(values, table.rows, instruments=False)
        self.actual = dict(zip(layout.names, columns, strict=True))
        self._names = {term.name: term.columns for term in layout.terms}
        if offset := variables.spec.offset:
            self.actual[_OFFSET] = numbers(offset, table, "offset", self._pairs)
        self._terms = defaultdict[Expression, list[Term]](list)
        for term in (*formula.exogenous, *formula.instrumented):
            for factor in term:
                self._terms[factor].append(term)
        self._encoders: dict[tuple[str, ...], tuple[TermEncoder, list[str]]] = {}
        self._constants: dict[_Identity, tuple[Columns, Mask | None]] = {}
        self._to_constants: dict[tuple[str, float], Floats | None] = {}

    def encode_constants(self, settings: Sequence[Changes]) -> None:
        """Where a setting makes its terms constant, one row does for it, so many go together."""
        alike, rows = defaultdict[tuple[str, ...], list[Changes]](list), self._given.rows
        for changes in {_identity(one): one for one in settings if one}.values():
            alike[tuple(changes)].append(changes)
        for variables, group in alike.items():
            (encoder, names), group = self._encoder(variables), group[:rows]
            if not names or any(
                one.uses_other_rows or one.variables.keys() - variables for one in encoder.factors()
            ):
                continue
            turns = np.arange(rows) % len(group)
            values = {v: pd.concat(one[v] for one in group).iloc[turns] for v in variables}
            table = self._variables.changed(values).take(Selection(np.arange(rows) < len(group)))
            layout, columns, unseen = encoder.encode(table, None)
            by_name = dict(zip(layout.names, columns, strict=True))
            for row, changes in enumerate(group):
                own = {name: by_name[name][row : row + 1] for name in names}
                self._constants[_identity(changes)] = own, None if unseen is None else unseen[[row]]

    def moves(self, changes: Changes, needed: Mask | None = None) -> Columns:
        """The columns that change, and by how much. Equal moves are one array, for the core."""
        columns, unseen = self._columns(changes)
        needed = self._within if needed is None else needed & self._within
        if unseen is not None and (unseen & needed).any():
            raise InputError(f"At these values of {listing(changes)}, {_UNSEEN}")

        def move(name: str, column: Floats) -> Floats | None:
            difference = column - self.actual[name]
            difference[~self._within] = 0
            if not np.isfinite(difference).all():
                raise InputError(f"At these values of {listing(changes)}, {_UNSEEN}")
            return difference if difference.any() else None

        moves = {}
        for name, column in columns.items():
            if len(column) > 1 and (column != column[0]).any():
                moves[name] = move(name, column)
                continue
            if (key := (name, column[0])) not in self._to_constants:
                self._to_constants[key] = move(name, column)
            moves[name] = self._to_constants[key]
        return {name: one for name, one in moves.items() if one is not None}

    def slopes(self, name: str, changes: Changes) -> tuple[Columns, float]:
        """Of the columns in a variable, by central differences; and the variable's spread."""
        used = as_floats(self._variables.values(name))
        used = used[np.isfinite(used)]
        values = as_floats(changes[name] if name in changes else self._variables.given(name))
        values, spread = np.broadcast_to(values, self._given.rows), float(np.std(used)) or 1.0
        limits = used.min(), used.max()
        difference = functools.partial(self._difference, name, changes, values, limits)
        if all(one.bare for one in self._variables.uses[name]):  # every column is linear in it
            return difference(np.full(len(values), spread))[0], spread
        # A step in proportion to the value suits a log, and one to the spread suits a sum.
        small = _STEP * np.where(values == 0, spread, np.fmin(np.abs(values), spread))
        if self._is_lagged(name):  # a row's lags must take the same step as the row
            assert self._given.other_rows is not None
            pairs, least = self._given.other_rows.pair_codes, np.full(len(values) + 1, np.inf)
            np.fmin.at(least, pairs, small)
            small = least[pairs]
        (slopes, noise), (doubled, _) = difference(small), difference(2 * small)
        wide, _ = difference(np.full(len(values), _STEP * spread))
        for column, slope in slopes.items():
            room = 1e-3 * np.abs(slope).max() + noise[column]
            if not (np.abs(slope - doubled[column]) <= room).all():
                raise NoAverage(f"{column} has no slope in {name} at some rows' values.")
            agree = np.abs(wide[column] - slope) <= noise[column]
            slopes[column] = np.where(agree, wide[column], slope)
        return {column: slope for column, slope in slopes.items() if slope.any()}, spread

    def _is_lagged(self, name: str) -> bool:
        return any(used.uses_periods for used in self._variables.uses[name])

    def _difference(
        self,
        name: str,
        changes: Changes,
        values: Floats,
        limits: tuple[float, float],
        steps: Floats,
    ) -> tuple[Columns, Columns]:
        """Each column's slope, and the rounding error in that. A gap that is filled has none."""

        def at(moved: Floats) -> Columns:
            columns, unseen = self._columns({**changes, name: pd.Series(moved, copy=False)})
            if unseen is not None:
                raise NoAverage(f"{name} is both a number and categories in this model.")
            return columns

        low, high = values - steps, values + steps
        try:
            below, above = at(low), at(high)
        except InputError as error:  # a spline ends where the data does
            if self._is_lagged(name):
                raise NoAverage(f"{name} has no slope at its extreme values. {error}") from None
            inside = (limits[0] <= values) & (values <= limits[1])
            low, high = (np.where(inside, np.clip(end, *limits), end) for end in (low, high))
            below, above = at(low), at(high)
        with np.errstate(all="ignore"):
            span = np.where(np.isfinite(values), high - low, 2 * steps)[self._rows.kept]
            slopes = {key: (above[key] - below[key]) / span for key in above}
            noise = {key: _NOISE * np.abs(above[key]).max() / span for key in above}
        return slopes, noise

    def _columns(self, changes: Changes) -> tuple[Columns, Mask | None]:
        """Those that the changes reach, and the rows with a level that the fit did not see."""
        if not changes:
            return {}, None
        (encoder, names), offset = self._encoder(tuple(changes)), self._variables.spec.offset
        table, found, unseen = self._variables.changed(changes), {}, None
        if any(offset in self._variables.uses[name] for name in changes):
            assert offset is not None
            found[_OFFSET] = numbers(offset, table.take(self._rows), "offset", self._pairs)
        if _identity(changes) in self._constants:
            columns, unseen = self._constants[_identity(changes)]
            found |= columns
        elif names:
            layout, values, unseen = encoder.encode(table.take(self._rows), self._pairs)
            by_name = dict(zip(layout.names, values, strict=True))
            found |= {name: by_name[name] for name in names}
        return found, unseen

    def _encoder(self, variables: tuple[str, ...]) -> tuple[TermEncoder, list[str]]:
        """For the terms that use the variables, and any that decide how those are coded."""
        if variables not in self._encoders:
            formula, uses = self._whole.formula, self._variables.uses
            reached = {term for v in variables for used in uses[v] for term in self._terms[used]}
            kept = {(), *reached}
            for term in reached:
                if plain := self._plain.intersection(term):
                    others = self._terms[min(plain, key=lambda one: len(self._terms[one]))]
                else:
                    others = [other for factor in term for other in self._terms[factor]]
                    others += () if () in formula.exogenous else formula.exogenous
                kept.update(others if len(plain) < len(term) else ())
            exogenous, instrumented = (
                tuple(filter(kept.__contains__, terms))
                for terms in (formula.exogenous, formula.instrumented)
            )
            part = replace(formula, exogenous=exogenous, instrumented=instrumented, instruments=())
            encoder = replace(self._whole, formula=part)
            names = [
                name for term in sorted(map(name_of, reached)) for name in self._names.get(term, ())
            ]
            self._encoders[variables] = encoder, names
        return self._encoders[variables]
