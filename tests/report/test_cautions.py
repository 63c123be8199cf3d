"""Warnings reach every way of taking a result, and never lead to an invalid test."""

import json
import warnings

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError

DYAD = ("i", "j")


def panel(units=30, seed=0):
    i, j, t = np.indices((units, units, 4)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t}).query("i != j").reset_index(drop=True)
    rng = np.random.default_rng(seed)
    data["x"], data["y"] = rng.normal(size=(2, len(data)))
    data["count"] = rng.poisson(3, len(data))
    data["deal"] = 1.0 * (data.i.isin([0, 1]) & data.j.isin([0, 1]) & (data.t > 1))
    data["own"] = 1.0 * (((data.i == 5) | (data.j == 5)) & (data.t > 1))
    # It is 1 in many pairs, but changes in only one.
    data["member"] = np.maximum(data.deal, (data.i + data.j) % 3 == 0)
    return data


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize("vcov", ["pair", "jackknife", "calibrated"])
@pytest.mark.parametrize(
    ("model", "formula", "named"),
    [
        ("ols", "y ~ x + deal", "deal (units 0, 1)"),
        ("ols", "y ~ x + own", "own (unit 5)"),
        ("ols", "y ~ x + own | t", "own (unit 5)"),
        ("ols", "y ~ x + member | i^j + t", "member (units 0, 1)"),
        ("poisson", "count ~ x + deal", "deal (units 0, 1)"),
        ("poisson", "count ~ x + member | i^t + j^t + i^j", "member (units 0, 1)"),
    ],
)
def test_a_term_that_rests_on_one_pair_or_unit(model, formula, named, vcov):
    fit, said = heard(lambda: getattr(dyadreg, model)(formula, panel(), dyad=DYAD, vcov=vcov))
    sentence = (
        f"No kind of variance is valid for a term that rests on one pair or one unit: {named}."
    )
    term = named.split()[0]
    assert sentence in said
    assert sentence in " ".join(fit.summary().split())
    for take in (fit.se, fit.tidy, fit.confint, lambda kind: fit.wald(f"{term} = 0", kind=kind)):
        said = heard(lambda take=take: take(kind="iid"))[1]
        assert sentence in said
    said = heard(lambda: fit.wald(f"{term} = 0"))[1]
    assert sentence in said
    assert "dyadic" not in said
    assert not heard(lambda: fit.wald("x = 0", kind="pair"))[1]


@pytest.mark.parametrize("formula", ["y ~ x + two | i^j + t", "y ~ x + two"])
def test_a_term_that_rests_on_two_pairs_never_rejects_unannounced(formula):
    for seed in range(15):
        data = panel(18, seed)
        data["two"] = data.deal + (data.i.isin([7, 9]) & data.j.isin([7, 9]) & (data.t > 1))
        fit = heard(lambda data=data: dyadreg.ols(formula, data, dyad=DYAD))[0]
        test, said = heard(lambda fit=fit: fit.wald("two = 0"))
        if "|" in formula or test.reject():
            assert "nearly all the information on two (units 0, 1, 7, 9)" in said


def test_a_stream_finds_such_a_term_too(tmp_path):
    panel().to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(DyadregWarning, match=r"one pair.*deal \(units 0, 1\)"):
        dyadreg.poisson("count ~ x + deal", dyadreg.scan(tmp_path), dyad=DYAD, vcov="pair")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | i + j"])
@pytest.mark.parametrize("vcov", [None, "jackknife", "pair"])
def test_a_healthy_fit_says_nothing(formula, vcov):
    fit = dyadreg.ols(formula, panel(), dyad=DYAD, vcov=vcov)
    fit.se(), fit.tidy(), fit.wald("x = 0")
    assert not json.loads(fit.to_json())["warnings"]


def test_a_sandwich_that_has_nearly_cancelled():
    def ratio(fit):
        return fit.vcov("dyadic").loc["x", "x"] / fit.vcov("pair").loc["x", "x"]

    fits = (
        dyadreg.ols("y ~ x - 1", panel(12, seed), dyad=DYAD, vcov="dyadic") for seed in range(99)
    )
    fit = next(fit for fit in fits if 0 < ratio(fit) < 0.2)
    for take in (fit.se, fit.tidy, fit.confint):
        with pytest.warns(DyadregWarning, match="far below the pair one for x"):
            take()
    with pytest.warns(DyadregWarning, match="far above"):
        fit.wald("x = 0")
    assert "far below the pair one for x" in " ".join(fit.summary().split())
    assert not heard(lambda: fit.tidy(kind="pair"))[1]


@pytest.mark.parametrize("kind", ["jackknife", "calibrated", "dyadic"])
def test_more_restrictions_than_units(kind):
    data = panel(8)
    names = [f"x{k}" for k in range(9)]
    data[names] = np.random.default_rng(1).normal(size=(len(data), 9))
    fit = dyadreg.ols(f"y ~ {' + '.join(names)}", data, dyad=DYAD)
    with pytest.warns(DyadregWarning, match="9 restrictions, and 8 units"):
        assert not fit.wald(" = ".join([*names, "0"]), kind=kind).defined


@pytest.mark.parametrize(("model", "value"), [("logit", 1), ("probit", 0), ("poisson", 0)])
@pytest.mark.parametrize("streamed", [False, True])
def test_an_outcome_that_never_varies(model, value, streamed, tmp_path):
    data = panel(6).assign(tie=value)
    data.to_parquet(tmp_path / "rows.parquet")
    source = dyadreg.scan(tmp_path) if streamed else data
    with pytest.raises(InputError, match=f"tie is {value} in every row"):
        getattr(dyadreg, model)("tie ~ x", source, dyad=DYAD, vcov="dyadic")


@pytest.mark.parametrize(("text", "numbers"), ["ij", "ji"])
@pytest.mark.parametrize("stored_as", [int, str])
def test_ids_of_which_one_column_was_encoded(text, numbers, stored_as):
    data = panel().astype({numbers: stored_as})
    data[text] = "unit " + data[text].astype(str)
    with pytest.raises(InputError, match=f"{text} holds text, and {numbers} holds numbers"):
        dyadreg.ols("y ~ x", data, dyad=DYAD)
    dyadreg.ols("y ~ x", data, dyad=DYAD, bipartite=True)


def test_only_a_separating_term_is_called_one():
    data = panel().assign(twice=lambda d: 2 * d.x)
    data["none"] = 1.0 * ((data["count"] == 0) & (data.t == 0))
    said = heard(lambda: dyadreg.poisson("count ~ x + twice + none", data, dyad=DYAD))[1]
    assert "collinear with earlier terms: twice." in said
    assert "separates rows: none." in said


def test_the_units_of_a_poisson_outcome_do_not_set_the_decimals():
    def cells(scale):
        data = panel().assign(trade=lambda d: d["count"] * scale)
        lines = dyadreg.poisson("trade ~ x | t", data, dyad=DYAD).summary().splitlines()
        heads, row = (next(one for one in lines if one.startswith(at)) for at in ("term", "x "))
        return dict(zip(heads.split(), row.split(), strict=True))

    small, large = cells(1), cells(1e12)
    assert small.pop("iid") != large.pop("iid")
    assert small == large
    assert "hetero" in small


@pytest.mark.parametrize("model", ["poisson", "gamma"])
def test_a_likelihood_that_fits_perfectly(model):
    data = panel().assign(y=lambda d: np.exp(d.x + d.t))
    with pytest.warns(DyadregWarning, match="fits perfectly"):
        getattr(dyadreg, model)("y ~ x | t", data, dyad=DYAD)
