"""estimate, nonlinear hypotheses and whole terms."""

import csv
import io
import json
import re

import dyadreg
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg._cli import main
from dyadreg._inference.kinds import KINDS
from formula.flows import DYAD, ols, panel
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@given(
    seed=st.integers(0, 1000),
    model=st.sampled_from([("ols", "y ~ x + z + q"), ("poisson", "count ~ x + z + q | i + j")]),
    factors=st.lists(st.integers(-9, 9), min_size=3, max_size=3).filter(any),
)
def test_a_linear_quantity_agrees_with_wald_under_every_kind(seed, model, factors):
    fit = getattr(dyadreg, model[0])(model[1], panel(9, seed), dyad=DYAD, vcov="all")
    text = (
        " + ".join(f"{factor} * {term}" for factor, term in zip(factors, "xzq", strict=True))
        + " - 1"
    )
    forms = [text, f"log(exp({text}))", lambda b: b[list("xzq")] @ factors - 1]
    for kind in sorted(KINDS.keys() - {"dyadic_t"}):  # which is for scores alone
        test = fit.wald(f"{text} = 0", kind=kind)
        for row in fit.estimate(forms, kind=kind).itertuples():
            expected = [test.statistic, test.p_value]
            assert_allclose([row.statistic**2, row.p_value], expected, 1e-6, 1e-12, err_msg=kind)
        assert_allclose(fit.wald(f"{forms[1]} = 0", kind=kind).statistic, test.statistic, 1e-6)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(x + z) - 1", lambda b: np.exp(b.x + b.z) - 1),
        ("100 * x / z / (1 - q)", lambda b: 100 * b.x / b.z / (1 - b.q)),
        ("-x^2 + 2**-z", lambda b: -(b.x**2) + 2**-b.z),
        ("sqrt(abs(z)) * ln(2 + x)", lambda b: np.sqrt(abs(b.z)) * np.log(2 + b.x)),
    ],
)
def test_the_jackknife_evaluates_it_and_a_sandwich_differentiates_it(text, function):
    fit = ols("y ~ x + z + q", panel(14))
    refits = function(fit.leave_one_out).to_numpy()[:, None]
    gradient = (
        np.array([function(fit.coef + s) - function(fit.coef - s) for s in 1e-6 * np.eye(4)]) / 2e-6
    )
    variances = {
        "jackknife": oracle.jackknife(refits).item(),
        "pair": gradient @ fit.vcov("pair") @ gradient,
    }
    for kind, variance in variances.items():
        table = fit.estimate([text, function], kind=kind)
        assert_allclose(table.estimate, function(fit.coef))
        assert_allclose(table.std_error, np.sqrt(variance), rtol=1e-5)


def test_a_joint_nonlinear_test():
    fit = ols("y ~ x + z + q", panel(14), vcov="jackknife")

    def gaps(b):
        return np.array([b.x * b.z + 0.1, np.exp(b.q) - 1]).T

    expected = oracle.wald_statistic(gaps(fit.coef), oracle.jackknife(gaps(fit.leave_one_out)))
    test = fit.wald("x * z = -0.1, exp(q) = 1")
    assert (test.statistic, test.df) == (pytest.approx(expected), 2)
    assert (
        json.loads(fit.to_json(tests=[test.hypothesis]))["tests"][0]["statistic"] == test.statistic
    )


def test_names_and_bands():
    fit = ols("y ~ x + z", panel(14))
    table = fit.estimate({"sum": "x + z", "half": lambda b: b[["x", "z"]] / 2})
    assert table.index.tolist() == ["sum", "half: x", "half: z"]
    band = fit.estimate(lambda b: b, simultaneous=True)[["conf_low", "conf_high"]]
    assert_allclose(band, fit.confint(simultaneous=True), rtol=1e-7)


def test_a_terms_name_comes_before_a_function():
    fit = ols("y ~ size + log(size)", panel()).estimate(["log(size)", "log(abs(size))"])
    own = ols("y ~ size + log(size)", panel()).coef
    assert_allclose(fit.estimate, [own["log(size)"], np.log(abs(own["size"]))])


