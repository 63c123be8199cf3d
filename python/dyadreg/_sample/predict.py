"""Fitted values for new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.disk import empty, spans
from dyadreg._data.selection import Selection
from dyadreg._data.units import Units
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing, warn
from dyadreg._files.labels import require_same_codes
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.expression import PAIR, UNIT, Expression, GivenArray
from dyadreg._formula.other_rows import OtherRows
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._sample.from_table import FormulaDesign
from dyadreg._sample.inputs import in_batches, load, open_whole
from dyadreg._sample.screen import TextIds, column_gaps, numbers, transform_gaps, with_ids
from dyadreg._sample.spec import Spec
from dyadreg._types import Floats, Mask


@dataclass(frozen=True)
class NullDirection:
    """A random mix of columns, which the effects make up to zero on every row used.

    It is then zero on every row that the fit determines, and almost surely on no other.
    """

    weights: dict[str, float]
    on_rows_used: Floats | float = 0.0


def separating_direction(design: Design, fitted: Fitted) -> NullDirection:
    """For terms that were dropped with the separated rows, and are infinite on such rows."""
    names, kept = design.layout.names, fitted.terms
    weights = np.zeros(len(names))
    draws = np.random.default_rng(1).uniform(1, 2, len(names))
    for place, column in enumerate(design.block.columns):
        if names[place] not in kept:
            weights[place] = draws[place] / (max(column.max(), -column.min()) or 1)
    places = [names.index(term) for term in kept]
    mixed = design.only(places).with_columns(y=design.held.combine(weights))
    spanned = least_squares.solve(mixed.absorbed()[0].source, kept)
    weights[np.array(places)[spanned.kept]] = -spanned.coef
    return NullDirection(dict(zip(names, weights, strict=True)), design.held.combine(weights))


def solve_effects(design: Design, fitted: Fitted, null: NullDirection) -> list[Floats]:
    """For each set and level: its effect, and its part in the null direction.

    That part includes a random normalisation of the effects, which shows up a row that joins two
    parts of the network that the data left apart.
    """
    if not design.effects:
        return []
    assert fitted.by_row is not None
    block, names, disk = design.block, design.layout.names, design.held.disk
    explained = design.only([names.index(term) for term in fitted.terms]).held.combine(-fitted.coef)
    explained += fitted.by_row.linear_index
    if block.offset is not None:
        explained -= block.offset
    generator = np.random.default_rng(0)
    draws = [generator.normal(size=effect.levels) for effect in design.effects]
    probe = np.negative(null.on_rows_used, out=empty(disk, (len(block),)))
    for span in spans(disk, len(block)):
        for draw, effect in zip(draws, design.effects, strict=True):
            for codes in effect.codes:
                own = draw.take(codes[span])
                probe[span] += own if effect.values is None else own * effect.values[span]
    rows = native.Rows([explained, probe])
    solved = native.recover_effects(rows, design.sorted_effects, design.source.threads)
    for values, draw in zip(solved, draws, strict=True):
        values[:, 1] -= draw
    return solved


def outcome_sum(design: Design) -> float:
    return float(design.block.y.sum()) if design.effects else 0.0


@dataclass(frozen=True)
class Predictor:
    spec: Spec
    text_ids: TextIds
    encoder: TermEncoder
    terms: tuple[str, ...]
    coef: Floats
    units: Units
    effects: Sequence[tuple[EffectCoder, Floats]] = ()
    null_weights: dict[str, float] = field(default_factory=dict)
    value_labels: dict[str, dict[int, str] | None] | None = None  # by column, from Stata
    outcome_sum: float = 0  # with effects, which would hide a change of the outcome's level

    @classmethod
    def of(cls, design: FormulaDesign, fitted: Fitted) -> Predictor:
        separating = "separated" in design.dropped and fitted.dropped_terms
        null = separating_direction(design, fitted) if separating else NullDirection({})
        effects = list(zip(design.coders, solve_effects(design, fitted, null), strict=True))
        spec = design.spec
        if isinstance(spec.weights, GivenArray):  # a result keeps no data
            spec = replace(spec, weights=None)
        if isinstance(spec.offset, GivenArray):
            spec = replace(spec, offset=replace(spec.offset, values=None))
        learnt = (
            design.text_ids,
            design.encoder,
            fitted.terms,
            fitted.coef,
            design.members or fitted.units,
        )
        rows = design.screened
        labels = {name: rows.table.value_labels(name) for name in spec.columns} if rows else None
        return cls(spec, *learnt, effects, null.weights, labels, outcome_sum(design))

    @property
    def expressions(self) -> list[Expression]:
        offset = [self.spec.offset] if self.spec.offset else []
        return [
            *self.encoder.factors(instruments=False),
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
            terms = self.encoder.factors(instruments=False)
            if not (one.is_repeatable if one in terms else one.is_row_wise):
                raise InputError(
                    f"{one.text} depends on the other rows in a way that the fit cannot repeat for "
                    "new ones. Make it a column of the data, or use center() or scale()."
                )

    def predict(self, data: Any, scale: str) -> Floats:
        if scale not in ("response", "link"):
            raise InputError(f'scale must be "response" or "link", not {scale!r}.')
        index = self._index_by_row(*self._rows(data, self.expressions))
        return index if scale == "link" else native.means(self.spec.family, index)

    def residuals(self, data: Any) -> Floats:
        outcome = self.spec.formula.outcome
        if not outcome.is_row_wise:
            raise InputError(f"{outcome.text} depends on the other rows. Make it a column.")
        if not in_batches(data) and (
            absent := set(outcome.columns).difference(open_whole(data).names)
        ):
            raise InputError(f"A residual needs the outcome, and the data lacks {listing(absent)}.")
        table, pairs, complete = self._rows(data, [*self.expressions, outcome])
        values = -native.means(self.spec.family, self._index_by_row(table, pairs, complete))
        if complete.any():
            values[complete] += numbers(outcome, table.take(Selection(complete)), "outcome")
        return values

    def _rows(
        self, data: Any, expressions: list[Expression]
    ) -> tuple[Table, RowPairs | None, Mask]:
        """Also their units, if they are needed; and which rows have every value."""
        self.require_possible()
        if in_batches(data):
            raise InputError("This needs its rows in memory. Call it on each part of the data.")
        spec, columns = self.spec, self._columns(expressions)
        table, _ = load(open_whole(data), columns or spec.dyad.columns, spec.uses, spec.bipartite)
        for name in columns:
            if (old := (self.value_labels or {}).get(name)) and (new := table.value_labels(name)):
                require_same_codes(name, old, table.series(name).dropna().unique().tolist(), new)
        pairs, complete = None, np.ones(table.rows, dtype=bool)
        if set(spec.dyad.columns) <= set(columns):
            ids = spec.dyad.read(table, spec.bipartite, 1)
            table = with_ids(table, spec.dyad, ids, self.text_ids)
            if any(one.uses_other_rows for one in expressions):
                time = [(one.names[0], one.read(table, False, 1)[0]) for one in [spec.time] if one]
                table.other_rows = OtherRows.of(table, ids, time[0] if time else None, 1)
            first, second = (self.units.encode(ids[side], side, 1) for side in (0, 1))
            pairs = RowPairs(first, second, len(self.units))
            for column in ids if self._needs_units else ():
                complete &= True if column.missing is None else ~column.missing
        for gaps in column_gaps(expressions, table, 1):
            complete &= True if gaps is None else ~gaps
        present = np.flatnonzero(complete)
        for gaps in transform_gaps(expressions, table.take(Selection(complete.copy())), 1):
            if gaps is not None:
                complete[present[gaps]] = False
        return table, pairs, complete

    def _index_by_row(self, table: Table, pairs: RowPairs | None, complete: Mask) -> Floats:
        values = np.full(table.rows, np.nan)
        if complete.any():
            if pairs is not None:
                pairs = replace(pairs, first=pairs.first[complete], second=pairs.second[complete])
            values[complete] = self._index(table.take(Selection(complete)), pairs)
        if unknown := np.count_nonzero(np.isnan(values) & complete):
            hint = (
                " That is every row, so check that each column has the type that it had in the "
                "fit: a date in a text file, for one, is text."
            )
            warn(
                f"The prediction is NaN for {unknown:,} rows: they are separated, or have a "
                "category, a pair or a combination of fixed effects for which the rows used give "
                f"no estimate.{hint if unknown == complete.sum() else ''}"
            )
        return values

    def _index(self, table: Table, pairs: RowPairs | None) -> Floats:
        layout, columns, unseen = self.encoder.encode(table, pairs, instruments=False)
        index = np.zeros(table.rows)
        by_name = dict(zip(layout.names, columns, strict=True))
        for term, coef in zip(self.terms, self.coef, strict=True):
            index += coef * by_name[term]
        if self.spec.offset:
            index += numbers(self.spec.offset, table, "offset")

        undetermined: Mask = np.zeros(table.rows, dtype=bool) if unseen is None else unseen
        slack = np.zeros(table.rows)
        for term, weight in self.null_weights.items():
            slack += weight * by_name[term]
        for coder, values in self.effects:
            for codes in coder.encode(table, pairs, 1):
                undetermined |= codes < 0
                multipliers = coder.multipliers(table, codes)
                index += values[codes, 0] * multipliers
                slack += values[codes, 1] * multipliers
        return np.where(undetermined | (np.abs(slack) > 1e-6), np.nan, index)
