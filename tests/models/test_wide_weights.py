"""Separation and convergence do not depend on how uneven the weights are."""

import os
import warnings
from collections import Counter
from pathlib import Path

import dyadreg
import model_oracle as definitions
import numpy as np
import pandas as pd
import pytest
from models import wide_designs
from precise_oracle import PreciseFit

CASES = Path(__file__).parents[1] / "cases"
DYAD = ("i", "j")
DESIGNS = 334 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 5

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@pytest.mark.parametrize("family", ["poisson", "logit", "probit", "ols"])
def test_no_design_gives_a_wrong_number(family):
    """`verdict` asserts every figure that is given. A few designs may give none, with the cause."""
    verdicts = Counter(
        wide_designs.verdict(family, *wide_designs.draw(family, seed)) for seed in range(DESIGNS)
    )
    assert verdicts["right"] + verdicts["no estimate"] >= 0.6 * DESIGNS, verdicts


def test_a_fit_whose_standard_errors_would_be_rounding_is_refused():
    verdict = wide_designs.verdict("poisson", *wide_designs.draw("poisson", 285))
    assert verdict.startswith("refused: Rounding error")


@pytest.mark.parametrize(("family", "seed"), [("probit", 143), ("probit", 223), ("logit", 320)])
def test_a_refit_does_not_stop_where_the_loss_has_gone_flat(family, seed):
    assert wide_designs.verdict(family, *wide_designs.draw(family, seed)) == "right"


def test_a_refit_follows_a_term_that_only_light_rows_still_identify():
    assert wide_designs.verdict("poisson", *wide_designs.draw("poisson", 319)) == "right"


@pytest.mark.parametrize("orders", [6, 9, 12, 14, 16])
@pytest.mark.parametrize(
    "formula", ["y ~ a + b + c | i + j + t", "y ~ a + b + C(i) + C(j) + C(t) + c"]
)
def test_least_squares_is_right_or_refused_for_its_rounding(formula, orders):
    data, effects = wide_designs.draw("ols", 11)
    data = data[(data.i != 3) & (data.j != 3)]  # then the heavy rows have c == (j == 1)
    data = data.assign(w=np.where(data.w < 1, 10.0**-orders, 1))
    if orders > 10:
        with pytest.raises(dyadreg.InputError, match="Rounding error would show in the estimate"):
            dyadreg.ols(formula, data, dyad=DYAD, weights="w", vcov="hetero")
        return
    with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
        fit = dyadreg.ols(formula, data, dyad=DYAD, weights="w", vcov="hetero")
    y, X, w = (data[names].to_numpy() for names in ("y", wide_designs.TERMS, "w"))
    truth = PreciseFit("ols", y, X, np.hstack(wide_designs.EFFECTS[effects](data)), w)
    assert abs(fit.coef["c"] - truth.coef[2]) < wide_designs.TOLERANCE * fit.se()["c"]


@pytest.mark.parametrize("orders", [6, 9, 13, 15, 17])
@pytest.mark.parametrize(
    ("formula", "controls"),
    [
        ("y ~ a + c + d", "d"),
        ("y ~ a + c | i + j + t", "ijt"),
        ("y ~ c | i + j + t | a ~ copy", "ijt"),
    ],
)
def test_a_refit_of_least_squares_is_right_or_refused_for_its_rounding(formula, controls, orders):
    """Without unit 3, the heavy rows have c == d, so only light rows identify c."""
    rng = np.random.default_rng(1)
    i, j = rng.integers(7, size=(2, 90))
    data = pd.DataFrame({"i": i, "j": j, "t": rng.integers(3, size=90), "d": 1.0 * (j == 1)})
    is_light, has_unit = rng.random(90) < 0.3, (i == 3) | (j == 3)
    data["c"] = np.where(is_light | has_unit, rng.random(90) < 0.5, data.d)
    data["a"] = data["copy"] = rng.normal(size=90)
    data["y"] = data.a + data.c + rng.normal(size=90)
    data["w"] = np.where(is_light, 10.0**-orders, 1)
    if orders > 10:
        with pytest.raises(dyadreg.InputError, match="would show in the jackknife of c"):
            dyadreg.ols(formula, data, dyad=DYAD, weights="w", vcov="jackknife")
        return
    with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
        fit = dyadreg.ols(formula, data, dyad=DYAD, weights="w", vcov="jackknife")
    rest = data[~has_unit]
    dummies = np.hstack([definitions.dummies(rest[name]) for name in controls])
    y, X, w = (rest[names].to_numpy() for names in ("y", ["a", "c"], "w"))
    truth = PreciseFit("ols", y, X, dummies, w).coef[1]
    assert abs(fit.leave_one_out.loc[3, "c"] - truth) < wide_designs.TOLERANCE * fit.se()["c"]


