"""Fitted values for new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign
from dyadreg._design.inputs import in_batches, load, open_whole
from dyadreg._design.screen import TextIds, column_gaps, numbers, transform_gaps, with_ids
from dyadreg._design.spec import Spec
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing, warn
from dyadreg._formula.expression import PAIR, UNIT, Expression, GivenArray
from dyadreg._formula.other_rows import OtherRows
from dyadreg._formula.table import Table
from dyadreg._postfit.limits import Limits, RowSums, effects_for, is_zero, null_weights
from dyadreg._read.labels import require_same_codes
from dyadreg._rows.block import Selection
from dyadreg._rows.ids import IdColumn
from dyadreg._types import Floats, Mask


def _index_and_null(design: FormulaDesign, fitted: Fitted) -> RowSums:
    """Two sums for each row: its index without the offset, and a null direction."""
    names, explained = design.layout.names, []
    places = [names.index(term) for term in fitted.terms]
    weights = np.zeros((len(names), 2))
    weights[places, 0] = fitted.coef
    if fitted.dropped_terms:
        weights[:, 1:] = null_weights(design, 1, fitted.dropped_terms)
    if design.effects:
        assert fitted.by_row is not None
        explained = [design.only(places).held.combine(-fitted.coef)]
        explained[0] += fitted.by_row.linear_index
        if design.block.offset is not None:
            explained[0] -= design.block.offset
    effects = zip(design.coders, effects_for(design, weights[:, 1:], *explained), strict=True)
    return RowSums(design.encoder, design.members or fitted.units, names, weights, list(effects))


def outcome_sum(design: Design) -> float:
    return float(design.block.y.sum()) if design.effects else 0.0


@dataclass(frozen=True)
class Predictor:
    spec: Spec
    text_ids: TextIds
    model: RowSums
    limits: Sequence[Limits] = ()  # of the separated rows, in the order that they were found
    value_labels: dict[str, dict[int, str] | None] | None = None  # by column, from Stata
    outcome_sum: float = 0  # with effects, which would hide a change of the outcome's level

    @classmethod
    def of(cls, design: FormulaDesign, fitted: Fitted) -> Predictor:
        limits = [Limits.of(*found, design, fitted) for found in design.separations]
        spec = design.spec
        if isinstance(spec.weights, GivenArray):  # a result keeps no data
            spec = replace(spec, weights=None)
        if isinstance(spec.offset, GivenArray):
            spec = replace(spec, offset=replace(spec.offset, values=None))
        rows = design.screened
        labels = {name: rows.table.value_labels(name) for name in spec.columns} if rows else None
        model = _index_and_null(design, fitted)
        return cls(spec, design.text_ids, model, limits, labels, outcome_sum(design))

    @property
    def expressions(self) -> list[Expression]:
        offset = [self.spec.offset] if self.spec.offset else []
        return [
            *self.model.encoder.factors(instruments=False),
            *self.spec.formula.effect_factors,
            *offset,
        ]

    def _columns(self, expressions: list[Expression]) -> list[str]:
        used = [name for one in expressions for name in one.columns]
        has_lags = any(one.uses_other_rows for one in expressions)
        needs_ids = self._needs_units or has_lags or set(used) & set(self.spec.dyad.whole)
        time = self.spec.time.columns if self.spec.time and has_lags else []
        return list(dict.fromkeys([*(self.spec.dyad.columns if needs_ids else ()), *time, *used]))

    @property
    def _needs_units(self) -> bool:
        parts = {part for term in self.spec.formula.effects for part in term}
        return bool(parts & {UNIT, PAIR}) or any(one.uses_pairs for one in self.expressions)

    def require_possible(self) -> None:
        if isinstance(self.spec.offset, GivenArray):
            raise InputError("The offset was an array. To predict, fit with it as a column.")
        for one in self.expressions:
            terms = self.model.encoder.factors(instruments=False)
            if not (one.is_repeatable if one in terms else one.is_row_wise):
                raise InputError(
                    f"{one.text} depends on the other rows in a way that the fit cannot repeat for "
                    "new ones. Make it a column of the data, or use center() or scale()."
                )

    def predict(self, data: Any, scale: str) -> Floats:
        if scale not in ("response", "link"):
            raise InputError(f'scale must be "response" or "link", not {scale!r}.')
        index = self._index_by_row(*self._rows(data, self.expressions))
        return index if scale == "link" else self._means(index)

    def residuals(self, data: Any) -> Floats:
        outcome = self.spec.formula.outcome
        if not outcome.is_row_wise:
            raise InputError(f"{outcome.text} depends on the other rows. Make it a column.")
        if not in_batches(data) and (
            absent := set(outcome.columns).difference(open_whole(data).names)
        ):
            raise InputError(f"A residual needs the outcome, and the data lacks {listing(absent)}.")
        table, ids, complete = self._rows(data, [*self.expressions, outcome])
        values = -self._means(self._index_by_row(table, ids, complete))
        if complete.any():
            values[complete] += numbers(outcome, table.take(Selection(complete)), "outcome")
        return values

    def _rows(
        self, data: Any, expressions: list[Expression]
    ) -> tuple[Table, Sequence[IdColumn], Mask]:
        """Also their ids, if they are needed; and which rows have every value."""
        self.require_possible()
        if in_batches(data):
            raise InputError("This needs its rows in memory. Call it on each part of the data.")
        spec, columns = self.spec, self._columns(expressions)
        table, _ = load(open_whole(data), columns or spec.dyad.columns, spec.uses, spec.bipartite)
        for name in columns:
            if (old := (self.value_labels or {}).get(name)) and (new := table.value_labels(name)):
                require_same_codes(name, old, table.series(name).dropna().unique().tolist(), new)
        ids: Sequence[IdColumn] = ()
        complete = np.ones(table.rows, dtype=bool)
        if set(spec.dyad.columns) <= set(columns):
            ids = spec.dyad.read(table, spec.bipartite, 1)
            table = with_ids(table, spec.dyad, ids, self.text_ids)
            if any(one.uses_other_rows for one in expressions):
                time = [(one.names[0], one.read(table, False, 1)[0]) for one in [spec.time] if one]
                table.other_rows = OtherRows.of(table, ids, time[0] if time else None, 1)
            for column in ids if self._needs_units else ():
                complete &= True if column.missing is None else ~column.missing
        # An offset of minus infinity, as the log of no exposure, is a mean of zero.
        finite = [one for one in expressions if one is not spec.offset]
        for gaps in (column_gaps(expressions, table, 1)[0], column_gaps(finite, table, 1)[1]):
            complete &= True if gaps is None else ~gaps
        present, rest = np.flatnonzero(complete), table.take(Selection(complete.copy()))
        for gaps in transform_gaps(finite, rest, 1):
            if gaps is not None:
                complete[present[gaps]] = False
        return table, ids, complete

    def _means(self, index: Floats) -> Floats:
        family = self.spec.family
        means = native.means(family, index)
        if not family.linear:
            means[index == -np.inf], means[index == np.inf] = family.lower_bound, family.upper_bound
        return means

    def _index_by_row(self, table: Table, ids: Sequence[IdColumn], complete: Mask) -> Floats:
        index, left = np.full(table.rows, np.nan), complete.copy()

        def sums(of: RowSums) -> tuple[Floats, Floats]:
            rows = Selection(left.copy())
            return of.of(table.take(rows), [column.take(rows) for column in ids])

        for limits in self.limits:
            if left.any():
                sides = limits.sides(*sums(limits.null))
                index[left] = np.where(np.abs(sides) == 1, np.copysign(np.inf, sides), np.nan)
                left &= np.isnan(index)
        if left.any():
            found = np.add(*sums(self.model))
            index[left] = np.where(is_zero(found[:, 1:]), found[:, 0], np.nan)
        if np.isnan(self.spec.family.upper_bound):
            index[index == np.inf] = np.nan
        if unknown := np.count_nonzero(np.isnan(index) & complete):
            hint = (
                " That is every row, so check that each column has the type that it had in the "
                "fit: a date in a text file, for one, is text."
            )
            warn(
                f"The prediction is NaN for {unknown:,} rows: the rows used give no estimate for "
                "their category, their pair, their combination of fixed effects, or their value "
                f"of a dropped term.{hint if unknown == complete.sum() else ''}"
            )
        if self.spec.offset and complete.any():
            offset = numbers(self.spec.offset, table.take(Selection(complete)), "offset")
            with np.errstate(invalid="ignore"):
                index[complete] += offset
        return index
