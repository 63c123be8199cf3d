"""Simulated designs for `jackknife`, for another library's model, and for cross-fitting."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dyadreg
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from one_term import KINDS
from scipy import special, stats

Columns = dict[str, np.ndarray]
DYAD = ("i", "j")
_MANY = 4_000_000  # independent draws, for a true value


def _pairs(rng: np.random.Generator, units: int, share: float) -> tuple[np.ndarray, ...]:
    return np.nonzero((rng.random((units, units)) < share) & ~np.eye(units, dtype=bool))


def _normals(rng: np.random.Generator, i: np.ndarray, j: np.ndarray, count: int) -> np.ndarray:
    """Each is standard normal, and has half its variance from the two units."""
    by_unit = rng.normal(size=(count, max(i.max(), j.max()) + 1)) / 2
    return by_unit[:, i] + by_unit[:, j] + rng.normal(size=(count, len(i))) / math.sqrt(2)


def _values(rng: np.random.Generator, i: np.ndarray, j: np.ndarray) -> Columns:
    x, noise = _normals(rng, i, j, 2)
    return {"i": i, "j": j, "x": x, "y": 0.6 * x + 0.8 * noise}


def values(rng: np.random.Generator, units: int, share: float) -> Columns:
    return _values(rng, *_pairs(rng, units, share))


def auc(rows: Columns) -> float:
    is_high = rows["y"][np.argsort(rows["x"])] > 0
    high = int(is_high.sum())
    return (np.flatnonzero(is_high).sum() - high * (high - 1) / 2) / high / (len(is_high) - high)


def _tied(rng: np.random.Generator, shape: tuple[int, ...], density: float) -> np.ndarray:
    """The last two axes are the units, who are outgoing or not, and like those near them."""
    outgoing, place = rng.normal(size=(2, *shape[:-1]))
    noise = rng.normal(size=shape)
    noise = 0.8 * noise + 0.6 * (
        np.triu(both := rng.normal(size=shape)) + np.triu(both, 1).swapaxes(-1, -2)
    )
    near = np.cos(2 * (place[..., None] - place[..., None, :]))
    latent = (outgoing[..., None] + outgoing[..., None, :]) / 3 + near + noise
    return (latent > 1.3 * special.ndtri(1 - density)) & ~np.eye(shape[-1], dtype=bool)


def ties(rng: np.random.Generator, units: int, density: float) -> Columns:
    return dict(zip(DYAD, np.nonzero(_tied(rng, (units, units), density)), strict=True))


def _matrix(rows: Columns) -> np.ndarray:
    tied = np.zeros((max(rows["i"].max(), rows["j"].max()) + 1,) * 2, np.float32)
    tied[rows["i"], rows["j"]] = 1
    return tied


def _reciprocity(tied: np.ndarray) -> float:
    return float((tied * tied.swapaxes(-1, -2)).sum(dtype=float) / tied.sum(dtype=float))


def _transitivity(tied: np.ndarray) -> float:
    paths = tied @ tied * (1 - np.eye(tied.shape[-1], dtype=np.float32))
    return float((paths * tied).sum(dtype=float) / paths.sum(dtype=float))


@functools.cache
def _true_value(name: str, density: float) -> float:
    rng = np.random.default_rng(0)
    if name in _OF_TIES:
        return _OF_TIES[name](_tied(rng, (_MANY // 100, 20, 20), density).astype(np.float32))
    ends = np.arange(2 * _MANY).reshape(2, -1)
    return auc(_values(rng, *ends)) if name == "AUC" else 0.6 * (name == "Correlation")


_OF_TIES = {"Reciprocity": _reciprocity, "Transitivity": _transitivity}
_OF_VALUES: dict[str, Callable[[Columns], float]] = {
    "Mean": lambda rows: rows["y"].mean(),
    "Correlation": lambda rows: np.corrcoef(rows["x"], rows["y"])[0, 1],
    "Median": lambda rows: np.median(rows["y"]),
    "AUC": auc,
}


def _measured(fit: dyadreg.Fit, place: int, truth: float, kinds: int = 2) -> dict[str, ArrayLike]:
    rows = [fit.tidy(kind=kind).iloc[place] for kind in KINDS[:kinds]]
    p = [2 * stats.t.sf(abs(r.estimate - truth) / r.std_error, min(r.df_denom, 1e9)) for r in rows]
    lacking, reach = [math.nan] * (len(KINDS) - kinds), [r.conf_high - r.estimate for r in rows]
    error = rows[0].estimate - truth
    return {"error": error, "plain": math.nan, "p": p + lacking, "reach": reach + lacking}


@dataclass(frozen=True)
class Statistic:
    name: str
    units: int
    density: float  # of the pairs that are seen, or that have a tie

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        if self.name in _OF_TIES:
            rows, statistic = ties(rng, self.units, self.density), self._of_ties
        else:
            rows, statistic = values(rng, self.units, self.density), _OF_VALUES[self.name]
        with warnings.catch_warnings(action="ignore"):
            fit = dyadreg.jackknife(statistic, rows, dyad=DYAD, progress=False)
            return _measured(fit, 0, _true_value(self.name, self.density))

    def _of_ties(self, rows: Columns) -> float:
        return _OF_TIES[self.name](_matrix(rows))


def negative_binomial(rng: np.random.Generator, units: int, share: float) -> dict[str, ArrayLike]:
    """A Gaussian copula keeps each margin a negative binomial."""
    import statsmodels.api as sm

    x, noise = _normals(rng, *(dyad := _pairs(rng, units, share)), 2)
    y = stats.nbinom.ppf(special.ndtr(noise), 2, 2 / (2 + np.exp(1 + x / 2)))
    with warnings.catch_warnings(action="ignore"):
        result = sm.NegativeBinomialP(y, sm.add_constant(x)).fit(disp=0)
        return _measured(dyadreg.from_model(result, dyad, threads=1), 1, 0.5, 3)


def cross_fitted(
    rng: np.random.Generator, units: int, share: float, by_row: bool = False
) -> dict[str, ArrayLike]:
    """The manual's recipe. The units' traits move both d and y, and neighbours learn how."""
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.neighbors import KNeighborsRegressor

    i, j = _pairs(rng, units, share)
    trait, (own, noise) = rng.uniform(-2, 2, units), _normals(rng, i, j, 2)
    X = np.column_stack([trait[i], trait[j]])
    confounder = np.sin(X).sum(axis=1) / 2 + np.abs(X[:, 0] - X[:, 1]) / 4
    targets = np.column_stack([d := confounder + own, d + confounder + noise])
    cv: Any = (
        KFold(5, shuffle=True, random_state=0)
        if by_row
        else dyadreg.folds({"i": i, "j": j}, dyad=DYAD)
    )
    learner = KNeighborsRegressor(round(len(i) ** 0.5) * 2)
    rest = pd.DataFrame(targets - cross_val_predict(learner, X, targets, cv=cv), columns=["d", "y"])
    with warnings.catch_warnings(action="ignore"):
        fit = dyadreg.ols("y ~ d", rest.assign(i=i, j=j), dyad=DYAD, threads=1)
        return _measured(fit, 1, 1, 3)


_NETWORKS = {"dense": (60, 1.0), "sparse": (200, 0.03)}
_TIES = {"dense": (60, 0.3), "sparse": (200, 0.02)}
STATISTICS = {
    **{f"{k}, {net}": Statistic(k, *size) for k in _OF_VALUES for net, size in _NETWORKS.items()},
    **{f"{k}, {net}": Statistic(k, *size) for k in _OF_TIES for net, size in _TIES.items()},
    **{
        f"{name}, {net}": partial(design, units=units, share=share)
        for name, design in {
            "Negative binomial": negative_binomial,
            "Double machine learning": cross_fitted,
            "The same, with folds by row": partial(cross_fitted, by_row=True),
        }.items()
        for net, (units, share) in _NETWORKS.items()
    },
}
