"""Fixed effects by conjugate gradients, with one pass for each step.

A table has a row for each level. It leaves out a set whose levels are runs of rows within the
parts, since each pass takes that set's means off as it goes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Design, EffectRank, Effects, NeedsCopy
from dyadreg._rows.block import ones
from dyadreg._rows.source import add_each
from dyadreg._stream.parted import derived, kept
from dyadreg._stream.parts import PartBlock, PartsSource
from dyadreg._types import Codes, Floats, Integers, Mask

_PRECISION = 1e-12  # of a column's norm
_MOST_STEPS = 1000
_SLOW = "the effects are barely connected, or the weights are very uneven"


@dataclass(frozen=True)
class PartSets:
    names: tuple[str, ...]
    sizes: tuple[int, ...]
    grouped: str | None = None

    @classmethod
    def of(cls, design: Design, may_group: bool = True) -> PartSets:
        sizes = {effect.name: effect.levels for effect in design.effects}
        grouped = parts_of(design).grouped if may_group else None
        grouped = grouped if sizes.pop(grouped or "", None) else None
        return cls(tuple(sizes), tuple(sizes.values()), grouped)

    def zeros(self, width: int) -> Floats:
        return np.zeros((sum(self.sizes), width))

    def by_set(self, table: Any) -> list[Any]:
        return np.split(table, np.cumsum(self.sizes)[:-1])[: len(self.sizes)]

    def on(self, block: PartBlock) -> native.PartEffects:
        groups = block.sets([self.grouped])[0].codes[0] if self.grouped else None
        return native.PartEffects(block.sets(self.names), groups, len(block))

    def table_rows(self, block: PartBlock) -> list[Integers]:
        """For each set, its codes as rows of a table."""
        starts = np.cumsum([0, *self.sizes])[:-1]
        return [one.codes + at for one, at in zip(block.sets(self.names), starts, strict=True)]

    def left(self, block: PartBlock, columns: Sequence[Floats], table: Floats) -> Floats:
        """The columns less these effects. With no column, that is minus the effects."""
        table = np.ascontiguousarray(table)
        return native.sweep_part(self.on(block), columns, block.weights, table, True)

    def sums(self, block: PartBlock, columns: Sequence[Floats], weights: Floats | None) -> Floats:
        part = replace(self, grouped=None).on(block)
        return native.sweep_part(part, columns, weights, self.zeros(len(columns)), False)

    def touched(self, block: PartBlock, levels: Mask) -> Mask:
        """The rows that have any of these."""
        return np.asarray(self.left(block, (), levels[:, None].astype(float))[:, 0] != 0)


def parts_of(design: Design) -> PartsSource:
    assert isinstance(design.source, PartsSource)
    return design.source


def without_levels(design: Design, lost: Mask, keep: Callable[..., Any] = kept) -> Design:
    """The rows that have none of them."""
    sets = PartSets.of(design, may_group=False)
    return replace(design, source=parts_of(design).where(lambda b: ~sets.touched(b, lost), keep))


def column_products(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.einsum("lk,lk->k", one, other))


def _squares(columns: Sequence[Floats], weights: Floats) -> Floats:
    return np.array([np.einsum("n,n,n->", weights, column, column) for column in columns])


def effects_in(
    source: PartsSource, sets: PartSets, start: Floats, of_start: float = 0
) -> tuple[Floats, Floats]:
    """Of each column, and the columns' squared norms. A rough solve leaves `of_start` undone."""

    def begin(block: Any, _: int) -> tuple[Floats, ...]:
        columns, weights = block.columns, block.weights
        pulls = native.sweep_part(sets.on(block), columns, weights, start, False)
        totals = sets.sums(block, [ones(len(block))], weights)
        return pulls, totals, _squares(columns, block.prior_weights)

    def image(sent: Any) -> Floats:
        def task(block: Any, _: int) -> Any:
            sums = native.sweep_part(sets.on(block), (), block.weights, sent.astype(float), False)
            return (sums * scale).astype(np.float32) if of_start else sums * scale

        return np.asarray(weighted.total(task) / -np.float64(scale))

    residual, totals, squares = source.total(begin, add_each)
    scales = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    table, direction, weighted = start.copy(), scales * residual, source.with_weights_alone()
    scale = 1 / totals.max(initial=1e-100)  # which keeps the sums in the range of a float32
    size, live = column_products(residual, direction), np.arange(start.shape[1])
    enough = np.maximum(_PRECISION**2 * squares * (1e-4 if of_start else 1), of_start**2 * size)
    for _ in range(_MOST_STEPS):
        if not (goes_on := size > enough[live]).all():
            live, size = live[goes_on], size[goes_on]
            residual, direction = (one.compress(goes_on, axis=1) for one in (residual, direction))
        if not len(live):
            return table, squares
        # Sending takes as long as summing, and any direction will do, so it goes in half the bytes.
        sent = (direction / np.abs(direction).max(axis=0)).astype(np.float32)
        along, fall = sent.astype(float), image(sent)
        if not ((curvature := column_products(along, fall)) > 0).all():
            break
        length = column_products(along, residual) / curvature
        table[:, live] += length * along
        residual -= length * fall
        before, size = size, column_products(residual, step := scales * residual)
        direction = step + size / before * direction
    raise NeedsCopy(_SLOW)


