"""Sandwiches for an estimator that is known only by its scores and Hessian."""

import numpy as np
import oracle
import pytest
from arrays.agreement import assert_same_matrix, reference
from configurations import sample, samples, seeds
from dyadreg import InputError, arrays
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal


@given(samples(), seeds)
def test_hessian_that_is_not_symmetric(data, seed):
    rng, width = np.random.default_rng(seed), data.X.shape[1]
    scores, coef = data.X * data.y[:, None], rng.normal(size=width)
    scores, hessian = scores - scores.mean(axis=0), rng.normal(size=(width, width))
    # Rescaling an equation changes nothing, and rescaling a parameter only its own entries.
    equations, parameters = 10.0 ** rng.integers(-8, 8, (2, width))
    estimate = arrays.from_scores(
        coef,
        scores * equations,
        -hessian * np.outer(equations, parameters),
        data.i,
        data.j,
        vcov="all",
    )
    assert_array_equal(estimate.coef, coef)
    for kind in oracle.SANDWICH_KINDS:
        expected = oracle.sandwich(kind, scores, np.linalg.inv(hessian), data.i, data.j)
        assert_same_matrix(estimate.vcov(kind) * np.outer(parameters, parameters), expected)


@pytest.mark.parametrize("shift", [0, 3e3])
def test_least_squares_from_its_scores(shift):
    data = sample(units=20, self_rows=True)
    data = data.but(X=data.X + np.array([0, shift, 0]))
    expected = reference(data)
    estimate = arrays.from_scores(expected.coef, expected.scores, data.X.T @ data.X, data.i, data.j)
    assert_allclose(estimate.se(), expected.se("dyadic"), rtol=1e-6)
    R = np.eye(3)[1:]
    statistic = oracle.wald_statistic(R @ expected.coef, R @ expected.vcov("dyadic") @ R.T)
    assert_allclose(estimate.wald(R).statistic, statistic, rtol=1e-6)


def from_scores(**changes):
    data = sample()
    scores = data.X - data.X.mean(axis=0) + np.outer(data.y - data.y.mean(), [1, 0, 0])
    given = {"coef": np.ones(3), "scores": scores, "hessian": np.eye(3), "i": data.i, "j": data.j}
    return arrays.from_scores(**given | changes)


@pytest.mark.parametrize("kind", ["jackknife", "calibrated", "iid"])
def test_kinds_that_scores_do_not_determine(kind):
    with pytest.raises(InputError, match="determine only"):
        from_scores(vcov=kind)
    with pytest.raises(InputError, match="determine only"):
        from_scores().se(kind)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hessian": [[1, 2, 3], [4, 5, 6], [7, 8, 9]]}, "singular"),
        ({"hessian": np.zeros((3, 3))}, "singular"),
        ({"hessian": np.eye(2)}, "3 by 3"),
        ({"coef": [1, np.nan, 1]}, "NaN"),
        ({"scores": sample().X * [1, np.nan, 1]}, "Row 0 .*column 1 of scores"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        from_scores(**changes)
