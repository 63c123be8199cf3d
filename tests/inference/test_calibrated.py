"""calibrated and dyadic_t. Every model meets the oracle in tests/models/test_against_refits.py."""

import dyadreg
import kind_oracle
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.linalg
from dyadreg import InputError, arrays
from dyadreg import _native as native
from formula.flows import ols, panel
from inference.cases import assert_table, assert_test, estimates, formula_of, shocked
from models.networks import hub_network
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def rows_of(units, rows, width, seed=0):
    rng = np.random.default_rng(seed)
    i, j = rng.integers(units, size=(2, rows))
    X = rng.normal(size=(rows, width)) + np.sin(i)[:, None]
    return X.sum(axis=1) + np.cos(i) + np.cos(j) + rng.normal(size=rows), X, i, j


@pytest.mark.parametrize(
    ("units", "rows", "width", "path"),
    [
        (300, 500, 3, "light pairs"),
        (25, 900, 9, "light pairs"),
        (15, 200, 13, "short pairs"),
        (12, 900, 18, "long pairs"),
        (5, 3000, 6, "long pairs"),  # longer than a tile
    ],
)
@pytest.mark.parametrize("form", ["rows", "columns", "weighted", "ill-conditioned"])
def test_least_squares_uses_real_refits_without_each_pair(units, rows, width, path, form):
    y, X, i, j = rows_of(units, rows, width)
    w = np.random.default_rng(1).uniform(0.2, 3, rows) if form == "weighted" else None
    if form == "ill-conditioned":
        X[:, 1] += 1e4 * X[:, 0]
    native.paths_taken()
    given = np.asfortranarray(X) if form == "columns" else X
    fit = arrays.ols(y, given, i, j, weights=w, vcov="calibrated")
    assert path in native.paths_taken()

    truth, pairs = oracle.LeastSquares(y, X, i, j, w), oracle.pairs_of(i, j)
    influences = np.array([-truth.influences[own].sum(axis=0) for own in pairs])
    u, w = truth.residuals, truth.weights
    shifts = np.array([oracle.least_squares(u[~own], X[~own], w[~own]) for own in pairs])
    for R in (np.eye(width)[1], np.eye(width)[1:3]):
        test = fit.wald((R, 1.0))
        expected = oracle.calibrated_test(truth.coef, truth.leave_one_out, influences, shifts, R, 1)
        assert_allclose([test.statistic, test.df_denom], expected, rtol=1e-6)


def test_errors_intervals_and_tests_agree():
    fit = dyadreg.poisson("count ~ x + z | i + j", panel(15), dyad=("i", "j"), vcov="calibrated")
    for term, row in fit.tidy().iterrows():
        test = fit.wald(f"{term} = 0")
        assert_allclose([test.statistic, test.df_denom], [row.statistic**2, row.df_denom])
        assert_allclose(test.p_value, row.p_value)
        assert_allclose(fit.wald(f"{term} = {row.conf_high:.15f}").p_value, 0.05)
    one, other = (fit.wald(text) for text in ("x = 0.3, z = 0", "x + z = 0.3, 5*x - z = 1.5"))
    assert_allclose([one.statistic, one.df_denom], [other.statistic, other.df_denom])
    assert_allclose(np.diag(fit.vcov()), fit.se() ** 2)


def test_every_branch_of_the_taper():
    branches = set()
    for unit_scale in (0, 0.3, 1.5):
        data = shocked(units=16, periods=400, rows=400, unit_scale=unit_scale)
        fit, truth = ols("y ~ a + b", data), estimates("ols", data, ["a", "b"])
        J, P = oracle.jackknife(truth.without_units), truth.pair_shifts.T @ truth.pair_shifts
        a = np.array(
            [-truth.influences[own].sum(axis=0) for own in oracle.pairs_of(truth.i, truth.j)]
        )
        floor = (((a + truth.pair_shifts) / 2) ** 2).sum(axis=0)
        share = np.diag(P) / np.diag(J)
        rest = np.diag(J) - np.diag(P) * np.minimum(1, 2 * share)
        assert_allclose(fit.se() ** 2, np.maximum(rest, floor))
        branches |= set(np.where(floor > rest, "floor", np.where(share < 0.5, "tapered", "whole")))
        shares = scipy.linalg.eigvalsh(P, J)
        branches |= {"mixed"} if shares[0] < 0.5 < shares[-1] else set()
        for R in (np.eye(3), np.eye(3)[1:], [[1, 2, 0], [0, -1, 5]]):
            assert_test(fit.wald((R, 0.2)), truth.test("calibrated", R, 0.2), 1e-8)
    assert branches >= {"floor", "tapered", "mixed"}


