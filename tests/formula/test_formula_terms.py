"""Names, order and values of the columns that a formula makes."""

import re
from pathlib import Path

import formulaic
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from dyadreg import DyadregWarning, InputError, poisson
from dyadreg._formula import functions
from formula.flows import DYAD, assert_same_numbers, ols, panel, quietly
from numpy.testing import assert_allclose

DATA = panel().assign(**{"my x": lambda d: d.q, "gdp.o": lambda d: d.w, "Diff": lambda d: d.w})

NAMES = {
    "x:z + z + x": "Intercept; x:z; z; x",
    "x + 1": "Intercept; x",
    "x*z - 1": "x; z; x:z",
    "log(size) + I(x ** 2) + {x+z}": "Intercept; log(size); I(x ** 2); x + z",
    "I(x**2) + np.log( size )": "Intercept; I(x ** 2); np.log(size)",
    "g + x": "Intercept; g[T.b]; g[T.c]; x",
    "0 + g": "g[a]; g[b]; g[c]",
    "C(year):x": "Intercept; C(year)[2001]:x; C(year)[2002]:x; C(year)[2003]:x",
    "x + x:g": "Intercept; x; x:g[T.b]; x:g[T.c]",
    "C(g, Treatment('b'))": "Intercept; C(g, Treatment('b'))[T.a]; C(g, Treatment('b'))[T.c]",
    "C(g, contr.sum)": "Intercept; C(g, contr.sum)[S.a]; C(g, contr.sum)[S.b]",
    "poly(x, 2)": "Intercept; poly(x, 2)[1]; poly(x, 2)[2]",
    "`my x` + gdp.o": "Intercept; my x; gdp.o",
    "exp(`my x`) + log(Diff)": "Intercept; exp(`my x`); log(Diff)",
    "z + g | year": "z; g[T.b]; g[T.c]",
    "0 + g | year": "g[T.b]; g[T.c]",
    "z + size | x ~ q": "Intercept; x; z; size",
    "z | year | x ~ q": "x; z",
}


@pytest.mark.parametrize("terms", NAMES)
def test_names_and_order(terms):
    assert "; ".join(ols(f"y ~ {terms}", DATA, vcov="iid").coef.index) == NAMES[terms]


@pytest.mark.parametrize(
    "terms",
    [
        *(terms for terms in NAMES if "|" not in terms),
        "g*C(year)",
        "g:C(year)",
        "g/x",
        "(x + z + q)**2",
        "center(x) + scale(z, scale=False) + scale(q, 1, 2):g",
        "bs(x, df=4) + poly(z, 3):q",
        "0 + cr(x, df=4)",
        "C(g, levels=['c', 'a', 'b']) + C(year, Helmert)",
        "C(x > 0) + I(z > 0)",
        "I(x - x.mean()) + np.where(z > 0, z, 0)",
    ],
)
def test_columns_are_formulaics_own(terms):
    data = DATA.astype({"g": object})
    matrix = formulaic.Formula(terms, _ordering="none").get_model_matrix(data)
    fit = ols(f"y ~ {terms}", DATA)
    assert sorted(fit.coef.index) == sorted(matrix.columns)
    X = matrix[list(fit.coef.index)].to_numpy(dtype=float)
    expected = oracle.LeastSquares(data.y.to_numpy(), X, data.i.to_numpy(), data.j.to_numpy())
    assert_allclose(fit.coef, expected.coef, rtol=1e-8)
    assert_allclose(fit.se("jackknife"), expected.se("jackknife"), rtol=1e-8)
    if "mean()" not in terms:
        assert_allclose(fit.predict(DATA[:5]), X[:5] @ expected.coef, rtol=1e-8)


def test_a_categorical_keeps_its_order_and_loses_unused_levels():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["none", "c", "a", "b"]))
    assert list(ols("y ~ g", data).coef.index) == ["Intercept", "g[T.a]", "g[T.b]"]
    data = pl.from_pandas(DATA).cast({"g": pl.Enum(["none", "c", "a", "b"])})
    assert list(ols("y ~ g", data).coef.index) == ["Intercept", "g[T.a]", "g[T.b]"]


def test_arithmetic_does_not_overflow_narrow_columns():
    data = DATA.assign(year=DATA.year.astype("int16"), a=DATA.x > 0, b=DATA.z > 0)
    made = DATA.assign(square=DATA.year**2.0, both=1.0 * data.a + data.b)
    assert_same_numbers(ols("y ~ I(year**2) + I(a + b)", data), ols("y ~ square + both", made))


