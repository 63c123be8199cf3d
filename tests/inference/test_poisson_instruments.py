"""Poisson with instruments against a solution of its moment conditions, and Hansen's test."""

import json

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pytest
from dyadreg import DyadregWarning, InputError
from hypothesis import given
from hypothesis import strategies as st
from inference.cases import estimates, formula_of, shocked
from models.networks import EFFECTS
from numpy.testing import assert_allclose
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def counts(seed=0, **options):
    return shocked("poisson", rows=420, seed=seed, **options).eval("o = z3 / 9")


def fit_of(data, effects="", instruments="a ~ z1", model="poisson", **options):
    formula = formula_of("y ~ b", effects, instruments)
    return getattr(dyadreg, model)(formula, data, dyad=("i", "j"), **options)


class Moments:
    """Σ w x̂ (y - μ) = 0, where x̂ is the fit of the regressors on the instruments under w μ."""

    def __init__(self, data, effects, instruments):
        D = np.hstack(EFFECTS[effects](data) or [np.ones((len(data), 1))])
        self.X, self.Z = (np.hstack([data[own], D]) for own in (["a", "b"], [*instruments, "b"]))
        self.y, self.w, self.o = (data[name].to_numpy() for name in "ywo")

    def solve(self, kept):
        X, Z, y, w, o = (one[kept] for one in (self.X, self.Z, self.y, self.w, self.o))
        index = definitions.maximise("poisson", y, X, w, o)
        for _ in range(200):
            means = np.exp(index)
            projected = X - definitions.residual_on(X, Z, w * means)
            jacobian = projected.T @ (X * (w * means)[:, None])
            inverse = np.linalg.pinv(jacobian, rcond=1e-11)
            index = index + (step := X @ inverse @ projected.T @ (w * (y - means)))
            if np.abs(step).max() < 1e-11:
                self.means, self.loadings = means, projected @ inverse[:2].T
                return np.linalg.lstsq(X, index - o, rcond=1e-11)[0][:2]
        raise AssertionError("no solution")


@pytest.mark.parametrize("effects", ["", "t", "i + j", "unit() + t"])
@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2"]], ids=len)
@given(seed=st.sampled_from(range(3)))
def test_the_estimate_and_its_refits_solve_the_moments(effects, instruments, seed):
    data, kinds = counts(seed), ["jackknife", "dyadic", "hetero"]
    options = {"weights": "w", "offset": "o", "debias": False, "vcov": kinds}
    fit = fit_of(data, effects, f"a ~ {' + '.join(instruments)}", **options)
    truth, terms = Moments(data, effects, instruments), ["a", "b"]
    refits = oracle.refits(truth.solve, data.i, data.j)
    assert_allclose(fit.coef[terms], truth.solve(data.y >= 0), 1e-7)
    assert_allclose(fit.leave_one_out[terms], refits, 1e-6, 1e-8)
    assert_allclose(fit.predict(data), truth.means, 1e-6)
    influences = truth.loadings * (truth.w * (truth.y - truth.means))[:, None]
    for kind in kinds[1:]:
        expected = oracle.meat(kind, influences, data.i, data.j)
        assert_allclose(fit.vcov(kind).loc[terms, terms], expected, 1e-6)


def test_a_sample_of_refits_keeps_to_its_tolerance():
    data = shocked("poisson", units=300, rows=6000)
    exact, rough = (fit_of(data, vcov="jackknife", tolerance=one) for one in (1e-6, 0.01))
    assert rough.diagnostics.refits < 150
    assert_allclose(rough.se(), exact.se(), 0.01)


def test_a_term_that_is_its_own_instrument_gives_poisson():
    data = counts().eval("copy = a")
    plain = dyadreg.poisson("y ~ a + b | i", data, dyad=("i", "j"))
    fit = fit_of(data, "i", "a ~ copy", debias=False)
    assert_allclose(fit.tidy(), plain.tidy(), 1e-4)
    assert_allclose(fit_of(data, "i", "a ~ copy", debias=True).coef, plain.coef, 0.02)


def test_anderson_and_rubins_test_is_that_of_the_working_rows():
    data = counts()
    fit = fit_of(data)
    means = fit.predict(data)
    working = data.assign(y=data.y / means - 1 + (fit.coef["a"] - 0.2) * data.a, means=means)
    expected = estimates("ols", working, ["z1", "b"], weights="means").test("calibrated", [0, 1, 0])
    test = fit.anderson_rubin(0.2)
    assert_allclose([test.statistic, test.df_denom, test.p_value], expected, 1e-5)
    assert_allclose(fit.confint().loc["a"], [test.conf_low, test.conf_high])
    assert "Poisson with instruments" in fit.summary()


