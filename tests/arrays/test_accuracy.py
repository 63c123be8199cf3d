"""Standard errors stay within 1e-6 of a QR oracle where normal equations would not."""

import numpy as np
import oracle
import pytest
from arrays.agreement import KINDS, ROUTES, WITH_CALIBRATED, fit, pair_deletions, quietly, reference
from configurations import sample
from numpy.testing import assert_allclose

pytestmark = pytest.mark.parametrize("route", ROUTES)


def assert_accurate(data, route, expected=None):
    estimate, expected = fit(data, route, WITH_CALIBRATED), expected or reference(data)
    for kind in KINDS:
        with quietly():
            assert_allclose(estimate.se(kind), expected.se(kind), rtol=1e-6, err_msg=kind)
    assert_allclose(estimate.se("calibrated"), calibrated_errors(expected), rtol=1e-6)
    return estimate


def calibrated_errors(expected):
    # In orthonormal columns, since the oracle's deletions solve normal equations.
    back = np.linalg.inv(np.linalg.qr(expected.X * np.sqrt(expected.weights)[:, None], mode="r"))
    rows = (expected.X @ back, expected.weights, expected.residuals, expected.i, expected.j)
    deletions = [part @ back.T for part in oracle.pair_deletions(*rows)]
    found = (oracle.calibrated_variance(expected.shifts, *deletions, R) for R in np.eye(len(back)))
    return np.sqrt([variance.item() for variance, _ in found])


def conditioned(data, condition):
    """The same column space, at about this scaled condition number; and the map to it."""
    width = data.X.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(3).normal(size=(width, width)))[0]
    M = np.linalg.solve(
        np.linalg.qr(data.X, mode="r"), np.geomspace(1, 1 / condition, width)[:, None] * rotation
    )
    data = data.but(X=data.X @ M)
    assert condition / 5 < oracle.scaled_condition(data.X) < condition * 2
    return data, M


@pytest.mark.parametrize("condition", [1e2, 2.5e2, 1e3, 1e5, 1e7])
def test_ill_conditioned_columns(route, condition):
    plain = sample(units=25, width=5, self_rows=True, weighted=True)
    data, M = conditioned(plain, condition)
    estimate, expected = assert_accurate(data, route), reference(plain)
    for kind in KINDS:
        statistic = oracle.wald_statistic(expected.coef, expected.vcov(kind))
        assert_allclose(estimate.wald(np.eye(5), kind=kind).statistic, statistic, rtol=1e-6)
    deletions, R = pair_deletions(expected), np.eye(5)[1]
    statistic, _ = oracle.calibrated_test(expected.coef, expected.shifts, *deletions, R)
    assert_allclose(estimate.wald(M[1], kind="calibrated").statistic, statistic, rtol=1e-6)


@pytest.mark.parametrize("years", [5, 30])
def test_year_and_its_square(route, years):
    data = sample("repeated", units=20)
    year = 1990.0 + np.random.default_rng(0).integers(years, size=len(data.y))
    assert_accurate(data.but(X=np.column_stack([data.X, year, year**2])), route)


@pytest.mark.parametrize("noise", [1e-4, 1e-8])
@pytest.mark.parametrize("shift", [0, 100, 1e5])
def test_very_close_fit(route, noise, shift):
    data = sample(units=25)
    X = np.round(data.X * 64) / 64 + [0, shift, 0]
    signal = X @ [1 - 2 * shift, 2, -3] if shift < 1e3 else X @ [1, 0, -3]
    y = signal + noise * reference(data).residuals * (10 if shift else 1)
    # The signal is exact in binary, so the oracle is given the errors alone and loses nothing.
    assert_accurate(data.but(X=X, y=y), route, reference(data.but(X=X, y=y - signal)))


@pytest.mark.parametrize("rest", [1e-1, 4e-3, 1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("condition", [None, 200])
def test_one_unit_carries_nearly_all_of_a_direction(route, rest, condition):
    data = sample(units=20, width=4)
    data.X[(data.i != 3) & (data.j != 3), 2] *= rest
    if condition:
        data, _ = conditioned(data, condition)
    assert_accurate(data, route)


@pytest.mark.parametrize("weight", [1e4, 1e7])
def test_one_unit_carries_nearly_all_the_weight(route, weight):
    data = sample(units=20)
    assert_accurate(data.but(weights=np.where(data.i == 3, weight, 1.0)), route)


def test_jackknife_under_overwhelming_weight(route):
    # The clustered kinds cancel ten digits here by definition, in the oracle too.
    data = sample(units=20)
    data = data.but(weights=np.where(data.i == 3, 1e10, 1.0))
    assert_allclose(fit(data, route).se(), reference(data).se("jackknife"), rtol=1e-6)


@pytest.mark.parametrize("outcome", [1e-50, 1, 1e50])
def test_extreme_scales(route, outcome):
    data = sample(units=20)
    assert_accurate(data.but(y=data.y * outcome, X=data.X * [1e-40, 1, 1e40]), route)
