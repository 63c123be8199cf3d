import dyadreg
import numpy as np
import pytest
from dyadreg import InputError, from_model
from linearmodels.iv import IV2SLS, IVGMM, IVLIML, AbsorbingLS
from linearmodels.iv.absorbing import Interaction
from linearmodels.panel import PanelOLS

pytestmark = [
    pytest.mark.filterwarnings("ignore:Dropped:dyadreg.DyadregWarning"),
    pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.MissingValueWarning"),
]


@pytest.mark.parametrize("weights", [None, "w"])
def test_two_stages(gappy, agrees, weights):
    result = IV2SLS.from_formula("y ~ 1 + x + [d ~ z + z2]", gappy, weights=gappy.get(weights))
    fit, ours = agrees(result.fit(), gappy, dyadreg.ols, "y ~ x | d ~ z + z2", weights=weights)
    assert list(fit.coef.index) == ["Intercept", "x", "d"]
    assert fit.sample.dropped == {"missing_value": 4}
    assert fit.wald("x = d").statistic == pytest.approx(ours.wald("x = d").statistic, rel=1e-6)


def test_arrays_and_no_instruments(gappy, agrees):
    result = IV2SLS(gappy.y.to_numpy(), gappy.x.to_numpy(), None, None).fit()
    agrees(result, gappy.reset_index(drop=True), dyadreg.ols, "y ~ 0 + x", {"exog": "x"})


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("constant", [[], ["const"]])
def test_absorbing(gappy, agrees, weights, constant):
    exog = gappy.assign(const=1.0)[["x", *constant, "z"]]
    absorb = gappy[["i", "j"]].astype("category")
    result = AbsorbingLS(gappy.y, exog, absorb=absorb, weights=gappy.get(weights)).fit()
    fit, _ = agrees(result, gappy, dyadreg.ols, "y ~ x + z | i + j", weights=weights)
    assert fit.dropped_terms == constant


def test_absorbed_interaction_of_categories(gappy, agrees):
    cells = Interaction(gappy[["i", "year"]].astype("category"))
    result = AbsorbingLS(gappy.y, gappy[["x", "z"]], interactions=cells).fit()
    agrees(result, gappy, dyadreg.ols, "y ~ x + z | i^year")


def test_absorbed_continuous_variables_go_by_scores(gappy):
    absorb = gappy[["year", "z"]].astype({"year": "category"})
    exog = gappy.assign(const=1.0)[["const", "x", "d"]]
    result = AbsorbingLS(gappy.y, exog, absorb=absorb, weights=gappy.w).fit()
    ours = dyadreg.ols("y ~ x + d + z | year", gappy, dyad=("i", "j"), weights="w")
    fit = from_model(result, (gappy.i, gappy.j))
    np.testing.assert_allclose(fit.vcov(), ours.vcov("dyadic").iloc[:2, :2], rtol=1e-6)
    with pytest.raises(InputError, match="absorbs continuous"):
        from_model(result, (gappy.i, gappy.j), vcov="jackknife")


def test_ids_in_another_order_are_refused(gappy):
    result, other = IV2SLS.from_formula("y ~ 1 + [x ~ z]", gappy).fit(), gappy.sort_index()
    with pytest.raises(InputError, match="index of i"):
        from_model(result, (other.i, other.j))


@pytest.mark.parametrize("estimator", [IVLIML, IVGMM])
def test_other_estimators_are_refused(flows, estimator):
    result = estimator.from_formula("y ~ 1 + x + [d ~ z + z2]", flows).fit()
    with pytest.raises(InputError, match=f"cover {estimator.__name__}"):
        from_model(result, (flows.i, flows.j))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("", ""), (" + EntityEffects", " | i^j"), (" + EntityEffects + TimeEffects", " | i^j + year")],
)
@pytest.mark.filterwarnings("ignore")
def test_panel_least_squares(theirs, ours, gappy, agrees):
    data = gappy.assign(pair=12 * gappy.i + gappy.j).set_index(["pair", "year"], drop=False)
    result = PanelOLS.from_formula(f"y ~ 1 + x{theirs}", data, weights=data.w).fit()
    agrees(result, data, dyadreg.ols, f"y ~ x{ours}", weights="w")
    with pytest.raises(dyadreg.InputError, match="not the index of the data"):
        dyadreg.from_model(result, (data.i.sort_index(), data.j.sort_index()))