def test_a_quantity_that_is_not_finite_at_a_refit_names_the_unit():
    fit = ols("y ~ x", panel())
    lowest = fit.leave_one_out.x.sort_values()
    edge = float(lowest.iloc[:2].mean())
    for quantity in (f"log(x - {edge})", lambda b: np.log(b.x - edge)):
        with pytest.warns(DyadregWarning, match=rf"undefined for .*\(unit {lowest.index[0]}\)"):
            assert fit.estimate([quantity, "x"]).std_error.isna().tolist() == [True, False]


def test_a_lost_coefficient_spoils_only_what_uses_it():
    fit = ols("y ~ x + own", panel().assign(own=lambda d: d.z * (d.i == 3)))
    quantities = [
        "exp(x)",
        lambda b: b.x**2,
        "own^0 * own",
        lambda b: b.sum(),
        lambda b: b.abs().min(),
    ]
    assert fit.estimate(quantities).std_error.isna().tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ("__import__('os').getcwd()", "Unknown term"),
        ("x = 1", "an equation to wald"),
        ("x^2^3", "power of a power"),
        ("_b[x]", "write x alone"),
        ("C(g)", "whole term"),
        ("log(-abs(x))", "Not finite at the estimates"),
        ([], "A quantity is text"),
        (3, "A quantity is text"),
        (lambda b: "text", "must return a number"),
    ],
)
def test_refusals(quantity, message):
    with pytest.raises(InputError, match=message):
        ols("y ~ x + C(g)", panel()).estimate(quantity)


@pytest.mark.parametrize(
    ("whole", "spelt"),
    [
        ("C(g)", "C(g)[T.b] = C(g)[T.c] = 0"),
        ("C( g ) = 0, z = 1", "C(g)[T.b] = C(g)[T.c] = 0, z = 1"),
        ("x, z", "x = z = 0"),
        ("i(year, x, ref=2001)", "year::2002:x = year::2003:x = 0"),
        (["C(g):z", "x"], "C(g)[T.b]:z = C(g)[T.c]:z = x = 0"),
    ],
)
def test_a_bare_name_is_all_of_its_columns(whole, spelt):
    fit = ols("y ~ x + C(g) * z + i(year, x, ref=2001)", panel(14))
    test, expected = fit.wald(whole), fit.wald(spelt)
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), expected.df)


def test_another_librarys_whole_term():
    import statsmodels.formula.api as smf

    data = panel(14)
    fit = dyadreg.from_model(smf.ols("y ~ x + C(g)", data).fit(), (data.i, data.j), vcov="pair")
    expected = ols("y ~ x + C(g)", data, vcov="pair").wald("C(g)")
    assert fit.wald("C(g)").statistic == pytest.approx(expected.statistic)


def test_the_command_line(tmp_path, capsys):
    (data := panel(14)).to_parquet(path := tmp_path / "flows.parquet")
    expected = ols("y ~ x + z", data).estimate("exp(x) - 1").iloc[0]

    def printed(format):
        flags = ["--dyad", "i", "j", "--estimate", "exp(x) - 1", "--format", format]
        assert main(["fit", str(path), "y ~ x + z", *flags]) == 0
        return capsys.readouterr().out

    (row,) = json.loads(printed("json"))["estimates"]
    assert (row["estimate"], row["se"]["calibrated"]) == (expected.estimate, expected.std_error)
    last = pd.Series(list(csv.DictReader(io.StringIO(printed("csv"))))[-1])
    assert (last["type"], float(last.conf_low)) == ("estimate", expected.conf_low)
    assert f"exp(x) - 1  {expected.estimate:8.4f}" in printed("text")


@pytest.mark.parametrize(
    "text", ["x = 0, exp(x) = 1", "x / z = 1, z / x = 1", "x = 0, exp(x) = 2", "x * z = z * x"]
)
def test_nonlinear_equations_must_be_independent(text):
    with pytest.raises(InputError, match="needs independent ones"):
        ols("y ~ x + z", panel()).wald(text)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("x + L1.x = 0", "name a lag as the formula does"),
        ("z:x = 0", "is named x:z"),
        ("i(year, q)", "the whole term is i(year, q, ref=2001)"),
        ("year", "the whole term is"),
        ("year::2001:q = 0", "is a reference"),
        ("x z", "put commas"),
        ("(x = 0) (z = 0)", "without brackets"),
    ],
)
def test_a_foreign_name_is_not_taken_for_a_misspelling(text, hint):
    with pytest.raises(InputError, match=re.escape(hint)):
        ols("y ~ x*z + i(year, q, ref=2001)", panel()).wald(text)
