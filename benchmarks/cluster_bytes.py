"""Checks the cost model of docs/large-data.md against the bytes of real fits on Dask.

The fits run on Dask's synchronous scheduler, which runs the same tasks as a cluster. A callback
adds up the arrays that each task returns. Nothing is timed.

    python benchmarks/cluster_bytes.py
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import dask
import dask.dataframe as dd
import dyadreg
import numpy as np
import pandas as pd
from dask.callbacks import Callback
from dask.utils import key_split
from dyadreg import _native as native

TOLERANCE = 0.03


@dataclass(frozen=True)
class Job:
    rows: int
    units: int
    width: int  # K, with the intercept
    partitions: int

    def pairs_among(self, rows: float) -> float:
        """The distinct pairs expected in so many rows, if each row's two units are uniform."""
        apart, units = self.units * (self.units - 1) / 2, self.units
        return -apart * math.expm1(-2 * rows / units**2) - units * math.expm1(-rows / units**2)

    def model(self) -> dict[str, float]:
        """Bytes for least squares with the jackknife and the dyadic sandwich."""
        record = 8 * (self.width + 4)
        # A triangle of X'X for each unit. Its padding depends on the processor's vector width.
        unit_table = 8 * self.units * native.unit_gram_size(self.width)
        possible = self.units * (self.units + 1) / 2
        table = 8 * min(possible, self.rows) * (self.width + 2)
        shards = min(max(math.ceil(table / 2**26), 4), 1024)
        return {
            "read": 8 * self.rows * (2 + 2 * (self.width + 2)),
            "unit tables": self.partitions * unit_table,
            "shuffled": self.partitions * self.pairs_among(self.rows / self.partitions) * record,
            "largest shard": self.pairs_among(self.rows) * record / shards,
        }


RUN = [Job(200_000, 100, 4, 4), Job(1_000_000, 400, 16, 10), Job(1_000_000, 20_000, 8, 16)]
ESTIMATED = [Job(10**9, 400, 16, 1000), Job(10**9, 100_000, 16, 1000)]


def array_bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def measure(job: Job) -> Counter[str]:
    counted: Counter[str] = Counter()
    regressors = [f"x{number}" for number in range(1, job.width)]
    names = ["i", "j", "y", *regressors]
    rows = job.rows // job.partitions

    def read(seed: int, columns: list[str] | None = None) -> pd.DataFrame:
        """Like Parquet, it makes only the columns that Dask asks for."""
        made = {}
        for name in columns or names:
            rng = np.random.default_rng([seed, names.index(name)])
            made[name] = rng.integers(job.units, size=rows) if name in "ij" else rng.random(rows)
        counted["read"] += array_bytes(list(made.values()))
        return pd.DataFrame(made)

    def after_task(key: Any, result: Any, *_: Any) -> None:
        name = key_split(key)
        if "run_on_partition" in name and isinstance(result, np.ndarray):
            counted["unit tables"] += result.nbytes
        elif "run_on_partition" in name and isinstance(result, tuple):
            # Only the pass over pairs returns records: integer counts beside their sums.
            records = [part for part in result if is_records(part)]
            counted["shuffled"] += array_bytes(records)
            counted["unit tables"] += 0 if records else array_bytes(result)
        elif is_records(result) and "getitem" not in name:
            counted["largest shard"] = max(counted["largest shard"], array_bytes(result))

    frame = dd.from_map(read, range(job.partitions), meta=read(0)[:0])
    counted.clear()
    with dask.config.set(scheduler="synchronous"), Callback(posttask=after_task):
        dyadreg.ols(f"y ~ {' + '.join(regressors)}", frame, dyad=("i", "j"))
    # The fit also looks at the first partition once, for the types of its columns.
    counted["read"] -= 8 * rows * len(names)
    return counted


def is_records(value: Any) -> bool:
    return isinstance(value, tuple) and getattr(value[0], "dtype", None) == np.int64


def main() -> None:
    print(
        "| N | G | K | P | Quantity | Model (MB) | Measured (MB) |\n|---|---|---|---|---|---|---|"
    )
    worst = 0.0
    for job in RUN + ESTIMATED:
        measured = measure(job) if job in RUN else None
        for name, size in job.model().items():
            shown = f"{measured[name] / 1e6:,.3f}" if measured else "not run"
            worst = max(worst, abs(measured[name] / size - 1) if measured else 0)
            sizes = f"{job.rows:,} | {job.units:,} | {job.width} | {job.partitions:,}"
            print(f"| {sizes} | {name} | {size / 1e6:,.3f} | {shown} |")
    print(f"\nThe largest gap between model and measurement is {worst:.1%}.")
    raise SystemExit(worst > TOLERANCE)


if __name__ == "__main__":
    main()