def test_the_random_design_with_a_blurred_refit_says_so():
    assert wide_designs.verdict("ols", *wide_designs.draw("ols", 11)).startswith(
        ("right", "refused: Rounding error")
    )


def test_weights_do_not_hide_separation():
    rows = {
        "i": [3, 3, 2, 2, 2, 3, 3],
        "j": [1, 0, 1, 0, 0, 1, 0],
        "x": [0.4, 0.6, 0.4, -0.2, 0.1, -1.6, 0.4],
        "y": [0, 1, 1, 0, 1, 0, 0],
        "w": [1, 1e4, 1e4, 1e3, 1, 1e4, 1e4],
    }
    with pytest.raises(dyadreg.InputError):
        dyadreg.logit("y ~ x | i + j", rows, dyad=DYAD, weights="w", vcov="dyadic")


def test_light_groups_converge_too():
    """The figures here and below come from Newton's method in 200 digits."""
    formula, path = "y ~ x1 + x2 + x3 | unit()", CASES / "wide_weights.csv"
    fit = dyadreg.poisson(formula, path, dyad=DYAD, weights="w", vcov="dyadic")
    np.testing.assert_allclose(fit.se(), [0.03536218, 2.57427579, 0.34735755], rtol=1e-5)


def test_a_nearly_separated_logit_converges():
    path = CASES / "nearly_separated.csv"
    fit = dyadreg.logit("y ~ x1 + x2 + x3 | i", path, dyad=DYAD, vcov="dyadic")
    np.testing.assert_allclose(fit.coef, [-8.7591, 2.1655, 13.8563], rtol=1e-4)


def test_weights_do_not_change_which_refits_exist():
    formula, path = "y ~ dist + same + rare | i + j", CASES / "sparse_weighted.csv"
    options = {"dyad": DYAD, "vcov": "jackknife", "debias": False}
    plain, weighted = (dyadreg.logit(formula, path, weights=w, **options) for w in (None, "w"))
    assert plain.se().notna().any()
    pd.testing.assert_frame_equal(weighted.leave_one_out.isna(), plain.leave_one_out.isna())


@pytest.mark.parametrize("family", ["poisson", "logit"])
@pytest.mark.parametrize("seed", range(4))
def test_a_stream_gives_the_fit_in_memory_or_refuses(family, seed, tmp_path):
    data, _ = wide_designs.draw(family, seed, orders=8)
    data.to_parquet(tmp_path / "rows.parquet")
    options = {"dyad": DYAD, "weights": "w", "vcov": "hetero"}
    whole = getattr(dyadreg, family)("y ~ a + b + c", data, **options)
    try:
        streamed = getattr(dyadreg, family)("y ~ a + b + c", dyadreg.scan(tmp_path), **options)
    except dyadreg.InputError:
        assert whole.sample.dropped["separated"]
        return
    np.testing.assert_allclose((streamed.coef - whole.coef) / whole.se(), 0, atol=1e-5)
    np.testing.assert_allclose(streamed.se(), whole.se(), rtol=1e-5)


@pytest.mark.parametrize("outcome", ["counts", "skewed"])
def test_a_gamma_outcome_may_be_nearly_zero(outcome):
    rng = np.random.default_rng(0)
    i, j = rng.integers(14, size=(2, 700))
    x = rng.normal(size=700)
    mean = np.exp(x / 2)
    y = rng.poisson(mean) + 1e-50 if outcome == "counts" else mean * rng.gamma(0.05, size=700)
    fit = dyadreg.arrays.fit(y, x, i, j, family="gamma", effects=[i, j], vcov="hetero")
    # The maximum is where the scores of the term and of every effect add up to zero.
    index = fit.coef[0] * x
    for _ in range(2000):
        for ids in (i, j):
            index += np.log(np.bincount(ids, y * np.exp(-index)) / np.bincount(ids))[ids]
    assert abs(x @ (y * np.exp(-index) - 1)) < 1e-6


@pytest.mark.parametrize("effects", ["i^t + j^t + i^j", "i^j + j^t + i^t"])
def test_iid_counts_the_gravity_effects_exactly(effects):
    i, j, t = np.indices((9, 9, 4)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t}).query("i != j")
    data["x"], data["y"] = np.random.default_rng(0).normal(size=(2, len(data)))
    sets = [definitions.dummies(data[a], data[b]) for a, b in ("it", "jt", "ij")]
    X = np.column_stack([data.x, *sets])
    inverse = np.linalg.pinv(X, rcond=1e-10)
    squares = ((data.y - X @ (inverse @ data.y)) ** 2).sum()
    expected = np.sqrt(squares / (len(data) - np.linalg.matrix_rank(X)) * inverse[0] @ inverse[0])
    fit = dyadreg.ols(f"y ~ x | {effects}", data, dyad=DYAD)
    assert fit.se("iid")["x"] == pytest.approx(expected)
