"""Each way to a unit's shift against the oracle's real refits, and that it was the way taken."""

from functools import partial

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from models.networks import (
    EFFECTS,
    assert_matches,
    hub_network,
    networks,
    with_paths,
    without_closed_forms,
)

DYAD = ("i", "j")
FAMILIES = ["ols", "poisson", "gamma", "logit", "probit"]

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@pytest.mark.parametrize("instrumented", [False, True])
@given(data=networks("ols"), effects=st.sampled_from(["t", "pair()", "i + j", "i + j + t"]))
def test_exact_downdates(data, effects, instrumented):
    assume(data.i.max() < 8)  # so that the sets after the largest are small
    fit, paths = with_paths(assert_matches, "ols", data, effects, instrumented)
    assert paths - {"single refits"} == {"exact downdates"}
    assert fit.diagnostics.jackknife_error == 0
    assert fit.diagnostics.refits < fit.diagnostics.units


@pytest.mark.parametrize("family", FAMILIES[1:])
@pytest.mark.parametrize("effects", ["", " | t"])
def test_the_expansion_and_its_bound(family, effects):
    data = hub_network(family, 250, 2500, seed=0)
    fit_with = getattr(dyadreg, family)
    y, i, j, w = (data[name].to_numpy() for name in "yijw")
    design = np.column_stack([data.a, data.b, definitions.dummies(data.t * bool(effects))])

    def coefficients(rows):
        index = definitions.maximise(family, y[rows], design[rows], w[rows], 0 * y[rows])
        return np.linalg.lstsq(design[rows], index)[0][:2]

    expected = oracle.refits(coefficients, i, j)
    errors = np.sqrt(np.diag(oracle.jackknife(expected)))
    for tolerance in (1e-6, 1e-3):
        options = {"dyad": DYAD, "weights": "w", "vcov": "jackknife", "tolerance": tolerance}
        fit, paths = with_paths(fit_with, f"y ~ a + b{effects}", data, **options)
        assert "expansion" in paths and "single refits" not in paths
        assert fit.diagnostics.refits < fit.diagnostics.units
        assert np.abs(fit.se()[["a", "b"]] / errors - 1).max() <= fit.diagnostics.jackknife_error
        assert fit.diagnostics.jackknife_error <= tolerance
        gaps = (fit.leave_one_out[["a", "b"]] - expected) / errors
        assert np.abs(gaps).max(axis=None) < 10 * tolerance


@pytest.mark.parametrize("family", FAMILIES)
@given(effects=st.sampled_from(list(EFFECTS)), drawn=st.data())
def test_refits_on_awkward_networks(family, effects, drawn):
    data = drawn.draw(networks(family))
    assume(effects or family != "ols")
    assume(len(data) > sum(each.shape[1] for each in EFFECTS[effects](data)) + 12)
    fit, paths = without_closed_forms(assert_matches, family, data, effects)
    assert paths and paths <= {"packed refits", "single refits"}
    assert fit.diagnostics.refits == fit.diagnostics.units


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("effects", ["t", "i + j", "unit() + t", "i^t + j^t"])
def test_packed_refits_need_no_help_on_a_healthy_network(family, effects):
    data = hub_network(family, 9, 1100, seed=1)
    assert without_closed_forms(assert_matches, family, data, effects)[1] == {"packed refits"}


@pytest.mark.parametrize("family", ["poisson", "logit"])
@pytest.mark.parametrize("side", ["i", "j"])
def test_a_deletion_that_separates_or_empties_a_group(family, side):
    data = hub_network(family, 9, 700, seed=2)
    own, other = data[side], data["j" if side == "i" else "i"]
    data.loc[own == 5, "y"] = 1.0 * (other[own == 5] == 2)
    data = data[(own != 6) | (other == 3)]
    assert without_closed_forms(assert_matches, family, data, "i + j")[1] == {"packed refits"}


def test_a_term_whose_only_cycle_a_deletion_breaks():
    """No unit of the cycle has much of the information on b, but each is needed."""
    data = hub_network("ols", 40, 900, seed=3).assign(b=0.0)
    steps = np.arange(24)
    cycle = data[:24].assign(
        i=100 + steps // 2, j=200 + (steps + 1) // 2 % 12, b=1.0 * (steps == 0)
    )
    data = pd.concat([data, cycle], ignore_index=True)
    fit, paths = without_closed_forms(assert_matches, "ols", data, "i + j")
    assert paths == {"packed refits", "single refits"}
    assert (fit.leave_one_out.b.isna() == (fit.leave_one_out.index >= 100)).all()


@pytest.mark.parametrize(
    ("family", "formula", "tolerance"),
    [
        ("ols", "y ~ a + b | i + t", 1e-6),
        ("logit", "y ~ a + b | t", 1e-6),
        ("poisson", "y ~ a + b | i + j", 1e-6),
        ("probit", "y ~ a + b | i + j", 0.01),
    ],
)
def test_the_bits_do_not_depend_on_the_threads(family, formula, tolerance):
    data = hub_network(family, 300, 20_000, seed=4)
    one, *others = (
        getattr(dyadreg, family)(formula, data, dyad=DYAD, tolerance=tolerance, threads=threads)
        for threads in (1, 2, 5)
    )
    for fit in others:
        assert fit.leave_one_out.equals(one.leave_one_out)


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("effects", ["", " | t", " | i + j"])
def test_units_of_one_row_come_first_and_last(family, effects):
    data = hub_network(family, 250, 2500, seed=0)
    data.loc[:5, "i"] = [-3, -2, -1, 300, 301, 302]
    options = {"dyad": DYAD, "vcov": "jackknife", "debias": False}
    fitted = partial(getattr(dyadreg, family), f"y ~ a + b{effects}", data, **options)
    expected, _ = without_closed_forms(fitted)
    assert np.abs(fitted().se() / expected.se() - 1).max() < 2e-6
