"""Coded rows that stay on a cluster's workers, in parts that each have whole pairs.

Every task is pure, so what a lost worker held is made again from the user's frame.
"""

from __future__ import annotations

import copy
import functools
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from dyadreg import _native as native
from dyadreg._native.records import Effect, PairDeletions, PairRecords, TableTotals
from dyadreg._rows.block import ROW_FIELDS, Block
from dyadreg._rows.ids import Units
from dyadreg._rows.source import KeptSource, Merge, State, Step, Transform, add_each
from dyadreg._stream.workers import Workers
from dyadreg._types import Codes, Floats, Mask

Arrays: TypeAlias = dict[str, Any]  # a part, as Dask keeps it; the last axis is the rows'
Stored: TypeAlias = Mapping[str, list[Any]]  # futures, one for each part
_ROWS, _ENDS = "rows", ("first", "second")


@dataclass(frozen=True, kw_only=True)
class PartBlock(Block):
    effects: tuple[Effect, ...]
    ends: tuple[Codes, Codes]  # the real units, whatever has taken their place

    def arrays(self) -> Arrays:
        found = {name: getattr(self, name) for name in ROW_FIELDS}
        found |= {f"x{at}": column for at, column in enumerate(self.columns)}
        found |= {f"set {effect.name}": effect.codes for effect in self.effects}
        if self.ends[0] is not self.first:
            found |= {"first unit": self.ends[0], "second unit": self.ends[1]}
        return {name: values for name, values in found.items() if values is not None}

    @classmethod
    def of(cls, arrays: Arrays, units: int, levels: Mapping[str, int]) -> PartBlock:
        arrays = {name: _aligned(values) for name, values in arrays.items()}
        fields: dict[str, Any] = {name: arrays.get(name) for name in ROW_FIELDS}
        first, second = (arrays[end + " unit" * ("first unit" in arrays)] for end in _ENDS)
        return cls(
            x=[arrays[f"x{at}"] for at in range(sum(name[0] == "x" for name in arrays))],
            units=units,
            effects=tuple(Effect(name, arrays[f"set {name}"], n) for name, n in levels.items()),
            ends=(first, second),
            **fields,
        )

    def sets(self, names: Sequence[str]) -> tuple[Effect, ...]:
        by_name = {effect.name: effect for effect in self.effects}
        return tuple(by_name[name] for name in names)


def _aligned(values: Any) -> Any:
    """As the core needs, and as an array that has been sent or spilled may not be."""
    return None if values is None else np.require(values, None, "A")


@dataclass(frozen=True)
class PartColumn:
    """Stands for an array as long as the rows."""

    compute: Callable[[Mapping[str, Any]], Any]  # from one part's stored values
    stored: Stored

    def __getitem__(self, key: Any) -> PartColumn:
        compute = self.compute
        return replace(self, compute=lambda values: compute(values)[key])