@pytest.mark.parametrize(("family", "effects"), [("ols", ""), ("ols", "i + j"), ("poisson", "t")])
def test_its_matrix_has_its_errors_and_the_jackknifes_correlations(family, effects):
    data = shocked(family)
    fit = getattr(dyadreg, family)(formula_of("y ~ a + b", effects), data, dyad=("i", "j"))
    truth = estimates(family, data, ["a", "b"], effects)
    assert_table(fit.tidy(), truth, "calibrated")
    errors = truth.errors("calibrated")[0]
    assert_allclose(fit.vcov(), np.corrcoef(truth.without_units.T) * np.outer(errors, errors), 1e-5)


@pytest.mark.parametrize("units", [6, 12, 40])
def test_scores_alone_get_a_t(units):
    data = shocked(units=units, rows=400, unit_scale=1)
    truth = estimates("ols", data, ["a", "b"])
    hessian = np.array([[2, 1, 0], [0, 1, 0], [1, -1, 3]])
    fit = arrays.from_scores(truth.values, truth.influences @ hessian.T, hessian, data.i, data.j)
    assert_allclose(fit.vcov(), truth.vcov("dyadic"))
    for R in (*np.eye(3), np.eye(3)[1:], np.eye(3)):
        assert_test(fit.wald((R, 0.1)), truth.test("dyadic_t", R, 0.1), 1e-8)


@pytest.mark.parametrize("periods", [None, 3, 8, 60])
def test_another_librarys_model_offers_that_t(periods):
    sm = pytest.importorskip("statsmodels.api")
    data = shocked("logit", units=30, periods=periods or 5, rows=900, period_scale=1.5)
    X, cluster = data[["Intercept", "a", "b"]], data.period if periods else None
    result = sm.GLM(data.y, X, sm.families.Binomial(sm.families.links.CLogLog())).fit(tol=1e-13)
    fit = dyadreg.from_model(result, (data.i, data.j), cluster=cluster, vcov="dyadic_t")

    X, y, coef = X.to_numpy(), data.y.to_numpy(), result.params.to_numpy()
    hazard = np.exp(X @ coef)
    ratio = hazard / np.expm1(hazard)
    score = y * ratio - (1 - y) * hazard
    curvature = y * ratio * (ratio + hazard - 1) + (1 - y) * hazard
    influences = X * score[:, None] @ np.linalg.inv(X.T @ (X * curvature[:, None]))
    truth = kind_oracle.Estimates(
        coef, influences, data.i.to_numpy(), data.j.to_numpy(), cluster=cluster
    )
    assert_table(fit.tidy(), truth, "dyadic_t")
    assert fit.tidy().df_denom.dtype == float  # also where each is held at a whole number
    assert_test(fit.wald("a = 0, b = 0"), truth.test("dyadic_t", np.eye(3)[1:]))


@pytest.mark.parametrize(
    ("effects", "same"),
    [
        ("i^year + j^year", "year + i + j^year + i^year + j + year^i"),
        ("pair() + year", "unit() + year + pair()"),
        ("unit()^year", "unit() + unit()^year + year"),
        ("i + j", "unit() + j + i"),
    ],
)
def test_sets_that_add_nothing_change_nothing(effects, same):
    a, b = (ols(f"y ~ x + z | {own}", panel(12), vcov="calibrated") for own in (effects, same))
    assert_allclose(a.tidy(), b.tidy(), rtol=1e-5)


