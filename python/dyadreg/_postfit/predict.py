"""Fitted values for new rows: finite, at the limit of a separated row, or left open by the fit.

A *null direction* is a random mix of columns and effects that is zero on every row used. It is
then zero on every row that the fit determines, and almost surely on no other.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign
from dyadreg._design.screen import TextIds, column_gaps, numbers, transform_gaps, with_ids
from dyadreg._design.spec import Spec
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing, warn
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.expression import PAIR, UNIT, Expression, GivenArray
from dyadreg._formula.other_rows import OtherRows, RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.block import Block, Selection, ones
from dyadreg._rows.disk import rows_of, spans
from dyadreg._rows.ids import IdColumn, Units
from dyadreg._types import Floats, Integers, Mask

_SLACK = 1e-6  # a null direction that is smaller is zero
_DIRECTIONS = 3  # so many that no two rows are parallel in them by chance


@dataclass(frozen=True)
class Predictor:
    spec: Spec
    text_ids: TextIds
    model: RowSums
    limits: Sequence[Limits] = ()  # of the separated rows, in the order that they were found
    value_labels: dict[str, dict[int, str] | None] | None = None  # by column, from Stata
    outcome_sum: float = 0  # with effects, which would hide a change of the outcome's level

    @classmethod
    def of(cls, design: FormulaDesign, fitted: Fitted, limits: Sequence[Limits]) -> Predictor:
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
    def null_direction(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.model.weights[:, 1].tolist(), strict=True))

    @property
    def expressions(self) -> list[Expression]:
        terms = self.model.encoder.factors(instruments=False)
        return [*terms, *self.spec.formula.effect_factors, *filter(None, [self.spec.offset])]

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
        terms = self.model.encoder.factors(instruments=False)
        for one in self.expressions:
            if not (one.is_repeatable if one in terms else one.is_row_wise):
                raise InputError(
                    f"{one.text} depends on the other rows in a way that the fit cannot repeat for "
                    "new ones. Make it a column of the data, or use center() or scale()."
                )

    def predict(self, data: Any, scale: str) -> Floats:
        require_scale(scale)
        index = self._index_by_row(*self._rows(data, self.expressions))
        return index if scale == "link" else self._means(index)

    def residuals(self, data: Any) -> Floats:
        from dyadreg._design.inputs import in_batches, open_whole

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
        from dyadreg._design.inputs import in_batches, load, open_whole
        from dyadreg._read.labels import require_same_codes

        self.require_possible()
        if historic := [one.text for one in expressions if one.needs_whole_history]:
            raise InputError(
                f"{historic[0]} looks at all of a pair's periods, which new rows may lack. Make it "
                "a column of the data."
            )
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
                time = spec.time
                periods = (time.names[0], time.read(table, False, 1)[0]) if time else None
                table.other_rows = OtherRows.of(table, ids, periods, 1)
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

        def sums(wanted: RowSums) -> tuple[Floats, Floats]:
            rows = Selection(left.copy())
            return wanted.evaluate(table.take(rows), [column.take(rows) for column in ids])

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


@dataclass(frozen=True)
class RowSums:
    """Some weighted sums of a row's columns and effects, side by side."""

    encoder: TermEncoder
    units: Units
    names: tuple[str, ...]
    weights: Floats  # a row for each of those columns
    effects: Sequence[tuple[EffectCoder, Floats]]

    def evaluate(self, table: Table, ids: Sequence[IdColumn]) -> tuple[Floats, Floats]:
        """The columns' part, and the effects'. NaN for a level that is new."""
        pairs = coded_pairs(self.units, ids) if ids else None
        layout, columns, unseen = self.encoder.encode(table, pairs, instruments=False)
        by_name = dict(zip(layout.names, columns, strict=True))
        of_columns, of_effects = np.zeros((2, table.rows, self.weights.shape[1]))
        for name, weights in zip(self.names, self.weights, strict=True):
            if weights.any():
                of_columns += np.outer(by_name[name], weights)
        if unseen is not None:
            of_columns[unseen] = np.nan
        for coder, values in self.effects:
            for codes, sign in zip(coder.encode(table, pairs, 1), coder.signs, strict=True):
                multipliers = np.where(codes < 0, np.nan, sign * coder.multipliers(table, codes))
                of_effects += values[codes] * multipliers[:, None]
        return of_columns, of_effects


