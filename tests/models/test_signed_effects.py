"""unit(signed=True), against explicit dummies of +1 and -1."""

import dyadreg
import kind_oracle
import model_oracle as definitions
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from hypothesis import given
from hypothesis import strategies as st
from inference.cases import assert_table
from numpy.testing import assert_allclose
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

DYAD, FORMULA = ("i", "j"), "y ~ x | unit(signed=True)"


def games(units=8, rows=300, seed=0, draws=False):
    rng = np.random.default_rng(seed)
    i, j = rng.integers(units, size=(2, rows))
    ability, x, season = (
        rng.normal(size=units) / 2,
        rng.normal(size=rows),
        rng.integers(2, size=rows),
    )
    margin = 0.3 + x / 2 + ability[i] - ability[j] + rng.logistic(size=rows)
    y = np.where(draws & (np.abs(margin) < 0.3), 0.5, margin > 0)
    return pd.DataFrame({"i": i, "j": j, "x": x, "season": season, "y": y, "w": 1 + season})


def signs(data):
    units = np.unique(data[["i", "j"]])
    return 1.0 * (data.i.to_numpy()[:, None] == units) - (data.j.to_numpy()[:, None] == units)


def solved(family, data):
    X, (y, i, j, w) = np.column_stack([np.ones(len(data)), data.x]), data[list("yijw")].T.values
    return definitions.Model(family, y, X, signs(data), i, j, w, 0 * w).solve()


@pytest.mark.parametrize("family", ["logit", "probit", "ols", "poisson"])
@given(seed=st.sampled_from(range(3)), draws=st.booleans())
def test_every_kind_is_that_of_the_dummies(family, seed, draws):
    data = games(seed=seed, draws=draws)
    fit = getattr(dyadreg, family)(FORMULA, data, dyad=DYAD, weights="w", debias=False)
    model = solved(family, data)
    assert_allclose(fit.leave_one_out, model.leave_one_out, 1e-6, 1e-8)
    for kind in ("jackknife", "dyadic", "iid"):
        assert_table(fit.tidy(kind=kind), kind_oracle.estimates_of(model), kind)
    assert_allclose(fit.predict(data), model.fitted, 1e-6)
    abilities = fit.fixef()["unit(signed=True)"]
    assert abs(abilities.mean()) < 1e-12
    index = signs(data) @ abilities + fit.coef["Intercept"] + fit.coef["x"] * data.x
    assert_allclose(index, fit.predict(data, "link"), 1e-6, 1e-9)


def test_the_correction_is_that_of_the_dummies():
    data = games(20, 700).query("i != j")
    fit = dyadreg.logit(FORMULA, data, dyad=DYAD)
    index = dyadreg.logit(FORMULA, data, dyad=DYAD, debias=False).predict(data, "link")
    X = np.column_stack([np.ones(len(data)), data.x])
    assert_allclose(fit.bias, definitions.binary_bias("logit", index, X, signs(data)), 1e-6)
    # Each game listed from both sides is still one game.
    mirrored = data.assign(i=data.j, j=data.i, x=-data.x, y=1 - data.y)
    once, twice = (
        dyadreg.logit("y ~ 0 + x | unit(signed=True)", rows, dyad=DYAD, debias=True).bias
        for rows in (data, pd.concat([data, mirrored]))
    )
    assert_allclose(once, twice, 1e-6)


def test_winners_and_losers_alone_give_the_abilities():
    data = games().query("i != j")
    winners = data.assign(
        i=data.i.where(data.y == 1, data.j), j=data.j.where(data.y == 1, data.i), y=1
    )
    found, expected = (
        dyadreg.logit("y ~ 0 | unit(signed=True)", rows, dyad=DYAD).fixef()["unit(signed=True)"]
        for rows in (winners, data)
    )
    assert_allclose(found, expected, 1e-7)
    index = definitions.maximise(
        "logit", data.y.values, signs(data), 1.0 + 0 * data.y.values, 0 * data.y.values
    )
    assert_allclose(signs(data) @ found, index, 1e-6)


@pytest.mark.parametrize("champions", [[0], [0, 1]])
def test_units_that_never_lose_to_the_rest_are_separated(champions):
    data = games().query("i != j")
    first, second = data.i.isin(champions), data.j.isin(champions)
    data = data.assign(y=data.y.where(first == second, 1.0 * first))
    fit = dyadreg.logit(FORMULA, data, dyad=DYAD, debias=False)
    assert fit.sample.dropped == {"separated": (first != second).sum()}
    assert_allclose(fit.coef, solved("logit", data.assign(w=1.0)).coef, 1e-6)
    assert_allclose(fit.resid(data)[first != second], 0)


def test_abilities_by_season_are_centred_in_each():
    fit = dyadreg.logit("y ~ x | unit(signed=True)^season", games(rows=600), dyad=DYAD)
    (abilities,) = fit.fixef().values()
    assert_allclose(abilities.groupby("season").mean(), 0, atol=1e-12)
    assert fit.avg_slopes(games(rows=600)).p_value.notna().all()


def test_a_stream_agrees(tmp_path):
    whole, fit = (
        dyadreg.logit(FORMULA, data, dyad=DYAD)
        for data in (games(), stream("parquet", cut(games(), [70]), tmp_path))
    )
    assert_allclose(fit.tidy(), whole.tidy(), 1e-6)


@pytest.mark.parametrize(
    ("effects", "message"),
    [("unit(signed=True)[x]", "takes no slopes"), ("unit(sign=1)", r"write pair\(\), unit\(\)")],
)
def test_what_is_refused(effects, message):
    with pytest.raises(InputError, match=message):
        dyadreg.logit(f"y ~ x | {effects}", games(), dyad=DYAD)
