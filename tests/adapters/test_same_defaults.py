"""from_model and arrays.fit take cluster, time and debias, and default as a formula does."""

import dyadreg
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formula.flows import DYAD, panel
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

DATA = panel(10).assign(t=lambda d: d.index % 9, ci=lambda d: d.i // 2, cj=lambda d: d.j // 2)
OPTIONS = [
    {},
    {"debias": False},
    {"debias": True},
    {"cluster": ("ci", "cj")},
    {"cluster": "t"},
    {"cluster": "t", "time": "t"},
]


def as_columns(options, data):
    def column(name):
        return tuple(map(column, name)) if isinstance(name, tuple) else data[name]

    return {key: value if key == "debias" else column(value) for key, value in options.items()}


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_from_model(options):
    data = DATA.assign(x=DATA.x.mask(DATA.index % 50 == 3))  # the library drops these rows
    formula = "link ~ x + C(i) + C(j)"
    result = smf.logit(formula, data).fit(disp=0)
    fit = dyadreg.from_model(result, (data.i, data.j), **as_columns(options, data))
    expected = dyadreg.logit(formula, data, dyad=DYAD, **options)
    assert (fit.bias is not None) == options.get("debias", True)
    assert fit.wald("x = 0").kind == "calibrated"
    assert_allclose(fit.tidy().loc["x"], expected.tidy().loc["x"], rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_arrays(options):
    ends, given = (DATA.i, DATA.j), as_columns(options, DATA)
    found = dyadreg.arrays.fit(DATA.link, DATA[["x"]], *ends, family="logit", effects=ends, **given)
    expected = dyadreg.logit("link ~ x | i + j", DATA, dyad=DYAD, **options)
    assert (expected.bias is not None) == options.get("debias", True)
    assert found.wald([1]).kind == "calibrated"
    assert_allclose(found.coef, expected.coef, rtol=1e-6)
    assert_allclose(found.confint(), expected.confint(), rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize(("units", "kind"), [(39, "calibrated"), (40, "jackknife")])
def test_least_squares_has_one_default(units, kind):
    data = panel(units)[:600]
    ends, X = (data.i, data.j), sm.add_constant(data.x)
    expected = dyadreg.ols("y ~ x", data, dyad=DYAD, vcov=kind)
    for found in (
        dyadreg.ols("y ~ x", data, dyad=DYAD),
        dyadreg.from_model(sm.OLS(data.y, X).fit(), ends),
        dyadreg.arrays.fit(data.y, X, *ends, family="ols"),
    ):
        assert found.wald(np.eye(2)).kind == kind
        assert_allclose(found.confint(), expected.confint(), rtol=1e-9)


def test_other_models_are_calibrated_and_get_no_correction():
    cloglog = sm.families.Binomial(sm.families.links.CLogLog())
    result, ends = smf.glm("link ~ x", DATA, family=cloglog).fit(), (DATA.i, DATA.j)
    test = dyadreg.from_model(result, ends).wald("x = 0")
    assert test.kind == "calibrated" and 2 <= test.df_denom <= 9
    with pytest.raises(dyadreg.InputError, match="debias is not available"):
        dyadreg.from_model(result, ends, debias=True)