@dataclass(frozen=True)
class Limits:
    """A row that is parallel to a separated one in the null directions is a multiple of it, plus
    something finite. So its index has the same limit.
    """

    null: RowSums
    rising: Floats  # those directions in which the index rises without end, each of length one

    @classmethod
    def of(cls, given: FormulaDesign, separated: Mask, final: Design, fitted: Fitted) -> Limits:
        """`given` has the separated rows, and `final` and `fitted` have none."""
        names, weights = given.layout.names, np.zeros((len(given.layout.names), _DIRECTIONS))
        has_lost_terms = bool(fitted.dropped_terms or final.layout.names != names)
        rest, rows_of_part = _without_separated(given, separated, has_lost_terms)
        if has_lost_terms:
            weights = null_weights(rest, _DIRECTIONS)
        values = _effects_for(rest, weights)

        def distinct(tables: Any) -> pd.DataFrame:
            return pd.concat(tables).drop_duplicates()

        def rising(part: Design) -> pd.DataFrame:
            marked = rows_of_part(part)

            def in_span(span: slice) -> pd.DataFrame:
                rows = span.start + np.flatnonzero(marked[span])
                found = _sums(part, weights, values, rows) * outcome_sides(part, rows)[:, None]
                return distinct([pd.DataFrame(_unit_length(found[~is_zero(found)]).round(8))])

            return distinct(map(in_span, spans(part.held.disk, len(marked))))

        rays = given.over_parts(rising, lambda *two: distinct(two)).to_numpy()
        effects_of_sets = list(zip(given.coders, values, strict=True))
        return cls(RowSums(given.encoder, given.real_units, names, weights, effects_of_sets), rays)

    def of_own_rows(self, given: Design) -> Floats:
        effects = [values for _, values in self.null.effects]
        return _sums(given, self.null.weights, effects, slice(None))

    def sides(self, one: Floats, other: Floats) -> Floats:
        """For rows that are the sum of two parts: 1 or -1 if the index runs up or down, 0 if it is
        finite, and NaN if the fit does not say.
        """
        sides = self._sides(one + other)
        first, second = (self._sides(part[np.isnan(sides)]) for part in (one, other))
        sides[np.isnan(sides)] = np.where(first == second, first, np.nan)
        return sides

    def _sides(self, sums: Floats) -> Floats:
        from scipy.spatial import KDTree

        sides = np.where(is_zero(sums), 0, np.nan)
        rows = np.flatnonzero(np.isnan(sides) & np.isfinite(sums).all(axis=1))
        if rows.size and self.rising.size:
            rays, directions = KDTree(self.rising), _unit_length(sums[rows])
            for side in (1, -1):
                distances = rays.query(side * directions, distance_upper_bound=_SLACK)[0]
                sides[rows[np.isfinite(distances)]] = side
        return sides


def _without_separated(
    given: Design, separated: Mask, with_columns: bool
) -> tuple[Design, Callable[[Any], Mask]]:
    """With the levels' old codes. Also returns how to find those rows in a part."""
    if given.skeleton:
        from dyadreg._engine.on_parts.absorbing import PartSets, without_levels
        from dyadreg._stream.parted import derived

        sets = PartSets.of(given, may_group=False)
        rest = without_levels(given, separated, derived)
        return rest, lambda part: sets.touched(part.block, separated)
    disk, kept = given.held.disk, ~separated
    source = given.held.with_columns(y=ones(int(kept.sum())), weights=None, offset=None)
    if with_columns:
        source = source.with_columns(x=[rows_of(disk, one, kept) for one in given.block.columns])
    return replace(given, source=source, effects=given.effects.of_rows(kept)), lambda _: separated


def _index_and_null(design: FormulaDesign, fitted: Fitted) -> RowSums:
    """Two sums for each row: its index without the offset, and a null direction."""
    names, explained = design.layout.names, []
    places = [names.index(term) for term in fitted.terms]
    weights = np.zeros((len(names), 2))
    weights[places, 0] = fitted.coef
    if fitted.dropped_terms:
        weights[:, 1:] = null_weights(design, 1, fitted.dropped_terms)
    removed, units = fitted.by_row and fitted.by_row.removed, design.members or fitted.units
    if removed and removed.has_null and removed.names == names:
        mixes = np.vstack([-weights, np.eye(2)])
        effects = zip(design.coders, (values @ mixes for values in removed.by_set), strict=True)
        return RowSums(design.encoder, units, names, weights, list(effects))
    if design.effects:
        assert fitted.by_row is not None
        coef = -fitted.coef

        def of_effects(block: Block, threads: int) -> Floats:
            rest = block.combine(coef, threads)
            rest += block.linear_index
            return rest if block.offset is None else rest - block.offset

        terms = design.only(places).with_columns(index=fitted.by_row.linear_index)
        explained = [terms.kept.column(of_effects)]
    effects = zip(design.coders, _effects_for(design, weights[:, 1:], *explained), strict=True)
    return RowSums(design.encoder, units, names, weights, list(effects))


