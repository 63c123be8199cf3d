"""Our functions and their results, as Dask carries them: in bytes, a row of a frame for each.

So a pass is a few of Dask's own layers, however many partitions there are. The scheduler never
loads our code, and a worker checks its version first. Arrays come out aligned, as the core needs.
"""

from __future__ import annotations

import functools
import pickle
import weakref
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._version import __version__

FAN_IN = 8
_PATIENCE = 30  # seconds, for workers that have paused for lack of memory
_MORE_MEMORY = "Give each worker more memory or fewer threads, or give the frame more partitions."
SHARD = "shard"
UNSEALED: dict[int, Any] = {}

# Gives the results of a partition, each with the shard that it is for.
Task = Callable[[Any], Iterable[tuple[int, Any]]]


def parcels(results: Iterable[tuple[int, Any]], source: int = 0) -> pd.DataFrame:
    rows = [(shard, source, pickle.dumps(result, protocol=4)) for shard, result in results]
    frame = pd.DataFrame(rows, columns=[SHARD, "source", "content"])
    return frame.astype({SHARD: "int64", "source": "int64", "content": object})


def contents(frame: pd.DataFrame) -> Iterable[Any]:
    """In the order of their partitions, so that no sum depends on which worker came first."""
    return map(pickle.loads, frame.sort_values([SHARD, "source"], kind="stable")["content"])


def on_each(frame: Any, task: Task) -> Any:
    """A frame of parcels."""
    return mapped(frame, lambda partition, number: parcels(task(partition), number))


def mapped(frame: Any, task: Callable[[Any, int], Any]) -> Any:
    """The task is given each partition and its number."""

    def run(partition: Any, number: int) -> Any:
        try:
            return task(partition, number)
        except InputError as error:
            raise InputError(f"In partition {number} (counting from 0): {error}") from None

    import dask

    # As a task of its own, the function and what it holds travel to each worker only once.
    shared = dask.delayed(sealed(run), traverse=False, pure=False)
    call = caller()

    def on_partition(partition: Any, task: Any, partition_info: Any = None) -> Any:
        return call(task, partition, partition_info["number"])

    return frame.map_partitions(
        on_partition, shared, meta=parcels(()), enforce_metadata=False, clear_divisions=True
    )


def merged(frame: Any, merge: Callable[[Iterable[Any]], Any]) -> Any:
    """All the results of a frame of parcels, merged in a tree of a fixed shape."""

    def combine(some: pd.DataFrame) -> pd.DataFrame:
        if len(some) < 2:
            return some
        return parcels([(0, merge(contents(some)))], some["source"].min())

    step = functools.partial(caller(), sealed(combine))
    root = frame.reduction(step, step, step, meta=parcels(()), split_every=FAN_IN)
    (result,) = contents(computed(root))
    return result


def computed(frame: Any) -> Any:
    client = current_client()
    return results(client, [client.compute(frame)])[0] if client else frame.compute()


def in_turn(frame: Any, cores: int) -> Generator[pd.DataFrame, None, None]:
    """The partitions, of which this process never holds more than one for each core."""
    import dask

    waiting = frame.to_delayed()
    if not (client := current_client()):
        for start in range(0, len(waiting), cores):
            yield from dask.compute(*waiting[start : start + cores])
        return
    # A cluster runs ahead, and keeps each result until it has been fetched.
    futures = client.compute(waiting)[::-1]
    try:
        while futures:
            yield results(client, [futures.pop()])[0]
    finally:
        client.cancel(futures)


def current_client() -> Any:
    """The one that the user has made, or None."""
    import dask

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "cancel") else None


def results(client: Any, futures: list[Any]) -> list[Any]:
    """Dask would wait without end for workers that cannot free enough memory to go on."""
    import distributed

    idle = 0
    try:
        while idle < _PATIENCE:
            try:
                distributed.wait(futures, timeout=2)
            except TimeoutError:
                idle = idle + 2 if _is_stuck(client) else 0
            else:
                found, futures = list(client.gather(futures)), []  # the caller releases them
                return found
        raise InputError(f"The Dask workers have paused, with their memory full. {_MORE_MEMORY}")
    except distributed.KilledWorker:
        raise InputError(
            "One task ended each Dask worker that tried it, most likely for lack of memory. "
            f"{_MORE_MEMORY}"
        ) from None
    finally:
        for future in futures:  # an exception's frames would keep them on the workers
            future.release()


def _is_stuck(client: Any) -> bool:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    is_busy = any(one["metrics"].get("task_counts", {}).get("executing") for one in workers)
    return not is_busy and any(one["status"] == "paused" for one in workers)


def packed(result: Any) -> list[Any]:
    """As arrays of bytes, which Dask sends with no copy."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(result, protocol=5, buffer_callback=buffers.append)
    return [np.frombuffer(one, np.uint8) for one in [memoryview(head), *(b.raw() for b in buffers)]]


def unpacked(arrays: list[Any], copies: bool = False) -> Any:
    """An array that has been sent or spilled may not be aligned."""
    buffers = [one.copy() if copies or one.ctypes.data % 8 else one for one in arrays[1:]]
    return pickle.loads(arrays[0], buffers=buffers)


def sealed(function: Callable[..., Any]) -> Any:
    """An array, since Dask would name a graph by the whole text of any bytes in it."""
    import cloudpickle  # type: ignore[import-untyped, import-not-found, unused-ignore]

    return np.frombuffer(cloudpickle.dumps(function, protocol=5), np.uint8)


def unsealed(task: Any) -> Any:
    """It may hold all the ids, so it is kept for the next partition, as long as Dask keeps it."""
    if (key := id(task)) not in UNSEALED:
        UNSEALED[key] = pickle.loads(task)
        weakref.finalize(task, UNSEALED.pop, key, None)
    return UNSEALED[key]


def caller() -> Callable[..., Any]:
    """It travels by value, and names nothing that another release may lack."""
    wanted = __version__

    def call(task: Any, *arguments: Any) -> Any:
        try:
            from dyadreg import _errors, _version
        except ModuleNotFoundError:
            raise RuntimeError(f"A Dask worker lacks dyadreg. Install {wanted} on each.") from None
        if _version.__version__ != wanted:
            raise _errors.InputError(
                f"A Dask worker has dyadreg {_version.__version__}, and this process has {wanted}. "
                "Install one version everywhere, and restart the workers."
            )
        from dyadreg._stream.dask_tasks import unsealed

        return unsealed(task)(*arguments)

    return call