def partialled(source: PartsSource, sets: PartSets, table: Floats) -> PartsSource:
    """Its last column becomes the outcome."""

    def transform(block: Any, _: int) -> Any:
        rest = sets.left(block, block.columns, table)
        return replace(block, x=[rest[:, :-1]], y=rest[:, -1])

    return source.mapped(transform)


def with_outcome_as_column(source: PartsSource) -> PartsSource:
    return source.mapped(lambda block, _: replace(block, x=[*block.x, block.y]))


def absorbed(design: Design) -> tuple[PartsSource, Floats]:
    """As `Design.absorbed`. Random effects go along, and must be found again in every row."""
    source, sets, width = parts_of(design), PartSets.of(design), len(design.layout.names)
    whole = replace(sets, grouped=None)
    draws = np.random.default_rng(0).uniform(-1, 1, sets.zeros(1).shape)
    columns = source.mapped(
        lambda b, _: replace(b, x=[*b.x, b.y, whole.left(b, (), draws)])  # type: ignore[arg-type]
    )
    table, squares = effects_in(columns, sets, sets.zeros(width + 2))
    if not np.isfinite(squares).all():
        raise NeedsCopy("a column is too large")

    def measure(block: Any, _: int) -> tuple[Floats, int]:
        *rest, missed = sets.left(block, block.columns, table).T
        return _squares(rest, block.prior_weights), int(not np.abs(missed).max() < 1e-5)

    left, is_unsound = columns.total(measure, add_each)
    if is_unsound:
        raise NeedsCopy(_SLOW)
    rest = source.column(lambda b, _: sets.left(b, [*b.columns, b.y], table[:, :-1]))
    # The error is a share of the column, so it shows where the effects have taken nearly all.
    if ((left < 1e-6 * squares[:-1]) & (left > 1e-22 * squares[:-1])).any():
        columns = source.with_columns(x=[rest])
        more, _ = effects_in(columns, sets, sets.zeros(width + 1))
        rest = columns.column(lambda b, _: sets.left(b, b.columns, more))
    return source.with_columns(x=[rest[:, :width]], y=rest[:, width]), np.sqrt(squares[:width])


def recovered(
    design: Design, explained: Sequence[Floats], mixes: Floats, added: list[Floats]
) -> list[Floats]:
    """As the core's `recover_effects`, for some columns and then some mixes of the design's."""
    sets, whole = PartSets.of(design), PartSets.of(design, may_group=False)
    draws = -np.vstack(added)

    def with_draws(block: PartBlock, *own: Floats) -> Floats:
        return whole.left(replace(block, weights=None), [*own, *map(block.combine, mixes.T)], draws)

    source = parts_of(design)
    source = source.with_columns(x=[derived(with_draws, source.blocks, *explained)], weights=None)
    table, _ = effects_in(source, sets, sets.zeros(draws.shape[1]))
    found = dict(zip(sets.names, sets.by_set(table), strict=True))
    if sets.grouped:
        groups = PartSets((sets.grouped,), (whole.sizes[whole.names.index(sets.grouped)],))

        def sum_rest(block: Any, _: int) -> Floats:
            rest = replace(sets, grouped=None).left(block, block.columns, table)
            return groups.sums(block, [*rest.T, ones(len(block))], None)

        sums = source.total(sum_rest)
        found[sets.grouped] = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
    return [found[name] for name in whole.names]


def effect_rank(design: Design) -> EffectRank:
    """That of a few rows, once a random mix of effects that is zero on them is zero on all."""
    few, sets = design.effects, PartSets.of(design, may_group=False)
    share, generator = min(1, sum(sets.sizes) / design.source.rows), np.random.default_rng(0)

    def rows_beyond(null: Floats, seed: int) -> list[list[Codes]]:
        def task(block: Any, _: int) -> list[list[Codes]]:
            rows = np.flatnonzero(np.abs(sets.left(block, (), null)[:, 0]) > 1e-6)
            count = min(len(rows), int(share * len(block)) + 100)
            rows = np.random.default_rng(seed).choice(rows, count, replace=False)
            return [[one.codes.take(rows, axis=1) for one in block.sets(sets.names)]] * (count > 0)

        return design.source.total(task)

    for seed in range(20):
        draws = [generator.normal(size=(size, 1)) for size in sets.sizes]
        rows = few.sets[0].codes.shape[1]
        nothing = native.Rows([np.broadcast_to(0.0, rows)])
        try:
            solved = native.recover_effects(nothing, few.for_core(rows), draws, few.threads)
        except native.NotConverged:
            break
        if not (more := rows_beyond(np.vstack(draws) - np.vstack(solved), seed)):
            return few.rank(len(design.layout.names))
        grown = (
            one._replace(codes=np.hstack([one.codes, *codes]))
            for one, *codes in zip(few, *more, strict=True)
        )
        few = Effects(tuple(grown), few.threads)
    raise NeedsCopy(_SLOW)
