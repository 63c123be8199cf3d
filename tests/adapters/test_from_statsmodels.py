import dyadreg
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dyadreg import InputError, from_model

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:dyadreg.DyadregWarning")
families, links = sm.families, sm.families.links


@pytest.mark.parametrize("bipartite", [False, True])
def test_ols(gappy, agrees, bipartite):
    result = smf.ols("y ~ x + C(year)", gappy).fit(cov_type="HC1")
    table = gappy.assign(one=1.0 * (gappy.year == 1), two=1.0 * (gappy.year == 2))
    names = {"C(year)[T.1]": "one", "C(year)[T.2]": "two"}
    fit, _ = agrees(result, table, dyadreg.ols, "y ~ x + one + two", names, bipartite=bipartite)
    assert fit.sample.dropped == {"missing_value": 4}


def test_array_interface_keeps_the_constant_in_its_place(gappy, agrees):
    X = sm.add_constant(gappy[["x", "z"]].to_numpy(), prepend=False)
    result = sm.OLS(gappy.y.to_numpy(), X, missing="drop").fit()
    names = {"x1": "x", "x2": "z", "const": "Intercept"}
    fit, _ = agrees(result, gappy.reset_index(drop=True), dyadreg.ols, "y ~ x + z", names)
    assert list(fit.coef.index) == list(names)


def test_wls_with_zero_and_missing_weights(gappy, agrees):
    gappy["w"] = gappy.w.mask(gappy.i == 3, 0).mask(gappy.z > 2)
    result = smf.wls("y ~ x", gappy, weights=gappy.w).fit()
    fit, ours = agrees(result, gappy, dyadreg.ols, "y ~ x", weights="w")
    assert fit.sample.dropped == ours.sample.dropped
    assert fit.sample.dropped["zero_weight"] > 0


def test_poisson_with_offset_and_exposure(gappy, agrees):
    result = smf.poisson("n ~ x", gappy, offset=gappy.o, exposure=gappy.span).fit(disp=0)
    agrees(result, gappy, dyadreg.poisson, "n ~ x", offset="o + log(span)")


def test_glm_poisson_with_everything(gappy, agrees):
    gappy["w"] = gappy.w.mask(gappy.z > 1.5, 0)
    options = {"offset": gappy.o, "exposure": gappy.span, "var_weights": gappy.w}
    result = smf.glm("n ~ x", gappy, family=families.Poisson(), **options).fit()
    agrees(result, gappy, dyadreg.poisson, "n ~ x", offset="o + log(span)", weights="w")


def test_logit_and_its_glm(gappy, agrees):
    agrees(smf.logit("b ~ x", gappy).fit(disp=0), gappy, dyadreg.logit, "b ~ x")
    result = smf.glm("b ~ x", gappy, family=families.Binomial(), var_weights=gappy.w).fit()
    agrees(result, gappy, dyadreg.logit, "b ~ x", weights="w")


def test_probit_and_its_glm(gappy, agrees):
    agrees(smf.probit("b ~ x", gappy).fit(disp=0), gappy, dyadreg.probit, "b ~ x")
    model = smf.glm("b ~ x", gappy, family=families.Binomial(links.Probit()), var_weights=gappy.w)
    agrees(model.fit(), gappy, dyadreg.probit, "b ~ x", weights="w")


def test_gamma_glm(gappy, agrees):
    model = smf.glm("size ~ x", gappy, family=GAMMA, var_weights=gappy.w, exposure=gappy.span)
    agrees(model.fit(), gappy, dyadreg.gamma, "size ~ x", weights="w", offset="log(span)")


def test_gaussian_glm_is_least_squares(gappy, agrees):
    result = smf.glm("y ~ x", gappy, offset=gappy.o, var_weights=gappy.w).fit()
    agrees(result, gappy, dyadreg.ols, "I(y - o) ~ x", weights="w")


@pytest.mark.parametrize("binary", [smf.logit, smf.probit])
def test_a_binary_model_with_an_offset_gets_the_jackknife(binary, flows, dyadic_by_definition):
    def fitted(table):
        return binary("b ~ x", table, offset=table.o).fit(disp=0)

    result = fitted(flows)
    fit = from_model(result, (flows.i, flows.j), vcov=["dyadic", "jackknife"])
    model, coef = result.model, result.params.to_numpy()
    expected = dyadic_by_definition(model.score_obs(coef), model.hessian(coef), flows.i, flows.j)
    np.testing.assert_allclose(fit.vcov(), expected, rtol=1e-6)
    without = fitted(flows[(flows.i != 5) & (flows.j != 5)])
    np.testing.assert_allclose(fit.leave_one_out.loc[5], without.params, rtol=1e-6)


def test_successes_and_failures_are_shares_with_weights(flows, dyadic_by_definition):
    result = smf.glm("n + I(year + 1) ~ x", flows, family=families.Binomial()).fit()
    x, mean, trials = result.model.exog, result.mu, (flows.n + flows.year + 1).to_numpy()
    scores = x * (flows.n.to_numpy() - trials * mean)[:, None]
    hessian = (x.T * trials * mean * (1 - mean)) @ x
    expected = dyadic_by_definition(scores, hessian, flows.i, flows.j)
    fit = from_model(result, (flows.i, flows.j))
    np.testing.assert_allclose(fit.vcov("dyadic"), expected, rtol=1e-6)
    assert fit.wald("x = 0").kind == "calibrated"


