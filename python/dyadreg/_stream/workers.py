"""The tasks of one fit on a cluster. Whatever they leave there is released when it ends."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import pickle
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dyadreg._progress import progress_bar
from dyadreg._stream import dask_tasks

_PART_BYTES = 2**29  # with what a pass makes of it
_SHARE_OF_MEMORY = 0.15  # of a worker's, for the parts that its threads have in hand


class Workers:
    def __init__(self, client: Any, show: Callable[[int], None]) -> None:
        self._client, self._show, self._passes = client, show, itertools.count(1)
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._known = list(client.scheduler_info(n_workers=-1)["workers"].items())

    def part_count(self, size: float) -> int:
        """As many for each thread, and so many that none crowds its worker."""
        threads = max(1, sum(one["nthreads"] for _, one in self._known))
        limits = [one["memory_limit"] / one["nthreads"] for _, one in self._known]
        most = min([_PART_BYTES, *(_SHARE_OF_MEMORY * limit for limit in limits if limit)])
        return threads * math.ceil(size / most / threads)

    def each(self, task: Callable[..., Any], *stored: Sequence[Any]) -> list[Any]:
        """A future for each part, of the task on that part's entry in each of `stored`."""
        call = dask_tasks.caller()
        futures: list[Any] = self._client.map(
            lambda *values, sealed: call(sealed, *values),
            *stored,
            key=dask_tasks.new_key("pass"),
            pure=False,
            sealed=dask_tasks.sealed(task),
        )
        self._futures.update(futures)
        return futures

    def merged(
        self, task: Callable[..., Any], merge: Callable[[Any, Any], Any], *stored: Sequence[Any]
    ) -> Any:
        """In a tree of a fixed shape, so that no sum depends on which worker came first."""

        def combine(some: Sequence[bytes]) -> Any:
            return functools.reduce(merge, map(pickle.loads, some))

        futures = self.each(lambda *values: pickle.dumps(task(*values), protocol=4), *stored)
        while len(futures) > (size := dask_tasks.FAN_IN):
            runs = [futures[at : at + size] for at in range(0, len(futures), size)]
            futures = self.each(lambda some: pickle.dumps(combine(some), protocol=4), runs)
        found = combine(dask_tasks.results(self._client, futures))
        self._show(next(self._passes))
        return found

    def shuffled(
        self,
        frame: Any,
        deal: Callable[[Any], list[Any]],
        join: Callable[[list[Any]], Any],
        count: int,
    ) -> list[Any]:
        """`deal` gives a partition's piece of each part. The parts go to the threads in turn."""
        import dask

        call = dask_tasks.caller(is_repeated=True)
        dealing, joining = (
            dask.delayed(dask_tasks.sealed(one), pure=False) for one in (deal, join)
        )
        run = dask.delayed(call, pure=False)
        pieces = [run(dealing, partition) for partition in frame.to_delayed()]
        places = [address for address, one in self._known for _ in range(one["nthreads"])]
        parts = []
        for at in range(count):
            own = [dask.delayed(operator.getitem)(piece, at) for piece in pieces]
            place = {"workers": [places[at % len(places)]]} if places else {}
            with dask.annotate(**place, allow_other_workers=True):
                parts.append(run(joining, own))
        futures: list[Any] = self._client.compute(parts, optimize_graph=False)
        self._futures.update(futures)
        return futures

    def release(self) -> None:
        """An exception's frames may still hold futures."""
        self._client.cancel(list(self._futures), force=True)
        self._client.run(lambda: dask_tasks.unsealed.cache_clear(), on_error="ignore")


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
