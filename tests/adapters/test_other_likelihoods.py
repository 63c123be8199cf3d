"""Models that we do not fit ourselves, against their own library's refits."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dyadreg import DyadregWarning, InputError
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

TIGHT = {"disp": 0, "method": "bfgs", "gtol": 1e-9, "maxiter": 500}
MODELS = {
    "negative binomial": lambda d: smf.negativebinomial("count ~ x", d, exposure=d.span).fit(
        **TIGHT
    ),
    "multinomial": lambda d: sm.MNLogit(d.grade, sm.add_constant(d.x)).fit(disp=0),
    "ordered": lambda d: OrderedModel(d.grade, d[["x"]], distr="logit").fit(**TIGHT),
    "inflated": lambda d: sm.ZeroInflatedPoisson(d["count"], sm.add_constant(d.x)).fit(**TIGHT),
    "weighted GLM": lambda d: smf.glm(
        "count ~ x", d, family=sm.families.NegativeBinomial(alpha=1), var_weights=d.w
    ).fit(tol=1e-12),
}


@pytest.fixture
def data(flows):
    spread = np.random.default_rng(0).gamma(1, size=len(flows))
    grade = pd.cut(flows.y, [-99, -1, 1, 99], labels=["low", "mid", "top"])
    return flows.assign(count=np.round(flows.n * spread), grade=grade)


def parameters(result):
    return np.ravel(result.params, "F")


@pytest.mark.parametrize("name", MODELS)
def test_the_default_is_the_jackknife_of_the_librarys_own_fits(name, data):
    fit = dyadreg.from_model(MODELS[name](data), (data.i, data.j))
    expected = dyadreg.jackknife(lambda d: parameters(MODELS[name](d)), data, dyad=("i", "j"))
    assert_allclose(fit.leave_one_out, expected.leave_one_out, 1e-5, 1e-6)
    assert_allclose(fit.tidy().iloc[:, :4], expected.tidy().iloc[:, :4], 1e-4)


@pytest.mark.parametrize("name", list(MODELS)[:4])
def test_the_sandwich_is_that_of_the_scores(name, data, dyadic_by_definition):
    result = MODELS[name](data)
    fit, coef = dyadreg.from_model(result, (data.i, data.j), vcov="dyadic"), parameters(result)
    parts = result.model.score_obs(coef), result.model.hessian(coef)
    assert_allclose(fit.vcov(), dyadic_by_definition(*parts, data.i, data.j), 1e-6)
    if name == "multinomial":
        assert list(fit.coef.index) == ["mid:const", "mid:x", "top:const", "top:x"]


def test_many_units_are_dealt_into_groups_unless_the_jackknife_is_named(data, tmp_path):
    result, dyad = MODELS["negative binomial"](data), (data.i + 12 * (data.index % 6), data.j)
    fit = dyadreg.from_model(result, dyad)
    assert (len(fit.leave_one_out), fit.diagnostics.units) == (50, 72)
    assert len(dyadreg.from_model(result, dyad, vcov="jackknife").leave_one_out) == 72
    assert fit.se("dyadic_t").equals(dyadreg.from_model(result, dyad, vcov="dyadic_t").se())
    fit.save(tmp_path / "fit")
    assert dyadreg.load(tmp_path / "fit").summary() == fit.summary()


def test_clusters_and_periods(data):
    result, dyad = MODELS["weighted GLM"](data), (data.i, data.j)
    fit = dyadreg.from_model(result, dyad, cluster=data.year, time=data.year)
    refits = [parameters(MODELS["weighted GLM"](data[data.year != year])) for year in range(3)]
    assert_allclose(fit._inference.fitted.block_refits + fit.coef.to_numpy(), refits, 1e-6)
    assert fit.tidy().p_value.notna().all()
    regions = dyadreg.from_model(result, dyad, cluster=(data.i // 2, data.j // 2))
    assert len(regions.leave_one_out) == 6


def test_a_term_that_rests_on_one_unit_has_no_test(data):
    result = smf.negativebinomial("count ~ x + I(1 * (i == 3))", data).fit(**TIGHT)
    with pytest.warns(DyadregWarning, match=r"i == 3.*\(unit 3\)"):
        table = dyadreg.from_model(result, (data.i, data.j)).tidy()
    assert table.p_value.isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    "fitted",
    [
        lambda d: smf.gee("y ~ x", "i", d).fit(),
        lambda d: smf.mixedlm("y ~ x", d, groups="i").fit(),
        lambda d: smf.phreg("span ~ x", d).fit(),
        lambda d: sm.tsa.ARIMA(d.y.to_numpy(), d.x.to_numpy()).fit(),
    ],
)
def test_models_without_a_score_for_each_row_are_refused(fitted, data):
    with pytest.raises(InputError, match=r"does not cover.*dyadreg.jackknife"):
        dyadreg.from_model(fitted(data), (data.i, data.j))


def test_a_refit_that_runs_off_to_infinity_has_no_value(data):
    is_marked = data.index % 9 == 0
    counts = np.where(is_marked, 4.0 * (data.i == 3), data["count"])
    result = smf.negativebinomial("n ~ x + z", data.assign(n=counts, z=1.0 * is_marked))
    with pytest.warns(DyadregWarning, match=r"z \(unit 3\)"):
        fit = dyadreg.from_model(result.fit(**TIGHT), (data.i, data.j))
    assert fit.leave_one_out.isna().sum().to_dict() == {
        "Intercept": 0,
        "x": 0,
        "z": 1,
        "alpha": 0,
    }
