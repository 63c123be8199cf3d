import dyadreg
import numpy as np
import pyfixest as pf
import pytest
from dyadreg import InputError, from_model
from formula.flows import panel

pytestmark = [
    pytest.mark.filterwarnings("ignore:Dropped:dyadreg.DyadregWarning"),
    pytest.mark.filterwarnings("ignore:::pyfixest"),
]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ x + z", "y ~ x + z | i^year + j", "y ~ x | d ~ z + z2", "y ~ x | i + j | d ~ z + z2"],
)
def test_feols(gappy, agrees, formula, weights):
    result = pf.feols(formula, gappy, weights=weights)
    fit, ours = agrees(result, gappy, dyadreg.ols, formula, weights=weights)
    assert fit.sample.dropped == {"by_library": 4}
    if "d ~" in formula:
        expected = ours.first_stage()["d"].statistic
        assert fit.first_stage()["d"].statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("formula", ["n ~ x + z", "n ~ x + z | i + j^year"])
def test_fepois(gappy, agrees, formula):
    result = pf.fepois(formula, gappy, weights="w", offset="o", store_data=False)
    agrees(result, gappy.reset_index(drop=True), dyadreg.poisson, formula, weights="w", offset="o")


@pytest.mark.parametrize("check", [["fe"], []])
def test_separated_rows_are_counted_whoever_finds_them(gappy, agrees, check):
    gappy["n"] = gappy.n.mask((gappy.i == 2) & (gappy.year == 1), 0)
    formula = "n ~ x | i^year + j"
    result = pf.fepois(formula, gappy, separation_check=check, iwls_maxiter=100)
    fit, ours = agrees(result, gappy, dyadreg.poisson, formula)
    assert fit.sample.dropped == {"by_library": 4, "separated": ours.sample.dropped["separated"]}


def test_singletons_and_infinite_values_are_matched_up(gappy):
    gappy["cell"] = gappy.year.mask(gappy.z > 1.8, gappy.index.to_series() + 10)
    gappy["y"] = gappy.y.mask(gappy.z < -2, np.inf)
    used = (gappy.x.notna() & gappy.z.between(-2, 1.8)).to_numpy()
    fit = from_model(pf.feols("y ~ x | cell", gappy), (gappy.i, gappy.j), vcov="jackknife")
    ours = dyadreg.ols("y ~ x | cell", gappy[used], dyad=("i", "j"), vcov="jackknife")
    np.testing.assert_array_equal(fit.sample.used, used)
    np.testing.assert_allclose(fit.vcov(), ours.vcov(), rtol=1e-6)


def test_terms_that_pyfixest_dropped_are_listed(flows, agrees):
    formula = "y ~ x + year + z | year"
    fit, _ = agrees(pf.feols(formula, flows), flows, dyadreg.ols, formula)
    assert fit.dropped_terms == ["year"]


def test_one_model_of_several(gappy, agrees):
    result = pf.feols("y ~ sw(z, x) | i", gappy).to_list()[1]
    agrees(result, gappy, dyadreg.ols, "y ~ x | i")


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_a_term_that_rests_on_one_unit_has_no_jackknife_here_either(flows):
    flows["local"] = flows.z * (flows.i == 4)
    formula = "y ~ x + local | year + j"
    fit = from_model(pf.feols(formula, flows), (flows.i, flows.j), vcov="jackknife")
    ours = dyadreg.ols(formula, flows, dyad=("i", "j"))
    assert np.isnan(ours.leave_one_out.loc[4, "local"])
    np.testing.assert_allclose(fit.leave_one_out, ours.leave_one_out, rtol=1e-6)


def test_ids_are_checked_against_the_stored_data(gappy):
    result, other = pf.feols("y ~ x", gappy), gappy.sort_index()
    with pytest.raises(InputError, match="disagree with the column 'i'"):
        from_model(result, (other.i, other.j))
    with pytest.raises(InputError, match="index is not increasing"):
        from_model(result, (gappy.i + 100, gappy.j + 100))
    recoded = from_model(result, (gappy.i.to_numpy() + 100, gappy.j.to_numpy() + 100))
    np.testing.assert_allclose(recoded.vcov(), from_model(result, (gappy.i, gappy.j)).vcov())


REFUSED = [
    ("lean=True", lambda t: pf.feols("y ~ x", t, lean=True)),
    ("several estimations", lambda t: pf.feols("y + n ~ x", t)),
    ("split", lambda t: pf.feols("y ~ x", t, split="year").to_list()[0]),
    ("frequency", lambda t: pf.feols("y ~ x", t.assign(w=2), weights="w", weights_type="fweights")),
    ("cover Quantreg", lambda t: pf.quantreg("y ~ x", t)),
    ("no coefficients", lambda t: pf.feols("y ~ 1 | i", t)),
    ("converged", lambda t: pf.fepois("n ~ x | i", t, iwls_tol=0.9)),
]


@pytest.mark.parametrize(("message", "build"), REFUSED)
def test_what_would_be_wrong_is_refused(flows, message, build):
    result = build(flows)
    with pytest.raises(InputError, match=message):
        from_model(result, (flows.i, flows.j))


@pytest.mark.filterwarnings("ignore")
def test_results_laid_out_as_after_0_60():
    data = panel()
    data.loc[data.i == 2, "count"], data.loc[5, "x"] = 0, np.nan
    for formula in ("count ~ x | i", "count ~ x | year"):
        result = pf.fepois(formula, data)
        expected = dyadreg.from_model(result, dyad=(data.i, data.j))
        del result.na_index
        fit = dyadreg.from_model(result, dyad=(data.i, data.j))
        assert fit.se().equals(expected.se()) and fit.sample.dropped == expected.sample.dropped
    result._fixef = "i[year]"
    with pytest.raises(dyadreg.InputError, match="varying slopes"):
        dyadreg.from_model(result, dyad=(data.i, data.j))


def test_reordered_ids_that_nothing_confirms():
    data = panel()
    result, moved = pf.feols("y ~ x", data, store_data=False), data.sort_values("x")
    with pytest.raises(InputError, match="index is not increasing"):
        dyadreg.from_model(result, dyad=(moved.i, moved.j))


@pytest.mark.parametrize("formula", ["b ~ x", "b ~ x | year"])
@pytest.mark.parametrize(
    ("family", "model"),
    [("logit", dyadreg.logit), ("probit", dyadreg.probit), ("gaussian", dyadreg.ols)],
)
@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_feglm(family, model, formula, gappy, agrees):
    agrees(pf.feglm(formula, gappy, family=family, iwls_tol=1e-12), gappy, model, formula)
