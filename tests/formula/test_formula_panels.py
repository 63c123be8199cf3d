"""i(), lag() and lead(). The names and the references are those of fixest 0.14."""

import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dyadreg import InputError
from formula.flows import assert_same_fit, assert_same_numbers, ols, panel
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("i(year)", "Intercept year::2002 year::2003"),
        ("0 + i(year) + i(g)", "year::2001 year::2002 year::2003 g::b g::c"),
        ("i(year) | g", "year::2002 year::2003"),
        ("i(year, x) | g", "year::2001:x year::2002:x year::2003:x"),
        ("i(year, 2002) | g", "year::2001 year::2003"),
        ("i(g, 'b') + z | year", "g::a g::c z"),
        ("i(year, link, 2002) | g", "year::2001:link year::2003:link"),
        ("i(year, log(w), ref='2002') | g", "year::2001:log(w) year::2003:log(w)"),
        ("i(year, var=x, ref=[2001, 2003]) | g", "year::2002:x"),
        ("i(year, x, ref=True) | g", "year::2002:x year::2003:x"),
        ("i(flag) | g", "flag::TRUE"),
        ("i(half) | g", "half::1001 half::1001.5"),
        ("i(day, ref='2002-01-01') | g", "day::2001-01-01 day::2003-01-01"),
        ("z + C(g) + i(year) + x", "Intercept z C(g)[T.b] C(g)[T.c] year::2002 year::2003 x"),
    ],
)
def test_the_columns_of_i(terms, names):
    data = panel()
    data = data.assign(
        flag=data.x > 0, half=data.year / 2, day=pd.to_datetime(data.year.astype(str))
    )
    assert ols(f"y ~ {terms}", data).coef.index.tolist() == names.split()


@pytest.mark.parametrize("route", ["memory", "csv", "dask"])
def test_i_is_its_products_on_any_route(route, tmp_path):
    data = panel()
    expected = ols("y ~ z + I((year == 2001) * x) + I((year == 2003) * x)", data)
    rows = (
        data
        if route == "memory"
        else stream(route, cut(data.sort_values("year"), [30, 90]), tmp_path)
    )
    fit = ols("y ~ z + i(year, x, ref=2002)", rows)
    assert_same_numbers(fit, ols("y ~ z + i(year, x, ref=2002)", data))
    assert_allclose(fit.tidy(), expected.tidy())
    assert_allclose(fit.predict(data[:3]), expected.predict(data[:3]))


def test_i_can_be_an_instrument_and_a_column_can_be_called_i():
    data = panel()
    assert_same_fit(ols("y ~ i | x ~ i(g, q)", data), ols("y ~ i | x ~ C(g):q", data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ i(year, ref=1999)", "not among the levels"),
        ("y ~ i(year, ref=[2001, 1999])", "not among the levels"),
        ("y ~ i(year, ref=False)", "not among the levels"),
        ("y ~ i(year, ref=c(2001, 2002))", "True, or a list"),
        ("y ~ i(year, g)", "must be one column of numbers"),
        ("y ~ i(year, i.g)", r"write C\(g\)"),
        ("y ~ i(year, keep=[2001])", "make a column"),
        ("y ~ i()", "takes a category"),
        ("y ~ x:i(year)", "stands alone"),
        ("y ~ x * i(year)", "stands alone"),
        ("y ~ I(2 * i(year))", "inside an expression"),
        ("y ~ x | i(year)", "before any bar"),
        ("i(year) ~ x", "cannot be the outcome"),
        ("y ~ lag(x, 1.5)", "one whole number"),
        ("y ~ lag(x, [1, 2])", "one whole number"),
        ("y ~ lag(x, n=2)", "one whole number"),
        ("y ~ lag(x, z)", "one whole number"),
        ("y ~ lag(x - x.mean())", "cannot depend on other rows"),
        ("y ~ lag(C(g))", r"write C\(lag\(x\)\)"),
        ("y ~ lag(x, 5)", "no two values of year are 5 apart"),
        ("y ~ l(x, 1)", r"Write lag\(x, k\)"),
        ("y ~ L.x", r"Write lag\(x, k\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        ols(formula, panel(), time="year")


def years(seed, share):
    parts = [panel(6, seed + k).assign(year=lambda d, k=k: d.year + 3 * k) for k in range(2)]
    data = pd.concat(parts).sample(frac=share, random_state=seed).reset_index(drop=True)
    return data.assign(x=data.x.mask(data.index % 9 == 0))


def looked_up(data, name, back):
    known = {(row.i, row.j, row.year): getattr(row, name) for row in data.itertuples()}
    return pd.Series([known.get((row.i, row.j, row.year - back)) for row in data.itertuples()])


@given(seed=st.integers(0, 1000), share=st.floats(0.8, 1), back=st.sampled_from([-2, -1, 1, 2]))
def test_a_lag_is_the_pairs_own_row_so_many_periods_away(seed, share, back):
    data = years(seed, share)
    made = data.assign(**{name.upper(): looked_up(data, name, back) for name in "xgwz"})
    expected = ols("y ~ X + I(z - Z) | G", made, weights="W", where="year != 2003")
    text = f"lag({{}}, {back})" if seed % 2 else f"lead({{}}, k={-back})"
    x, g, w, z = map(text.format, "xgwz")
    options = {"time": "year", "weights": w, "where": "year != 2003"}
    fit = ols(f"y ~ {x} + I(z - {z}) | {g}", pl.from_pandas(data), **options)
    assert fit.sample.dropped == expected.sample.dropped
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-7)
    assert_allclose(fit.predict(data), expected.predict(made), rtol=1e-7)


def test_lags_nest_and_serve_in_a_condition():
    data = years(0, 1)
    fit = ols("y ~ lag(lag(log(size)))", data, time="year", where="lead(link) == 1")
    made = data.assign(S=looked_up(data, "size", 2), L=looked_up(data, "link", -1))
    assert_allclose(fit.tidy(), ols("y ~ log(S)", made, where="L == 1").tidy())


def test_what_a_lag_cannot_be_sure_of_is_an_error(tmp_path):
    data = panel()
    with pytest.raises(InputError, match="needs the column of periods"):
        ols("y ~ lag(x)", data)
    with pytest.raises(InputError, match=r"rows 0 and 168 .* the same ordered pair"):
        ols("y ~ lag(x)", pd.concat([data, data[:1]]), time="year")
    for time in (pd.to_datetime(data.year.astype(str)), data.year / 2):
        with pytest.raises(InputError, match="whole numbers"):
            ols("y ~ lag(x)", data.assign(t=time), time="t")
    data.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(InputError, match="depends on the other rows"):
        ols("y ~ lag(x)", dyadreg.scan(tmp_path), time="year")


def test_ids_and_periods_are_matched_by_value():
    data = panel()
    spelt = data.assign(
        i=np.where(data.year == 2002, data.i.astype(str) + ".0", data.i), year=data.year * 1.0
    )
    assert_same_fit(ols("y ~ lag(x)", spelt, time="year"), ols("y ~ lag(x)", data, time="year"))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_prediction_for_one_period_cannot_find_its_lags():
    data = panel()
    with pytest.raises(InputError, match="only one year"):
        ols("y ~ lag(x)", data, time="year").predict(data[data.year == 2003])
