"""Fixed effects on a LocalCluster of separate processes, and the size of a stream's copy."""

from __future__ import annotations

import os
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest import mock

import dyadreg
import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings, in_new_process, race, require_agreement, timed, watching_peaks

DYAD = ("i", "j")


def fit_on_workers(
    folder: str, count: int, kill_at: float | None = None, watches: bool = False
) -> dict[str, Any]:
    """The scheduler is in the caller's process, so its time and memory count as the caller's.

    Watching its memory slows that scheduler, so a run that `watches` is not one to time.
    """
    import dask.dataframe as dd
    from distributed import Client, LocalCluster
    from dyadreg._design import routes
    from dyadreg._stream.workers import Workers

    def workers_time() -> float:
        return sum(client.run(time.process_time).values())

    def counted(*arguments: Any) -> Any:
        nonlocal passes, kept
        passes += 1
        kept = max(kept, sum(one.nbytes for one in cluster.scheduler.workers.values()))
        return merged(*arguments)

    merged, passes, kept = Workers.merged, 0, 0
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=count, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
        mock.patch.object(routes, "LEAST_ROWS", 0),
        mock.patch.object(Workers, "merged", counted),
        warnings.catch_warnings(action="ignore"),
    ):
        pids = list(client.run(lambda: dyadreg.ols and os.getpid()).values())
        if kill_at:
            threading.Timer(kill_at, os.kill, (pids[0], signal.SIGKILL)).start()
        call = partial(dyadreg.poisson, f"y ~ {workloads.GRAVITY}", dd.read_parquet(folder))
        ours, theirs = time.process_time(), workers_time()
        with watching_peaks() if watches else nullcontext({}) as peaks:
            seconds, fit = timed(partial(call, dyad=DYAD))
        ours, theirs = time.process_time() - ours, workers_time() - theirs
        figures = [*fit.coef, *fit.se()]
    found = {"seconds": seconds, "share": ours / (ours + theirs), "figures": figures, **peaks}
    return found | {"passes": passes, "bytes": kept, "workers": theirs}


def write_panel(folder: str, frame: pd.DataFrame, copies: int = 1) -> int:
    """Copies have the same levels, and outcomes of their own."""
    rng, parts = np.random.default_rng(0), np.array_split(np.arange(len(frame)), 12)
    for number, rows in enumerate(parts * copies):
        part = frame.take(rows)
        part = part.assign(y=1.0 * rng.poisson(part.y)) if number >= len(parts) else part
        part.to_parquet(f"{folder}/{number:03}.parquet", index=False)
    return len(frame) * copies


def cluster(settings: Settings) -> Iterator[Figure]:
    """The default call for three-way Poisson, on one worker and on two."""
    frame = workloads.gravity(12, 3) if settings.tiny else workloads.gravity(200, 150)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = write_panel(folder, frame)
        two = in_new_process(fit_on_workers, folder, 2)
        seconds, fit = timed(lambda: dyadreg.poisson(f"y ~ {workloads.GRAVITY}", folder, dyad=DYAD))
        require_agreement("The cluster", two["figures"], [*fit.coef, *fit.se()], 2e-3)
        case = f"{rows:,} rows"
        yield Figure(case, "seconds on two workers", two["seconds"])
        yield Figure(case, "over a fit in memory", two["seconds"] / seconds)
        yield Figure(case, "passes", two["passes"])
        yield Figure(case, "workers' CPU, seconds", two["workers"])
        yield Figure(case, "bytes a row on the workers", two["bytes"] / rows)
        yield Figure(case, "caller's share of the CPU", two["share"], "< 0.2")
        if settings.tiny:
            return
        for turn in range(min(settings.rounds, 3)):
            both = in_new_process(fit_on_workers, folder, 2) if turn else two
            ratio = both["seconds"] / in_new_process(fit_on_workers, folder, 1)["seconds"]
            yield Figure(case, "two workers over one", ratio, "<= 0.65")
        killed = in_new_process(fit_on_workers, folder, 2, two["seconds"] / 2)
        change = np.abs(np.divide(killed["figures"], two["figures"]) - 1).max()
        yield Figure("a worker is killed half way", "largest relative change", change, "0")
        yield Figure("a worker is killed half way", "slower by", killed["seconds"] / two["seconds"])
    runs, frame = [], workloads.gravity(200, 30)
    for copies in (1, 8):
        with tempfile.TemporaryDirectory() as folder:
            write_panel(folder, frame, copies)
            runs.append(in_new_process(fit_on_workers, folder, 2, None, True))
    case = "eight times the rows, the same levels"
    yield Figure(case, "caller's private MB", runs[1]["private"] / 1e6)
    yield Figure(case, "that grows by", runs[1]["private"] / runs[0]["private"], "about 1")
    yield Figure(case, "temporary files, MB", runs[1]["files"] / 1e6, "about 0")


def slopes_of(folder: str, streamed: bool) -> dict[str, Any]:
    rows = dyadreg.scan(f"{folder}/*.parquet")
    with warnings.catch_warnings(action="ignore"):
        fit = dyadreg.poisson(f"y ~ {workloads.GRAVITY}", rows, dyad=DYAD)
        with watching_peaks() as peaks:
            seconds, table = timed(lambda: fit.avg_slopes(rows if streamed else folder))
    return {"seconds": seconds, "figures": [*table.estimate, *table.std_error], **peaks}


def stream_averages(settings: Settings) -> Iterator[Figure]:
    """`avg_slopes` of three terms in a three-way Poisson, from `scan` and in memory."""
    frame = workloads.gravity(12, 3) if settings.tiny else workloads.gravity(200, 150)
    with tempfile.TemporaryDirectory() as folder:
        case = f"{write_panel(folder, frame):,} rows"
        whole, streamed = (in_new_process(slopes_of, folder, way) for way in (False, True))
    require_agreement("The stream", streamed["figures"], whole["figures"], 2e-3)
    yield Figure(case, "seconds in memory", whole["seconds"])
    yield Figure(case, "scan over memory", streamed["seconds"] / whole["seconds"])
    yield Figure(case, "private MB in memory", whole["private"] / 1e6)
    yield Figure(case, "private MB of the stream", streamed["private"] / 1e6)
    yield Figure(case, "temporary bytes a row", streamed["files"] / len(frame))


def sparse_stream(settings: Settings) -> Iterator[Figure]:
    """The jackknife with three sets of effects on a sparse network, from `scan` and in memory."""
    rng, periods = np.random.default_rng(0), 10
    units, pairs = (100, 800) if settings.tiny else (20_000, 400_000)
    i, j = np.repeat(rng.integers(units, size=(2, pairs)), periods, axis=1)
    t, (x, z) = np.tile(np.arange(periods), pairs), rng.normal(size=(2, len(i)))
    size = rng.normal(size=(units, periods)) / 2
    y = rng.poisson(np.exp(1 + size[i, t] + size[j, t] + 0.3 * x) * rng.gamma(2, 0.5, len(i)))
    frame = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "z": z, "y": y}).sample(frac=0.9)
    fit = partial(dyadreg.poisson, "y ~ x + z | i^t + j^t + i^j", dyad=DYAD, vcov="jackknife")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        frame.to_parquet(path := f"{folder}/sparse.parquet", index=False)
        calls = {"memory": partial(fit, path), "scan": partial(fit, dyadreg.scan(path))}
        times = race(calls, min(settings.rounds, 2))
    yield Figure(f"{len(frame):,} rows", "seconds in memory", times["memory"])
    yield Figure(
        f"{len(frame):,} rows", "scan over memory", times["scan"] / times["memory"], "<= 3"
    )
