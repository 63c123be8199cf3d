"""Formulas and inputs that invite a wrong number."""

import re

import dyadreg
import numpy as np
import polars as pl
import pytest
from dyadreg import InputError
from formula.flows import assert_same_numbers, ols, panel, quietly, small_network
from numpy.testing import assert_allclose

pytestmark = small_network


@pytest.fixture
def d():
    d = panel()
    d["start"] = np.array([2002, 2003, np.inf])[(d.i + d.j) % 3]
    return d.assign(since=d.year - d.start, flag=d.z > 0, treated=d.start < np.inf)


@pytest.fixture(params=["memory", "batches"])
def route(request, tmp_path):
    def scanned(frame):
        for part in 0, 1:
            frame[part::2].to_parquet(tmp_path / f"{part}.parquet")
        return dyadreg.scan(tmp_path)

    return scanned if request.param == "batches" else lambda frame: frame


@pytest.mark.parametrize(
    "formula",
    [
        "link + x:link | x ~ q",
        "I(x**2) | x ~ q",
        "size | log(size) ~ q",
        "i(year, x) | x ~ q",
        "bs(x, df=4) | x ~ q",
        "1 | g[x] | x ~ q",
        "1 | I(x > 0) | x ~ q",
        "1 | x ~ q + x:z",
        "link + x:z | x:link ~ q",
        "lag(x):z | lag(x, 1) ~ q",
    ],
)
def test_an_instrumented_variable_is_endogenous_everywhere(d, formula):
    with pytest.raises(InputError, match="endogenous too"):
        ols(f"y ~ {formula}", d, time="year")


@pytest.mark.parametrize(
    "formula",
    [
        "link | x + x:link ~ q + q:link",
        "log(size) | I(x / size) ~ I(q / size)",
        "lag(x) | x ~ q",
        "1 | I(x - lag(x)) ~ lag(x)",
        "1 | year | x:C(year) ~ q:C(year)",
        "1 | x ~ within(x)",
    ],
)
def test_other_rows_and_exogenous_factors_are_not_endogenous(d, formula):
    with quietly():
        assert np.isfinite(ols(f"y ~ {formula}", d, time="year", vcov="iid").coef).all()


@pytest.mark.parametrize(
    "formula",
    [
        "i(since, ref=-1) | i^j + year",
        "I(year >= start) | i^j + year",
        "x + C(start)",
        "x | start^year",
        "i(start, x)",
        "I(since.clip(lower=-1))",
    ],
)
def test_infinity_is_compared_and_grouped_as_a_value(d, route, formula):
    with quietly():
        fit = ols(f"y ~ {formula}", route(d))
        expected = ols(f"y ~ {formula}", d.replace({np.inf: 9999, -np.inf: -9999}))
        assert np.isfinite(fit.predict(d)).all()
    assert not fit.sample.dropped
    assert_same_numbers(fit, expected, tolerance=1e-7)


@pytest.mark.parametrize("never", ["-np.inf", "'-Inf'"])
def test_the_never_treated_can_be_a_reference(d, never):
    fit = ols(f"y ~ i(since, ref=[-1, {never}])", d)
    assert list(fit.coef.index[1:]) == ["since::-2", "since::0", "since::1"]


@pytest.mark.parametrize(
    "terms", ["start", "i(year, start)", "center(start)", "I(start - start.mean())", "x | g[start]"]
)
def test_an_infinite_term_drops_its_row(d, terms):
    with quietly():
        assert ols(f"y ~ {terms}", d).sample.dropped == {"infinite": (~d.treated).sum()}


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ x",
        "y ~ scale(x)",
        "y ~ center(x) * z",
        "y ~ I(center(x)**2)",
        "y ~ 0 + center(x)",
        "y ~ 1 | scale(x) ~ q",
        "y ~ I((x - x.mean()) / (2 * np.std(x)))",
        "y ~ I(x - x.mean()):z",
        "y ~ I(x / x.groupby(g).transform('std'))",
    ],
)
def test_an_estimated_scale_is_refused(d, formula):
    with pytest.raises(InputError, match="an estimate too"):
        ols(formula, d)


