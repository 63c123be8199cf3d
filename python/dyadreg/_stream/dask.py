"""Batches on a Dask cluster. Every task is pure, so a lost worker's tasks can simply run again."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any, Self

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError, unknown
from dyadreg._native.records import PairRecords, TableTotals
from dyadreg._progress import progress_bar
from dyadreg._read import Uses
from dyadreg._rows.source import Merge, State
from dyadreg._stream import dask_tasks
from dyadreg._stream.batches import BatchStep, Checksum, StreamSource, rough_checksum
from dyadreg._stream.parts import shard_of
from dyadreg._types import Floats

_SHARD_BYTES = 2**26
_MOST_SHARDS = 4096


def _first_rows(partition: Any) -> Any:
    return partition.head(1000)


class DaskSource(StreamSource):
    notes: tuple[str, ...] = ()
    _checksum_of = staticmethod(rough_checksum)

    def __init__(self, frame: Any, threads: int, task_threads: int, progress: bool | None) -> None:
        super().__init__(threads)
        self.frame = frame
        self._task_threads = task_threads
        self._progress = progress
        self.names, self.attrs = list(frame.columns), frame._meta.attrs

    def select(self, columns: list[str], uses: Uses) -> Self:
        """The columns have types already, so their uses do not matter."""
        for name in columns:
            if name not in self.names and name == self.frame.index.name:
                raise InputError(f"{name!r} is the frame's index. Call reset_index() first.")
            if name not in self.names:
                raise unknown("column", name, map(str, self.names))
            if self.names.count(name) > 1:
                raise InputError(f"The column {name!r} appears twice. Rename or drop one.")
        source = copy.copy(self)
        source.frame = self.frame[columns]
        return source

    def first_batch(self) -> Any:
        return dask_tasks.computed(self.frame.partitions[0].map_partitions(_first_rows))

    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        threads = self._task_threads
        return self.merged(
            lambda rows: step(rows, None, threads), functools.partial(functools.reduce, merge)
        )

    def merged(self, task: Callable[[Any], State], merge: Callable[[Any], State]) -> State:
        states = dask_tasks.on_each(self.frame, lambda rows: [(0, task(rows))])
        state: State = dask_tasks.merged(states, merge)
        return state

    def collect(self, task: Callable[[Any, int], State], keep: Callable[[State], None]) -> None:
        threads = self._task_threads
        results = dask_tasks.on_each(self.frame, lambda rows: [(0, task(rows, threads))])
        with (
            progress_bar(self._progress, "Reading", "partitions", results.npartitions) as show,
            closing(dask_tasks.in_turn(results, self.threads)) as partitions,
        ):
            for number, partition in enumerate(partitions):
                keep(*dask_tasks.contents(partition))
                show(number + 1)

    def unit_grams(self, width: int, basis: Floats | None, begin: int, end: int) -> Floats:
        """A table is laid out for its own CPU's registers, so only its triangles travel."""
        read = self._reader(self._unit_gram_step(width, basis, begin, end))

        def task(rows: Any, _: Any, threads: int) -> tuple[Any, ...]:
            table, checksum = read(rows, None, threads)
            return table[:-1].take(_triangle_places(width), axis=1), table[-1, :width], checksum

        sums = self.fold_batches(task, lambda a, b: tuple(map(operator.add, a, b)))
        assert sums is not None
        self._expect(sums[2])
        table = native.unit_gram_table(end - begin, width)
        table[:-1, _triangle_places(width)], table[-1, :width] = sums[:2]
        return table

    def pair_totals(self, basis: Floats | None, coef: Floats, directed: bool) -> TableTotals:
        """Unless the pairs are few, each one's sums go to one shard, and no task holds them all."""
        units, width, threads = len(self.units), len(coef), self._task_threads
        pairs, record = units * (units + 1) / 2, 8 * ((1 + directed) * width + 4)
        sent = record * min(self.rows, pairs * self.frame.npartitions)
        are_few = 8 * record * min(self.rows, pairs) <= _SHARD_BYTES
        shards = 1 if are_few else min(max(math.ceil(sent / _SHARD_BYTES), 4), _MOST_SHARDS)
        read = self._reader(self._pair_step(basis, coef, directed))

        def sum_and_split(rows: Any) -> Iterator[tuple[int, Any]]:
            table, checksum = read(rows, None, threads)
            for shard, records in enumerate(_split(table.records(), shards)):
                if not shard:
                    yield shard, (records, checksum, table.residual_squares())
                elif len(records.counts):
                    yield shard, (records, Checksum(), 0.0)

        def add(parts: Iterable[Any]) -> tuple[native.PairTable, Checksum, float]:
            table, checksum, squares = (
                native.PairTable(units, width, directed, False),
                Checksum(),
                0.0,
            )
            for records, own_checksum, own_squares in parts:
                table.add_records(*records)
                checksum, squares = checksum + own_checksum, squares + own_squares
            return table, checksum, squares

        def join(parts: Iterable[Any]) -> tuple[PairRecords, Checksum, float]:
            table, checksum, squares = add(parts)
            return table.records(), checksum, squares

        def finish(parts: Iterable[Any]) -> tuple[TableTotals, Checksum, float]:
            table, checksum, squares = add(parts)
            return table.totals(1), checksum, squares

        by_partition = dask_tasks.on_each(self.frame, sum_and_split)
        if shards == 1:
            totals, checksum, squares = finish([dask_tasks.merged(by_partition, join)])
        else:
            by_shard = by_partition.shuffle(dask_tasks.SHARD, npartitions=shards, ignore_index=True)
            finished = dask_tasks.on_each(
                by_shard, lambda own: [(0, finish(dask_tasks.contents(own)))]
            )
            totals, checksum, squares = dask_tasks.merged(finished, _merge_finished)
        self._expect(checksum)
        return TableTotals(totals.pairs._replace(residual_squares=squares), totals.unit_sums)


def _triangle_places(width: int) -> Any:
    return np.array(native.unit_gram_places(width))


def _split(records: PairRecords, shards: int) -> list[PairRecords]:
    counts, sums = records
    shard = shard_of(counts[:, 0], counts[:, 1], shards)
    order = np.argsort(shard, kind="stable")
    ends = np.cumsum(np.bincount(shard, minlength=shards))[:-1]
    return [PairRecords(counts[rows], sums[rows]) for rows in np.split(order, ends)]


def _merge_finished(parts: Iterable[Any]) -> Any:
    def merge(a: Any, b: Any) -> Any:
        return a[0].merge(b[0]), a[1] + b[1], a[2] + b[2]

    return functools.reduce(merge, parts)
