"""Tests that hold with weak instruments, and first stages, against regressions of their own."""

import json
from dataclasses import replace

import kind_oracle
import model_oracle as definitions
import numpy as np
import oracle
import pytest
import scipy.linalg
from dyadreg import DyadregWarning, InputError
from formula.flows import ols
from inference.cases import assert_table, assert_test, estimates, formula_of, shocked, solved
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

STRONG = 23.1
NO_TEST = ["p_value", "conf_low", "conf_high"]
MODELS = pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {}),
        ("t", {"weights": "w"}),
        ("i + j", {}),
        ("", {"cluster": "period"}),
        ("unit()", {"weights": "w", "cluster": "period", "time": "period"}),
    ],
)


def fit_of(data, terms, instruments, effects="", **options):
    stage = f"{' + '.join(terms)} ~ {' + '.join(instruments)}"
    return ols(formula_of("y ~ b", effects, stage), data, **options)


def on_instruments(outcome, data, instruments, effects="", **options):
    """The oracle's regression, and the R that picks the instruments."""
    truth = estimates("ols", data, ["b", *instruments], effects, y=outcome, **options)
    return truth, np.eye(len(truth.values))[-len(instruments) :]


def anderson_rubin(data, values, instruments, kind="calibrated", **options):
    outcome = data.y - sum(value * data[term] for term, value in values.items())
    truth, R = on_instruments(outcome, data, instruments, **options)
    return truth.test(kind, R)


def first_stage(data, term, others, instruments, effects="", **options):
    """The oracle's regression of what the others leave of the term, and the R to test."""
    weights, exogenous, outcome = options.get("weights"), ["b", *instruments], data[term]
    combinations = np.eye(len(instruments))
    if others:
        on_others = solved("ols", data, ["b", *others], effects, weights, exogenous, outcome)
        outcome = outcome - data[others] @ on_others.coef[-len(others) :]
        stages = [solved("ols", data, exogenous, effects, weights, y=data[one]) for one in others]
        combinations = scipy.linalg.null_space([one.coef[-len(instruments) :] for one in stages]).T
    truth, R = on_instruments(outcome, data, instruments, effects, **options)
    return truth, combinations @ R


def effective_f(truth, R, kind):
    by_pair = replace(truth, cluster=None).variance("pair", R)[0]  # it only sets the axes
    axes = scipy.linalg.eigh(by_pair, truth.variance("iid", R)[0])[1].T @ R
    return ((axes @ truth.values) ** 2).sum() / sum(truth.variance(kind, a)[0][0, 0] for a in axes)


def reported_f(fit):
    return json.loads(fit.to_json())["effective_f"]


def with_strength(strength, seed=0, **shape):
    """`a` keeps this share of what the instruments explain, and `c` is always well explained."""
    data = shocked(**{"units": 12, "rows": 300, "seed": seed, "unit_scale": 0.2} | shape)
    rest = data.a - (data.z1 + data.z2 / 2) / 2
    a = strength * (data.z1 + data.z3) + rest
    return data.assign(a=a, c=data.c + 3 * data.z2, y=data.y + (a - data.a) / 3)


@MODELS
@pytest.mark.parametrize(
    ("terms", "instruments"),
    [("a", ["z1"]), ("a", ["z1", "z2"]), ("ac", ["z1", "z2"]), ("ac", ["z1", "z2", "z3"])],
)
def test_it_is_the_wald_test_of_a_regression_on_the_instruments(
    terms, instruments, effects, options
):
    data = shocked(seed=1)
    fit = fit_of(data, terms, instruments, effects, vcov="all", **options)
    for values in ({"a": 0.0, "c": 0.0}, {"a": 0.7, "c": -25.0}):
        values = {term: values[term] for term in terms}
        outcome = data.y - data[list(terms)] @ list(values.values())
        truth, R = on_instruments(outcome, data, instruments, effects, **options)
        for kind in kind_oracle.KINDS:
            assert_test(fit.anderson_rubin(values, kind=kind), truth.test(kind, R))


def test_groups_take_the_units_place():
    data = shocked(units=20).eval("first = i // 2").eval("second = j // 2")
    fit = fit_of(data, "a", ["z1"], cluster=("first", "second"))
    grouped = data.assign(i=data["first"], j=data.second)
    assert_test(fit.anderson_rubin(0.4), anderson_rubin(grouped, {"a": 0.4}, ["z1"]))


