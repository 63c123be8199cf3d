"""The calibrated test. Every model meets the oracle in tests/models/test_against_refits.py."""

import json

import dyadreg
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import InputError, arrays
from dyadreg import _native as native
from formula.flows import ols, panel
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
    with pytest.raises(InputError, match="calibrated test has no single variance"):
        fit.vcov()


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
    fit = arrays.ols(y, X, i, i, vcov=["calibrated", "corrected"])
    assert_allclose(fit.se(), fit.se("jackknife"))
    ours, corrected = (fit.wald(np.eye(3), kind=kind) for kind in ("calibrated", "corrected"))
    assert_allclose([ours.statistic, ours.df_denom], [corrected.statistic, corrected.df_denom])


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
    fit = ols("y ~ x | i + j", panel(), vcov=["jackknife", "corrected"])
    assert not {"light pairs", "short pairs", "long pairs"} & set(native.paths_taken())
    with pytest.raises(InputError, match=r"Fit again with vcov=.*calibrated"):
        fit.se("calibrated")


def test_batches_refuse_it_and_are_advised_what_they_have(tmp_path):
    data = dyadreg.simulate.directed(unit_scale=0, pair_scale=0, seed=0)
    data.to_parquet(path := tmp_path / "flows.parquet")
    dyad, formula = (
        ("origin", "destination"),
        "y ~ s + z1_origin + z2_origin + z1_destination + z2_destination",
    )
    with pytest.raises(InputError, match=r"calibrated variance is not available.*\"corrected\""):
        dyadreg.ols("y ~ s", dyadreg.scan(path), dyad=dyad, vcov="calibrated")
    advice = json.loads(dyadreg.ols(formula, dyadreg.scan(path), dyad=dyad).to_json())["advice"]
    assert 'vcov="corrected"' in " ".join(advice)


def test_other_libraries_results_have_it():
    sm = pytest.importorskip("statsmodels.formula.api")
    data = panel(12)
    result = sm.logit("link ~ x + z", data).fit(disp=False)
    ours = dyadreg.logit("link ~ x + z", data, dyad=("i", "j"), vcov="calibrated")
    adapted = dyadreg.from_model(result, (data.i, data.j), vcov="calibrated")
    pd.testing.assert_frame_equal(adapted.tidy(), ours.tidy())
