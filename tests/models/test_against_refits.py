"""Every model and kind against the oracle, however the jackknife is computed."""

from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from models.networks import EFFECTS, assert_matches, networks


@pytest.mark.parametrize("instrumented", [False, True])
@given(data=networks("ols"), effects=st.sampled_from(list(EFFECTS)))
def test_linear_models(data, effects, instrumented):
    assume(len(data) > 100 or effects != "i^t + j^t + i^j")
    assume(len(data) > sum(each.shape[1] for each in EFFECTS[effects](data)) + 3)
    assert_matches("ols", data, effects, instrumented)


@given(data=networks("gamma"), effects=st.sampled_from(list(EFFECTS)))
def test_gamma(data, effects):
    assume(len(data) > sum(each.shape[1] for each in EFFECTS[effects](data)) + 3)
    assert_matches("gamma", data, effects)


@given(data=networks("poisson"), effects=st.sampled_from(list(EFFECTS)))
def test_poisson(data, effects):
    assert_matches("poisson", data, effects)


@pytest.mark.parametrize("family", ["logit", "probit"])
@given(data=networks("logit"), effects=st.sampled_from(list(EFFECTS)))
def test_binary_models(family, data, effects):
    assert_matches(family, data, effects)


@pytest.mark.parametrize("family", ["ols", "instruments", "poisson", "logit", "probit", "gamma"])
@given(data=st.data(), effects=st.sampled_from(list(EFFECTS)))
def test_clusters_take_the_place_of_the_units_but_not_in_the_effects(family, data, effects):
    model = "ols" if family == "instruments" else family
    rows = data.draw(networks(model))
    assume(len(rows) > sum(each.shape[1] for each in EFFECTS[effects](rows)) + 3)
    assert_matches(model, rows, effects, family == "instruments", clustered=True)


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@given(data=networks("ols"), effects=st.sampled_from(["", " | i + j"]))
def test_first_stage_is_the_test_of_the_instruments_in_their_own_regression(data, effects):
    options = {"dyad": ("i", "j"), "weights": "w", "vcov": "all"}
    fit = dyadreg.ols(f"y ~ b{effects} | a ~ z1 + z2", data, **options)
    stage = dyadreg.ols(f"a ~ b + z1 + z2{effects}", data, **options)
    for kind in ("jackknife", "dyadic", "calibrated", "iid"):
        ours, direct = fit.first_stage(kind=kind)["a"], stage.wald("z1 = z2 = 0", kind=kind)
        assert ours.df == 2
        np.testing.assert_allclose(ours.statistic, direct.statistic, rtol=1e-7)


def test_a_refit_that_diverges_does_not_disturb_those_beside_it():
    data = pd.read_csv(Path(__file__).parents[1] / "cases" / "diverging_refit.csv")
    assert_matches("gamma", data, "", clustered=True)
