"""Repeats experiments on several processes, with the same numbers for any count of them."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dyadreg._limits import thread_count
from dyadreg._progress import progress_bar
from dyadreg._types import Floats

# Makes and measures one draw. It must pickle, to reach a worker.
Experiment: TypeAlias = Callable[[np.random.Generator], Mapping[str, ArrayLike]]
# Each measurement, with one entry along the first axis for each draw.
Results: TypeAlias = dict[str, Floats]
_Task: TypeAlias = tuple[str, Experiment, int, range]

_DRAWS_PER_TASK = 100
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def generator(seed: int, name: str, draw: int) -> np.random.Generator:
    """A draw's own stream, which does not depend on what else is run."""
    key = (zlib.crc32(name.encode()), draw)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run(
    experiments: Mapping[str, Experiment],
    *,
    reps: int,
    seed: int,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[str, Results]:
    tasks = [
        (name, experiment, seed, range(start, min(start + _DRAWS_PER_TASK, reps)))
        for start in range(0, reps, _DRAWS_PER_TASK)
        for name, experiment in experiments.items()
    ]
    parts: dict[str, list[Results]] = {name: [] for name in experiments}
    done = 0
    with (
        _performed(tasks, min(thread_count(workers), len(tasks))) as finished,
        progress_bar(progress, "Simulating", "draws", reps * len(experiments)) as advance,
    ):
        for (name, _, _, draws), part in zip(tasks, finished, strict=True):
            parts[name].append(part)
            done += len(draws)
            advance(done)
    return {
        name: {key: np.concatenate([part[key] for part in own]) for key in own[0]}
        for name, own in parts.items()
    }


def _perform(task: _Task) -> Results:
    name, experiment, seed, draws = task
    records = [experiment(generator(seed, name, draw)) for draw in draws]
    return {key: np.array([record[key] for record in records], dtype=float) for key in records[0]}


@contextlib.contextmanager
def _performed(tasks: Sequence[_Task], workers: int) -> Iterator[Iterator[Results]]:
    if workers <= 1:
        yield map(_perform, tasks)
        return
    # Spawned, since a fork would inherit a BLAS that has already started its threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _ignore_interrupts)
    try:
        with _single_threaded_children():
            finished = pool.map(_perform, tasks)  # this starts the workers
        yield finished
    finally:
        pool.shutdown(cancel_futures=True)


def _ignore_interrupts() -> None:
    """Ctrl-C is for the parent, which then cancels what is left."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _single_threaded_children() -> Iterator[None]:
    before = {name: os.environ[name] for name in _THREAD_SETTINGS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_SETTINGS:
            del os.environ[name]
        os.environ.update(before)
