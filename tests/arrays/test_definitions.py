"""Every result equals its definition, by every schedule and solve."""

import numpy as np
import oracle
import pytest
from arrays.agreement import KINDS, ROUTES, assert_matches, fit, pair_deletions, quietly, reference
from configurations import SHAPES, ragged_samples, random_pairs, sample, samples, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats


@pytest.mark.parametrize("self_rows", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_on_each_shape(route, shape, self_rows):
    data = sample(shape, self_rows=self_rows, weighted=self_rows)
    assert_matches(fit(data, route), reference(data))


@pytest.mark.parametrize("route", ROUTES)
@given(samples() | ragged_samples())
def test_each_route_equals_real_refits(route, data):
    with quietly():
        assert_matches(fit(data, route), reference(data), 1e-8)


@pytest.mark.parametrize("width", range(1, 34))
def test_every_width(width):
    data = random_pairs(301, 13, width, weighted=width % 2, seed=width)
    expected = reference(data)
    for route in ROUTES:
        assert_matches(fit(data, route), expected)
    assert_matches(fit(data.but(X=np.asfortranarray(data.X))), expected)


def test_wide_sparse_fit_mixes_both_solves():
    data = random_pairs(300, 100, 70)
    assert_matches(fit(data), reference(data))


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_does_not_depend_on_what_else_is_asked(kind):
    data = sample("repeated", self_rows=True, weighted=True)
    for route in ROUTES:
        assert_matches(fit(data, route, vcov=kind), reference(data), kinds=[kind, "iid", "dyadic"])


@given(samples(), seeds)
def test_wald_tests_and_intervals(data, seed):
    rng, estimate, expected = np.random.default_rng(seed), fit(data), reference(data)
    width = data.X.shape[1]
    R = rng.normal(size=(rng.integers(1, width + 1), width))
    r = R @ expected.coef + 0.3 * rng.normal(size=len(R))
    for kind in KINDS:
        statistic = oracle.wald_statistic(R @ expected.coef - r, R @ expected.vcov(kind) @ R.T)
        with quietly():
            test, limits = estimate.wald((R, r), kind=kind), estimate.confint(level=0.9, kind=kind)
        assert (test.df, test.df_denom, test.defined) == (len(R), np.inf, statistic >= 0)
        assert_allclose(
            [test.statistic, test.p_value],
            [statistic, stats.chi2.sf(statistic, len(R))],
            rtol=1e-7,
            atol=1e-12,
        )
        reach = stats.norm.ppf(0.95) * expected.se(kind)
        assert_allclose(limits - expected.coef[:, None], np.outer(reach, [-1, 1]), rtol=1e-8)


@given(samples(), seeds, st.sampled_from(ROUTES))
def test_calibrated_joint_test(data, seed, route):
    rng, expected, width = np.random.default_rng(seed), reference(data), data.X.shape[1]
    R = rng.normal(size=(rng.integers(1, width + 1), width))
    r = R @ expected.coef + 0.3 * rng.normal(size=len(R))
    test, q = fit(data, route, vcov="calibrated").wald((R, r)), len(R)
    deletions = pair_deletions(expected)
    statistic, df = oracle.calibrated_test(expected.coef, expected.shifts, *deletions, R, r)
    p_value = stats.f.sf(statistic * df / (df + q - 1) / q, q, df)
    assert_allclose(
        [test.statistic, test.df_denom, test.p_value], [statistic, df, p_value], rtol=1e-8
    )


@given(samples())
def test_calibrated_single_terms_and_their_diagnostics(data):
    estimate, expected = fit(data, vcov="calibrated"), reference(data)
    deletions, rows = pair_deletions(expected), np.eye(data.X.shape[1])
    terms = [oracle.calibrated_variance(expected.shifts, *deletions, row) for row in rows]
    errors, nu = np.array([(variance.item() ** 0.5, nu) for variance, nu in terms]).T
    centred = expected.shifts - expected.shifts.mean(axis=0)
    squares, figures = centred**2, estimate.diagnostics
    assert_allclose(estimate.se(), errors, rtol=1e-9)
    assert_allclose(estimate.confint()[:, 1] - estimate.coef, stats.t.ppf(0.975, nu) * errors)
    effective = [oracle.effective_units(column[:, None]) for column in centred.T]
    assert_allclose(figures.effective_units, effective, rtol=1e-9)
    within = (deletions[0] ** 2).sum(axis=0) / expected.se("jackknife") ** 2
    assert_allclose(figures.within_pair_share, within, rtol=1e-9)
    assert_allclose(figures.largest_unit_share, squares.max(axis=0) / squares.sum(axis=0))
    at_the_limit = estimate.wald((rows[0], estimate.confint()[0, 0]))
    assert at_the_limit.p_value == pytest.approx(0.05)


@given(samples() | ragged_samples(), st.sampled_from(ROUTES))
def test_counts(data, route):
    figures, counts = fit(data, route, vcov="dyadic").diagnostics, oracle.counts(data.i, data.j)
    apart = {frozenset(row) for row in zip(data.i, data.j, strict=True) if row[0] != row[1]}
    two_way = counts.pop("two_way_pairs")
    assert_allclose(figures.reciprocity, two_way / len(apart) if apart else np.nan)
    assert figures.units_in_both_columns == counts.pop("units_on_both_sides")
    assert {name: getattr(figures, name) for name in counts} == counts
    assert (
        figures.effective_units is figures.within_pair_share is figures.largest_unit_share is None
    )


@given(samples(), st.sampled_from([0, 300]))
def test_plug_in_figures(data, shift):
    data = data.but(X=data.X + shift * (np.arange(data.X.shape[1]) == 1))
    figures = fit(data).diagnostics
    values = np.linalg.eigvalsh(oracle.meat("dyadic", reference(data).scores, data.i, data.j))
    least = values[0] if values[0] > 0 else np.nan
    assert_allclose(
        [figures.delta, figures.multiplicity_ratio, figures.kappa],
        [
            figures.rows * figures.max_degree**3 / least**2,
            figures.same_pair_count / least,
            values[-1] / least,
        ],
        rtol=1e-6,
    )