class PartsSource(KeptSource):
    """What is done to the rows is noted, and then done again by each pass."""

    def __init__(
        self,
        workers: Workers,
        parts: list[Any],
        units: Units,
        threads: int,
        levels: Mapping[str, int],
        grouped: str | None,
    ) -> None:
        """`grouped` is a set whose levels are runs of rows, if there is one."""
        super().__init__(units, threads)
        self._workers, self._levels, self.grouped = workers, levels, grouped
        counts = workers.merged(lambda part: [len(part["y"])], operator.add, parts)
        self._rows, count = sum(counts), len(units)
        self._plain = self._block = PartColumn(
            lambda values: PartBlock.of(values[_ROWS], count, levels),
            {_ROWS: [part for part, rows in zip(parts, counts, strict=True) if rows]},
        )

    @property
    def rows(self) -> int:
        return self._rows

    def view(self, compute: Callable[[Any, int], Any]) -> Any:
        """A column that is computed wherever it is used."""
        block = self._block.compute
        return replace(self._block, compute=lambda values: compute(block(values), 1))

    def column(self, compute: Callable[[Any, int], Any]) -> Any:
        name, futures = uuid.uuid4().hex, self._workers.each(*self._task(compute))
        return PartColumn(lambda values: _aligned(values[name]), {name: futures})

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        task, *stored = self._task(lambda block, threads: step(block, None, threads))
        state: State = self._workers.merged(task, merge, *stored)
        return state

    def _task(self, compute: Callable[[Any, int], Any]) -> tuple[Any, ...]:
        names, own = list(self._block.stored), self.view(compute).compute
        stored = self._block.stored.values()
        return lambda *values: own(dict(zip(names, values, strict=True))), *stored

    def _apply(self, transform: Transform) -> None:
        self._block = self.view(transform)

    def with_columns(self, **columns: Any) -> Self:
        """Each is a `PartColumn` or None, and `x` is a list of them."""
        x, block = columns.pop("x", None), self._block.compute
        stored = dict(self._block.stored)
        for one in filter(None, [*columns.values(), *(x or ())]):
            stored |= one.stored
        fields = {name: one and one.compute for name, one in columns.items()}
        parts = x and [one.compute for one in x]

        def compute(values: Mapping[str, Any]) -> Any:
            found = {name: one and one(values) for name, one in fields.items()}
            if parts is not None:
                found["x"] = [part(values) for part in parts]
            return replace(block(values), **found)

        other = copy.copy(self)
        other._block = PartColumn(compute, stored)
        return other

    def with_weights_alone(self) -> Self:
        """For many passes that need nothing else, and should not compute it."""
        other = copy.copy(self)
        other._block = self._plain
        return other.with_columns(weights=self.column(lambda block, _: block.weights))

    def where(self, is_kept: Callable[[PartBlock], Mask]) -> PartsSource:
        """A copy of some rows. The units and the levels keep their codes."""

        def taken(block: PartBlock, _: int) -> Arrays:
            rows = np.flatnonzero(is_kept(block))
            return {name: values.take(rows, axis=-1) for name, values in block.arrays().items()}

        parts = self._workers.each(*self._task(taken))
        return PartsSource(
            self._workers, parts, self.units, self.threads, self._levels, self.grouped
        )

    def with_shared_sums(self, kernel: Callable[..., Any]) -> Callable[[Any, int], Any]:
        """For kernel(block, total), as in cpp/core/base/shared_sums.hpp, the second of its runs."""
        total = self.total(lambda block, _: kernel(block, np.empty(0)))
        return lambda block, _: kernel(block, total)

    def links(self) -> native.Dyads:
        from scipy.sparse import coo_array, csgraph

        count = len(self.units)

        def forest(first: Any, second: Any) -> Any:
            graph = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
            labels = csgraph.connected_components(graph, directed=False)[1]
            return np.unique(labels, return_index=True)[1][labels].astype(np.int32)

        units = np.arange(count, dtype=np.int32)
        roots = self.total(
            lambda block, _: forest(block.first, block.second),
            lambda *two: forest(np.tile(units, 2), np.concatenate(two)),
        )
        return native.Dyads(units, roots, count)

    def pair_totals(self, basis: Floats | None, coef: Floats, directed: bool) -> TableTotals:
        units = len(self.units)
        if self.units.noun != "block":
            return self.total(
                lambda b, n: native.sum_all_pairs(b.rows(basis), b.dyads(), coef, directed, n),
                TableTotals.merge,
            )
        # Only blocks have rows in several parts.
        step = self._pair_step(basis, coef, directed)
        table = native.PairTable(units, len(coef), directed, False)
        found: list[PairRecords] = self.total(lambda b, n: [step(b, None, n).records()])
        for records in found:
            table.add_records(*records)
        return table.totals(1)

    def pair_deletions(
        self,
        basis: Floats | None,
        coef: Floats,
        gram: Floats,
        effects: Sequence[Effect],
        further: Floats | None = None,
    ) -> PairDeletions:
        names = [effect.name for effect in effects]

        def delete(block: PartBlock, total: Floats | None) -> Any:
            rows = block.rows(basis), block.dyads()
            return native.delete_pairs(*rows, coef, gram, block.sets(names), None, 1, None, total)

        task = self.with_shared_sums(delete) if names else lambda block, _: delete(block, None)
        return PairDeletions(*self.total(task, add_each))


def dealt(block: PartBlock, ends: tuple[Codes, Codes], count: int) -> list[Arrays]:
    """The rows of one partition, for each of so many parts."""
    shards = shard_of(np.minimum(*ends), np.maximum(*ends), count).astype(np.int32)
    order, sizes = _in_order_of(shards, count)
    arrays = block.arrays().items()
    return [
        {name: values.take(rows, axis=-1) for name, values in arrays}
        for rows in np.split(order, np.cumsum(sizes)[:-1])
    ]


def joined(pieces: Sequence[Arrays], grouped: str | None) -> Arrays:
    """Each pair's rows keep their order, which may stand for that of time."""
    pieces = [piece for piece in pieces if piece]
    if not pieces:
        return {"y": np.empty(0)}
    whole = functools.partial(_whole_column, pieces)
    if grouped is None:
        return {name: whole(name) for name in pieces[0]}
    order, _ = _in_order_of(whole(f"set {grouped}")[0], 0)
    return {name: whole(name).take(order, axis=-1) for name in pieces[0]}


def _whole_column(pieces: Sequence[Arrays], name: str) -> Any:
    return np.concatenate([piece[name] for piece in pieces], axis=-1)


def _in_order_of(keys: Codes, least_count: int) -> tuple[Any, Any]:
    sizes, order = np.bincount(keys, minlength=least_count), np.empty(len(keys), np.int64)
    order[native.next_places(keys, np.cumsum(sizes) - sizes)] = np.arange(len(keys))
    return order, sizes


def shard_of(low: Any, high: Any, count: int) -> Any:
    mixed = (low.astype(np.int64) << 32 | high).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(40)).view(np.int64) % count
