"""Columns that were stored in float32 are collinear if they are so within its rounding."""

import dyadreg
import numpy as np
import pandas as pd
import pytest

DYAD = ("i", "j")
PARTS = ["gdp", "people", "per_head"]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    i, j = rng.integers(30, size=(2, 900))
    data = pd.DataFrame({"i": i, "j": j, "y": rng.poisson(3, 900), "z": rng.normal(size=900)})
    data["gdp"], data["people"] = 25 + rng.normal(size=900), 16 + rng.normal(size=900)
    data["per_head"] = data.gdp - data.people
    data["price"] = data.z + rng.normal(size=900)
    return data.astype(dict.fromkeys(PARTS, "float32"))


@pytest.mark.parametrize(
    ("model", "rest"),
    [("ols", ""), ("ols", " | i + j"), ("ols", " | price ~ z"), ("poisson", " | i")],
)
def test_the_last_is_dropped_and_the_rest_is_as_without_it(rows, model, rest):
    fit_with = getattr(dyadreg, model)
    with pytest.warns(dyadreg.DyadregWarning, match="float32: per_head"):
        fit = fit_with(f"y ~ gdp + people + per_head{rest}", rows, dyad=DYAD)
    without = fit_with(f"y ~ gdp + people{rest}", rows, dyad=DYAD)
    assert fit.dropped_terms == ["per_head"]
    pd.testing.assert_frame_equal(fit.leave_one_out, without.leave_one_out)
    np.testing.assert_allclose(fit.predict(rows), without.predict(rows))


def test_an_instrument_is_dropped_too(rows):
    with pytest.warns(dyadreg.DyadregWarning, match="float32: per_head"):
        fit = dyadreg.ols("y ~ 1 | price ~ z + gdp + people + per_head", rows, dyad=DYAD)
    without = dyadreg.ols("y ~ 1 | price ~ z + gdp + people", rows, dyad=DYAD)
    pd.testing.assert_frame_equal(fit.tidy(), without.tidy())


def test_a_stream_drops_it_too(rows, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(dyadreg.DyadregWarning, match="float32: per_head"):
        dyadreg.ols("y ~ gdp + people + per_head", dyadreg.scan(tmp_path), dyad=DYAD)


def test_effects_can_span_it(rows):
    sizes = np.random.default_rng(1).normal(10, size=30)
    rows["both"] = (sizes[rows.i] + sizes[rows.j]).astype("float32")
    with pytest.warns(dyadreg.DyadregWarning, match="float32: both"):
        dyadreg.ols("y ~ z + both | i + j", rows, dyad=DYAD)


@pytest.mark.parametrize("as_given", [pd.DataFrame, np.asarray])
def test_the_array_layer_refuses_it(rows, as_given):
    with pytest.raises(dyadreg.InputError, match=r"float32: column 2"):
        dyadreg.arrays.ols(rows.y, as_given(rows[PARTS]), rows.i, rows.j)


def test_whole_numbers_and_doubles_are_exact(rows):
    rows["day"] = (16_000_000 + rows.index % 2).astype("float32")
    assert not dyadreg.ols("y ~ day", rows, dyad=DYAD).dropped_terms
    assert not dyadreg.ols(
        "y ~ gdp + people + per_head", rows.astype(float), dyad=DYAD
    ).dropped_terms
