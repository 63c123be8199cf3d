"""Separation, poorly connected networks, extreme scales, and what a model refuses."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg import _native as native

DYAD = {"dyad": ("i", "j")}


def flows(units=12, periods=2, seed=0):
    rng = np.random.default_rng(seed)
    t, i, j = np.indices((periods, units, units)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t})
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    data["y"] = rng.poisson(np.exp(0.5 * data.x + np.sin(i) + 1)) * 1.0
    data["link"] = (data.x + rng.logistic(size=len(data)) > 0) * 1.0
    return data


def test_a_chain_of_groups_is_absorbed_to_full_accuracy():
    # Each link of the chain is one cell, so the cells' own means are the exact projection.
    rng = np.random.default_rng(1)
    cell = np.repeat(np.arange(3000), 2)
    data = pd.DataFrame({"i": cell // 2, "j": 5000 + (cell + 1) // 2, "cell": cell})
    data["w"] = np.exp(rng.normal(size=3000))[cell]
    data["x"] = rng.normal(size=len(cell)) + cell / 10
    data["y"] = data.x + rng.normal(size=len(cell)) + 1000 * np.sin(cell / 1000)
    chain, exact = (
        dyadreg.ols(f"y ~ x | {effects}", data, weights="w", vcov="dyadic", **DYAD)
        for effects in ("i + j", "cell")
    )
    np.testing.assert_allclose(chain.coef, exact.coef, rtol=1e-10)
    for kind in ("iid", "dyadic"):
        np.testing.assert_allclose(chain.se(kind), exact.se(kind), rtol=1e-8)


@pytest.mark.parametrize("model", [dyadreg.ols, dyadreg.poisson])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_no_scale_matters(model, scale):
    data = flows().query("(i * 7 + j * 3 + t) % 5 != 0")
    base = model("y ~ x + z | i^t + j^t", data, **DYAD)
    scaled = data.assign(x=data.x * scale + 1e3 * scale, y=data.y * scale, w=1 / scale)
    fit = model("y ~ x + z | i^t + j^t", scaled, weights="w", **DYAD)
    units = np.array([1, scale]) if model is dyadreg.ols else np.array([1 / scale, 1])
    np.testing.assert_allclose(fit.coef / units, base.coef, rtol=1e-8)
    np.testing.assert_allclose(fit.se() / units, base.se(), rtol=1e-6)


@pytest.mark.parametrize("model", [dyadreg.ols, dyadreg.poisson])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_an_absorbed_regressor_is_dropped_whatever_its_scale(model, scale):
    data = flows().query("(i * 7 + j * 3 + t) % 5 != 0")
    data = data.assign(size=scale * (np.sqrt(data.i + 1) + np.log(data.j + 1)))
    with pytest.warns(DyadregWarning, match="fixed effects: size"):
        fit = model("y ~ size + x | i + j", data, **DYAD)
    assert fit.dropped_terms == ["size"]
    np.testing.assert_allclose(fit.se(), model("y ~ x | i + j", data, **DYAD).se(), rtol=1e-7)


def test_groups_of_one_row_are_kept_and_change_no_coefficient():
    data = flows().assign(group=lambda d: np.where(d.index < 9, 100 + d.index, d.t))
    fit = dyadreg.ols("y ~ x | group", data, **DYAD)
    assert fit.sample.rows_used == len(data)
    np.testing.assert_allclose(fit.coef, dyadreg.ols("y ~ x | group", data[9:], **DYAD).coef)


def test_a_unit_with_only_zeros_is_dropped_with_ids_kept_in_step():
    data = flows()
    gone = (data.i == 3) | (data.j == 3)
    data.loc[gone, "y"] = 0
    with pytest.warns(DyadregWarning, match=f"{gone.sum()} as separated"):
        fit = dyadreg.poisson("y ~ x | i + j", data, **DYAD)
    clean = dyadreg.poisson("y ~ x | i + j", data[~gone], **DYAD)
    pd.testing.assert_frame_equal(fit.leave_one_out, clean.leave_one_out)
    assert 3 not in fit.leave_one_out.index


def test_separation_by_a_combination_of_regressors_and_effects():
    data = flows()
    separated = (data.y == 0) & (data.t == 0)
    data["mixed"] = data.x + np.cos(data.i) + separated * np.linspace(0.01, 3, len(data))
    with pytest.warns(DyadregWarning) as caught:
        fit = dyadreg.poisson("y ~ x + mixed | i", data, **DYAD)
    assert len(caught) == 2
    np.testing.assert_array_equal(fit.sample.used, ~separated)
    assert fit.dropped_terms == ["mixed"]


def test_a_deletion_that_separates_costs_only_that_coefficient():
    data = flows()
    data["rare"] = ((data.y == 0) & (data.i > 5) & (data.j > 5)) | (
        data.index == data.y[:6].idxmax()
    )
    data["rare"] |= (data.i == 0) & (data.j > 5)
    with pytest.warns(DyadregWarning, match=r"rare \(unit 0\)"):
        fit = dyadreg.poisson("y ~ x + rare", data, **DYAD)
    with pytest.warns(DyadregWarning, match="rare"):
        assert fit.se().isna().tolist() == [False, False, True]
    rest = data.query("i != 0 and j != 0 and not rare")
    np.testing.assert_allclose(
        fit.leave_one_out.loc[0, :"x"], dyadreg.poisson("y ~ x", rest, **DYAD).coef, rtol=1e-7
    )
    assert fit.wald("x = 0").defined


def test_complete_separation_is_an_error_and_not_a_number():
    data = flows().assign(link=lambda d: (d.x > 0.3) * 1.0)
    with pytest.raises(InputError, match="separated"):
        dyadreg.logit("link ~ x", data, **DYAD)


def test_a_refit_that_fails_spoils_the_whole_jackknife(monkeypatch):
    real = native.jackknife
    monkeypatch.setattr(native, "jackknife", lambda *a, **k: real(*a, **k)._replace(failed=[4]))
    with pytest.warns(DyadregWarning, match="without unit 4 did not converge"):
        fit = dyadreg.poisson("y ~ x", flows(), vcov=["calibrated", "jackknife"], **DYAD)
    assert fit.se().isna().all() and fit.se("jackknife").isna().all()
    assert fit.se("pair").notna().all()


def test_a_logit_with_many_effects_is_debiased_and_one_with_few_is_not():
    assert dyadreg.logit("link ~ x | i + j", flows(periods=4), **DYAD).bias is not None
    assert dyadreg.logit("link ~ x | t", flows(), **DYAD).bias is None


def test_the_refits_show_progress(capsys):
    dyadreg.poisson("y ~ x", flows(), progress=True, **DYAD)
    assert "Jackknife" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ 1 | x + z ~ link", "only 1 excluded"),
        ("y ~ z | x ~ I(2 * z)", "only 0 excluded"),
        ("y ~ z | i | I(i * 2) ~ x", "Nothing is left to instrument"),
        ("y ~ I(i * 2) | i", "No coefficient is left"),
        ("y ~ x | i^j^t", "No coefficient is left"),
    ],
)
def test_a_model_without_an_estimate_is_refused(formula, cause):
    with pytest.raises(InputError, match=cause):
        dyadreg.ols(formula, flows(), **DYAD)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (dyadreg.ols, "y ~ z | i^t + j^t | x ~ link"),
        (dyadreg.poisson, "y ~ x + z | i^t + j^t + pair()"),
        (dyadreg.logit, "link ~ x + z | t"),
    ],
)
def test_results_are_bit_identical_for_any_number_of_threads(model, formula):
    data = flows(units=20, periods=200).sample(frac=0.9, random_state=0)
    data = data.assign(t=data.t % 4)
    one, three = (model(formula, data, vcov="all", threads=n, **DYAD) for n in (1, 3))
    assert one.coef.equals(three.coef)
    for kind in ("jackknife", "calibrated", "dyadic", "twoway", "hetero", "iid"):
        assert one.vcov(kind).equals(three.vcov(kind))


@pytest.mark.parametrize("formula", ["y ~ x + rare", "y ~ x + mixed | i"])
def test_a_row_that_a_term_separates_is_predicted_at_its_limit(formula):
    data = flows()
    data["rare"] = (data.y == 0) & (data.t == 0)
    data["mixed"] = data.x + np.cos(data.i) + data.rare
    with pytest.warns(DyadregWarning):
        fit = dyadreg.poisson(formula, data, **DYAD)
    predicted = fit.predict(data)
    np.testing.assert_array_equal(predicted == 0, data.rare)
    assert predicted.sum() == pytest.approx(data.y.sum())
