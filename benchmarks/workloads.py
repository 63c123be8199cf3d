"""Simulated panels and networks, for the benchmarks of models and of data frames."""

from __future__ import annotations

import numpy as np
import pandas as pd

GRAVITY = "rta + tariff + x | i^t + j^t + i^j"
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def gravity(units: int = 200, periods: int = 30, seed: int = 0) -> pd.DataFrame:
    """A complete trade panel with domestic sales. `y` is a count, and `ly` is log(1 + y)."""
    rng = np.random.default_rng(seed)
    t, i, j = np.indices((periods, units, units)).reshape(3, -1)
    size, place = 1.5 * rng.normal(size=units), rng.random((units, 2))
    far = np.log(np.linalg.norm(place[:, None] - place, axis=2) + 0.02)
    signed = rng.integers(1, 4 * periods, (units, units))
    rta = 1.0 * ((t >= np.minimum(signed, signed.T)[i, j]) & (i != j))
    a, b = (size[:, None] + np.cumsum(0.1 * rng.normal(size=(units, periods)), 1) for _ in "ab")
    tariff, x = 0.2 * rng.random(len(t)) * (1 - rta), rng.normal(size=len(t))
    pair = 0.7 * rng.normal(size=(units, units)) - far
    mean = np.exp(a[i, t] + b[j, t] + pair[i, j] + 0.3 * rta - 2 * tariff + 0.05 * x)
    y = 1.0 * rng.poisson(mean * rng.gamma(3, 1 / 3, len(t)))
    return pd.DataFrame(
        {"i": i, "j": j, "t": t, "y": y, "ly": np.log1p(y), "rta": rta, "tariff": tariff, "x": x}
    )


def margin(units: int = 200, periods: int = 60, seed: int = 0) -> pd.DataFrame:
    """Whether a flow between two countries is more than slight."""
    flows = gravity(units, periods, seed).query("i != j")
    return flows.assign(y=1.0 * (flows.y > 2))


def staggered(units: int = 70, periods: int = 21, seed: int = 0) -> pd.DataFrame:
    """`cell` names an agreement's first year and the present one, or is 0 where there is none."""
    flows = gravity(units, periods, seed)
    start = flows.t.where(flows.rta > 0).groupby([flows.i, flows.j]).transform("min")
    return flows.assign(cell=np.where(flows.rta > 0, 100 * start + flows.t, 0).astype(int))


def network(units: int = 50_000, rows: int = 1_000_000, seed: int = 0) -> pd.DataFrame:
    """Sparse, with hubs. `x3` instruments `price`; `link` is binary and `n` is a count."""
    rng = np.random.default_rng(seed)
    i, j = (units * rng.random((2, rows)) ** 2).astype(int)
    i, j = i[i != j], j[i != j]
    z, a = rng.normal(size=(2, units))
    x = rng.normal(size=(4, len(i)))
    x[0] += z[i]
    x[1] += z[j]
    t, error = rng.integers(0, 12, len(i)), a[i] + a[j] + rng.normal(size=len(i))
    d = pd.DataFrame({"i": i, "j": j, "t": t, "x0": x[0], "x1": x[1], "x2": x[2], "x3": x[3]})
    d["y"] = x.sum(0) + error + 0.1 * t
    d["price"] = d.x3 + error / 2 + rng.normal(size=len(i))
    return d.assign(link=1.0 * (d.y > 1), n=rng.poisson(np.exp(d.y / 4)))


def ring(rows: int = 1_000_000, seed: int = 0) -> pd.DataFrame:
    """Workers who move through firms in turn, which fixest's benchmarks call difficult."""
    rng = np.random.default_rng(seed)
    n, workers = np.arange(rows), rows // 10
    i, j = n // 10, workers + n % (workers // 23)
    x = rng.normal(size=(2, rows))
    a = rng.normal(size=j.max() + 1)
    y = x[0] + a[i] + a[j] + rng.normal(size=rows)
    return pd.DataFrame({"i": i, "j": j, "t": n % 10, "x2": x[0], "x3": x[1], "y": y})


def band(units: int = 20_000, rows: int = 1_000_000, seed: int = 0) -> pd.DataFrame:
    """Units on a line that meet only their near neighbours, as in commuting."""
    rng = np.random.default_rng(seed)
    i = rng.integers(0, units, rows)
    j = np.clip(i + rng.choice([-1, 1], rows) * rng.integers(1, 20, rows), 0, units - 1)
    x, a = rng.normal(size=(2, rows)), np.cumsum(rng.normal(size=(2, units)), 1) / 30
    y = x[0] + a[0][i] + a[1][j] + rng.normal(size=rows)
    return pd.DataFrame({"i": i, "j": j, "x2": x[0] + a[0][i], "x3": x[1], "y": y})[i != j]


def hubs(units: int = 20_000, rows: int = 3_000_000, width: int = 11, seed: int = 3) -> Arrays:
    """(y, X, i, j) with very unequal degrees, to set beside the benchmarks' five shapes."""
    rng = np.random.default_rng(seed)
    i, j = (units * rng.random((2, rows)) ** 3).astype(np.int32)
    X = rng.normal(size=(rows, width))
    X[:, 0] = 1
    return X.sum(1) + rng.normal(size=rows), X, i, j


def as_users_hold_it(
    y: np.ndarray, X: np.ndarray, i: np.ndarray, j: np.ndarray
) -> tuple[str, pd.DataFrame]:
    """A formula and a frame, with text ids and 2% of one column missing."""
    names = pd.array([f"U{g:07d}" for g in range(max(i.max(), j.max()) + 1)], dtype="str")
    d = pd.DataFrame({f"x{k}": X[:, k] for k in range(1, X.shape[1])})
    formula = "y ~ " + " + ".join(d)
    d["x3"] = d.x3.mask(np.arange(len(d)) % 50 == 0)
    return formula, d.assign(y=y, i=names.take(i), j=names.take(j))
