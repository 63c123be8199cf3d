"""Data in batches: peak memory, and time against reading the files."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial

import dyadreg
import numpy as np
from measure import Figure, Settings, in_new_process, race, resident_bytes, timed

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
