"""Dask on a cluster of two worker processes, which these tests start and stop."""

import os
import signal

import dask.dataframe as dd
import dyadreg
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from dyadreg import InputError
from formula.flows import DYAD, ols, panel
from streams.sources import EVERY_KIND, SANDWICHES, assert_agree, cut, write

DATA = panel(20)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("workers"),
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def frame(client, tmp_path_factory):
    paths = write(cut(DATA, [0, 200, 500, 800]), tmp_path_factory.mktemp("parts"))
    return dd.read_parquet([str(path) for path in paths])


@pytest.mark.parametrize(
    ("model", "formula", "kinds"),
    [
        ("ols", "y ~ x + g", EVERY_KIND),
        ("ols", "y ~ z | x ~ q", SANDWICHES),
        ("ols", "y ~ x + I(x + z / 400)", EVERY_KIND),
        ("poisson", "count ~ x", SANDWICHES),
    ],
)
def test_a_cluster_agrees_with_memory(model, formula, kinds, frame):
    fit, expected = (
        getattr(dyadreg, model)(formula, data, dyad=DYAD, weights="w", vcov=kinds)
        for data in (frame, DATA)
    )
    assert_agree(fit, expected, kinds)


def test_one_partition_sent_from_the_caller(client):
    fit = ols("y ~ x + g", dd.from_pandas(DATA.convert_dtypes(), npartitions=1), vcov=EVERY_KIND)
    assert_agree(fit, ols("y ~ x + g", DATA, vcov=EVERY_KIND))


def test_a_workers_error_reaches_the_caller(frame):
    with pytest.raises(InputError, match=r"partition \d .* negative weight"):
        ols("y ~ x", frame, weights="x")


def test_no_shard_holds_all_the_pairs(client, frame):
    class CountPairs(WorkerPlugin):
        def setup(self, worker):
            self.worker, worker.shard_sizes = worker, []

        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory") and str(key).startswith("finish"):
                self.worker.shard_sizes.append(self.worker.data[key][0].pairs)

    client.register_plugin(CountPairs(), name="count")
    pairs = ols("y ~ x", frame).diagnostics.pairs
    by_worker = client.run(lambda dask_worker: dask_worker.shard_sizes)
    client.unregister_worker_plugin("count")
    sizes = [size for some in by_worker.values() for size in some]
    assert sum(sizes) == pairs == 190
    assert max(sizes) < pairs / 2


def test_a_worker_may_be_lost_in_the_middle_of_the_shuffle(client, frame, tmp_path):
    marker = tmp_path / "lost"

    class DieOnce(WorkerPlugin):
        """The first worker to hold a partition's pair sums ends its own process, and loses them."""

        def transition(self, key, start, finish, **_):
            if finish == "memory" and str(key).startswith("getitem"):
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
