import re

import dyadreg
import numpy as np
import oracle
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import DYAD, ols, panel, quietly, small_network
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

pytestmark = small_network

DATA = panel(12).assign(
    a=lambda d: d.x, b=lambda d: d.z, c=lambda d: d.q, **{"a-b": lambda d: d.w, "2020": 1.0}
)
DATA["2020"] = DATA.link
TERMS = "a + b + c + `a-b` + `2020` + log(size) + C(year):size + I(g == 'a')"
FIT = ols(f"y ~ {TERMS}", DATA, vcov="jackknife")

FORMS = {
    "a = b, c = Intercept": [({"a": 1, "b": -1}, 0), ({"c": 1, "Intercept": -1}, 0)],
    "a = b = c": [({"a": 1, "b": -1}, 0), ({"b": 1, "c": -1}, 0)],
    "2*a - b = -1e-3": [({"a": 2, "b": -1}, -1e-3)],
    "log(size) = -1": [({"log(size)": 1}, -1)],
    "log( size )==.5": [({"log(size)": 1}, 0.5)],
    "C(year)[2002]:size = 0": [({"C(year)[2002]:size": 1}, 0)],
    "`a-b` = `2020`": [({"a-b": 1, "2020": -1}, 0)],
    "a - b = 0": [({"a": 1, "b": -1}, 0)],
    "a-b = 0": [({"a-b": 1}, 0)],
    "a = 2020": [({"a": 1}, 2020)],
    "(a + b)/2 - -1 = c*3": [({"a": 0.5, "b": 0.5, "c": -3}, -1)],
    "-(a - 2*(b + 1)) = 0": [({"a": -1, "b": 2}, -2)],
    'I(g=="a") = 0': [({"I(g == 'a')": 1}, 0)],
}


@pytest.mark.parametrize("text", FORMS)
def test_text_means_its_matrices(text):
    R = np.array([[row.get(term, 0) for term in FIT.coef.index] for row, _ in FORMS[text]])
    r = np.array([value for _, value in FORMS[text]])
    expected = oracle.wald_statistic(R @ FIT.coef - r, R @ FIT.vcov().to_numpy() @ R.T)
    for hypothesis in (text, text.split(", "), (R, r)):
        test = FIT.wald(hypothesis)
        assert (test.df, test.defined) == (len(R), True)
        assert test.statistic == pytest.approx(expected, rel=1e-9)


def test_a_matrix_alone_tests_zero():
    assert FIT.wald(np.eye(len(FIT.coef))[1:3]).p_value == FIT.wald("a = 0, b = 0").p_value


def test_a_redundant_restriction_is_dropped_with_a_warning():
    with pytest.warns(DyadregWarning, match="'a = c'"):
        test = FIT.wald("a = b = c, a = c")
    assert (test.df, test.statistic) == (2, FIT.wald("a = b = c").statistic)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 0, a = 1", "contradicts"),
        ("1 = 2", "contradicts"),
        ("a = a", "restricts nothing"),
        ("log(szie) = 0", "Did you mean 'log(size)'"),
        ("a + b", "a + b = 0"),
        ("a > 0", "inequalities"),
        ("a != 0", "inequalities"),
        ("a/0 = 1", "zero"),
        ("a = 1e999", "not finite"),
        ("(a = 0)", "without brackets"),
        ("(a + b", "not closed"),
        ("`a = 0", "not closed"),
        ("a = ", "at its end"),
        ("", "at its end"),
        (["a = 0", 3], "must be text"),
    ],
)
def test_faults(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        FIT.wald(text)


def test_a_dropped_term_cannot_be_tested():
    with quietly():
        fit = ols("y ~ x + a", DATA)
    with pytest.raises(InputError, match="dropped as collinear"):
        fit.wald("a = 0")


@given(
    st.integers(0, 10**6),
    st.integers(6, 10),
    st.sampled_from(
        [
            ("ols", "y ~ x*g + I(z - 1) + C(year, Treatment(2002))"),
            ("ols", "y ~ z | year | x ~ q"),
            ("poisson", "count ~ x + log(size) | i"),
            ("logit", "link ~ x + poly(z, 2)"),
        ]
    ),
)
def test_tidy_agrees_with_the_wald_test_of_each_term(seed, units, model):
    kinds = ["jackknife", "calibrated", "iid", *oracle.SANDWICH_KINDS]
    with quietly():
        fit = getattr(dyadreg, model[0])(
            model[1], panel(units, seed), dyad=DYAD, vcov=kinds, threads=1
        )
        for kind in kinds:
            table = fit.tidy(kind=kind)
            tests = [fit.wald(f"{term} = 0", kind=kind) for term in table.index]
            assert_allclose([test.p_value for test in tests], table.p_value, rtol=1e-8)
            squares = table.statistic**2
            if kind == "calibrated" and "x ~ q" in model[1]:
                squares["x"] = fit.anderson_rubin(kind=kind).statistic
            assert_allclose([test.statistic for test in tests], squares, rtol=1e-8)
