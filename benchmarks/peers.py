"""Other ways to do the least-squares job. Each returns standard errors, by kind."""

from __future__ import annotations

import importlib.util
from typing import Any

import numpy as np
from scipy import sparse
from shapes import Data


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def skilled_numpy(data: Data) -> dict[str, np.ndarray]:
    """Sparse incidence products and one Gram for each unit, with no refits and no self rows."""
    X, count = data.X, len(data.y)
    ids, codes = np.unique(np.concatenate([data.i, data.j]), return_inverse=True)
    units, rows = len(ids), np.arange(count)
    gram = X.T @ X
    bread = np.linalg.inv(gram)
    scores = X * (data.y - X @ (bread @ (X.T @ data.y)))[:, None]

    touches = sparse.csr_array((np.ones(2 * count), (codes, np.tile(rows, 2))))
    ends = codes.reshape(2, count)
    pairs = np.unique(ends.min(axis=0) * units + ends.max(axis=0), return_inverse=True)[1]
    unit_sums = touches @ scores
    pair_sums = sparse.csr_array((np.ones(count), (pairs, rows))) @ scores
    dyadic = bread @ (unit_sums.T @ unit_sums - pair_sums.T @ pair_sums) @ bread

    shifts = np.empty_like(unit_sums)
    for start in range(0, units, 4096):
        some = range(start, min(start + 4096, units))
        blocks = (X[touches.indices[touches.indptr[g] : touches.indptr[g + 1]]] for g in some)
        rest = gram - np.array([block.T @ block for block in blocks])
        shifts[some] = -np.linalg.solve(rest, unit_sums[some][..., None])[..., 0]
    jackknife = (units - 1) * shifts.var(axis=0)
    return {"dyadic": np.sqrt(dyadic.diagonal()), "jackknife": np.sqrt(jackknife)}


def formula_of(frame: Any) -> str:
    return "y ~ " + " + ".join(regressors(frame))


def regressors(frame: Any) -> list[str]:
    return [name for name in frame.columns if name.startswith("x") and name != "x0"]


def pyfixest_twoway(frame: Any) -> dict[str, np.ndarray]:
    import pyfixest

    fit = pyfixest.feols(
        formula_of(frame),
        frame,
        vcov={"CRV1": "i + j"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        copy_data=False,
    )
    return {"twoway": fit.se().to_numpy()}


def statspai_dyadic(frame: Any) -> dict[str, np.ndarray]:
    import statspai

    result = statspai.dyadic_regression(frame, "y", regressors(frame), "i", "j")
    return {"dyadic": result.coefficients["se_dyadic"].to_numpy()}
