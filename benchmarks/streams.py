"""Streams: peak memory, and time against reading the files, a fit in memory, and Dask itself."""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import dyadreg
import numpy as np
from measure import (
    Figure,
    Settings,
    in_new_process,
    race,
    require_agreement,
    resident_bytes,
    timed,
    watching_peaks,
)

UNITS, WIDTH = 400, 16
TERMS = [f"x{k}" for k in range(1, WIDTH)]


def generated(rows: int) -> Iterator[tuple[np.ndarray, ...]]:
    rng, size = np.random.default_rng(0), min(rows, 500_000)
    for _ in range(rows // size):
        i, j = rng.integers(UNITS, size=(2, size))
        X = rng.random((size, WIDTH))
        X[:, 0] = 1
        yield X.sum(axis=1) + np.sin(i) + np.sin(j) + rng.random(size), X, i, j


def fit_generated(rows: int) -> tuple[float, int]:
    seconds, estimate = timed(lambda: dyadreg.arrays.ols_batches(partial(generated, rows)))
    assert np.isfinite([estimate.se("dyadic"), estimate.se("jackknife")]).all()
    return seconds, resident_bytes("VmHWM")


def batches(settings: Settings) -> Iterator[Figure]:
    """The whole process's peak memory for generated rows, with both variances."""
    most = 100_000 if settings.tiny else 100_000_000
    (_, smaller), (seconds, larger) = (in_new_process(fit_generated, n) for n in (most // 10, most))
    yield Figure(f"{most:,} rows", "peak, MB", larger / 1e6, "< 1000")
    yield Figure(f"{most:,} rows", "seconds, with generating them", seconds)
    yield Figure("ten times the rows", "peak grows by", larger / smaller, "about 1")


def write_parquet(path: str, rows: int) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    tables = (
        pa.table({"y": y, "i": i, "j": j} | dict(zip(TERMS, X.T[1:], strict=True)))
        for y, X, i, j in generated(rows)
    )
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def fit_parquet(path: str) -> int:
    fit = dyadreg.ols(f"y ~ {' + '.join(TERMS)}", dyadreg.scan(path), dyad=("i", "j"))
    assert np.isfinite([fit.se("dyadic"), fit.se("jackknife")]).all()
    return resident_bytes("VmHWM")


def parquet(settings: Settings) -> Iterator[Figure]:
    """A fit of Parquet in batches, against reading its columns twice with pyarrow."""
    from pyarrow.parquet import ParquetFile, read_table

    rows = 20_000 if settings.tiny else 20_000_000
    with tempfile.TemporaryDirectory() as folder:
        write_parquet(large := f"{folder}/large.parquet", rows)
        write_parquet(small := f"{folder}/small.parquet", rows // 10)
        contestants = {
            "fit": partial(fit_parquet, large),
            "read_table": lambda: [len(read_table(large)) for _ in range(2)],
            "iter_batches": lambda: [
                sum(map(len, ParquetFile(large).iter_batches())) for _ in range(2)
            ],
        }
        times = race(contestants, min(settings.rounds, 4))
        peaks = [in_new_process(fit_parquet, path) for path in (small, large)]
    yield Figure(f"{rows:,} rows", "seconds", times["fit"])
    for reader in ("read_table", "iter_batches"):
        yield Figure(
            f"{rows:,} rows", f"over two of {reader}", times["fit"] / times[reader], "<= 1.5"
        )
    yield Figure(f"{rows:,} rows", "peak, MB", peaks[1] / 1e6)
    yield Figure("ten times the rows", "peak grows by", peaks[1] / peaks[0], "about 1")


COUNTRIES, YEARS = 100, 10
BY_PRODUCT = "y ~ rta + tariff | i^product^year + j^product^year + i^j"


def write_trade(path: str, products: int, rows_in_cell: int = 1) -> int:
    """A year's flows of a few products at a time, with about a third of them zero.

    Some exporters never sell a product, so their rows are separated. Returns the rows.
    """
    import pyarrow as pa
    from pyarrow import parquet

    rng, rows, writer = np.random.default_rng(0), 0, None
    names = pa.array([f"C{code:03}" for code in range(COUNTRIES)])
    first, second = np.nonzero(~np.eye(COUNTRIES, dtype=bool))
    size, by_pair = rng.normal(size=COUNTRIES) / 2, rng.normal(size=len(first)) / 2
    joins = rng.integers(3 * YEARS, size=len(first))
    for year, start in np.ndindex(YEARS, -(-products // 25)):
        count = min(25, products - 25 * start)
        cells = np.tile(np.arange(count * len(first)), rows_in_cell)
        product, pair = np.divmod(cells, len(first))
        i, j = first[pair], second[pair]
        sells, buys = rng.normal(size=(2, count, COUNTRIES)) / 2
        sells[rng.random(sells.shape) < 0.01] = -np.inf
        rta, tariff = 1.0 * (joins[pair] < year), rng.exponential(0.3, len(pair))
        index = 1 + size[i] + size[j] + by_pair[pair] + sells[product, i] + buys[product, j]
        y = rng.poisson(np.exp(index + 0.3 * rta - tariff) * rng.gamma(2, 0.5, len(pair)))
        columns = {"i": names.take(i), "j": names.take(j), "product": product + 25 * start}
        table = pa.table(
            columns | {"year": i * 0 + 2000 + year, "rta": rta, "tariff": tariff, "y": y}
        )
        writer = writer or parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
        rows += len(table)
    writer.close()
    return rows


def fit_trade(path: str, streamed: bool) -> dict[str, Any]:
    data = dyadreg.scan(path) if streamed else path
    with warnings.catch_warnings(action="ignore"), watching_peaks() as peaks:
        seconds, fit = timed(lambda: dyadreg.poisson(BY_PRODUCT, data, dyad=("i", "j")))
    figures = [*fit.coef, *fit.se()]
    return {"seconds": seconds, "figures": figures, **peaks}


def trade(settings: Settings) -> Iterator[Figure]:
    """Poisson with three sets of effects on trade by product, by the default call."""
    products = 1 if settings.tiny else 500
    with tempfile.TemporaryDirectory() as folder:
        rows = write_trade(path := f"{folder}/trade.parquet", max(1, products // 10))
        rounds = range(min(settings.rounds, 3))
        runs = [[in_new_process(fit_trade, path, way) for way in (False, True)] for _ in rounds]
        require_agreement("The stream", runs[0][1]["figures"], runs[0][0]["figures"], 2e-3)
        case = f"{rows:,} rows"
        yield Figure(case, "seconds in memory", min(whole["seconds"] for whole, _ in runs))
        ratios = [streamed["seconds"] / whole["seconds"] for whole, streamed in runs]
        yield Figure(case, "stream over memory, least", min(ratios), "<= 3")
        yield Figure(case, "stream over memory, most", max(ratios), "<= 3")
        for way, run in zip(("in memory", "of the stream"), runs[0], strict=True):
            yield Figure(case, f"private MB {way}", run["private"] / 1e6)
        if settings.tiny:
            return
        write_trade(path, products // 10, rows_in_cell=10)
        repeated = in_new_process(fit_trade, path, True)
        rows = write_trade(path, products)
        whole = in_new_process(fit_trade, path, True)
    yield Figure(f"{rows:,} rows", "seconds", whole["seconds"], "<= 120")
    yield Figure(f"{rows:,} rows", "private MB", whole["private"] / 1e6, "<= 1200")
    yield Figure(f"{rows:,} rows", "temporary bytes a row", whole["files"] / rows, "<= 100")
    for case, larger in (("the same levels", repeated), ("ten times the levels", whole)):
        growth = larger["private"] / runs[0][1]["private"]
        yield Figure(f"ten times the rows, {case}", "private grows by", growth)


def slowest_graph(job: Callable[[], object]) -> float:
    """The longest that the job kept Dask's scheduler waiting for a finished graph."""
    import dask

    waits, idle_since = [], time.perf_counter()

    def scheduler(expression: Any, keys: Any, **_: Any) -> Any:
        nonlocal idle_since
        tasks = dict(expression.__dask_graph__())
        waits.append(time.perf_counter() - idle_since)
        result = dask.get(tasks, keys)
        idle_since = time.perf_counter()
        return result

    with dask.config.set({"scheduler": scheduler, "dataframe.shuffle.method": "tasks"}):
        job()
    return max(waits)


def graph(settings: Settings) -> Iterator[Figure]:
    """The slowest graph of a fit on Dask, against that of Dask's own `groupby`."""
    import dask.dataframe as dd
    import pandas as pd

    def partition(number: int) -> pd.DataFrame:
        rng = np.random.default_rng(number)
        (i, j), (x, y) = rng.integers(UNITS, size=(2, 20)), rng.random((2, 20))
        return pd.DataFrame({"i": i, "j": j, "x": x, "y": y})

    count = 10 if settings.tiny else 1000
    frame = dd.from_map(partition, range(count), meta=partition(0))
    for shards in (1, 128):
        jobs = (
            partial(dyadreg.ols, "y ~ x", frame, dyad=("i", "j")),
            lambda n=shards: frame.groupby(["i", "j"]).sum(split_out=n).compute(),
        )
        # So few rows are shuffled only if the shards are made as small.
        limits = {"_MOST_SHARDS": shards, "_SHARD_BYTES": 1}
        with (
            mock.patch.multiple("dyadreg._stream.dask", **limits),
            warnings.catch_warnings(action="ignore"),
        ):
            runs = [[slowest_graph(job) for job in jobs] for _ in range(min(settings.rounds, 3))]
        ours, theirs = np.min(runs, axis=0)
        case = f"{count:,} partitions into {shards}"
        yield Figure(case, "seconds", ours)
        yield Figure(case, "over groupby", ours / theirs, "< 5")
