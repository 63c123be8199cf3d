"""Each piece of syntax has one meaning or is refused. The right values come from plain columns."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import DYAD, assert_same_numbers, ols, panel, quietly
from numpy.testing import assert_allclose, assert_array_equal


@pytest.fixture
def d():
    frame = panel().sort_values(["i", "j", "year"], ignore_index=True)
    rng = np.random.default_rng(1)
    return frame.assign(
        flag=rng.random(len(frame)) < 0.5,
        n=rng.integers(-10, 11, len(frame)),
        holed=frame.z.where(frame.q > -1),
        treated=(frame.i + frame.j) % 2,
        rate=rng.choice(np.float32([0.05, 0.1, 0.2]), len(frame)),
    )


@pytest.fixture(params=["frame", "stream"])
def route(request, tmp_path):
    def in_batches(frame):
        for start in range(0, len(frame), 100):
            frame[start : start + 100].to_parquet(tmp_path / f"{start}.parquet")
        return dyadreg.scan(tmp_path)

    return in_batches if request.param == "stream" else lambda frame: frame


def assert_same(actual, expected):
    assert actual.sample.rows_used == expected.sample.rows_used
    assert_allclose(actual.coef, expected.coef, rtol=1e-9)
    assert_allclose(actual.se(), expected.se(), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("(x > 0) + (z > 0) == 1", lambda d: (d.x > 0) != (d.z > 0)),
        ("flag & n > 0", lambda d: d.flag & (d.n > 0)),
        ("flag | n > 0 & z < 0", lambda d: d.flag | ((d.n > 0) & (d.z < 0))),
        ("~n > 0", lambda d: d.n <= 0),
        ("~link", lambda d: d.link == 0),
        ("x * ~flag > 0", lambda d: (d.x > 0) & ~d.flag),
        ("flag - (z > 0) < 0", lambda d: ~d.flag & (d.z > 0)),
        ("rate <= 0.1", lambda d: d.rate < 0.15),
        ("rate in [0.05, 0.2]", lambda d: (d.rate - 0.1).abs() > 0.01),
        ("x > 1e-06", lambda d: d.x > 1e-6),
        ("np.logical_and(n, count)", lambda d: (d.n != 0) & (d["count"] != 0)),
        ("x > x[flag].mean()", lambda d: d.x > d.x[d.flag].mean()),
        ("x > x[0]", lambda d: d.x > d.x[0]),
    ],
)
def test_an_expression_has_one_value_in_every_place(d, text, meant):
    d["v"] = meant(d).astype(float)
    assert_array_equal(ols("y ~ x", d, where=text).sample.used, d.v == 1)
    assert_same(ols(f"y ~ I({text})", d), ols("y ~ v", d))
    assert_same(ols(f"y ~ x | I({text})", d), ols("y ~ x | v", d))
    assert_same(ols("y ~ x", d, weights=f"1 + ({text})"), ols("y ~ x", d, weights=1 + d.v))
    typed, plain = (dyadreg.poisson("count ~ x", d, dyad=DYAD, offset=one) for one in (text, "v"))
    assert_same(typed, plain)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x[::-1]", lambda d: d.x.to_numpy()[::-1]),
        ("x.sample(frac=1, random_state=0)", lambda d: d.x.sample(frac=1, random_state=0).array),
        ("x.sort_values().cumsum()", lambda d: d.x.sort_values().cumsum()),
        ("x.groupby(g).expanding().sum()", lambda d: d.groupby("g").x.cumsum()),
        ("x.groupby(g).mean()[g]", lambda d: d.groupby("g").x.transform("mean")),
        ("x.groupby(i).mean()[j]", lambda d: d.j.map(d.groupby("i").x.mean())),
        ("x - np.mean(x[year == 2001])", lambda d: d.x - d.x[d.year == 2001].mean()),
        ("x - x[z.idxmax()]", lambda d: d.x - d.x[d.z.idxmax()]),
        ("x * (x @ z)", lambda d: d.x * (d.x * d.z).sum()),
        ("(g + 'x').str[::-1] == 'xa'", lambda d: d.g == "a"),
    ],
)
def test_values_meet_the_rows_that_they_are_meant_for(d, text, meant):
    assert_same(ols(f"y ~ I({text})", d), ols("y ~ v", d.assign(v=meant(d))))


def test_whole_numbers_do_not_overflow(d):
    short = d.astype({"year": "int16"})
    assert_same(
        ols("y ~ I((year - 1800)**2)", short), ols("y ~ v", d.assign(v=(d.year - 1800) ** 2))
    )
    assert_same(ols("y ~ x | I(2**60 * year + i)", short), ols("y ~ x | year^i", d))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("(i + j)", "i + j"),
        ("(i^j) + year", "i^j + year"),
        ("((i^year) + (j))", "i^year + j"),
        ("i^(j^flag)", "i^j^flag"),
        ("I(10*i + j)", "i^j"),
        ("(year % 2)", "I(year == 2002)"),
        ("i^(n > 0)", "i^I(n > 0)"),
    ],
)
def test_brackets_among_effects_only_group(d, typed, meant):
    assert_same(ols(f"y ~ x | {typed}", d), ols(f"y ~ x | {meant}", d))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ x | i & j", r"a\^b"),
        ("y ~ x | i:j", r"a\^b"),
        ("y ~ x | i*j", r"a\^b"),
        ("y ~ x | (i - j)", r"I\(i - j\)"),
        ("y ~ x | year // 2", r"I\(year // 2\)"),
        ("y ~ x | (i + j)^year", r"a\^c \+ b\^c"),
        ("y ~ x | i + n > 0", "put a condition"),
        ("y ~ x[i]", "indexed by a column"),
        ("y ~ x[flag]", "not one for each"),
        ("y ~ x[link]", "indexed by a column"),
        ("y ~ I(x.values[i.values])", "indexed by a column"),
        ("y ~ x | C(i[j])", "indexed by a column"),
        ("y ~ I(x.iloc[i])", "indexed by a column"),
        ("y ~ I(x - x[i].mean())", "indexed by a column"),
        ("y ~ I(x - x[1])", "cannot be indexed"),
        ("y ~ I(x.groupby(g).mean())", "transform"),
        ("y ~ I(i & j)", "0 or 1"),
        ("y ~ I(g + 1)", "g holds text"),
        ("y ~ I(holed != np.nan)", "isna"),
    ],
)
def test_syntax_with_no_single_meaning_is_refused(d, formula, cause):
    with pytest.raises(InputError, match=cause):
        ols(formula, d)


@pytest.mark.parametrize(
    "term",
    [
        "treated:C(year, Treatment(2002))",
        "C(year, contr.treatment(base=2002)):treated",
        "treated:C(year, levels=[2002, 2001, 2003])",
    ],
)
def test_collinearity_takes_the_named_reference(d, term):
    d = d.assign(before=d.treated * (d.year == 2001), after=d.treated * (d.year == 2003))
    with pytest.warns(DyadregWarning, match=r"\[2002\]"):
        fit = ols(f"y ~ {term} | i^j + year", d)
    assert_same(fit, ols("y ~ before + after | i^j + year", d))


def test_the_named_reference_goes_without_effects_too(d, route):
    d = d.assign(before=d.treated * (d.year == 2001), after=d.treated * (d.year == 2003))
    with pytest.warns(DyadregWarning, match=r"\[2002\]"):
        fit = ols("y ~ I(treated) + treated:C(year, Treatment(2002))", route(d))
    assert_same(fit, ols("y ~ treated + before + after", d))


@pytest.mark.parametrize("name", ["__other__", "1", "log(w)", "x:z", "{a}", "[T.a]"])
def test_a_level_may_have_any_name(d, name):
    fit = ols("y ~ C(g, Treatment('a')) * x", d.replace({"g": {"c": name}}))
    plain = ols("y ~ C(g, Treatment('a')) * x", d)
    names = [term.replace("[T.c]", f"[T.{name}]") for term in plain.coef.index]
    assert len(fit.coef) == len(names)
    assert_allclose(fit.coef[names], plain.coef, rtol=1e-9)


@pytest.mark.parametrize("name", ["__other__", "1", "log(q)", "C", "np", "a b"])
def test_a_column_may_have_any_name(d, name):
    formula = "y ~ log(w) + {0}*C(g) + I(np.abs({0}))"
    fit = ols(formula.format(f"`{name}`"), d.rename(columns={"z": name}))
    assert_same_numbers(fit, ols(formula.format("z"), d))


def test_a_column_is_not_taken_for_the_call_that_it_is_named_after(d):
    named = d.rename(columns={"z": "log(w)"})
    assert_same(ols("y ~ log(w) + `log(w)`:g", named), ols("y ~ log(w) + z:g", d))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x.where(x > 0)", lambda d: d.x.where(d.x > 0)),
        ("g.map({'a': 1, 'b': 3})", lambda d: d.g.map({"a": 1, "b": 3})),
        ("n.replace(0, np.nan)", lambda d: d.n.replace(0, np.nan)),
        ("x.groupby([i, j]).shift(1)", lambda d: d.groupby(["i", "j"]).x.shift(1)),
        ("x.rolling(3).mean()", lambda d: d.x.rolling(3).mean()),
        ("log(x) > 0", lambda d: (d.x > 1).astype(float).where(d.x > 0)),
        ("log(abs(n)).gt(1)", lambda d: (d.n.abs() > 2).astype(float)),
        ("np.where(log(x) > 0, 1, 0)", lambda d: (d.x > 1).astype(float).where(d.x > 0)),
    ],
)
def test_a_nan_from_any_transform_drops_its_row(d, text, meant):
    d["v"] = meant(d)
    with quietly():
        fit = ols(f"y ~ I({text})", d)
    assert fit.sample.dropped.get("missing_value", 0) == d.v.isna().sum()
    assert_same(fit, ols("y ~ v", d[d.v.notna()]))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x.groupby([i, j]).shift()", lambda d: d.groupby(["i", "j"]).x.shift()),
        ("x.groupby(g).transform('diff')", lambda d: d.groupby("g").x.diff()),
        ("log(x).shift()", lambda d: np.log(d.x.where(d.x > 0)).shift()),
        ("np.cumsum(z)", lambda d: d.z.cumsum()),
        ("x.ffill()", lambda d: d.x.ffill()),
        ("z[::-1].cumsum()[::-1]", lambda d: d.z[::-1].cumsum()),
        ("z * z.rolling(2).mean()", lambda d: d.z * d.z.rolling(2).mean()),
        (
            "z.groupby(g).rolling(2).mean()",
            lambda d: d.groupby("g").z.rolling(2).mean().droplevel(0),
        ),
    ],
)
def test_neighbours_are_those_of_the_rows_given(d, text, meant):
    d["x"] = d.x.mask(d.index % 7 == 3)
    d["v"] = meant(d)
    with quietly():
        fit, expected = (ols(f"y ~ I({one})", d, where="year != 2002") for one in (text, "v"))
    assert fit.sample.dropped == expected.sample.dropped
    assert_same(fit, expected)


@pytest.mark.parametrize(
    "where", ["g != '{}'", "g not in ['a', '{}']", "~g.isin(['{}'])", "g.ne('{}')"]
)
def test_text_that_no_row_has_is_named(d, route, where):
    with pytest.warns(DyadregWarning, match="No row has 'e',"):
        ols("y ~ x", route(d), where=where.format("e"))
    with pytest.raises(InputError, match=r"No row has 'B ',.* some have 'b'"):
        ols("y ~ x", route(d), where=where.format("B "))


def test_text_that_only_a_late_row_has_is_no_fault(d, route):
    d.loc[len(d) - 1, "g"] = "B"
    assert ols("y ~ x", route(d), where="g != 'B'").sample.rows_used == len(d) - 1


def test_both_spellings_may_be_sought(d):
    with pytest.warns(DyadregWarning, match="No row has 'B',"):
        assert_array_equal(ols("y ~ x", d, where="g == 'b' or g == 'B'").sample.used, d.g == "b")


def test_a_misspelling_that_leaves_no_row_is_named(d, route):
    with pytest.raises(InputError, match="No row has 'e'"):
        ols("y ~ x", route(d), where="g == 'e'")


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ x:C(g)", "y ~ x | g", "y ~ x | year^g"])
def test_levels_that_differ_only_in_case_are_named(d, formula):
    with pytest.warns(DyadregWarning, match="'A' and 'a'"):
        ols(formula, d.replace({"g": {"c": "A"}}))


def test_float32_columns_are_collinear_at_their_own_precision(d, route):
    d = d.assign(gdp=25 + d.x, people=16 + d.z, per_head=9 + d.x - d.z)
    single = d.astype(dict.fromkeys(["gdp", "people", "per_head"], "float32"))
    with pytest.warns(DyadregWarning, match="per_head"):
        assert ols("y ~ gdp + people + per_head", route(single)).dropped_terms == ["per_head"]


def test_whole_numbers_in_float32_are_exact(d):
    d["v"] = 10_000_000 + d.link
    assert_same(ols("y ~ v", d.astype({"v": "float32"})), ols("y ~ v", d))


def test_a_stata_column_is_compared_by_label(d, tmp_path):
    d.astype({"g": "category"}).to_stata(path := tmp_path / "a.dta")
    for where in "g == 'b'", "g not in ['a', 'c']", "g == 1":
        assert_array_equal(ols("y ~ x", path, where=where).sample.used, d.g == "b")


@pytest.mark.parametrize(
    ("where", "holding"),
    [("i != '3'", "i, which holds numbers"), ("hs == 7", "hs, which holds text")],
)
def test_text_is_not_compared_with_a_number(d, where, holding):
    with pytest.raises(InputError, match=holding):
        ols("y ~ x", d.assign(hs=d.i.astype(str).str.zfill(3)), where=where)


def test_a_stream_tells_day_from_month_in_a_term(d, tmp_path):
    day = pd.Series(pd.date_range("2020-01-02", periods=len(d)))
    d.assign(day=day.dt.strftime("%d/%m/%Y")).to_csv(path := tmp_path / "a.csv", index=False)
    fit = ols("y ~ I(day.dt.month) + I(day >= '2020-03-01')", dyadreg.scan(path))
    assert_same(fit, ols("y ~ a + b", d.assign(a=day.dt.month, b=day.dt.month >= 3)))
