"""The data sets of the least-squares benchmarks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dyadreg import arrays


@dataclass(frozen=True)
class Shape:
    units: int
    periods: int = 1  # of every ordered pair
    width: int = 16
    shuffled: bool = False
    random_rows: int = 0  # in place of every pair, so many random ones
    hub: bool = False  # one unit touches half the rows

    def tiny(self) -> Shape:
        sizes = {"units": 150, "periods": min(self.periods, 3)}
        return replace(self, **({"units": 300, "random_rows": 3000} if self.random_rows else sizes))


SHAPES = {
    "million": Shape(1000),
    "panel": Shape(400, 63),
    "shuffled": Shape(400, 63, shuffled=True),
    "sparse": Shape(1_000_000, random_rows=10_000_000),
    "wide": Shape(500, 4, width=64),
}
WITHOUT_PEERS = {"sparse"}  # with them, a machine of 24 GB runs out of memory


@dataclass(frozen=True)
class Data:
    y: np.ndarray
    X: Any
    i: np.ndarray
    j: np.ndarray

    def fit(self, threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The timed call: checks, id coding, the fit, and both variances."""
        estimate = arrays.ols(self.y, self.X, self.i, self.j, threads=threads)
        return estimate.vcov("dyadic"), estimate.vcov("jackknife")

    def gram(self) -> np.ndarray:
        return self.X.T @ self.X

    def columns(self) -> dict[str, np.ndarray]:
        return {f"x{k}": np.ascontiguousarray(self.X[:, k]) for k in range(self.X.shape[1])}


def generate(shape: Shape, tiny: bool = False) -> Data:
    shape = shape.tiny() if tiny else shape
    rng = np.random.default_rng(0)
    if shape.random_rows:
        i = rng.integers(shape.units, size=shape.random_rows)
        j = (i + rng.integers(1, shape.units, size=len(i))) % shape.units
    else:
        i, j = (
            np.tile(ends, shape.periods) for ends in np.nonzero(~np.eye(shape.units, dtype=bool))
        )
    if shape.shuffled:
        order = rng.permutation(len(i))
        i, j = i[order], j[order]
    if shape.hub:
        hub = shape.units // 2
        i[::2] = np.where(j[::2] == hub, i[::2], hub)
    shocks = rng.normal(size=shape.units)
    y = shocks[i] + shocks[j] + rng.normal(size=len(i))
    # X comes last and is filled in place, so that the process's peak so far is its size now.
    X = rng.random((len(i), shape.width))
    X -= 0.5
    X[:, 0] = 1
    for start in range(0, len(y), 65536):
        y[start : start + 65536] += X[start : start + 65536].sum(axis=1)
    return Data(y, X, i, j)
