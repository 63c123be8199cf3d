"""Coded rows in parts that each have whole pairs, on a cluster's workers or in temporary files.

Every task is pure, so what a lost worker held is made again from the user's frame.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from dyadreg import _native as native
from dyadreg._native.records import Effect, PairDeletions, PairRecords, TableTotals
from dyadreg._rows.block import ROW_FIELDS, Block
from dyadreg._rows.ids import Units
from dyadreg._rows.source import KeptSource, Merge, State, Step, Transform, add_each
from dyadreg._stream.dask_tasks import packed, unpacked
from dyadreg._stream.parted import Parted, derived, kept, summed
from dyadreg._types import Codes, Floats, Mask

Arrays: TypeAlias = dict[str, Any]  # a part, as it is kept; the last axis is the rows'
TABLE, ORDER = "table", "order"  # the rows as they were read, and what a part is sorted by
_ENDS = "first", "second"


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


class PartsSource(KeptSource):
    """What is done to the rows is noted, and then done again by each pass."""

    def __init__(
        self,
        arrays: Parted,
        units: Units,
        threads: int,
        levels: Mapping[str, int],
        grouped: str | None,
    ) -> None:
        """`grouped` is a set whose levels are runs of rows, if there is one."""
        super().__init__(units, threads)
        self._levels, self.grouped = levels, grouped
        counts = summed(lambda part: [len(part["y"])], arrays)
        self.sizes = list(filter(None, counts))
        stored = {name: [*itertools.compress(own, counts)] for name, own in arrays.stored.items()}
        arrays = replace(arrays, stored=stored)
        self.tables = derived(unpacked, arrays[TABLE])  # if they were kept
        self._plain = self._block = derived(PartBlock.of, arrays, len(units), levels)

    @property
    def rows(self) -> int:
        return sum(self.sizes)

    @property
    def blocks(self) -> PartBlock:
        return self._block

    def view(self, compute: Callable[[Any, int], Any]) -> Any:
        """A column that is computed wherever it is used."""
        return derived(compute, self._block, 1)

    def column(self, compute: Callable[[Any, int], Any]) -> Any:
        return kept(compute, self._block, 1)

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        return summed(step, self._block, None, 1, merge=merge)

    def _apply(self, transform: Transform) -> None:
        self._block = self.view(transform)

    def with_columns(self, **columns: Any) -> Self:
        """Each is `Parted` or None, and `x` is a list of them."""
        if "x" in columns:
            columns["x"] = derived(lambda *x: list(x), *columns["x"])
        names, other = list(columns), copy.copy(self)
        other._block = derived(
            lambda block, *own: replace(block, **dict(zip(names, own, strict=True))),
            self._block,
            *columns.values(),
        )
        return other

    def with_weights_alone(self) -> Self:
        """For many passes that need nothing else, and should not compute it."""
        other = copy.copy(self)
        other._block = self._plain
        return other.with_columns(weights=self.column(lambda block, _: block.weights))

    def where(
        self, is_kept: Callable[[PartBlock], Mask], keep: Callable[..., Any] = kept
    ) -> PartsSource:
        """Some rows, `kept` or `derived`. The units and the levels keep their codes."""
        arrays = keep(lambda b: _taken(b.arrays(), np.flatnonzero(is_kept(b))), self._block)
        return PartsSource(arrays, self.units, self.threads, self._levels, self.grouped)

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
        self, basis: Floats | None, coef: Floats, gram: Floats, effects: Sequence[Effect]
    ) -> PairDeletions:
        names = [effect.name for effect in effects]

        def delete(block: PartBlock, total: Floats | None) -> Any:
            rows = block.rows(basis), block.dyads()
            return native.delete_pairs(*rows, coef, gram, block.sets(names), None, 1, None, total)

        task = self.with_shared_sums(delete) if names else lambda block, _: delete(block, None)
        return PairDeletions(*self.total(task, add_each))


def dealt(arrays: Arrays, ends: tuple[Codes, Codes], count: int) -> list[Arrays]:
    """The rows of one batch, for each of so many parts."""
    shards = shard_of(np.minimum(*ends), np.maximum(*ends), count).astype(np.int32)
    order, sizes = _in_order_of(shards, count)
    return [_taken(arrays, rows) for rows in np.split(order, np.cumsum(sizes)[:-1])]


def joined(pieces: Sequence[Arrays]) -> Arrays:
    """Each pair's rows keep their order, which may stand for that of time."""
    pieces = [piece for piece in pieces if piece]
    if not pieces:
        return {"y": np.empty(0)}

    def whole(name: str) -> Any:
        own = [piece[name] for piece in pieces]
        return concatenated(own) if name == TABLE else np.concatenate(own, axis=-1)

    order = _in_order_of(whole(ORDER), 0)[0] if ORDER in pieces[0] else None
    part = Arrays()
    for name in filter(ORDER.__ne__, pieces[0]):
        part |= {name: whole(name)} if order is None else _taken({name: whole(name)}, order)
    # Packed once more, so that only a pass that wants the table has to open it.
    return part | {TABLE: packed(part[TABLE])} if TABLE in part else part


def concatenated(batches: Iterable[Any]) -> Any:
    """Of pandas or of Arrow. An empty one may have other types."""
    batches = list(batches)
    batches = [one for one in batches if len(one)] or batches[:1]
    if isinstance(batches[0], pd.DataFrame):
        return pd.concat(batches, ignore_index=True)
    return pa.concat_tables(batches)


def _taken(arrays: Arrays, rows: Any) -> Arrays:
    return {k: v.take(rows) if k == TABLE else v.take(rows, axis=-1) for k, v in arrays.items()}


def _in_order_of(keys: Codes, least_count: int) -> tuple[Any, Any]:
    sizes, order = np.bincount(keys, minlength=least_count), np.empty(len(keys), np.int64)
    order[native.next_places(keys, np.cumsum(sizes) - sizes)] = np.arange(len(keys))
    return order, sizes


def shard_of(low: Any, high: Any, count: int) -> Any:
    mixed = (low.astype(np.int64) << 32 | high).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(40)).view(np.int64) % count
