"""The tasks of one fit on a cluster. Whatever they leave there is released when it ends."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from dyadreg._progress import progress_bar
from dyadreg._stream import dask_tasks

_SMALL_TASK = 2**21
_PART_BYTES = 2**30  # with what a pass makes of it
_SHARE_OF_MEMORY = 0.15  # of a worker's, for the parts that its threads have in hand


class Workers:
    """A `PartKeeper`, whose entries are futures."""

    def __init__(self, client: Any, show: Callable[[int], None]) -> None:
        self._client, self._show, self._passes = client, show, itertools.count(1)
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._latest: list[Any] = []
        self._call = dask_tasks.caller()
        self._known = list(client.scheduler_info(n_workers=-1)["workers"].items())

    def part_count(self, size: float) -> int:
        """As many for each thread, and so many that none crowds its worker."""
        threads = max(1, sum(one["nthreads"] for _, one in self._known))
        limits = [one["memory_limit"] / one["nthreads"] for _, one in self._known]
        most = min([_PART_BYTES, *(_SHARE_OF_MEMORY * limit for limit in limits if limit)])
        return threads * math.ceil(size / most / threads)

    def each(self, task: Callable[..., Any], *stored: Sequence[Any]) -> list[Any]:
        return self._submitted(_on_packed(task), stored)

    def _submitted(self, sealed: Any, stored: Sequence[Sequence[Any]]) -> list[Any]:
        name, graph = f"dyadreg-{uuid.uuid4().hex}", dict[Any, Any]()
        parts = list(zip(*stored, strict=True))
        if isinstance(sealed, np.ndarray) and len(parts) > dask_tasks.FAN_IN:
            graph[name], sealed = sealed, name  # so that it travels once to each worker
        graph |= {(name, at): (self._call, sealed, *values) for at, values in enumerate(parts)}
        keys = [(name, at) for at in range(len(parts))]
        futures: list[Any] = self._client.get(graph, keys, sync=False)
        self._futures.update(futures)
        return futures

    def merged(
        self, task: Callable[..., Any], merge: Callable[[Any, Any], Any], *stored: Sequence[Any]
    ) -> Any:
        """In a tree of a fixed shape, so that no sum depends on which worker came first."""

        def combine(some: Sequence[Any]) -> Any:
            return functools.reduce(merge, (dask_tasks.unpacked(one, True) for one in some))

        def total(futures: list[Any]) -> Any:
            size = dask_tasks.FAN_IN
            left = len(futures) if len(futures) <= size else 1  # for the caller to add up
            while len(futures) > left:
                runs = [futures[at : at + size] for at in range(0, len(futures), size)]
                step = dask_tasks.sealed(lambda some: dask_tasks.packed(combine(some)))
                futures = self._submitted(step, [runs])
            # The last pass's go only now: Dask holds back a message that closely follows another.
            self._latest = futures
            return combine(dask_tasks.results(self._client, futures))

        self._show(next(self._passes))
        if len(sealed := _on_packed(task)) > _SMALL_TASK:
            # Scattered data is far quicker than a graph, but is lost with its worker.
            with contextlib.suppress(CancelledError, OSError):
                sent = self._client.scatter([sealed], hash=False)[0]
                self._futures.add(sent)
                return total(self._submitted(sent, stored))
        return total(self._submitted(sealed, stored))

    def shuffled(
        self, source: Any, deal: Callable[[Any], list[Any]], join: Callable[..., Any], count: int
    ) -> list[Any]:
        """The parts go to the threads in turn.

        Only the joins are given a place, so they are sent apart. A partition's task with a place
        would draw whole partitions there, and never run again if all the workers were lost at once.
        """
        dealt = dask_tasks.mapped(source.frame, lambda partition, _: deal(partition)).to_delayed()
        self._futures.update(dealt := self._client.compute(dealt, optimize_graph=False))
        sealed = dask_tasks.sealed(lambda *own: dask_tasks.packed(join(own)))
        places = [address for address, one in self._known for _ in range(one["nthreads"])]
        cut = dask_tasks.sealed(operator.getitem)

        def part(at: int) -> Any:
            pieces = self._submitted(cut, [dealt, [at] * len(dealt)])
            place = (
                {"workers": [places[at % len(places)]], "allow_other_workers": True}
                if places
                else {}
            )
            return self._client.submit(self._call, sealed, *pieces, pure=False, **place)

        self._futures.update(futures := list(map(part, range(count))))
        return futures

    def release(self) -> None:
        """An exception's frames may still hold futures. Dask's `cancel` trips on long chains."""
        for future in list(self._futures):
            future.release()


def _on_packed(task: Callable[..., Any]) -> Any:
    return dask_tasks.sealed(lambda *own: dask_tasks.packed(task(*map(dask_tasks.unpacked, own))))


@contextlib.contextmanager
def workers_of(client: Any, progress: bool | None) -> Iterator[Workers]:
    import dask

    with (
        progress_bar(progress, "Fitting on the workers", "passes") as show,
        # The sums by level travel with the tasks, so that a lost one can run again.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}),
    ):
        workers = Workers(client, show)
        try:
            yield workers
        finally:
            workers.release()
