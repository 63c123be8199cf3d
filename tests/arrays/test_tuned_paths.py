"""The paths that only large or wide data takes, against sums written directly in numpy."""

import numpy as np
import pytest
from dyadreg import _native as native
from dyadreg import arrays

# For each path: units, periods and columns; and the form of the data that rules it out, if any.
SHAPES = {
    "sliced pairs": (400, 1, 16, None),
    "grams by pair": (21, 16, 50, "column-major"),
    "long runs": (40, 20, 8, "weighted and shuffled"),
}


def direct(y, X, i, j, w):
    """Unit and pair sums, and a real refit of the normal equations without each unit."""
    weighted = X * w[:, None]
    gram, moment = X.T @ weighted, weighted.T @ y
    scores = weighted * (y - X @ np.linalg.solve(gram, moment))[:, None]

    def meat(groups, rows=slice(None)):
        sums = np.zeros((groups.max() + 1, X.shape[1]))
        np.add.at(sums, groups[rows], scores[rows])
        return sums.T @ sums

    units = i.max() + 1
    touching = [(i == unit) | (j == unit) for unit in range(units)]
    unit_sums = np.array([scores[rows].sum(axis=0) for rows in touching])
    pairs = np.minimum(i, j) * units + np.maximum(i, j)
    meats = {
        "dyadic": unit_sums.T @ unit_sums - meat(pairs, i != j),
        "pair": meat(pairs),
        "twoway": meat(i) + meat(j) - meat(i * units + j),
    }
    refits = [
        np.linalg.solve(gram - X[rows].T @ weighted[rows], moment - weighted[rows].T @ y[rows])
        for rows in touching
    ]
    bread = np.linalg.inv(gram)
    return {kind: bread @ each @ bread for kind, each in meats.items()}, np.array(refits)


@pytest.mark.parametrize("form", ["plain", "weighted and shuffled", "column-major"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_tuned_path_is_right_and_deterministic(shape, form):
    units, periods, width, unsuited = SHAPES[shape]
    rng = np.random.default_rng(0)
    _, i, j = np.indices((periods, units, units)).reshape(3, -1)
    rows = np.flatnonzero(rng.random(len(i)) < 0.95)
    shuffled = form == "weighted and shuffled"
    rows = rng.permutation(rows) if shuffled else rows
    i, j = i[rows], j[rows]
    X = np.asarray(rng.normal(size=(len(i), width)), order="F" if form == "column-major" else "C")
    y = X.sum(axis=1) + np.sin(i) * X[:, 0] + rng.normal(size=len(i))
    w = rng.uniform(0.5, 2, len(i)) if shuffled else None

    variances, refits = direct(y, X, i, j, np.ones(len(i)) if w is None else w)
    native.paths_taken()
    one, three = (arrays.ols(y, X, i, j, weights=w, vcov="all", threads=n) for n in (1, 3))
    assert (shape in native.paths_taken()) == (form != unsuited)
    np.testing.assert_allclose(one.leave_one_out, refits, rtol=1e-11)
    np.testing.assert_array_equal(one.leave_one_out, three.leave_one_out)
    for kind, variance in variances.items():
        np.testing.assert_allclose(one.vcov(kind), variance, atol=1e-10 * np.abs(variance).max())
        np.testing.assert_array_equal(one.vcov(kind), three.vcov(kind))
    counts = one.diagnostics
    assert (counts.rows, counts.self_rows) == (len(i), (i == j).sum())
    assert counts.pairs == len(set(zip(np.minimum(i, j), np.maximum(i, j), strict=True)))


@pytest.mark.parametrize(("units", "rows", "width"), [(12, 700, 120), (150, 700, 330)])
def test_many_columns_do_not_make_a_unit_fragile(units, rows, width):
    """The determinant of what a deletion leaves is tiny here, though no direction is weak."""
    rng = np.random.default_rng(0)
    i, j = rng.integers(units, size=(2, rows))
    X, y = rng.normal(size=(rows, width)), rng.normal(size=rows)
    estimate = arrays.ols(y, X, i, j)
    assert estimate.diagnostics.refits == 0
    for unit in np.argsort(-np.bincount(np.r_[i, j]))[:3]:
        rest = (i != unit) & (j != unit)
        expected = np.linalg.lstsq(X[rest], y[rest])[0]
        np.testing.assert_allclose(estimate.leave_one_out[unit], expected, atol=1e-11)