def test_the_values_may_be_a_number_a_list_or_a_dict():
    fit = fit_of(shocked(), "ac", ["z1", "z2"])
    assert fit.anderson_rubin([1, 2]).statistic == fit.anderson_rubin({"c": 2, "a": 1}).statistic
    assert fit.anderson_rubin().statistic == fit.anderson_rubin([0, 0]).statistic
    assert fit.anderson_rubin().intervals is None
    for wrong in ([1, 2, 3], {"a": 1}, {"a": 1, "b": 2}, [np.nan, 0]):
        with pytest.raises(InputError):
            fit.anderson_rubin(wrong)
    with pytest.raises(InputError, match="instrument"):
        ols("y ~ a", shocked()).anderson_rubin()


def _shape(intervals):
    return [tuple(np.isfinite(interval)) for interval in intervals]


SETS = {
    "interval": (1, 0, ["z1"], [(True, True)]),
    "interval with a spare instrument": (1, 0, ["z1", "z3"], [(True, True)]),
    "two rays": (0, 1, ["z1"], [(False, True), (True, False)]),
    "whole line": (0, 0, ["z1"], [(False, False)]),
    "empty": (1, 1, ["z1", "z3"], []),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("kind", "level"), [("calibrated", 0.95), ("jackknife", 0.99), ("pair", 0.999)]
)
def test_the_set_has_the_values_that_are_not_rejected(name, kind, level):
    strength, leak, instruments, shape = SETS[name]
    data = with_strength(strength, periods=300)
    data["y"] += leak * data.z1
    fit = fit_of(data, "a", instruments, vcov=kind)
    found = fit.anderson_rubin(level=level)
    assert _shape(found.intervals) == shape

    def p_value(value):
        return anderson_rubin(data, {"a": value}, instruments, kind)[2]

    ends = np.ravel(found.intervals)
    for end in ends[np.isfinite(ends)]:
        assert_allclose(p_value(end), 1 - level, rtol=1e-5)
    for value in (-1e6, -30, -1, 0.1, fit.coef["a"], 0.6, 2, 30):
        is_inside = any(low <= value <= high for low, high in found.intervals)
        assert is_inside == (p_value(value) > 1 - level)
    assert_allclose([found.conf_low, found.conf_high], ends[[0, -1]] if len(ends) else np.nan)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_set_follows_the_scale_of_the_term(scale):
    data = with_strength(0.3)
    plain, scaled = (fit_of(data.assign(a=data.a * one), "a", ["z1"]) for one in (1, scale))
    expected = np.array(plain.anderson_rubin().intervals) / scale
    assert_allclose(scaled.anderson_rubin().intervals, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("strength", "instruments"), [(1, ["z1"]), (0.1, ["z1"]), (0, ["z1"]), (0.05, ["z1", "z3"])]
)
def test_calibrated_takes_one_terms_test_and_interval_from_it(strength, instruments):
    data = with_strength(strength)
    fit = fit_of(data, "a", instruments, vcov=["calibrated", "jackknife"])
    row, found = fit.tidy(level=0.9).loc["a"], fit.anderson_rubin(level=0.9)
    assert_allclose(row.p_value, anderson_rubin(data, {"a": 0}, instruments)[2], rtol=1e-6)
    assert [row.conf_low, row.conf_high] == [found.conf_low, found.conf_high]
    assert fit.confint(level=0.9).loc["a"].tolist() == [found.conf_low, found.conf_high]
    for text in ("a = 0.25", "4 * a = 1"):
        assert_test(fit.wald(text), anderson_rubin(data, {"a": 0.25}, instruments))
    assert "Anderson and Rubin" in " ".join(fit.summary().split())

    truth = estimates("ols", data, ["a", "b"], exogenous=["b", *instruments])
    assert_allclose(fit.se(), truth.errors("calibrated")[0], rtol=1e-6)
    assert_test(fit.wald("b = 0"), truth.test("calibrated", [0, 0, 1]))
    assert_table(fit.tidy(kind="jackknife"), truth, "jackknife")


@pytest.mark.parametrize(("terms", "instruments"), [("a", ["z1", "z3"]), ("ac", ["z1", "z2"])])
def test_strong_terms_with_other_instruments_keep_the_t_test(terms, instruments):
    data = with_strength(3)
    data["a"] -= 3 * data.z3 * ("z3" not in instruments)
    fit = fit_of(data, terms, instruments)
    assert min(reported_f(fit).values()) > STRONG
    truth = estimates("ols", data, [*terms, "b"], exogenous=["b", *instruments])
    assert_table(fit.tidy(), truth, "calibrated")
    assert_test(fit.wald("a = 0.25"), truth.test("calibrated", np.eye(len(terms) + 2)[1], 0.25))


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_a_first_stage_is_weak_below_the_critical_value(factor):
    data, instruments = with_strength(1), ["z1", "z3"]
    truth, R = first_stage(data, "a", [], instruments)
    # Taking away a share of the fitted part leaves the residuals, and so the variance.
    share = 1 - np.sqrt(factor * STRONG / effective_f(truth, R, "calibrated"))
    data["a"] -= share * data[instruments] @ (R @ truth.values)
    fit = fit_of(data, "a", instruments)
    assert_allclose(reported_f(fit)["a"], factor * STRONG, rtol=1e-6)
    assert np.isclose(fit.tidy().p_value["a"], fit.anderson_rubin().p_value) == (factor < 1)


