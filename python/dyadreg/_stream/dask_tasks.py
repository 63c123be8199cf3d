"""Our functions and their results, as Dask carries them: in bytes, a row of a frame for each.

So a pass is a few of Dask's own layers, however many partitions there are. The scheduler never
loads our code, and a worker checks its version first. Arrays come out aligned, as the core needs.
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Generator, Iterable
from typing import Any

import pandas as pd

from dyadreg._errors import InputError
from dyadreg._version import __version__

_FAN_IN = 8
SHARD = "shard"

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

    def run(partition: Any, number: int) -> pd.DataFrame:
        try:
            return parcels(task(partition), number)
        except InputError as error:
            raise InputError(f"In partition {number} (counting from 0): {error}") from None

    import dask

    # As a task of its own, the function and what it holds travel to each worker only once.
    shared = dask.delayed(_sealed(run), traverse=False, pure=False)
    call = _caller()

    def on_partition(partition: Any, sealed: bytes, partition_info: Any = None) -> Any:
        return call(sealed, partition, partition_info["number"])

    return frame.map_partitions(
        on_partition, shared, meta=parcels(()), enforce_metadata=False, clear_divisions=True
    )


def merged(frame: Any, merge: Callable[[Iterable[Any]], Any]) -> Any:
    """All the results of a frame of parcels, merged in a tree of a fixed shape."""

    def combine(some: pd.DataFrame) -> pd.DataFrame:
        if len(some) < 2:
            return some
        return parcels([(0, merge(contents(some)))], some["source"].min())

    step = functools.partial(_caller(), _sealed(combine))
    root = frame.reduction(step, step, step, meta=parcels(()), split_every=_FAN_IN).compute()
    (result,) = contents(root)
    return result


def in_turn(frame: Any, cores: int) -> Generator[pd.DataFrame, None, None]:
    """The partitions, of which this process never holds more than one for each core."""
    import dask

    waiting = frame.to_delayed()
    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "cancel"):
        for start in range(0, len(waiting), cores):
            yield from dask.compute(*waiting[start : start + cores])
        return
    # A cluster runs ahead, and keeps each result until it has been fetched.
    futures = client.compute(waiting)[::-1]
    try:
        while futures:
            yield futures.pop().result()
    finally:
        client.cancel(futures)


def _sealed(function: Callable[..., Any]) -> bytes:
    import cloudpickle  # type: ignore[import-untyped, import-not-found, unused-ignore]

    return bytes(cloudpickle.dumps(function, protocol=4))


@functools.lru_cache(maxsize=2)
def unsealed(sealed: bytes) -> Any:
    return pickle.loads(sealed)


def _caller() -> Callable[..., Any]:
    """It travels by value, and names nothing that another release may lack."""
    wanted = __version__

    def call(sealed: bytes, *arguments: Any) -> Any:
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

        return unsealed(sealed)(*arguments)

    return call
