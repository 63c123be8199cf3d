"""A small panel of flows, and comparisons of fits, for the tests of formulas and streams."""

import warnings
from contextlib import contextmanager

import dyadreg
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

DYAD = ("i", "j")
# The panel has so few units that advice about that is right, and beside the point.
small_network = pytest.mark.filterwarnings("ignore:A few units|No kind of variance")


def panel(units=8, seed=0):
    """Every ordered pair in three years, in random order."""
    rng = np.random.default_rng(seed)
    i, j = np.tile(np.nonzero(~np.eye(units, dtype=bool)), 3)
    rows, shocks = len(i), rng.normal(size=units)
    x, z, q, noise = rng.normal(size=(4, rows))
    x += 0.3 * shocks[i] + q
    index = 0.3 * x - 0.2 * z + 0.2 * (shocks[i] + shocks[j])
    frame = pd.DataFrame({"i": i, "j": j, "y": index + noise, "x": x, "z": z, "q": q}).assign(
        year=np.repeat([2001, 2002, 2003], rows // 3),
        g=rng.choice(["a", "b", "c"], rows),
        size=rng.uniform(1, 5, rows),
        w=rng.uniform(0.5, 2, rows),
        count=rng.poisson(np.exp(1 + index)),
        link=(rng.random(rows) < 1 / (1 + np.exp(-index))).astype(int),
    )
    return frame.iloc[rng.permutation(rows)].reset_index(drop=True)


def ols(formula, data, **options):
    return dyadreg.ols(formula, data, **{"dyad": DYAD, "threads": 1} | options)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dyadreg.DyadregWarning)
        yield


def assert_same_numbers(actual, expected, kinds=("jackknife", "dyadic", "iid"), tolerance=1e-9):
    """Errors are judged against the standard errors, so that no column's scale matters."""
    size = expected.coef.abs().to_numpy() + expected.se("iid").to_numpy()
    assert_allclose(actual.coef / size, expected.coef / size, rtol=0, atol=tolerance)
    for kind in kinds:
        # A difference of sums can be zero, so it is judged against the sums.
        gross = np.maximum(np.diag(expected.vcov(kind)), np.diag(expected.vcov("pair")))
        scale = np.sqrt(np.outer(gross, gross))
        assert_allclose(
            actual.vcov(kind) / scale, expected.vcov(kind) / scale, 0, tolerance, err_msg=kind
        )


def assert_same_fit(actual, expected, kinds=("jackknife", "dyadic", "iid"), tolerance=1e-9, but=()):
    assert list(actual.coef.index) == list(expected.coef.index)
    assert_same_numbers(actual, expected, kinds, tolerance)
    for name, count in vars(expected.diagnostics).items():
        if isinstance(count, int) and name not in but:
            assert getattr(actual.diagnostics, name) == count, name
