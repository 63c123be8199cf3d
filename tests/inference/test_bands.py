"""Simultaneous confidence bands."""

import dyadreg
import numpy as np
import pytest
from dyadreg import DyadregWarning, arrays
from dyadreg._inference.wald import simultaneous_tail
from formula.flows import ols, panel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

FORMULA = "y ~ z1_origin + z2_origin + z1_destination + s"


def fit_of(units=60, formula=FORMULA):
    flows = dyadreg.simulate.directed(units=units, seed=0)
    return dyadreg.ols(formula, flows, dyad=("origin", "destination"), vcov="all")


@pytest.mark.parametrize("count", [2, 6, 40])
@pytest.mark.parametrize("rho", [0, 0.5, 0.95])
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_equal_correlations_have_a_known_coverage(count, rho, level):
    correlations = np.full((count, count), rho) + (1 - rho) * np.eye(count)
    reach = stats.norm.isf(simultaneous_tail(correlations, (1 - level) / 2))

    def given_the_common_part(z):
        own = stats.norm(np.sqrt(rho) * z, np.sqrt(1 - rho))
        return stats.norm.pdf(z) * (own.cdf(reach) - own.cdf(-reach)) ** count

    assert_allclose(1 - integrate.quad(given_the_common_part, -9, 9)[0], 1 - level, rtol=0.04)


@pytest.mark.parametrize("kind", ["jackknife", "dyadic", "calibrated", "iid"])
def test_a_band_has_the_coverage_of_the_kinds_own_correlations(kind):
    fit = fit_of()
    band, table = fit.confint(kind=kind, simultaneous=True), fit.tidy(kind=kind)
    assert_allclose(band.mean(axis=1), fit.coef)
    # Each term gives up the same share of its own t distribution.
    tails = stats.t.sf((band.conf_high - fit.coef) / table.std_error, table.df_denom)
    assert_allclose(tails, tails[0])
    assert 0.025 / len(band) < tails[0] < 0.025
    variance = fit.vcov(kind if np.isinf(table.df_denom).all() else "jackknife").to_numpy()
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(len(band)), variance, 400_000)
    largest = np.abs(draws / np.sqrt(variance.diagonal())).max(axis=1)
    assert_allclose((largest < stats.norm.isf(tails[0])).mean(), 0.95, atol=0.0015)
    assert_array_equal(band, fit_of().confint(kind=kind, simultaneous=True))


def test_one_term_keeps_its_own_interval():
    fit = fit_of(formula="y ~ s | origin")
    for kind in ("jackknife", "calibrated"):
        assert_array_equal(fit.confint(kind=kind, simultaneous=True), fit.confint(kind=kind))


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_an_undefined_term_is_left_out():
    fit = ols("y ~ 0 + x + only", panel(12).eval("only = 1.0 * (i == 1)"))
    band = fit.confint(simultaneous=True)
    assert band.loc["only"].isna().all()
    assert_allclose(band.loc["x"], fit.confint().loc["x"])


@pytest.mark.filterwarnings("ignore:A few units|.*far below|.*is NaN for")
def test_an_indefinite_sandwich_has_no_band():
    fit = next(
        fit
        for fit in map(fit_of, range(8, 20))
        if fit.se("dyadic").notna().all() and np.linalg.eigvalsh(fit.vcov("dyadic"))[0] < 0
    )
    with pytest.warns(DyadregWarning, match="simultaneous dyadic band is NaN"):
        assert fit.confint(kind="dyadic", simultaneous=True).isna().all(axis=None)


def test_the_array_layer_gives_the_same_band():
    flows = dyadreg.simulate.directed(units=60, seed=0).assign(one=1.0)
    X = flows[["one", *fit_of().coef.index[1:]]]
    estimate = arrays.ols(flows.y, X, flows.origin, flows.destination)
    assert_allclose(estimate.confint(simultaneous=True), fit_of().confint(simultaneous=True))


def test_simultaneous_is_true_or_false():
    fit = dyadreg.ols("y ~ s", dyadreg.simulate.directed(seed=4), dyad=("origin", "destination"))
    with pytest.raises(dyadreg.InputError, match="True or False"):
        fit.confint(simultaneous="bonferroni")