def test_a_scale_that_is_fixed_or_moves_nothing(d):
    d["a"], d["b"] = ((d[name] - d[name].mean()) / d[name].std() for name in "yx")
    assert_same_numbers(ols("scale(y, fixed=True) ~ scale(x, fixed=True)", d), ols("a ~ b", d))
    with quietly():
        fit = ols("center(y) ~ center(z) | g[scale(w)] | x ~ scale(q)", d)
        assert_same_numbers(fit, ols("y ~ z | g[w] | x ~ q", d), tolerance=1e-7)


@pytest.mark.parametrize(
    ("late", "early"),
    [("x:C(year) + x", "x + x:C(year)"), ("g:C(year) + C(year) + g", "g*C(year)")],
)
def test_a_main_effect_may_follow_its_interaction(d, route, late, early):
    found, expected = (ols(f"y ~ {terms}", route(d), vcov="iid").coef for terms in (late, early))
    assert_allclose(found[expected.index], expected, atol=1e-10)
    assert len(found) == len(expected)


@pytest.mark.parametrize("terms", ["x:flag", "x:I(z > 0) | year", "flag + g:flag", "0 + flag + x"])
def test_a_condition_that_r_gives_two_columns_is_refused(d, route, terms):
    with pytest.raises(InputError, match="for each of its two values"):
        ols(f"y ~ {terms}", route(d))


@pytest.mark.parametrize(
    "terms",
    ["treated:{}(year > 2001) | i^j + year", "x:g + x:{}(flag)", "1 | x + x:{}(flag) ~ q + w"],
)
def test_a_condition_is_one_column_where_the_model_has_the_rest(d, route, terms):
    found, expected = (terms.replace("{}", one) for one in ("I", "np.float64"))
    with quietly():
        assert_same_numbers(
            ols(f"y ~ {found}", route(d)), ols(f"y ~ {expected}", d), tolerance=1e-7
        )


def test_ref_true_is_not_guessed_for_a_condition(d):
    with pytest.raises(InputError, match="first level"):
        ols("y ~ i(flag, ref=True)", d)
    assert list(ols("y ~ i(flag, ref='TRUE')", d).coef.index) == ["Intercept", "flag::FALSE"]


def test_series_are_matched_by_index(d):
    expected = ols("y ~ x", d[d.z < 1], weights="w")
    assert_same_numbers(ols("y ~ x", d[d.z < 1].sort_values("y"), weights=d.w), expected)
    shuffled = {name: column.sort_values() for name, column in d.items()}
    assert_same_numbers(ols("y ~ x", shuffled, weights=d.w, where="z < 1"), expected)
    assert_same_numbers(ols("y ~ x", pl.from_pandas(d), weights=d.w, where="z < 1"), expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: (d, d.w.set_axis(d.index + 1)),
        lambda d: (d.set_axis(d.index // 2), d.w.set_axis(d.index[::-1] // 2)),
        lambda d: (pl.from_pandas(d), d.w.sort_values()),
        lambda d: (dict(d) | {"x": d.x.sort_values(), "y": d.y.to_numpy()}, None),
        lambda d: (d.set_index(["i", "j", "year"], drop=False), d.set_index(["j", "i", "year"]).w),
    ],
)
def test_an_index_that_cannot_be_matched_is_refused(d, call):
    data, weights = call(d)
    with pytest.raises(InputError, match="index"):
        ols("y ~ x", data, weights=weights)


@pytest.mark.parametrize(
    "terms",
    [
        "C(k):x",
        "i(k, x)",
        "i(k, x, ref=[0, 1])",
        "i(k, ref=[0, 1])",
        "C(k // 1):I(x + q):w",
        "C(k) / x",
    ],
)
def test_the_advice_for_too_many_levels_fits_the_same_model(d, terms, monkeypatch):
    d["k"] = d.index % 6
    expected = ols(f"y ~ z + {terms}", d, vcov="iid").coef["z"]
    monkeypatch.setattr("dyadreg._formula.categories.MOST_COLUMNS", 5)
    with pytest.raises(InputError) as refusal:
        ols(f"y ~ z + {terms}", d)
    effects = re.search(r"\| .*", str(refusal.value))[0]
    with quietly():
        assert ols(f"y ~ z {effects}", d, vcov="iid").coef["z"] == pytest.approx(expected)