def test_one_set_of_effects_is_the_same_as_its_dummies():
    a, b = (ols(f"y ~ x {own}", panel(12), vcov="calibrated") for own in ("| g", "+ C(g)"))
    assert_allclose(a.tidy().loc["x"], b.tidy().loc["x"], rtol=1e-8)


@pytest.mark.parametrize("effects", ["", " | year", " | i + j"])
def test_a_term_that_rests_on_one_pair_leaves_the_others_alone(effects):
    data = panel(20)
    data["only"] = 1.0 * ((data.i == 3) & (data.j == 4) & (data.year == 2001))
    native.paths_taken()
    fit = ols(f"y ~ x + only{effects}", data, vcov="calibrated")
    # With two sets the formula is approximate, and leaves the term a little information.
    assert "fragile pairs" in native.paths_taken() or "+" in effects
    assert np.isnan(fit.se()["only"])
    without = ols(f"y ~ x{effects}", data[data.only == 0], vcov="calibrated")
    assert_allclose(fit.se()["x"], without.se()["x"], rtol=1e-3 if "+" in effects else 1e-8)


def test_where_all_rows_are_self_rows_it_is_the_jackknife_with_a_t():
    y, X, i, _ = rows_of(30, 600, 3)
    fit, truth = arrays.ols(y, X, i, i, vcov="calibrated"), oracle.LeastSquares(y, X, i, i)
    assert_allclose(fit.se(), truth.se("jackknife"))
    test, nu = fit.wald(np.eye(3)), oracle.effective_units(truth.shifts - truth.shifts.mean(axis=0))
    expected = oracle.wald_statistic(truth.coef, truth.vcov("jackknife"))
    assert_allclose([test.statistic, test.df_denom], [expected, nu - 2])


def test_dropped_rows_that_stay_in_place_are_passed_over():
    data = panel(20)
    data.loc[::7, "x"] = np.nan
    native.paths_taken()
    fit = ols("y ~ x + z", data, vcov="calibrated")
    assert "skipped rows" in native.paths_taken()
    assert_allclose(fit.se(), ols("y ~ x + z", data.dropna(), vcov="calibrated").se())


def test_the_bits_do_not_depend_on_the_threads():
    data = hub_network("ols", 400, 60_000, 0)
    fits = [ols("y ~ a + b | t", data, vcov="calibrated", threads=count) for count in (1, 2, 5)]
    for other in fits[1:]:
        assert_array_equal(other.tidy(), fits[0].tidy())


def test_it_works_with_a_tolerance():
    data = hub_network("poisson", 600, 9000, 0)
    exact, sampled = (
        dyadreg.poisson("y ~ a + b | i + j", data, dyad=("i", "j"), vcov="calibrated", **options)
        for options in ({}, {"tolerance": 0.01})
    )
    assert sampled.diagnostics.refits < exact.diagnostics.refits / 2
    # Taking away the pairs leaves about half of the variance, and all of its error.
    assert_allclose(sampled.se(), exact.se(), rtol=0.02)
    assert "tolerance 0.01" in sampled.tidy().attrs["variance"]


def test_other_calls_do_not_compute_it():
    native.paths_taken()
    fit = ols("y ~ x | i + j", panel(), vcov="jackknife")
    assert not {"light pairs", "short pairs", "long pairs"} & set(native.paths_taken())
    with pytest.raises(InputError, match=r"Fit again with vcov=.*calibrated"):
        fit.se("calibrated")


def test_batches_have_it(tmp_path):
    data = shocked()
    data.to_parquet(path := tmp_path / "flows.parquet")
    fit = ols("y ~ a + b", dyadreg.scan(path))
    assert_table(fit.tidy(), estimates("ols", data, ["a", "b"]), "calibrated")


def test_other_libraries_results_have_it():
    sm = pytest.importorskip("statsmodels.formula.api")
    data = panel(12)
    result = sm.logit("link ~ x + z", data).fit(disp=False)
    ours = dyadreg.logit("link ~ x + z", data, dyad=("i", "j"), vcov="calibrated")
    adapted = dyadreg.from_model(result, (data.i, data.j), vcov="calibrated")
    pd.testing.assert_frame_equal(adapted.tidy(), ours.tidy())
