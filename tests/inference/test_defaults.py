"""What vcov=None and tolerance=None choose, and the kinds that are gone."""

import json

import dyadreg
import kind_oracle
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError, arrays
from dyadreg._engine import deletions
from formula.flows import DYAD, ols
from inference.cases import shocked
from numpy.testing import assert_array_equal
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def wide(units, columns=1):
    rng = np.random.default_rng(units)
    i, j = np.triu_indices(units, 1)
    data = pd.DataFrame(rng.normal(size=(len(i), columns))).add_prefix("x")
    return data.assign(i=i, j=j, y=rng.normal(size=len(i)), w=1.0)


def all_terms(data):
    return "y ~ " + " + ".join(data.filter(like="x"))


def leading(fit):
    kind = fit.wald(np.eye(len(fit.coef))[-1]).kind
    assert_array_equal(fit.se(), fit.se(kind))
    assert_array_equal(fit.vcov(), fit.vcov(kind))
    return kind


@pytest.mark.parametrize("vcov", [None, "all"])
@pytest.mark.parametrize("route", ["memory", "parquet", "arrays"])
@pytest.mark.parametrize(
    ("units", "terms", "kind"),
    [
        (39, 2, "calibrated"),
        (40, 2, "jackknife"),
        (40, 20, "jackknife"),
        (41, 21, "calibrated"),
        (42, 21, "jackknife"),
    ],
)
def test_the_papers_model_needs_40_units_and_half_as_many_terms(
    units, terms, kind, route, vcov, tmp_path
):
    data = wide(units, terms - 1)
    if route == "arrays":
        fit = arrays.ols(data.y, data.filter(like="x").assign(one=1.0), data.i, data.j, vcov=vcov)
    else:
        given = data if route == "memory" else stream(route, cut(data, [100]), tmp_path)
        fit = ols(all_terms(data), given, vcov=vcov)
        assert json.loads(fit.to_json())["headline"] == kind
        assert f"{kind}, 95%" in fit.summary()
    assert leading(fit) == kind


@pytest.mark.parametrize("route", ["memory", "parquet", "dask"])
def test_the_counts_are_of_the_rows_and_the_terms_that_are_used(route, tmp_path_factory):
    def kind_for(data, **options):
        folder = tmp_path_factory.mktemp("rows")
        given = data if route == "memory" else stream(route, cut(data, [100]), folder)
        return leading(ols(all_terms(data), given, **options))

    data = wide(40)
    assert kind_for(data, where="i > 0") == "calibrated"
    assert kind_for(data.assign(y=data.y.where(data.i > 0))) == "calibrated"
    assert kind_for(data.eval("w = 1.0 * (i > 0)"), weights="w") == "calibrated"
    assert kind_for(wide(40, 19).eval("x19 = x0 - x1")) == "jackknife"


@pytest.mark.parametrize("vcov", [None, "all"])
@pytest.mark.parametrize(
    ("family", "formula", "options", "kind"),
    [
        ("ols", "y ~ a", {}, "jackknife"),
        ("ols", "y ~ a", {"weights": "w", "time": "period"}, "jackknife"),
        ("ols", "y ~ a + C(t)", {}, "jackknife"),
        ("ols", "y ~ a | t", {}, "calibrated"),
        ("ols", "y ~ b | a ~ z1", {}, "calibrated"),
        ("ols", "y ~ a", {"cluster": "period"}, "calibrated"),
        ("ols", "y ~ a", {"cluster": ("first", "second")}, "calibrated"),
        ("poisson", "y ~ a", {}, "calibrated"),
        ("gamma", "y ~ a", {}, "calibrated"),
        ("logit", "y ~ a", {}, "calibrated"),
        ("probit", "y ~ a", {}, "calibrated"),
    ],
)
def test_every_other_model_is_calibrated(family, formula, options, kind, vcov):
    data = shocked(family, units=90, rows=900).eval("first = i // 2").eval("second = j // 2")
    fit = getattr(dyadreg, family)(formula, data, dyad=DYAD, vcov=vcov, **options)
    assert leading(fit) == kind


def test_a_named_kind_leads_and_all_has_every_kind():
    data = wide(12)
    assert leading(ols("y ~ x0", data, vcov="jackknife")) == "jackknife"
    fit = ols("y ~ x0", data, vcov=["pair", "all"])
    assert leading(fit) == "pair"
    assert set(json.loads(fit.to_json())["coefficients"][0]["se"]) == set(kind_oracle.KINDS)


@pytest.mark.parametrize("vcov", [None, "all"])
def test_other_libraries_results_and_scores(vcov):
    sm = pytest.importorskip("statsmodels.api")
    data = shocked("logit", units=45, rows=900)
    y, X, dyad = data.y, data[["Intercept", "a"]], (data.i, data.j)
    cloglog = sm.families.Binomial(sm.families.links.CLogLog())
    models = {
        sm.OLS(y, X): "jackknife",
        sm.Logit(y, X): "calibrated",
        sm.GLM(y, X, cloglog): "calibrated",
    }
    for model, kind in models.items():
        assert leading(dyadreg.from_model(model.fit(disp=False), dyad, vcov=vcov)) == kind
    assert (
        leading(arrays.from_scores([y.mean()], y - y.mean(), [[900]], *dyad, vcov=vcov))
        == "dyadic_t"
    )