@MODELS
@pytest.mark.parametrize(
    ("terms", "instruments"),
    [("a", ["z1", "z2"]), ("ac", ["z1", "z2"]), ("ac", ["z1", "z2", "z3"])],
)
def test_a_first_stage_is_conditional_on_the_others(terms, instruments, effects, options):
    data = shocked(seed=2)
    fit = fit_of(data, terms, instruments, effects, vcov="all", **options)
    figures = reported_f(fit)
    for term in terms:
        others = [other for other in terms if other != term]
        truth, R = first_stage(data, term, others, instruments, effects, **options)
        for kind in kind_oracle.KINDS:
            test = fit.first_stage(kind=kind)[term]
            assert test.df == len(instruments) - len(others)
            assert_test(test, truth.test(kind, R))
        assert_allclose(figures[term], effective_f(truth, R, "calibrated"), rtol=1e-5)


def test_under_iid_the_figures_are_sanderson_and_windmeijers():
    data, instruments = shocked(seed=3), ["z1", "z2", "z3"]
    fit = fit_of(data, "ac", instruments, vcov="iid")
    ones, exogenous = np.ones(len(data)), data[["Intercept", "b"]].to_numpy()
    x, Z = (
        definitions.residual_on(data[own].to_numpy(), exogenous, ones)
        for own in (["a", "c"], instruments)
    )
    explained = x - definitions.residual_on(x, Z, ones)
    for own, term in enumerate("ac"):
        left = x[:, [own]] - x[:, [1 - own]] * oracle.least_squares(
            x[:, own], explained[:, [1 - own]]
        )
        unexplained = (definitions.residual_on(left, Z, ones) ** 2).sum()
        F = ((left**2).sum() - unexplained) / 2 / (unexplained / (len(data) - 5))
        assert_allclose(fit.first_stage()[term].statistic / 2, F)
        assert_allclose(reported_f(fit)[term], F)


def test_among_several_terms_a_weak_one_gets_no_p_value():
    data, instruments = with_strength(0.1, periods=300), ["z1", "z2", "z3"]
    data["c"] += 0.5 * data.z3
    fit = fit_of(data, "ac", instruments, vcov=["calibrated", "jackknife"])
    assert reported_f(fit)["a"] < STRONG < reported_f(fit)["c"]
    with pytest.warns(DyadregWarning, match="no t test or interval for a:"):
        table = fit.tidy()
    assert table.loc["a", NO_TEST].isna().all() and table.drop("a").notna().all(axis=None)
    assert fit.confint().loc["a"].isna().all()
    assert not fit.wald("a = 0").defined and not fit.wald("a + b = 0").defined
    assert fit.wald("c = 0").defined
    assert_test(fit.wald("c = 2, a = 1"), anderson_rubin(data, {"a": 1, "c": 2}, instruments))
    assert_test(
        fit.wald("a + c = 3, c - a = 1"), anderson_rubin(data, {"a": 1, "c": 2}, instruments)
    )
    assert fit.tidy(kind="jackknife").notna().all(axis=None)


@pytest.mark.parametrize(("strength", "is_weak"), [(0.05, True), (3, False)])
def test_what_is_made_from_a_weak_term_gets_no_p_value(strength, is_weak):
    data = with_strength(strength)
    fit = fit_of(data, "a", ["z1", "z3"], vcov=["calibrated", "jackknife"])
    quantities = {"text": "exp(a) + b", "function": lambda coef: coef["a"] ** 2, "b": "2 * b"}
    for table in (fit.estimate(quantities), fit.avg_slopes(data)):
        assert table.loc["b"].notna().all() and table.estimate.notna().all()
        assert (table.drop("b")[NO_TEST].isna() == is_weak).all(axis=None)
    assert fit.wald("exp(a) = b").defined != is_weak
    assert fit.estimate(quantities, kind="jackknife").notna().all(axis=None)
