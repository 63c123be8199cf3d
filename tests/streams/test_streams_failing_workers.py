"""Rows that stay on worker processes, when something goes wrong."""

import contextlib
import gc
import itertools
import os
import signal
import time
from unittest import mock

import dask
import dask.dataframe as dd
import distributed
import dyadreg
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from dyadreg import InputError
from dyadreg._design import routes
from dyadreg._stream import dask_tasks, workers
from formula.flows import DYAD
from streams.panel import DATA
from streams.sources import KEEP_RESTARTING, assert_agree

pytestmark = pytest.mark.filterwarnings(
    "ignore::dyadreg.DyadregWarning", "error:This fit cannot stay", "error:These averages cannot"
)
KINDS = ["calibrated", "jackknife", "dyadic"]
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


@contextlib.contextmanager
def started(folder, count, **options):
    with (
        dask.config.set(KEEP_RESTARTING),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=50,
            **options,
        ) as cluster,
        Client(cluster) as client,
        mock.patch.object(routes, "LEAST_ROWS", 0),
    ):
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("workers")


@pytest.fixture(scope="module")
def running(folder):
    with started(folder, 2) as client:
        yield client


@pytest.fixture
def client(running, folder, tmp_path, monkeypatch):
    """Afterwards nothing of ours is on the workers, or on anyone's disk."""
    running.wait_for_workers(2)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with running.as_current():
        yield running

    def held(dask_worker):
        gc.collect()
        return len(dask_worker.data) + len(dask_tasks.UNSEALED)

    def leftovers():
        on_each = running.run(held)
        return sum(on_each.values()) + len(running.cluster.scheduler.tasks)

    for _ in range(30):
        if not leftovers():
            break
        time.sleep(0.2)
    assert not leftovers()
    assert not [*tmp_path.iterdir(), *folder.glob("**/storage/*")]


def fit_of(data):
    frame = dd.from_pandas(data, npartitions=3, sort=False) if data is DATA else data
    return dyadreg.poisson("n ~ x + z | i + j + i^j", frame, dyad=DYAD, vcov=KINDS)


def assert_right(fit):
    assert_agree(fit, fit_of(DATA.copy()), KINDS, 3e-6, but=["refits"])


def before_passes(action, *numbers):
    """The action runs once the tasks of each of these passes have been sent."""
    wait, counter = distributed.wait, itertools.count()

    def interrupted(*arguments, **options):
        if next(counter) in numbers:
            action()
        return wait(*arguments, **options)

    return mock.patch.object(distributed, "wait", interrupted)


@pytest.mark.parametrize("is_scattered", [False, True])
def test_a_killed_worker_changes_nothing(client, is_scattered, monkeypatch):
    monkeypatch.setattr(workers, "_SMALL_TASK", 0 if is_scattered else 2**21)
    expected, pids = fit_of(DATA), list(client.run(os.getpid).values())
    with before_passes(lambda: os.kill(pids.pop(), KILL), 20, 45):
        fit = fit_of(DATA)
    assert not pids
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), check_exact=True)
    assert_right(fit)


def test_nor_do_all_the_workers_at_once(client):
    def kill_all():
        for pid in client.run(os.getpid).values():
            os.kill(pid, KILL)

    with before_passes(kill_all, 20):
        fit = fit_of(DATA)
    assert_right(fit)


def test_an_average_outlives_a_worker(client):
    fit, pids = fit_of(DATA.copy()), list(client.run(os.getpid).values())
    with before_passes(lambda: os.kill(pids.pop(), KILL), 70):
        found = fit.avg_slopes(dd.from_pandas(DATA, npartitions=3, sort=False), by="g")
    assert len(pids) == 1
    pd.testing.assert_frame_equal(found, fit.avg_slopes(DATA, by="g"), rtol=2e-5)


@pytest.mark.parametrize("number", [2, 25])
def test_an_interrupt_leaves_nothing_behind(client, number):
    with (
        before_passes(lambda: signal.raise_signal(signal.SIGINT), number),
        pytest.raises(KeyboardInterrupt) as kept,
    ):
        fit_of(DATA)
    test_an_interrupt_leaves_nothing_behind.kept = kept  # as a notebook keeps the last error


def test_partitions_may_be_empty_or_very_uneven(client):
    cuts = [0, 0, 1, 3, 3, len(DATA) - 2, len(DATA), len(DATA)]
    parts = [DATA.iloc[start:end] for start, end in itertools.pairwise(cuts)]
    assert_right(fit_of(dd.from_map(lambda at: parts[at], range(len(parts)), meta=parts[0])))


def test_a_pass_may_end_just_as_the_wait_for_it_does(client):
    wait, calls = distributed.wait, itertools.count()

    def late(futures, **_):
        wait(futures)
        if next(calls) == 5:
            raise TimeoutError

    with mock.patch.object(distributed, "wait", late):
        fit = fit_of(DATA)
    assert_right(fit)


def test_workers_may_spill_to_disk(tmp_path):
    with (
        dask.config.set({"distributed.worker.memory.target": 1e-6}),
        started(tmp_path, 1, memory_limit="4GB") as client,
    ):
        assert_right(fit_of(DATA))
        read = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
    assert next(iter(read.values()))["disk-read", "count"] > 100


def test_paused_workers_are_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(dask_tasks, "_PATIENCE", 2)
    with (
        dask.config.set({"distributed.worker.memory.terminate": False}),
        started(tmp_path, 1, memory_limit="40MB"),
        pytest.raises(InputError, match="paused, with their memory full"),
    ):
        fit_of(DATA)


def test_a_task_that_ends_every_worker_is_an_error(tmp_path):
    def swollen(rows):
        held = np.ones(10**8)
        time.sleep(30)
        return rows[: len(held)]

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        started(tmp_path, 1, memory_limit="600MB"),
        pytest.raises(InputError, match="most likely for lack of memory"),
    ):
        fit_of(dd.from_pandas(DATA, npartitions=1, sort=False).map_partitions(swollen, meta=DATA))
