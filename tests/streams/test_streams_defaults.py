"""The call with no options makes the same choices, and gives the same tests, on every route."""

import dyadreg
import numpy as np
import pytest
from formula.flows import DYAD, panel, quietly
from numpy.testing import assert_allclose
from streams.sources import EVERY_KIND, assert_agree, cut, stream

pytestmark = pytest.mark.usefixtures("small_batches", "all_on_disk")

DATA = panel(9).assign(period=lambda d: d.index % 7, noise=lambda d: np.sin(d.index**2))
DATA = DATA.assign(product="p" + DATA.period.astype(str), ci=DATA.i // 2, cj=DATA.j // 2)
DATA = DATA.sort_values("period")  # so that each batch lacks some values
BY_PERIOD = {"cluster": "period", "time": "period"}
CALLS = {
    "least squares": ("ols", "y ~ x + z", {}),
    "poisson": ("poisson", "count ~ x + z", {}),
    "effects": ("ols", "y ~ x + z | i + j", {}),
    "logit, debiased": ("logit", "link ~ x + z | i + j", {}),
    "probit with dummies, debiased": ("probit", "link ~ x + z + C(i) + C(j)", {}),
    "gamma, debiased": ("gamma", "size ~ x + z | i + j", {"debias": True}),
    "three sets, debiased": ("poisson", "count ~ x + z | i^year + j^year + i^j", {"debias": True}),
    "logit, plain": ("logit", "link ~ x + z | i + j", {"debias": False}),
    "groups of units": ("ols", "y ~ x + z", {"cluster": ("ci", "cj"), "vcov": "all"}),
    "a column": ("ols", "y ~ x + z", {"cluster": "product", "vcov": "all"}),
    "a column and effects": ("poisson", "count ~ x + z | i", {"cluster": "product", "vcov": "all"}),
    "a column and no refits": ("poisson", "count ~ x + z", {"cluster": "g", "vcov": "twoway"}),
    "periods": ("ols", "y ~ x + z", BY_PERIOD | {"vcov": "all"}),
    "periods, debiased": ("logit", "link ~ x + z | i + j", BY_PERIOD),
    "an instrument": ("ols", "y ~ z | x ~ q", {}),
    "an instrument and no refits": ("ols", "y ~ z | x ~ q", {"vcov": "pair"}),
    "a weak instrument": ("ols", "y ~ z | year | x ~ noise", {}),
    "two instrumented terms": ("ols", "y ~ 1 | x + z ~ q + noise", {"cluster": "product"}),
}


def figures(test):
    return [test.statistic, test.df, test.df_denom, test.p_value]


@pytest.mark.parametrize("route", ["parquet", "csv", "dask"])
@pytest.mark.parametrize("call", CALLS)
def test_a_stream_gives_what_memory_gives(call, route, tmp_path):
    model, formula, options = CALLS[call]
    vcov = options.get("vcov")
    with quietly():
        fit, expected = fits = [
            getattr(dyadreg, model)(formula, rows, dyad=DYAD, threads=1, **options)
            for rows in (stream(route, cut(DATA, [0, 40, 150]), tmp_path), DATA)
        ]
        kinds = {None: ["calibrated", "jackknife"], "all": EVERY_KIND}.get(vcov, [vcov])
        assert_agree(fit, expected, kinds, 1e-6)
        assert fit.wald("x = 0").kind == (vcov if len(kinds) == 1 else "calibrated")
        assert (fit.bias is not None) == (expected.bias is not None) == ("debiased" in call)
        assert_allclose(*(one.tidy().loc[["x", "z"]] for one in fits), rtol=1e-6)
        assert np.isfinite(fit.se()[["x", "z"]]).all()
        if "instrument" in call:
            found, wanted = (one.anderson_rubin(0.5) for one in fits)
            assert found.defined
            assert_allclose(figures(found), figures(wanted), rtol=1e-6)
            assert_allclose(found.intervals or [], wanted.intervals or [], rtol=1e-6)
            assert_allclose(*(figures(one.first_stage()["x"]) for one in fits), rtol=1e-6)


@pytest.mark.parametrize(("units", "kind"), [(39, "calibrated"), (40, "jackknife")])
def test_the_default_counts_only_the_units_that_are_used(units, kind, tmp_path):
    rows = stream("parquet", [panel(41)[:600]], tmp_path)
    fit = dyadreg.ols("y ~ x", rows, dyad=DYAD, where=f"i < {units} and j < {units}")
    assert (fit.diagnostics.units, fit.wald("x = 0").kind) == (units, kind)