def test_the_bias_from_effects_is_subtracted():
    data = counts().eval("o = 0.0").eval("w = 1.0")
    fit, truth = fit_of(data, "i + j"), Moments(data, "i + j", ["z1"])
    plain = truth.solve(data.y >= 0)
    means = data.assign(m=truth.means).m
    others = sum(1 / (means.groupby(data[end]).transform("sum") - means) for end in "ij")
    assert_allclose(fit.bias, -truth.loadings.T @ (means * (data.y - means) * others), 1e-5)
    assert_allclose(fit.coef + fit.bias, plain, 1e-7)
    assert fit.anderson_rubin(fit.coef["a"]).statistic < 1e-10
    assert_allclose(
        fit.resid(data).reshape(-1) @ definitions.dummies(data.i.to_numpy()), 0, atol=1e-5
    )
    plain_error = fit_of(data, "i + j", debias=False).se()
    assert (fit.se() > plain_error).all()


def test_separated_rows_are_dropped():
    data = counts()
    data.loc[data.i == 0, "y"] = 0
    fit = fit_of(data, "i")
    assert fit.sample.dropped == {"separated": (data.i == 0).sum()}
    assert_allclose(fit.tidy(), fit_of(data[data.i != 0], "i").tidy(), 1e-6)


def test_a_stream_and_a_saved_fit_agree(tmp_path):
    data = counts()
    whole = fit_of(data, "i + j", "a ~ z1 + z2")
    fit = fit_of(stream("parquet", cut(data, [99]), tmp_path), "i + j", "a ~ z1 + z2")
    assert_allclose(fit.tidy(), whole.tidy(), 1e-5)
    whole.save(tmp_path / "fit")
    assert dyadreg.load(tmp_path / "fit").summary() == whole.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": "a + c ~ z1"}, "only 1 excluded"),
        ({"instruments": "a ~ I(2 * b)"}, "only 0 excluded"),
        ({"effects": "i^j^t"}, "fewer than 3 rows.*debias=False"),
        ({"debias": True}, "this one has none"),
        ({"model": "gamma"}, "for ols and poisson"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_of(counts(), **options)


def test_moments_without_a_solution_are_refused():
    """The outcome is higher where z is 1, but no mean that rises or falls with a is."""
    data = counts().assign(z1=np.arange(420) % 2, b=0.0)
    data = data.assign(a=np.where(data.z1, data.a / 9, data.a), y=data.y + 90 * data.z1)
    with pytest.raises(InputError, match=r"no solution.*weak instruments"):
        fit_of(data)


def test_averages_are_refused():
    with pytest.raises(InputError, match="does not give the mean at other values"):
        fit_of(counts()).avg_slopes(counts())


@pytest.mark.parametrize("kind", ["iid", "dyadic", "jackknife", "calibrated"])
def test_hansens_statistic_is_the_least_distance_of_the_moments(kind, tmp_path):
    data, names = shocked(units=25, rows=900, unit_scale=0.2, period_scale=0), ["z1", "z2", "z3"]
    fit = fit_of(data, "", f"a ~ {' + '.join(names)}", "ols")
    residual = estimates("ols", data, [*names, "b"], y=fit.resid(data))
    stage = estimates("ols", data, [*names, "b"], y=data.a).values[1:4]
    spare = np.linalg.svd(stage[None])[2][1:] @ np.eye(5)[1:4]
    test = fit.overid(kind=kind)
    assert test.df == 2
    assert_allclose([test.statistic, test.df_denom], residual.test(kind, spare)[:2], 1e-6)
    if kind != "calibrated":
        weights = np.linalg.inv(residual.variance(kind, np.eye(5)[1:4])[0])
        gap = residual.values[1:4]
        least = gap @ weights @ gap - (gap @ weights @ stage) ** 2 / (stage @ weights @ stage)
        assert_allclose(test.statistic, least, 1e-6)
    (tmp_path / "fit.json").write_text(fit.to_json())
    assert dyadreg.load(tmp_path / "fit.json").overid(kind=kind) == test


@pytest.mark.parametrize("model", ["ols", "poisson"])
def test_hansens_test_finds_a_bad_instrument(model):
    data = shocked(model, units=40, rows=3000, unit_scale=0.2, period_scale=0)
    data["bad"] = data.z2 + np.log1p(data.y.abs()) * np.sign(data.y)
    assert not fit_of(data, "", "a ~ z1 + z2", model).overid().reject(0.01)
    fit = fit_of(data, "", "a ~ z1 + bad", model)
    assert fit.overid().reject(0.001)
    assert "Hansen's test" in fit.summary() and "Hansen's test, p" in dyadreg.etable(fit)
    assert json.loads(fit.to_json())["overid"][0]["p_value"] == fit.overid().p_value


def test_hansens_test_needs_spare_and_strong_instruments():
    with pytest.raises(InputError, match="cannot disagree"):
        fit_of(counts()).overid()
    with pytest.raises(InputError, match="no instruments"):
        fit_of(counts(), instruments="").overid()
    with pytest.warns(DyadregWarning, match="first stage is weak"):
        assert not fit_of(counts(), "", "a ~ z3 + w", "ols").overid().defined
