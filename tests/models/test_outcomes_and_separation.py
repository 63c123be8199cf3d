"""Shares in a logit or a probit, zeros in gamma, and separation that no weight may change."""

import dyadreg
import model_oracle as definitions
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

DYAD = ("i", "j")
pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def outcomes(family):
    rng = np.random.default_rng(3)
    i, j = np.tile(np.nonzero(1 - np.eye(9)), 3)
    data = pd.DataFrame({"i": i, "j": j, "x": rng.normal(size=len(i))})
    index = data.x / 2 + np.sin(i) / 2
    if family == "gamma":
        return data.assign(y=1.0 * rng.poisson(np.exp(0.7 + index)) * (i != 4))
    return data.assign(y=rng.binomial(4, 1 / (1 + np.exp(-index))) / 4 * (i != 4))


def slope(family, rows, effects):
    y, x = rows.y.to_numpy(), rows.x.to_numpy()
    others = [definitions.dummies(rows[name]) for name in effects] or [np.ones(len(y))]
    design = np.column_stack([x, *others])
    used = ~definitions.separated_rows(family, y, design)
    index = definitions.maximise(family, y[used], design[used], np.ones(used.sum()), 0 * x[used])
    return np.linalg.lstsq(design[used], index, rcond=1e-11)[0][0], used


@pytest.mark.parametrize("effects", ["", "i", "ij"])
@pytest.mark.parametrize("family", ["logit", "probit", "gamma"])
def test_the_fit_and_its_refits_solve_the_scores(family, effects, tmp_path):
    data, formula = outcomes(family), "y ~ x" + " | " * bool(effects) + " + ".join(effects)
    fit = getattr(dyadreg, family)(formula, data, dyad=DYAD, debias=False)
    coef, used = slope(family, data, effects)
    assert_array_equal(fit.sample.used, used)
    assert_allclose(fit.coef["x"], coef, rtol=1e-7)
    refits = [slope(family, data[(data.i != g) & (data.j != g)], effects)[0] for g in range(9)]
    assert_allclose(fit.leave_one_out["x"], refits, atol=1e-5 * fit.se()["x"])
    data.to_parquet(tmp_path / "rows.parquet")
    options = {"dyad": DYAD, "debias": False, "vcov": "dyadic"}
    streamed = getattr(dyadreg, family)(formula, dyadreg.scan(tmp_path), **options)
    assert_allclose(streamed.se(), fit.se("dyadic"), rtol=1e-6)
    assert np.isfinite([one for one in vars(fit.statistics).values() if one is not None]).all()


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_shares_are_corrected_by_their_own_moments(family):
    """Their variance is not a Bernoulli's. Equal weights ask for the same formula."""
    data = outcomes(family).assign(w=1.0)
    shares, weighted = (
        getattr(dyadreg, family)("y ~ x | i + j", data, dyad=DYAD, weights=w) for w in (None, "w")
    )
    assert shares.bias["x"] != 0
    assert_allclose(shares.bias, weighted.bias, rtol=1e-6)


@pytest.mark.parametrize(("family", "value"), [("logit", 2), ("probit", -0.1), ("gamma", -1)])
def test_an_outcome_outside_the_range_is_refused(family, value):
    data = outcomes(family)
    data.loc[5, "y"] = value
    with pytest.raises(dyadreg.InputError, match=f"Row 5 .* the outcome {value}"):
        getattr(dyadreg, family)("y ~ x", data, dyad=DYAD)


@given(st.integers(0, 10**6))
@example(889)
def test_weights_do_not_change_which_rows_are_separated(seed):
    rng = np.random.default_rng(seed)
    units, rows = rng.integers(4, 14), rng.integers(20, 120)
    (i, j), t = rng.integers(units, size=(2, rows)), rng.integers(3, size=rows)
    X = np.c_[rng.normal(size=(rows, 2)), rng.random(rows) < rng.choice([0.1, 0.5])]
    X = X[:, : rng.integers(1, 4)]
    index = X.sum(1) * rng.choice([0.5, 2]) + np.sin(i) + np.cos(j) + rng.choice([0, -1.5])
    y = 1.0 * (index + rng.logistic(size=rows) > 0)
    by_row, by_unit, orders = rng.random(rows), rng.random(units), rng.choice([6, 12, 18, 30])
    shape = [by_row, by_unit[i], (by_unit[i] + by_unit[j]) / 2, by_row < 0.5][rng.integers(4)]
    terms = pd.DataFrame(X).add_prefix("x")
    data = terms.assign(y=y, i=i, j=j, t=t, w=10.0 ** (orders * (shape - rng.random())))
    effects = "ijt"[: 1 + rng.integers(3)]
    design = np.hstack([X, *(definitions.dummies(data[name]) for name in effects)])
    used = ~definitions.separated_rows("logit", y, design)
    formula = f"y ~ {' + '.join(terms)} | {' + '.join(effects)}"
    try:
        fit = dyadreg.logit(formula, data, dyad=DYAD, weights="w", vcov="hetero", debias=False)
    except dyadreg.InputError as error:
        assert seed != 889 and (
            used.sum() < 40 or "converge" in str(error) or "Round" in str(error)
        )
        return
    assert_array_equal(fit.sample.used, used)
