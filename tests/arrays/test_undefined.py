"""Where a formula is undefined, the result is NaN or an error, and never a number."""

import numpy as np
import oracle
import pytest
from arrays.agreement import (
    ROUTES,
    WITH_CALIBRATED,
    assert_matches,
    fit,
    pair_deletions,
    quietly,
    reference,
)
from configurations import on_network, random_pairs, sample
from dyadreg import DyadregWarning, InputError, arrays
from numpy.testing import assert_allclose, assert_array_equal

# These networks are tiny or lopsided on purpose. tests/report/test_cautions.py covers the advice.
pytestmark = pytest.mark.filterwarnings("ignore:No kind of variance")


def with_columns(data, *columns):
    return data.but(X=np.column_stack([data.X, *columns]))


def assert_undefined(estimate, R, kind, match="undefined"):
    with pytest.warns(DyadregWarning, match=match):
        test = estimate.wald(R, kind=kind)
    assert np.isnan(test.statistic) and np.isnan(test.p_value)
    assert test.defined is False and test.reject() is False


@pytest.mark.parametrize("scales", [1.0, np.logspace(-12, 12, 6)])
def test_indefinite_sandwich(scales):
    data = sample("undirected", units=7, width=6, seed=1)
    data = data.but(X=data.X * scales)
    estimate, expected = fit(data), reference(data)
    assert 0 < np.isnan(expected.se("dyadic")).sum() < 6
    assert_matches(estimate, expected)
    assert_undefined(estimate, np.eye(6), "dyadic", match="jackknife")
    with pytest.warns(DyadregWarning, match="jackknife|default kind"):
        assert_allclose(estimate.se("dyadic"), expected.se("dyadic"))
    with pytest.warns(DyadregWarning, match="jackknife|default kind"):
        assert_array_equal(
            np.isnan(estimate.confint(kind="dyadic")[:, 0]), np.isnan(expected.se("dyadic"))
        )
    assert estimate.wald(np.eye(6), kind="jackknife").defined
    assert np.isnan([estimate.diagnostics.delta, estimate.diagnostics.kappa]).all()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["dyadic", "twoway", "oneway"])
def test_a_star_has_no_variance(kind, route):
    data = on_network(np.zeros(40, dtype=int), np.arange(40) % 20 + 1)
    estimate = fit(data, route, vcov=kind)
    with pytest.warns(DyadregWarning):
        assert np.isnan(estimate.se()).all()
    assert_undefined(estimate, [0, 1, 0], kind)


@pytest.mark.parametrize("kind", ["dyadic", "pair", "twoway", "oneway", "hetero"])
def test_a_coefficient_that_fits_one_row_exactly_has_no_variance(kind):
    data = sample(units=20)
    alone = np.arange(len(data.y)) == 5
    data = data.but(X=np.column_stack([data.X * ~alone[:, None], 0.7 * alone]))
    estimate = fit(data, vcov=kind)
    with pytest.warns(DyadregWarning, match="column 3"):
        assert_allclose(estimate.se(), [*reference(data).se(kind)[:3], np.nan])
    assert_undefined(estimate, [0, 0, 0, 1], kind)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["jackknife", "calibrated", "dyadic", "hetero"])
def test_the_mean_of_a_constant_group_has_no_variance(kind, route):
    data = sample(units=20)
    varying = np.arange(len(data.y)) % 3 > 0
    data = data.but(y=np.where(varying, data.y, 0.1), X=np.column_stack([data.X[:, 0], varying]))
    estimate = fit(data, route, vcov=kind)
    with pytest.warns(DyadregWarning, match="column 0"):
        assert_array_equal(np.isnan(estimate.se(kind)), [True, False])
    assert_undefined(estimate, [1, 0], kind)
    assert estimate.wald([0, 1], kind=kind).defined


@pytest.mark.parametrize("kind", ["jackknife", "dyadic", "hetero"])
def test_a_group_with_tiny_errors_keeps_its_variance(kind):
    data = sample(units=20)
    groups = np.eye(2)[np.arange(len(data.y)) % 2]
    data = data.but(y=data.y * (groups @ [1, 1e-7]), X=groups)
    assert_allclose(fit(data).se(kind), reference(data).se(kind), rtol=1e-6)


def test_cluster_means_have_no_clustered_variance():
    data = sample()
    estimate = fit(data.but(X=np.eye(12)[data.i]), vcov="oneway")
    with pytest.warns(DyadregWarning):
        assert np.isnan(estimate.se()).all()
    assert_undefined(estimate, np.eye(12)[0] - np.eye(12)[1], "oneway")


def test_scores_that_sum_to_zero_in_the_only_cluster():
    y = np.random.default_rng(0).normal(3, size=41)
    estimate = arrays.from_scores(
        [y.mean()], y - y.mean(), [[41]], [0] * 41, range(1, 42), vcov="oneway"
    )
    assert_undefined(estimate, [1], "oneway")


@pytest.mark.parametrize("kind", WITH_CALIBRATED)
def test_an_outcome_of_zeros_has_no_variance(kind):
    data = sample()
    estimate = fit(data.but(y=0 * data.y), vcov=kind)
    with pytest.warns(DyadregWarning):
        assert np.isnan(estimate.se(kind)).all()
    assert_undefined(estimate, [0, 1, 0], kind)


