"""The text summary: what it says, and that it fits."""

import math

import dyadreg
import numpy as np
import pytest
from dyadreg._report.document import figure, width
from hypothesis import given
from hypothesis import strategies as st

DYAD = ("origin", "destination")
FORMATS = ["text", "markdown", "csv", "latex", "html"]


def cells(text, name):
    return next(line.split()[1:] for line in text.splitlines() if line.startswith(f"{name} "))


def prose(text):
    return " ".join(text.split())


def test_a_row_has_the_estimate_three_errors_and_the_headline_test(fit):
    row = fit.tidy().loc["z1_destination"]
    errors = [fit.se(kind)["z1_destination"] for kind in ("iid", "dyadic", "jackknife")]
    estimate, *shown, p, low, high = cells(str(fit), "z1_destination")
    expected = [row.estimate, *errors, row.conf_low, row.conf_high]
    assert list(map(float, [estimate, *shown, low, high])) == pytest.approx(expected, abs=5e-5)
    assert p == "<0.0001"
    assert str(fit) == repr(fit) == fit.summary()
    assert fit._repr_html_() == fit.summary("html")
    assert "theorems" not in str(fit)


def test_only_computed_and_requested_kinds_are_shown(flows):
    fit = dyadreg.ols("y ~ s", flows, dyad=DYAD, vcov=["twoway"])
    assert cells(str(fit), "term")[:4] == ["estimate", "iid", "dyadic", "twoway"]
    assert "twoway, 95% interval" in str(fit)


def test_the_sample_effects_and_first_stage_are_described(flows):
    flows["copy"], flows["w"] = flows["z1_origin"], 2.0
    flows["z"] = flows["s"] + np.random.default_rng(0).normal(size=len(flows))
    flows.loc[:2, "y"] = np.nan
    with pytest.warns(dyadreg.DyadregWarning):
        fit = dyadreg.ols(
            "y ~ z1_origin + copy | destination | s ~ z", flows, dyad=DYAD, weights="w"
        )
    text = prose(str(fit))
    for part in (
        "Two-stage least squares",
        "3 for a missing value",
        "copy (collinear)",
        "destination (40 levels)",
        "First stage of s",
        f"calibrated {fit.first_stage()['s'].statistic:.2f}",
        "do not cover instruments, fixed effects or weights",
    ):
        assert part in text


def test_separate_sides_are_pointed_out(flows, fit):
    assert "share no unit" not in str(fit)
    flows["destination"] += 100
    assert "No id occurs in both columns" in str(dyadreg.ols("y ~ s", flows, dyad=DYAD))


def test_advice_is_shown(flows):
    flows.loc[flows.origin == 17, "y"] += 40
    assert "Unit 17 dominates" in str(dyadreg.ols("y ~ s", flows, dyad=DYAD))


@pytest.mark.parametrize("format", FORMATS)
def test_undefined_entries_are_named_and_printing_does_not_warn(undefined, format, recwarn):
    text = undefined.summary(format, tests=["only = 0", "s = 1, 2*s = 2"])
    assert "undefined" in text
    assert "nan" not in text.lower()
    assert not recwarn.list


@pytest.mark.parametrize("format", FORMATS)
def test_caveats_are_in_every_format(flows, format):
    flows["count"] = np.exp(flows["y"] / 4)
    fit = dyadreg.poisson("count ~ s", flows, dyad=DYAD, vcov=["jackknife", "calibrated"])
    text = prose(fit.summary(format))
    assert "our extension of the paper, backed by simulation only" in text
    assert "do not cover Poisson" in text


@given(
    stem=st.text("aZ_ 国é\t", max_size=120),
    power=st.integers(-60, 60),
    vcov=st.sampled_from(["jackknife", "calibrated", "all"]),
)
def test_any_names_and_magnitudes_fit_80_columns_and_stay_distinct(stem, power, vcov):
    flows = dyadreg.simulate.directed(units=12, density=1, seed=0)
    flows["g"] = np.resize([f"{stem}{n}{stem}" for n in (6, 7, 8)], len(flows))
    flows["y"] *= 10.0**power
    text = dyadreg.ols("y ~ s + C(g)", flows, dyad=DYAD, vcov=vcov).summary(tests="s = 0")
    assert max(map(width, text.splitlines())) <= 80
    whole = "".join(text.split())
    for n in (7, 8):
        assert f"{stem}{n}{stem}".replace("\t", r"\t").replace(" ", "") in whole


@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.floats(1e-8, 1e3))
def test_a_figure_resolves_its_error_and_is_zero_only_if_it_is(value, relative_error):
    error = abs(value) * relative_error
    shown = float(figure(value, error))
    assert abs(shown - value) <= 0.06 * error
    assert (shown == 0) == (value == 0)
    assert figure(math.nan, error) == "undefined"


def test_tests_take_every_form_of_hypothesis(fit):
    matrix = np.array([[0, 1, -1, 0]])
    forms = ["z1_origin = z1_destination", [["z1_origin = z1_destination"]], matrix, (matrix, [0])]
    expected = f"{fit.wald(matrix).statistic:.2f}"
    for tests in forms:
        assert cells(fit.summary(tests=tests), "jackknife")[0] == expected
    assert fit.summary(tests=("s = 0", "s = 1")).count("Test of") == 2


def test_an_unknown_format_names_the_choices(fit):
    with pytest.raises(dyadreg.InputError, match=r"markdown.*to_json"):
        fit.summary("json")