def require_scale(scale: str) -> None:
    if scale not in ("response", "link"):
        raise InputError(f'scale must be "response" or "link", not {scale!r}.')


def coded_pairs(units: Units, ids: Sequence[IdColumn]) -> RowPairs:
    return RowPairs(units.encode(ids[0], 0, 1), units.encode(ids[1], 1, 1), len(units))


def outcome_sum(design: Design) -> float:
    return float(design.source.total(lambda block, _: block.y.sum())) if design.effects else 0.0


def null_weights(design: Design, count: int, dropped: Collection[str] | None = None) -> Floats:
    """The columns' part in `count` null directions. `dropped` are the collinear ones, if known."""
    places = sorted(design.layout.regressors)
    plain = design.only(places)
    plain = replace(plain, source=plain.source.mapped(lambda b, _: replace(b, weights=None)))
    absorbed, norms = plain.absorbed(False)
    root = absorbed.source.root()
    norms = least_squares.column_norms(root[:, :-1]) if norms is None else norms
    if dropped is None:
        lost = native.factor_columns(root, native.COLLINEAR * norms).collinear
    else:
        lost = np.isin(plain.layout.names, list(dropped))
    typical = np.where(norms > 0, norms / np.sqrt(design.source.rows), 1)
    root, mixes = root[:, :-1] / typical, np.eye(len(places))[:, lost]
    mixes[~lost] = -np.linalg.lstsq(root[:, ~lost], root[:, lost], rcond=0)[0]
    # What rounding leaves of a collinear column must stay within the slack, on every row.
    mixes /= np.maximum(1, 30 / _SLACK * np.linalg.norm(root @ mixes, axis=0))
    mixes[np.abs(mixes) < 1e-12] = 0
    weights = np.zeros((len(design.layout.names), count))
    draws = np.random.default_rng(1).uniform(1, 2, (mixes.shape[1], count))
    weights[places] = mixes @ draws / typical[:, None]
    return weights


def _effects_for(design: Design, weights: Floats, *explained: Floats) -> list[Floats]:
    """By set and level: the effects that add up to each of `explained`, and then their part in
    each null direction. That has a random normalisation, which shows up a row that joins two parts
    of the network that the data left apart.
    """
    if not design.effects:
        return []
    generator, count = np.random.default_rng(0), len(explained)
    draws = [generator.normal(size=(one.levels, weights.shape[1])) for one in design.effects]
    added = [np.pad(draw, ((0, 0), (count, 0))) for draw in draws]
    if design.skeleton:
        from dyadreg._engine.on_parts.absorbing import recovered

        solved = recovered(design, explained, weights, added)
    else:
        nothing, threads = np.broadcast_to(0.0, design.source.rows), design.source.threads
        nulls = (design.kept.combine(own) if own.any() else nothing for own in weights.T)
        rows = native.Rows([*explained, *nulls])
        solved = native.recover_effects(rows, design.sorted_effects, added, threads)
    for values, draw in zip(solved, draws, strict=True):
        values[:, count:] = draw - values[:, count:]
    return solved


def _sums(
    design: Design, weights: Floats, effects: Sequence[Floats], rows: slice | Integers
) -> Floats:
    sums = np.zeros((len(design.block.y[rows]), weights.shape[1]))
    for column, own in zip(design.block.columns, weights, strict=True):
        if own.any():
            sums += np.outer(column[rows], own)
    for values, effect in zip(effects, design.effects, strict=True):
        for end, codes in enumerate(effect.codes):
            part = (-values if end and effect.is_signed else values).take(codes[rows], axis=0)
            sums += part if effect.values is None else part * effect.values[rows, None]
    return sums


def outcome_sides(design: Design, rows: slice | Integers = slice(None)) -> Floats:
    """Which way each row's index runs, if it is separated."""
    return np.where(design.block.y[rows] == design.family.upper_bound, 1.0, -1.0)


def is_zero(sums: Floats) -> Mask:
    return np.asarray((np.abs(sums) <= _SLACK).all(axis=1))


def _unit_length(sums: Floats) -> Floats:
    return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))