@pytest.mark.parametrize(
    ("gone", "replacement"),
    [("corrected", '"calibrated"'), ("onestep", "tolerance"), ("dyadic_time", 'cluster="year"')],
)
def test_a_removed_kind_names_its_replacement(gone, replacement):
    data = wide(8)
    fit = ols("y ~ x0", data)
    calls = [
        lambda: ols("y ~ x0", data, vcov=gone),
        lambda: ols("y ~ x0", data, vcov=["all", gone]),
        lambda: arrays.ols(data.y, data[["x0"]], data.i, data.j, vcov=gone),
        lambda: fit.se(gone),
        lambda: fit.wald("x0 = 0", kind=gone),
    ]
    for call in calls:
        with pytest.raises(InputError, match=f"{gone} variance is no longer.*{replacement}"):
            call()


def test_the_limits_of_the_default_tolerance_are_those_in_the_manual():
    assert (deletions._CHEAP, deletions._FEW_TERMS, deletions._MANY_UNITS) == (5e7, 16, 1000)


@pytest.mark.parametrize(("terms", "tolerance"), [(16, 1e-6), (17, 1e-3)])
def test_many_terms_count_towards_the_default_tolerance(terms, tolerance, monkeypatch):
    data = wide(90, terms)
    monkeypatch.setattr(deletions, "_CHEAP", 90 * len(data))
    monkeypatch.setattr(deletions, "_CLOSED_FORMS", False)
    assert ols(f"{all_terms(data)} | unit()", data).wald("x0 = 0").tolerance == tolerance


def test_a_large_corrected_fit_is_refitted_only_on_request(monkeypatch, tmp_path):
    data = shocked("logit", units=30, rows=2500)

    def logit(**options):
        return dyadreg.logit("y ~ a + b | i + j", data, dyad=DYAD, **options)

    small = logit()
    monkeypatch.setattr(deletions, "_CHEAP", 0)
    large = logit()
    large.save(tmp_path / "fit")
    assert small.diagnostics.refits and large.diagnostics.refits is None
    for fit in (large, dyadreg.load(tmp_path / "fit")):
        assert_array_equal(fit.tidy(), small.tidy())
        assert_array_equal(fit.estimate("a / b"), small.estimate("a / b"))
        assert "calibrated" in fit.summary()
        assert json.loads(fit.to_json())["headline"] == "calibrated"
        for call in (lambda one: one.leave_one_out, lambda one: one.se("jackknife")):
            with pytest.raises(InputError, match=r"vcov=\['calibrated', 'jackknife'\]"):
                call(fit)
    assert_array_equal(large.avg_slopes(data), small.avg_slopes(data))
    asked = logit(vcov=["calibrated", "jackknife"], tolerance=1e-6)
    assert_array_equal(asked.leave_one_out, small.leave_one_out)


@pytest.mark.parametrize(
    ("cheap", "many", "tolerance"),
    [(90 * 1500, 89, 1e-6), (90 * 1500 - 1, 90, 1e-3), (90 * 1500 - 1, 89, 1e-2)],
)
@pytest.mark.parametrize("family", ["ols", "poisson"])
def test_the_default_tolerance_goes_by_the_counts(family, cheap, many, tolerance, monkeypatch):
    monkeypatch.setattr(deletions, "_CHEAP", cheap)
    monkeypatch.setattr(deletions, "_MANY_UNITS", many)
    data, model = shocked(family, units=90, rows=1500), getattr(dyadreg, family)
    fit, named, exact = (
        model("y ~ a + b | i + j", data, dyad=DYAD, tolerance=one)
        for one in (None, tolerance, 1e-6)
    )
    assert fit.wald("a = 0").tolerance == json.loads(fit.to_json())["tolerance"] == tolerance
    assert_array_equal(fit.se(), named.se())
    assert (f"tolerance {tolerance:g}" in fit.tidy().attrs["variance"]) == (tolerance > 1e-6)
    assert exact.wald("a = 0").tolerance == 1e-6


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("ols", "y ~ a + b"),
        ("ols", "y ~ a + b | i"),
        ("ols", "y ~ a + b | i + t"),
        ("ols", "y ~ b | i | a ~ z1"),
        ("poisson", "y ~ a + b"),
        ("logit", "y ~ a + b | t"),
    ],
)
def test_a_closed_form_stays_exact_at_any_size(family, formula, monkeypatch):
    monkeypatch.setattr(deletions, "_CHEAP", 0)
    data, model = shocked(family, units=90, rows=1500), getattr(dyadreg, family)
    fit, exact = (model(formula, data, dyad=DYAD, tolerance=one) for one in (None, 1e-6))
    assert_array_equal(fit.tidy(), exact.tidy())
    assert fit.wald("b = 0").tolerance == 1e-6
    assert "tolerance" not in fit.tidy().attrs.get("variance", "")