def test_columns_may_be_named_like_functions():
    data = DATA.assign(log=DATA["size"], C=DATA.year)
    assert_same_numbers(ols("y ~ log(log) + C(C)", data), ols("y ~ log(size) + C(year)", DATA))


@pytest.mark.parametrize("directed", [False, True])
def test_between_and_within_use_the_weighted_rows_that_are_left(directed):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0))
    used = data[data.y.notna() & (data.z < 1)].copy()
    pair = [used.i, used.j] if directed else [used[["i", "j"]].min(axis=1), used.i + used.j]
    sums = used.assign(wx=used.w * np.log(used["size"]))[["wx", "w"]].groupby(pair).transform("sum")
    used["mean"] = sums.wx / sums.w
    used["rest"] = np.log(used["size"]) - used["mean"]
    arguments = f"log(size), directed={directed}"
    with quietly():
        formula = f"y ~ between({arguments}) + within({arguments})"
        fit = ols(formula, data, weights="w", where="z < 1")
    assert_same_numbers(fit, ols("y ~ mean + rest", used, weights="w"))


def test_within_of_a_pair_constant_is_dropped():
    with pytest.warns(DyadregWarning, match="within"):
        fit = ols("y ~ x + within(d)", DATA.assign(d=0.1 * (DATA.i + DATA.j)), weights="w")
    assert fit.dropped_terms == ["within(d)"]
    assert list(fit.coef.index) == ["Intercept", "x"]


@pytest.mark.parametrize("weights", ["w", "w * 3", "sqrt(w**2)", "w / w.mean()", "my w"])
def test_weights_by_name_or_expression(weights):
    X = np.column_stack([np.ones(len(DATA)), DATA.x])
    expected = oracle.LeastSquares(DATA.y, X, DATA.i, DATA.j, DATA.w)
    fit = ols("y ~ x", DATA.assign(**{"my w": DATA.w}), weights=weights)
    assert_allclose(fit.se("jackknife"), expected.se("jackknife"), rtol=1e-9)


@pytest.mark.parametrize("wrap", [np.array, list, pd.Series.sort_values])
def test_weights_and_offsets_match_by_position_or_by_their_index(wrap):
    options = {"dyad": DYAD, "where": "z < 1"}
    fit = poisson("count ~ x", DATA, weights=wrap(DATA.w), offset=wrap(DATA.q), **options)
    assert_same_numbers(fit, poisson("count ~ x", DATA, weights="w", offset="q", **options))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z + x^2", "I(x**2)"),
        ("y ~ I(x^2)", "I(x ** 2)"),
        ("y ~ x**2", "I(x**2)"),
        ("y ~ (x + z)^2", "(x + z)**2 for interactions"),
        ("y ~ szie", "Did you mean 'size'"),
        ("y ~ log(szie)", "Did you mean 'size'"),
        ("y ~ isna(szie)", "Did you mean 'size'"),
        ("y ~ x | yaer", "Did you mean 'year'"),
        ("y ~ logg(size)", "Did you mean 'log'"),
        ("y", "one ~"),
        ("~ x", "one ~"),
        ("y - z ~ x", "one column"),
        ("g ~ x", "numbers"),
        ("y ~ .", "name the terms"),
        ("y ~ 2*x", "I(2*x)"),
        ("y ~ x*-z", "sign"),
        ("y ~ log(x", "missing"),
        ("y ~ x + unit()", "behind |"),
        ("y ~ x | i:j", "a^b"),
        ("y ~ x | x ~ q", "instrumented"),
        ("y ~ z | x ~ q | year", "in order"),
        ("y ~ 0", "no term"),
        ("y ~ x | between(z)", "cannot be used here"),
        ("y ~ C(g, Treatment('d'))", "categories"),
        ("y ~ C(g, levels=['a', 'b'])", "leave out c"),
        ("y ~ C(g, 'b')", "write Treatment('b')"),
        ("y ~ C(g, levels=3)", "a list"),
        ("y ~ I([x, 1])", "gives a list"),
        ("y ~ log(center(x, fixed=True))", "not finite"),
    ],
)
def test_faults_name_the_way_out(formula, message):
    with pytest.raises(InputError, match=re.escape(message)):
        ols(formula, DATA)


def test_the_manual_lists_every_function():
    manual = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")
    assert [name for name in functions.FUNCTION_NAMES if f"`{name}" not in manual] == []
