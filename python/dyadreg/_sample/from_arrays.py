"""The design of plain arrays, whole or in batches: the array layer's, and other libraries'."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import Block, Layout
from dyadreg._data.ids import IdColumn
from dyadreg._data.raw_arrays import RawArrays, read_arrays
from dyadreg._data.sample import require_outcomes, require_some_rows
from dyadreg._data.units import Units, code_units
from dyadreg._engine.design import Description, Design
from dyadreg._engine.effects import NO_EFFECTS, Effects
from dyadreg._errors import InputError
from dyadreg._native.records import Effect, Family
from dyadreg._sources.memory import MemorySource
from dyadreg._sources.stream import ROWS_CHANGED, LocalSource, known_codes
from dyadreg._types import Mask


@dataclass(frozen=True, kw_only=True)
class ArrayDesign(Design):
    raw: RawArrays

    def without_separated(self, rows: Mask) -> ArrayDesign:
        raw = self.raw.without("separated", rows)
        fields = {name: getattr(self, name) for name in ("layout", "description", "strict")}
        bipartite = self.real_units.bipartite
        return array_design(raw, self.family, bipartite, self.source.threads, **fields)


def array_design(
    raw: RawArrays, family: Family, bipartite: bool, threads: int, **fields: Any
) -> ArrayDesign:
    """`fields` are the design's layout, its description, and any others that are not the rows'."""
    if raw.dropped:
        require_some_rows(len(raw.y), raw.dropped)
    y, offset = raw.y, raw.offset
    if raw.effects or offset is not None or not family.linear:
        raw.require_finite(threads)  # plain least squares finds a NaN in its sums, at no cost
    if family.linear and offset is not None:
        y, offset = y - offset, None
    require_outcomes(family, y, raw.used)
    units, first, second = code_units(raw.first, raw.second, bipartite, threads)
    block = Block(y, raw.x, first, second, len(units), raw.weights, offset)
    if raw.clusters or raw.periods:
        block, groups = _with_groups(block, raw, fields["description"], threads)
        fields |= groups
    sets = tuple(_effect(name, ids, threads) for name, ids in raw.effects)
    return ArrayDesign(
        family=family,
        source=MemorySource(block, units, threads, raw.require_finite),
        effects=Effects(sets, threads) if sets else NO_EFFECTS,
        dropped=raw.dropped,
        used=raw.used,
        raw=raw,
        **fields,
    )


def _with_groups(
    block: Block, raw: RawArrays, description: Description, threads: int
) -> tuple[Block, dict[str, Any]]:
    """Arrays have no names, so their values show whether the clusters are the periods."""
    periods = clusters = names = None
    if raw.periods:
        periods, codes, _ = code_units(raw.periods, raw.periods, False, threads)
        block, periods = replace(block, periods=codes), replace(periods, noun="period")
    if raw.clusters:
        clusters, first, second = code_units(raw.clusters[0], raw.clusters[-1], False, threads)
        block = replace(block, first_cluster=first, second_cluster=second)
        name = "time" if np.array_equal(first, block.periods) else "cluster"  # type: ignore[arg-type]
        names = (name, name) if np.array_equal(first, second) else ("cluster[0]", "cluster[1]")
    description = replace(description, cluster=names, shared=None, time="time" if periods else None)
    return block, {"description": description, "periods": periods, "clusters": clusters}


def _effect(name: str, ids: IdColumn, threads: int) -> Effect:
    """Ids are matched by value, as the units' are."""
    levels, codes, _ = code_units(ids, ids, False, threads)
    return Effect(name, np.ascontiguousarray(codes)[None], len(levels))


@functools.lru_cache(maxsize=16)
def numbered_columns(width: int, single: tuple[int, ...] = ()) -> Layout:
    names = tuple(f"column {place}" for place in range(width))
    return Layout(names, single=frozenset(names[place] for place in single))


def batch_design(
    batches: Callable[[], Iterable[Any]], description: Description, bipartite: bool, threads: int
) -> Design:
    """Checks every batch and settles the ids, in one pass."""
    if not callable(batches):
        raise InputError(
            "batches must be a function that returns a new iterator of batches at each call, "
            "because the rows are read several times. For a list, pass lambda: the_list."
        )
    shapes: set[tuple[int, bool]] = set()
    single: set[int] = set()

    def checked_ids(batch: Any, threads: int) -> tuple[IdColumn, IdColumn]:
        raw = _read_batch(batch)
        shapes.add((raw.width, raw.weights is not None))
        single.update(raw.single)
        if len(shapes) > 1:
            raise InputError(
                "It does not match the earlier batches: all must have the same number of columns, "
                "and all or none must have weights."
            )
        sums = native.normal_equations(native.Rows(raw.x, raw.y), threads)
        if not all(np.isfinite(part).all() for part in sums):
            raw.require_finite()
        return raw.first, raw.second

    source = LocalSource(batches, threads)
    survey = source.survey_ids(checked_ids)
    if not survey.rows:
        raise InputError("The batches hold no rows. If they come from an iterator, it is used up.")
    units = Units.of(survey.first, survey.second, bipartite)
    ((width, _),) = shapes

    def prepare(batch: Any, threads: int) -> tuple[list[Block], Counter[str]]:
        raw = _read_batch(batch)
        if (raw.width, raw.weights is not None) not in shapes:
            raise InputError(ROWS_CHANGED)
        first = known_codes(units, raw.first, 0, threads)
        second = known_codes(units, raw.second, 1, threads)
        return [Block(raw.y, raw.x, first, second, len(units), raw.weights)], Counter()

    return Design(
        family=native.FAMILIES[description.model],
        source=source.of_blocks(prepare, units, survey.rows),
        layout=numbered_columns(width, tuple(sorted(single))),
        description=description,
        strict=True,
    )


def _read_batch(batch: Any) -> RawArrays:
    if not isinstance(batch, tuple | list) or len(batch) not in (4, 5):
        raise InputError("A batch must be the tuple (y, X, i, j) or (y, X, i, j, w).")
    return read_arrays(*batch)
