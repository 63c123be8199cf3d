"""Parts of the rows in this machine's temporary files, where there is no cluster to keep them."""

from __future__ import annotations

import functools
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dyadreg._rows.disk import Disk
from dyadreg._stream.batches import StreamSource
from dyadreg._stream.dask_tasks import packed, unpacked
from dyadreg._stream.temporary_files import Spool

_PART_BYTES = 2**28  # with what a pass makes of it


class DiskParts:
    """A `PartKeeper`."""

    def __init__(self, disk: Disk, threads: int, show: Callable[[int], None]) -> None:
        self._disk, self._threads, self._show = disk, threads, show
        self._passes = itertools.count(1)

    def part_count(self, size: float) -> int:
        if size > (free := self._disk.free_bytes()):
            raise self._disk.too_small(size, free)
        return math.ceil(size / _PART_BYTES)

    def each(self, task: Callable[..., Any], *stored: Sequence[Any]) -> list[Any]:
        spool = Spool(self._disk)
        return [[*map(spool.copy, packed(found))] for found in self._results(task, stored)]

    def merged(
        self, task: Callable[..., Any], merge: Callable[[Any, Any], Any], *stored: Sequence[Any]
    ) -> Any:
        self._show(next(self._passes))
        return functools.reduce(merge, self._results(task, stored))

    def shuffled(
        self,
        source: StreamSource,
        deal: Callable[[Any], list[Any]],
        join: Callable[..., Any],
        count: int,
    ) -> list[Any]:
        spool, by_batch = Spool(self._disk), list[tuple[Any, Any]]()

        def keep(pieces: list[Any]) -> None:
            """In one array, since there are as many pieces as batches times parts."""
            own = [pickle.dumps(piece, protocol=5) for piece in pieces]
            ends = np.cumsum([0, *map(len, own)])
            by_batch.append((spool.copy(np.frombuffer(b"".join(own), np.uint8)), ends))

        def part(at: int) -> Any:
            return join([pickle.loads(own[ends[at] : ends[at + 1]]) for own, ends in by_batch])

        source.collect(lambda batch, _: deal(batch), keep)
        return self.each(part, [*map(packed, range(count))])

    def _results(self, task: Callable[..., Any], stored: Sequence[Sequence[Any]]) -> Iterator[Any]:
        """In order, and with no more in memory than one for each thread."""
        parts = list(zip(*stored, strict=True))
        with ThreadPoolExecutor(self._threads) as pool:
            for at in range(0, len(parts), self._threads):
                some = parts[at : at + self._threads]
                yield from pool.map(lambda own: task(*map(unpacked, own)), some)