GAMMA = families.Gamma(links.Log())
BY_SCORES = {
    "inverse Gaussian": lambda t: smf.glm(
        "size ~ x",
        t,
        family=families.InverseGaussian(links.Log()),
        var_weights=t.w,
        exposure=t.span,
    ),
    "cloglog": lambda t: smf.glm("b ~ x", t, family=families.Binomial(links.CLogLog())),
    "negative binomial": lambda t: smf.glm("n ~ x", t, family=families.NegativeBinomial(alpha=1)),
}


@pytest.mark.parametrize("name", BY_SCORES)
def test_other_models_go_by_their_scores(gappy, dyadic_by_definition, name):
    result = BY_SCORES[name](gappy).fit(disp=0)
    fit, used = from_model(result, (gappy.i, gappy.j), vcov="all"), gappy.dropna()
    model, coef = result.model, result.params.to_numpy()
    hessian = model.hessian(coef, observed=True)
    expected = dyadic_by_definition(model.score_obs(coef), hessian, used.i, used.j)
    np.testing.assert_allclose(fit.vcov("dyadic"), expected, rtol=1e-6)
    np.testing.assert_array_equal(fit.coef, coef)
    with pytest.raises(InputError, match=r"iid.*own models"):
        fit.se("iid")


def test_zero_weights_leave_the_sample_of_a_model_known_by_scores(flows):
    flows["w"] = flows.w.mask((flows.i == 3) | (flows.j == 3), 0)
    fits = [
        from_model(smf.glm("size ~ x", t, family=GAMMA, var_weights=t.w).fit(tol=1e-13), (t.i, t.j))
        for t in (flows, flows[flows.w > 0])
    ]
    np.testing.assert_allclose(fits[0].vcov(), fits[1].vcov(), rtol=1e-6)
    assert fits[0].diagnostics.units == 11
    assert fits[0].sample.dropped == {"zero_weight": (flows.w == 0).sum()}


def test_an_exact_fit_is_not_mistaken_for_a_disagreement(flows):
    result = smf.ols("I(1 + 2 * x) ~ x + z", flows).fit()
    with pytest.warns(UserWarning, match="fits perfectly"):
        fit = from_model(result, (flows.i, flows.j))
    np.testing.assert_allclose(fit.coef, [1, 2, 0], atol=1e-12)


class Mine(sm.OLS):
    pass


def emptied(result):
    result.remove_data()
    return result


def poisson_glm(table, **options):
    return smf.glm("n ~ x + z", table, family=families.Poisson(), **options)


def separated(table):
    return table.assign(rare=(table.b == 0) & (table.z > 1))


REFUSED = [
    ("frequency", lambda t: poisson_glm(t, freq_weights=t.year + 1).fit()),
    ("regularised", lambda t: smf.ols("y ~ x", t).fit_regularized(alpha=1e-9)),
    ("regularised", lambda t: smf.ols("y ~ x", t).fit_regularized(alpha=0.1, refit=True)),
    ("regularised", lambda t: smf.logit("b ~ x", t).fit_regularized(alpha=1e-6, disp=0)),
    ("regularised", lambda t: poisson_glm(t).fit_regularized(alpha=0.01)),
    ("constrained", lambda t: poisson_glm(t).fit_constrained("z = 0")),
    ("constrained", lambda t: smf.poisson("n ~ x + z", t).fit_constrained("z = 0", disp=0)),
    ("cover GLS", lambda t: smf.gls("y ~ x", t, sigma=t.w).fit()),
    ("cover GEE", lambda t: smf.gee("y ~ x", "year", t).fit()),
    ("cover RLM", lambda t: smf.rlm("y ~ x", t).fit()),
    ("cover Mine", lambda t: Mine(t.y, t.x).fit()),
    ("not been fitted", lambda t: smf.ols("y ~ x", t)),
    ("remove_data", lambda t: emptied(smf.ols("y ~ x", t).fit())),
    ("several outcomes", lambda t: sm.OLS(t[["y", "n"]], t.x).fit()),
    ("More than one column", lambda t: sm.OLS(t.y, t[["x", "z"]].set_axis([*"xx"], axis=1)).fit()),
    ("collinear", lambda t: smf.ols("y ~ x + I(2 * x)", t).fit()),
    ("not all finite", lambda t: sm.OLS(t.y.mask(t.z > 1), t.x).fit()),
    ("converged", lambda t: poisson_glm(t).fit(maxiter=1)),
    ("converged", lambda t: smf.probit("b ~ x", t).fit(maxiter=1, method="bfgs", disp=0)),
    ("separated", lambda t: smf.glm("b ~ x + rare", separated(t), family=families.Poisson()).fit()),
    ("Probit reports .* separated", lambda t: smf.probit("b ~ x + rare", separated(t)).fit(disp=0)),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("message", "build"), REFUSED)
def test_what_would_be_wrong_is_refused(flows, message, build):
    result = build(flows)
    with pytest.raises(InputError, match=message):
        from_model(result, (flows.i, flows.j))
