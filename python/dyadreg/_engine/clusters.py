"""`cluster`: groups that take the units' place, or else one more thing that rows can share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Scores
from dyadreg._engine.panel import ranks_in_time
from dyadreg._errors import InputError
from dyadreg._rows.block import Block
from dyadreg._rows.ids import Units
from dyadreg._rows.source import BlockMeats, ColumnMeats, Meats, Source
from dyadreg._types import Codes, Integers, Mask

AnyDesign = TypeVar("AnyDesign", bound=Design)
AnySource = TypeVar("AnySource", bound=Source)

_MOST_BLOCKS = 50


def applied(design: AnyDesign, refits: bool, may_nest: bool = True) -> AnyDesign:
    """Acts on the design's `clusters`, once. With `refits`, a further column gets its blocks."""
    if (clusters := design.clusters) is None:
        return design
    lows, highs, is_used = _clusters_of_units(design.source, len(clusters))
    lowest, highest = lows.min(axis=0), highs.max(axis=0)
    design, is_seen = replace(design, clusters=None), highest >= 0
    crossing = is_seen & (lowest != highest)
    assert design.description.cluster is not None
    column, other = design.description.cluster
    if crossing.any() and column != other:
        unit = int(crossing.argmax())
        raise InputError(
            f"Unit {design.source.units.name(unit)} is in two clusters, "
            f"{clusters.name(lowest[unit])} and {clusters.name(highest[unit])}. Two columns in "
            f"cluster are the groups of the two ends, {column} of the first and {other} of the "
            "second, and each unit must be in one group. For something else that rows share, "
            "such as a year, name that one column."
        )
    if not is_seen.any():  # the fit will say why no rows are left
        return design
    clusters, old = clusters.only(is_used)
    codes = np.zeros(len(is_used), np.int32)
    codes[old] = np.arange(len(old))

    def ends(block: Block) -> tuple[Codes, Codes]:
        assert block.first_cluster is not None and block.second_cluster is not None
        return codes.take(block.first_cluster), codes.take(block.second_cluster)

    if column != other or (may_nest and not crossing.any()):
        units = design.source.units
        return replace(
            design,
            source=with_ends(design.source, replace(clusters, noun="cluster"), ends),
            members=units if is_seen.all() else units.only(is_seen)[0],
            member_ends=design.ends if design.is_held else None,
        )
    source = design.source.mapped(
        lambda b, _: replace(b, first_cluster=codes.take(_values(b)), second_cluster=None)
    )
    description = replace(design.description, cluster=None, shared=column)
    for end in np.flatnonzero((lows >= highs).all(axis=1))[:1]:
        note = (
            f"{column} depends on {description.dyad[end]} alone, so only that end's groups count. "
            "If the other end has groups too, name a column for each end in cluster."
        )
        description = replace(description, notes=tuple(dict.fromkeys((*description.notes, note))))
    blocks = _blocks(clusters, column, column == description.time) if refits else None
    return replace(design, source=source, description=description, shared=clusters, blocks=blocks)


def _clusters_of_units(source: Source, count: int) -> tuple[Codes, Codes, Mask]:
    """By end, the lowest and the highest that each unit is seen in; and which are seen at all."""
    units = len(source.units)

    def task(block: Block, _: int) -> tuple[Codes, Codes, Mask]:
        lowest, highest = np.full((2, units), count, np.int32), np.full((2, units), -1, np.int32)
        is_used = np.zeros(count, bool)
        ends = (block.first, block.first_cluster), (block.second, block.second_cluster)
        for at, (end, own) in enumerate(ends):
            assert own is not None
            np.minimum.at(lowest[at], end, own)
            np.maximum.at(highest[at], end, own)
            is_used[own] = True
        return lowest, highest, is_used

    return source.total(
        task, lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2] | b[2])
    )


def _blocks(values: Units, column: str, are_periods: bool) -> Codes:
    """Each value's block. Adjacent periods go together, since their shocks last."""
    count = len(values)
    if count < 3:
        raise InputError(
            f"The rows used have {count} values of {column}, and a jackknife over them needs at "
            f"least 3. Leave it out of cluster, and give {column} fixed effects."
        )
    if not are_periods:
        return np.arange(count, dtype=np.int32) % _MOST_BLOCKS
    blocks = min(count, max(4, round(1.5 * count**0.5)))
    return (ranks_in_time(values, column) * blocks // count).astype(np.int32)


def with_ends(
    source: AnySource, units: Units, ends: Callable[[Block], tuple[Codes, Codes]]
) -> AnySource:
    """The same rows, with other things in the units' place."""
    count = len(units)

    def recoded(block: Block, _: int) -> Block:
        first, second = ends(block)
        return replace(block, first=first, second=second, units=count)

    other = source.mapped(recoded)
    other.units = units
    return other


def by_block(source: AnySource, blocks: Codes) -> AnySource:
    """With its block at both ends of each row, so that a jackknife deletes the blocks."""

    def ends(block: Block) -> tuple[Codes, Codes]:
        codes = blocks.take(_values(block))
        return codes, codes

    return with_ends(source, _numbered(blocks.max() + 1, "block"), ends)


def with_shared_sums(meats: Meats, scores: Scores, design: Design) -> Meats:
    """With the sums by the design's further column, and by its blocks, if it has those."""
    if design.shared is None:
        return meats
    values = np.arange(len(design.shared), dtype=np.int32)
    sums = _column_meats(scores, values, meats.first_meat is not None)
    meats = replace(meats, by_column=sums)
    if design.blocks is None:
        return meats
    if design.blocks.max() + 1 < len(values):
        sums = _column_meats(scores, design.blocks, False)
    overlap = sums.within.unit_meat - sums.within.pairs.pair_meat
    return replace(meats, by_block=BlockMeats(sums.whole, overlap))


def _column_meats(scores: Scores, groups: Codes, directed: bool) -> ColumnMeats:
    """Each is a dyadic meat for other units: the groups of values, and the units within those."""
    source, basis, coef = scores.source, scores.basis, scores.coef

    def cells_of(block: Block, threads: int) -> Any:
        starts = groups.take(_values(block)).astype(np.int64) * block.units
        return native.code_integers([starts + block.first, starts + block.second], threads)

    cells: Integers = source.total(lambda b, threads: cells_of(b, threads).values, np.union1d)

    def ends(block: Block) -> tuple[Codes, Codes]:
        own, codes = cells_of(block, 1)
        places = np.searchsorted(cells, own).astype(np.int32)
        return places.take(codes[0]), places.take(codes[1])

    whole, _ = by_block(source, groups).meats(basis, coef, False)
    within, _ = with_ends(source, _numbered(len(cells)), ends).meats(basis, coef, directed)
    within = replace(within, pairs=within.pairs._replace(degrees=np.empty((0, 3), np.int64)))
    return ColumnMeats(whole.unit_meat, within, len(whole.pairs.degrees))


def _values(block: Block) -> Codes:
    assert block.first_cluster is not None
    return block.first_cluster


def _numbered(count: int, noun: str = "unit") -> Units:
    return Units((np.arange(count),), noun)