def test_more_restrictions_than_the_units_allow():
    estimate = fit(random_pairs(200, 5, 6), vcov="calibrated")
    assert estimate.wald(np.eye(6)[:4], kind="jackknife").defined
    assert_undefined(estimate, np.eye(6)[:5], "jackknife")
    assert estimate.wald(np.eye(6)[:3], kind="calibrated").defined
    assert_undefined(estimate, np.eye(6)[:4], "calibrated")


@pytest.mark.parametrize("kind", ["jackknife", "calibrated"])
def test_singular_jackknife(kind):
    # Two copies of one data set, each with its own columns, move together under every deletion.
    one = sample(width=2)
    data = one.take(np.tile(np.arange(len(one.y)), 2)).but(X=np.kron(np.eye(2), one.X))
    estimate = fit(data, vcov=kind)
    assert_undefined(estimate, np.eye(4)[[1, 3]], kind)
    assert_undefined(estimate, [0, 1, 0, -1], kind)
    assert estimate.wald([0, 1, 0, 1], kind=kind).defined


@pytest.mark.parametrize("route", [None, "batches"])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_collinear_columns_are_named(route, scale):
    data = sample()
    noise = np.random.default_rng(1).normal(size=len(data.y))
    combination = data.X @ [1, 2, -1]
    with pytest.raises(InputError, match=r"column 3, column 4\."):
        fit(with_columns(data, scale * (combination + 1e-10 * noise), 0 * noise), route)
    assert len(fit(with_columns(data, scale * (combination + 1e-8 * noise)), route).coef) == 4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("shift", [0, 1e4])
@pytest.mark.parametrize("inverted", [False, True])
def test_a_coefficient_that_needs_one_unit(route, shift, inverted):
    data = sample(weighted=True)
    data = data.but(X=data.X + np.array([0, shift, 0]))
    data = with_columns(data, ((data.i == 4) | (data.j == 4)) ^ inverted)
    with pytest.warns(DyadregWarning, match=r"column 3 \(unit 4\)"):
        estimate = fit(data, route, vcov=WITH_CALIBRATED)
    expected = reference(data)
    assert_array_equal(np.isnan(estimate.se()), [inverted, False, False, True])
    assert_matches(estimate, expected, 1e-8)
    R = np.eye(4)[1:3]
    deletions = pair_deletions(expected)
    statistic, _ = oracle.calibrated_test(expected.coef, expected.leave_one_out, *deletions, R)
    assert_allclose(estimate.wald(R, kind="calibrated").statistic, statistic)
    assert estimate.wald(R).defined
    for kind in ("jackknife", "calibrated"):
        assert_undefined(estimate, [0, 1, 0, 1e-8], kind)


@pytest.mark.parametrize("route", ROUTES)
def test_slopes_keep_their_jackknife_beside_unit_dummies(route):
    data = sample()
    data = with_columns(data, np.eye(12)[data.i, 1:], np.eye(12)[data.j, 1:])
    with quietly():
        estimate = fit(data, route)
    assert_array_equal(np.flatnonzero(~np.isnan(estimate.se())), [1, 2])
    assert_allclose(estimate.leave_one_out, reference(data).leave_one_out, atol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_deleting_a_star_leaves_nothing(route):
    with pytest.warns(DyadregWarning, match=r"column 2 \(unit 0\)"):
        estimate = fit(on_network(np.zeros(20, dtype=int), np.arange(1, 21)), route)
    assert np.isnan(estimate.se()).all()
    assert np.isfinite(estimate.leave_one_out[1:]).all()


@pytest.mark.parametrize("route", [None, "batches"])
def test_too_little_data(route):
    with pytest.raises(InputError, match="at least 3"):
        fit(on_network([0, 1] * 5, [1, 0] * 5), route)
    with pytest.raises(InputError, match="more rows than columns"):
        fit(on_network([0, 1, 2], [1, 2, 3]), route)
    data = sample()
    for empty in (data.take(slice(0)), data.but(weights=0 * data.y)):
        with pytest.raises(InputError):
            fit(empty, route)


def test_redundant_and_contradictory_restrictions():
    estimate, R = fit(sample()), np.array([[0, 1, 0], [0, 0, 1], [0, 2, -1]])
    with pytest.warns(DyadregWarning, match="row 2"):
        test = estimate.wald((R, [1, 2, 0]))
    assert test == estimate.wald((R[:2], [1, 2]))
    with pytest.raises(InputError, match="contradicts"):
        estimate.wald((R, [1, 2, 1]))


@pytest.mark.parametrize(
    "hypothesis",
    [
        "a = b",
        [1, 0],
        [0, 0, 0],
        [0, np.nan, 1],
        (np.eye(3), [0, 0]),
        [[0, 1, 0], [1]],
        ([[0, 1, 0], [1]], 0),
        None,
    ],
)
def test_malformed_hypotheses(hypothesis):
    with pytest.raises(InputError):
        fit(sample()).wald(hypothesis)


def test_a_perfect_fit_warns_that_its_standard_errors_are_noise():
    rng = np.random.default_rng(0)
    X, (i, j) = rng.normal(size=(200, 3)), rng.integers(12, size=(2, 200))
    with pytest.warns(DyadregWarning, match="fits perfectly"):
        arrays.ols(X @ [0.1, 0.3, 0], X, i, j)
