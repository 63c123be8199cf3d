"""Dask on a cluster of two worker processes, one on the baseline kernels."""

import os
import signal
import sys
from unittest import mock

import dask
import dask.dataframe as dd
import dyadreg
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from dyadreg import InputError
from dyadreg import _native as native
from dyadreg._rows import disk
from dyadreg._stream import dask as dask_source
from dyadreg._stream import dask_tasks, temporary_files
from formula.flows import DYAD, ols, panel
from streams.sources import EVERY_KIND, KEEP_RESTARTING, SANDWICHES, assert_agree, cut, write

DATA = panel(20)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("workers"),
    )
    options = cluster.new_spec["options"] | {"env": {"DYADREG_KERNELS": "baseline"}}
    cluster.new_spec = cluster.new_spec | {"options": options}
    cluster.scale(2)
    with dask.config.set(KEEP_RESTARTING), cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(dask_source, "_SHARD_BYTES", 4000)


@pytest.fixture(scope="module")
def frame(client, tmp_path_factory):
    paths = write(cut(DATA, [0, 200, 500, 800]), tmp_path_factory.mktemp("parts"))
    return dd.read_parquet([str(path) for path in paths])


@pytest.mark.parametrize(
    ("model", "formula", "kinds"),
    [
        ("ols", "y ~ log(size) + g", EVERY_KIND),
        ("ols", "y ~ z | x ~ q", SANDWICHES),
        ("ols", "y ~ x + I(x + z / 400)", EVERY_KIND),
        ("poisson", "count ~ x", SANDWICHES),
        ("poisson", "count ~ log(size) + g | i^year + j^year + i^j", EVERY_KIND),
    ],
)
def test_a_cluster_agrees_with_memory(model, formula, kinds, frame):
    fit, expected = (
        getattr(dyadreg, model)(formula, data, dyad=DYAD, weights="w", vcov=kinds)
        for data in (frame, DATA)
    )
    assert_agree(fit, expected, kinds, 1e-6 if "^" in formula else 1e-9)


def test_each_worker_loads_only_its_own_kernels(client, frame):
    assert_agree(
        ols("y ~ x + z + q + g", frame, vcov=EVERY_KIND),
        ols("y ~ x + z + q + g", DATA, vcov=EVERY_KIND),
    )
    loaded = client.run(
        lambda: [name.rpartition("_core_")[2] for name in sys.modules if "_native._core_" in name]
    )
    best = ["avx2", "avx512"] if native.kernels == "avx512" else [native.kernels]
    assert sorted(map(sorted, loaded.values())) == sorted([["baseline"], best])


def test_the_last_bit_of_a_value_may_differ_between_passes(frame):
    def jitter(rows):
        return rows.assign(
            x=rows.x * (1 + 2e-16 * np.random.default_rng().integers(-1, 2, len(rows)))
        )

    fit = ols("y ~ x", frame.map_partitions(jitter), vcov=EVERY_KIND)
    assert_agree(fit, ols("y ~ x", DATA, vcov=EVERY_KIND))


def test_a_worker_with_another_version_is_named(frame):
    with mock.patch.object(dask_tasks, "__version__", "9.9"), pytest.raises(InputError) as error:
        ols("y ~ x", frame)
    assert f"A Dask worker has dyadreg {dyadreg.__version__}, and this process has 9.9" in str(
        error.value
    )


def test_one_partition_sent_from_the_caller(client):
    fit = ols("y ~ x + g", dd.from_pandas(DATA.convert_dtypes(), npartitions=1), vcov=EVERY_KIND)
    assert_agree(fit, ols("y ~ x + g", DATA, vcov=EVERY_KIND))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | i"])
def test_a_workers_error_reaches_the_caller(formula, frame):
    with pytest.raises(InputError, match=r"partition \d .* negative weight"):
        ols(formula, frame, weights="x")


def test_no_shard_holds_all_the_pairs(frame, small_shards):
    with mock.patch.object(dask_tasks, "merged", wraps=dask_tasks.merged) as merged:
        fit = ols("y ~ x", frame, vcov=EVERY_KIND)
    assert_agree(fit, ols("y ~ x", DATA, vcov=EVERY_KIND))
    (by_shard,) = (
        one.args[0] for one in merged.call_args_list if one.args[1] is dask_source._merge_finished
    )
    sizes = [totals.pairs.pairs for totals, *_ in dask_tasks.contents(by_shard.compute())]
    assert sum(sizes) == fit.diagnostics.pairs == 190
    assert max(sizes) < 190 / 2


def test_a_worker_may_be_lost_in_the_middle_of_the_shuffle(client, frame, tmp_path, small_shards):
    marker = tmp_path / "lost"

    class DieOnce(WorkerPlugin):
        """The first worker to take part in the shuffle ends its own process."""

        def transition(self, key, start, finish, **_):
            if finish == "memory" and str(key).count("shuffle"):
                try:
                    with marker.open("x") as file:
                        file.write(str(os.getpid()))
                except FileExistsError:
                    return
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    before = set(client.run(os.getpid).values())
    client.register_plugin(DieOnce(), name="die")
    fit = ols("y ~ x + g", frame, vcov=EVERY_KIND)
    assert int(marker.read_text()) in before - set(client.run(os.getpid).values())
    assert_agree(fit, ols("y ~ x + g", DATA, vcov=EVERY_KIND))


def test_a_worker_may_be_lost_while_the_rows_are_copied(client, frame, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(disk, "_LEAST_BYTES", 0)
    copy, lost = temporary_files.Spool.copy, []

    def kill_and_copy(spool, values):
        holders = [address for address, keys in client.has_what().items() if keys]
        if holders and not lost:
            lost.append(client.run(os.getpid, workers=holders[:1])[holders[0]])
            os.kill(lost[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return copy(spool, values)

    monkeypatch.setattr(temporary_files.Spool, "copy", kill_and_copy)
    fit, expected = (
        dyadreg.poisson("count ~ x | i + j", rows, dyad=DYAD, vcov=EVERY_KIND)
        for rows in (frame, DATA)
    )
    assert lost and not list(tmp_path.iterdir())
    assert_agree(fit, expected, tolerance=1e-6)
