"""Batches on a Dask cluster. Every task is pure, so a lost worker's tasks can simply run again."""

from __future__ import annotations

import copy
import functools
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError, unknown
from dyadreg._files import Uses
from dyadreg._native.records import PairRecords, TableTotals
from dyadreg._sources.source import Merge, State, dense_pair_bytes
from dyadreg._sources.stream import BatchStep, Receipt, StreamSource
from dyadreg._types import Floats

_FAN_IN = 8
_SHARD_BYTES = 2**26
_MOST_SHARDS = 1024


class _Realigning:
    """Dask leaves arrays wherever they fall in a message, and the core needs them aligned.

    This carries a function's arrays inside its own pickle, so that loading it copies them.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # type: ignore[import-untyped, import-not-found, unused-ignore]

        return _load_realigning, (cloudpickle.dumps(self.function, protocol=4),)


def _load_realigning(pickled: bytes) -> _Realigning:
    return _Realigning(pickle.loads(pickled))


def _compute(*tasks: Any) -> Any:
    import dask

    return copy.deepcopy(dask.compute(*tasks))  # the copy is aligned


def _first_rows(partition: Any) -> Any:
    return partition.head(1000)


class DaskSource(StreamSource):
    notes: tuple[str, ...] = ()

    def __init__(self, frame: Any, threads: int, task_threads: int) -> None:
        super().__init__(threads)
        self._frame = frame
        self._task_threads = task_threads
        self.names = list(frame.columns)

    def select(self, columns: list[str], uses: Uses) -> Self:
        """The columns have types already, so their uses do not matter."""
        for name in columns:
            if name not in self.names:
                raise unknown("column", name, map(str, self.names))
            if self.names.count(name) > 1:
                raise InputError(f"The column {name!r} appears twice. Rename or drop one.")
        source = copy.copy(self)
        source._frame = self._frame[columns]
        return source

    def first_batch(self) -> Any:
        return self._frame.partitions[0].map_partitions(_first_rows).compute()

    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        states = self._tasks(lambda partition, threads: step(partition, None, threads))
        state: State = _compute(_tree(states, lambda *parts: functools.reduce(merge, parts)))[0]
        return state

    def _tasks(self, task: Callable[[Any, int], Any], nout: int | None = None) -> list[Any]:
        import dask

        # As a task of its own, the function and what it holds travel to each worker only once.
        shared = dask.delayed(_Realigning(task), traverse=False)
        run = dask.delayed(_run_on_partition, nout=nout)
        return [
            run(shared, partition, number, self._task_threads)
            for number, partition in enumerate(self._frame.to_delayed())
        ]

    def _pair_totals(self, basis: Floats | None, coef: Floats, directed: bool) -> TableTotals:
        """Sends each pair's sums to one shard, so that no process holds all the pairs."""
        import dask

        units, width = len(self.units), len(coef)
        seen = min(1, self.rows / (units * (units + 1) / 2))
        shards = math.ceil(seen * dense_pair_bytes(units, width, directed) / _SHARD_BYTES)
        shards = min(max(shards, 4), _MOST_SHARDS)
        read = self._reader(self._pair_step(basis, coef, directed))

        def sum_and_split(partition: Any, threads: int) -> tuple[Any, ...]:
            table, receipt = read(partition, None, threads)
            return (receipt, table.residual_squares()), *_split(table.records(), shards)

        def table_of(*parts: PairRecords) -> native.PairTable:
            table = native.PairTable(units, width, directed, False)
            for counts, sums in parts:
                table.add_records(np.require(counts, None, "A"), np.require(sums, None, "A"))
            return table

        def finish(records: PairRecords) -> TableTotals:
            return table_of(records).totals(1)

        side_totals, *by_shard = zip(*self._tasks(sum_and_split, shards + 1), strict=True)
        finished = [
            dask.delayed(finish)(_tree(parts, lambda *some: table_of(*some).records()))
            for parts in by_shard
        ]
        totals, (receipt, squares) = _compute(
            _tree(finished, _merge_finished), _tree(side_totals, _merge_side_totals)
        )
        self._expect(receipt)
        return TableTotals(totals.pairs._replace(residual_squares=squares), totals.unit_sums)


def _run_on_partition(
    task: Callable[[Any, int], Any], partition: Any, number: int, threads: int
) -> Any:
    try:
        return task(partition, threads)
    except InputError as error:
        raise InputError(f"In partition {number} (counting from 0): {error}") from None


def _tree(tasks: Sequence[Any], merge: Callable[..., Any]) -> Any:
    """Merges in a fixed order, so the result does not depend on which worker finishes first."""
    import dask

    while len(tasks) > 1:
        groups = [tasks[at : at + _FAN_IN] for at in range(0, len(tasks), _FAN_IN)]
        tasks = [dask.delayed(merge)(*group) for group in groups]
    return tasks[0]


def _split(records: PairRecords, shards: int) -> list[PairRecords]:
    counts, sums = records
    mixed = (counts[:, 0] << 32 | counts[:, 1]).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    shard = (mixed >> np.uint64(40)).astype(np.int64) % shards
    order = np.argsort(shard, kind="stable")
    ends = np.cumsum(np.bincount(shard, minlength=shards))[:-1]
    return [PairRecords(counts[rows], sums[rows]) for rows in np.split(order, ends)]


def _merge_finished(*parts: TableTotals) -> TableTotals:
    return functools.reduce(
        lambda a, b: TableTotals(a.pairs.merge(b.pairs), a.unit_sums + b.unit_sums), parts
    )


def _merge_side_totals(*parts: tuple[Receipt, float]) -> tuple[Receipt, float]:
    return functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)
