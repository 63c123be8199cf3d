"""Each row of the table of biases, and the variances and averages after a correction."""

import bias_oracle
import dyadreg
import model_oracle as definitions
import numpy as np
import pandas as pd
import pytest
from formula.flows import DYAD
from inference.cases import assert_table, assert_test, shocked
from models.networks import EFFECTS
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

ORDERS = {"last": 1, "before": 2}
SETS = EFFECTS | {
    "i^j": lambda d: [definitions.dummies(d.i, d.j)],
    "i^j + t": lambda d: [definitions.dummies(d.i, d.j), definitions.dummies(d.t)],
    "i^j^late": lambda d: [definitions.dummies(d.i, d.j, d.late)],
}


def fit_of(family, formula, data, **options):
    return getattr(dyadreg, family)(formula, data, **{"dyad": DYAD, "debias": True} | options)


def correction(family, used, terms, effects, weights=None, lagged=True):
    y, X, i, j, periods = (used[name].to_numpy() for name in ("y", terms, "i", "j", "period"))
    w = used[weights].to_numpy() if weights else None
    orders = {place: ORDERS[term] for place, term in enumerate(terms) if term in ORDERS}
    histories = used.groupby(["i", "j", *["late"] * ("late" in effects)]).ngroup().to_numpy()
    lags = bias_oracle.Lags(orders, histories, periods) if orders and lagged else None
    return bias_oracle.Correction(family, y, X, SETS[effects](used), i, j, w, lags)


def static(family, seed=0, **shape):
    return shocked(family, **{"rows": 300, "seed": seed} | shape).query("i != j")


def dynamic(family, units=5, periods=14, seed=0):
    """In the order of time, with the outcome's lags made beforehand."""
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    effects, history, parts = rng.normal(size=len(i)) / 3, np.zeros((2, len(i))), []
    for period in range(-2, periods):
        a = rng.normal(size=len(i))
        index = effects + a / 2 + np.tanh(history[-1]) / 2
        outcomes = {
            "ols": index + rng.normal(size=len(i)),
            "poisson": rng.poisson(np.exp(1 + index)),
            "gamma": np.exp(index) * rng.gamma(4, 0.25, len(i)),
        }
        y = 1.0 * outcomes.get(family, index + rng.logistic(size=len(i)) > 0)
        columns = {"y": y, "a": a, "last": history[-1], "before": history[-2], "period": period}
        parts.append(pd.DataFrame({"i": i, "j": j, "w": rng.uniform(0.7, 1.4, len(i))} | columns))
        history = np.array([history[-1], y])
    return pd.concat(parts[2:], ignore_index=True).eval("late = period > 6").eval("t = period % 3")


def assert_corrected(fit, truth, **cluster):
    assert_allclose(fit.bias, truth.bias, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.coef, truth.coef, rtol=1e-6, atol=1e-9)
    linear = truth.linearised(**cluster)
    assert_table(fit.tidy(), linear, "calibrated")
    R = np.eye(len(truth.coef))
    assert_test(fit.wald((R, 0.1)), linear.test("calibrated", R, 0.1))
    assert_allclose(fit.vcov(), linear.vcov("calibrated"), rtol=1e-5)


MODELS = pytest.mark.parametrize(
    ("family", "weights"),
    [
        ("logit", None),
        ("probit", None),
        ("logit", "w"),
        ("probit", "w"),
        ("gamma", None),
        ("gamma", "w"),
    ],
)


@MODELS
@pytest.mark.parametrize("effects", ["t", "i + j + t", "unit()"])
def test_the_bias_and_the_variance_follow_the_definition(family, weights, effects):
    data = static(family, seed=1)
    fit = fit_of(family, f"y ~ a + b | {effects}", data, weights=weights)
    assert fit.sample.used.all()
    truth = correction(family, data, ["a", "b"], effects, weights)
    assert_corrected(fit, truth)
    assert_allclose(fit.predict(data, "link"), truth.index, atol=1e-7)


@MODELS
def test_a_self_row_counts_four_times_in_the_bias(family, weights):
    data = shocked(family, rows=300, seed=1)
    fit = fit_of(family, "y ~ a + b | unit()", data, weights=weights, vcov="dyadic")
    assert_allclose(fit.bias, correction(family, data, ["a", "b"], "unit()", weights).bias, 1e-6)


def test_a_self_row_under_unit_effects_in_the_local_formula():
    data = shocked("gamma", rows=300, seed=1)
    fit = fit_of("gamma", "y ~ a + b | unit()", data)
    assert_corrected(fit, correction("gamma", data, ["a", "b"], "unit()"))


@pytest.mark.parametrize("time", ["period", None])
@pytest.mark.parametrize(("family", "effects"), [("logit", "i + j"), ("gamma", "unit()")])
def test_the_blocks_of_a_cluster_column_are_linearised_too(family, effects, time):
    data = static(family, seed=2)
    fit = fit_of(family, f"y ~ a + b | {effects}", data, cluster="period", time=time)
    truth = correction(family, data, ["a", "b"], effects)
    cluster = {"cluster": data.period.to_numpy(), "are_periods": time is not None}
    assert_corrected(fit, truth, **cluster)


def test_groups_take_the_units_place_in_the_variance_but_not_in_the_bias():
    data = static("logit", units=14, rows=500).eval("first = i // 2").eval("second = j // 2")
    fit = fit_of("logit", "y ~ a + b | unit()", data, cluster=("first", "second"))
    truth = correction("logit", data, ["a", "b"], "unit()")
    truth.i, truth.j = truth.i // 2, truth.j // 2
    assert_corrected(fit, truth)


def test_a_quantity_carries_the_remaining_bias():
    data = static("logit")
    fit = fit_of("logit", "y ~ a + b | i + j", data)
    linear = correction("logit", data, ["a", "b"], "i + j").linearised()
    assert_table(
        fit.estimate("exp(a - b)"), linear.through(lambda c: [np.exp(c[0] - c[1])]), "calibrated"
    )


@pytest.mark.parametrize(
    ("family", "effects"),
    [
        *[(family, "i^j") for family in ("logit", "probit", "gamma", "ols", "poisson")],
        *[("logit", effects) for effects in ("pair()", "i + j", "unit()", "i^j + t")],
        ("gamma", "unit()"),
        ("ols", "i^j + t"),
        ("poisson", "i + j"),
    ],
)
def test_a_lagged_outcome_adds_its_term(family, effects):
    data = dynamic(family).sample(frac=1, random_state=0)
    fit = fit_of(family, f"y ~ a + lag(y) | {effects}", data, time="period")
    assert_corrected(fit, correction(family, data[fit.sample.used], ["a", "last"], effects))
    assert "lagged outcome, over 2 periods" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("periods", "terms", "columns", "bandwidth"),
    [
        (8, "lag(y)", ["last"], 1),
        (9, "lag(y)", ["last"], 2),
        (28, "lag(y)", ["last"], 3),
        (14, "lag(y) + lag(y, 2)", ["last", "before"], 3),
        (14, "last + before", ["last", "before"], 3),
        (14, "before", ["before"], 3),
    ],
)
def test_the_bandwidth_grows_with_the_periods_and_the_order(periods, terms, columns, bandwidth):
    data = dynamic("ols", periods=periods)
    fit = fit_of("ols", f"y ~ {terms} | i^j", data, time="period")
    truth = correction("ols", data[fit.sample.used], columns, "i^j")
    assert truth.bandwidth == bandwidth
    assert_corrected(fit, truth)


@pytest.mark.parametrize(
    ("family", "effects", "weights", "kept"),
    [
        ("logit", "i^j", None, 0.93),
        ("logit", "i^j", "w", 1),
        ("ols", "i^j", "w", 0.93),
    ],
)
def test_the_lags_term_with_gaps_and_weights(family, effects, weights, kept):
    data = dynamic(family, seed=1).sample(frac=kept, random_state=0)
    fit = fit_of(family, f"y ~ a + lag(y) | {effects}", data, time="period", weights=weights)
    used = data[fit.sample.used]
    assert_corrected(fit, correction(family, used, ["a", "last"], effects, weights))


def test_the_lags_term_where_the_effects_part_a_pairs_rows():
    data = dynamic("logit", seed=1)
    fit = fit_of("logit", "y ~ a + lag(y) | i^j^late", data, time="period")
    assert_corrected(fit, correction("logit", data[fit.sample.used], ["a", "last"], "i^j^late"))


@pytest.mark.parametrize("family", ["logit", "ols"])
@pytest.mark.parametrize("order", ["by time", "by pair", "shuffled, with time", "text, with time"])
def test_a_lag_that_was_made_beforehand_is_found(family, order):
    data = dynamic(family)
    data = {"by time": data, "by pair": data.sort_values(["i", "j", "period"])}.get(
        order, data.sample(frac=1, random_state=0)
    )
    given = data.assign(period="t" + data.period.astype(str)) if "text" in order else data
    fit = fit_of(
        family, "y ~ a + last | i^j", given, time="period" if "with time" in order else None
    )
    assert_corrected(fit, correction(family, data[fit.sample.used], ["a", "last"], "i^j"))


def test_an_outcome_in_changes_gets_the_correction_of_its_level():
    data = dynamic("ols").eval("change = y - last")
    level, change = (fit_of("ols", f"{y} ~ a + last | i^j", data) for y in ("y", "change"))
    assert_allclose(change.coef, level.coef - [0, 1])
    assert_allclose(change.se(), level.se())
    plain = fit_of("ols", "y ~ a + last | i^j", data, time="period", debias=None)
    assert "Nickell" in plain.summary()


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_the_units_dummies_are_fitted_again_as_effects_are():
    data = static("logit")
    absorbed, dummies = (fit_of("logit", f"y ~ a {f}", data) for f in ("| i + j", "+ C(i) + C(j)"))
    assert_allclose(dummies.predict(data), absorbed.predict(data), atol=1e-7)
    assert_allclose(dummies.avg_slopes(data, "a").estimate, absorbed.avg_slopes(data).estimate)


def test_a_lag_in_shuffled_rows_needs_the_periods():
    data = dynamic("logit", units=9).sample(frac=1, random_state=0)
    with pytest.raises(dyadreg.InputError, match=r"last looks like a lag.* time="):
        fit_of("logit", "y ~ a + last | i^j", data, debias=None)
    other = data.assign(last=data["last"].to_numpy()[::-1])
    assert "lagged" not in fit_of("logit", "y ~ a + last | i^j", other, debias=None).summary()


@pytest.mark.parametrize(("spoiled", "is_a_lag"), [(0.05, True), (0.2, False)])
def test_a_lag_must_match_in_nine_of_ten_rows(spoiled, is_a_lag):
    data = dynamic("gamma")
    data.loc[data.sample(frac=spoiled, random_state=0).index, "last"] += 1
    fit = fit_of("gamma", "y ~ a + last | i^j", data, time="period")
    assert_corrected(fit, correction("gamma", data, ["a", "last"], "i^j", lagged=is_a_lag))


def test_the_lag_of_another_column_adds_nothing():
    data = dynamic("logit")
    fit = fit_of("logit", "y ~ a + lag(a) | i^j", data, time="period")
    used = data.assign(earlier=data.groupby(["i", "j"]).a.shift())[fit.sample.used]
    assert_corrected(fit, correction("logit", used, ["a", "earlier"], "i^j"))


@pytest.mark.parametrize(
    ("family", "terms", "effects", "listed_twice"),
    [
        ("logit", "a", "unit()", "unit()"),
        ("probit", "a", "unit()", "i + j"),
        ("logit", "a", "pair()", "pair()"),
        ("logit", "a", "pair()", "i^j"),
        ("logit", "a + last", "pair()", "pair()"),
        ("logit", "a + last", "unit()", "unit()"),
        ("gamma", "a", "unit()", "unit()"),
        ("gamma", "a", "pair()", "pair()"),
    ],
)
def test_ties_may_be_listed_in_both_directions(family, terms, effects, listed_twice):
    once = dynamic(family, units=7).query("i < j")
    twice = pd.concat([once, once.assign(i=once.j, j=once.i)], ignore_index=True)
    expected = fit_of(family, f"y ~ {terms} | {effects}", once, time="period")
    fit = fit_of(family, f"y ~ {terms} | {listed_twice}", twice, time="period")
    assert_allclose(fit.bias, expected.bias, rtol=1e-6)
    if effects == listed_twice:  # else the local formula differs
        assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-5)
        assert_allclose(fit.avg_slopes(twice, "a"), expected.avg_slopes(once, "a"), rtol=1e-5)


@pytest.mark.parametrize(("family", "weights"), [("logit", None), ("probit", "w"), ("gamma", None)])
@pytest.mark.parametrize("dummies", [" + C(i) + C(j)", " + C(j) | i", " + 0 + C(i) + C(j)"])
def test_the_units_dummies_among_the_terms_count_as_effects(family, weights, dummies):
    data = static(family, seed=1)
    fit = fit_of(family, f"y ~ a + b{dummies}", data, weights=weights)
    truth = correction(family, data, ["a", "b"], "i + j", weights)
    assert_allclose(fit.bias[["a", "b"]], truth.bias, rtol=1e-6)
    assert_allclose(fit.coef[["a", "b"]], truth.coef, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "weights", "effects"),
    [
        ("logit", None, "i + j"),
        ("probit", None, "unit()"),
        ("probit", "w", "i + j"),
        ("gamma", "w", "unit()"),
    ],
)
def test_an_average_has_a_bias_of_its_own(family, weights, effects):
    data = static(family, seed=3)
    fit = fit_of(family, f"y ~ a + b | {effects}", data, weights=weights, vcov="all")
    truth, bias = correction(family, data, ["a", "b"], effects, weights).averages(0)
    assert abs(bias[1]) > 1e-5 * abs(truth.values[1])  # so that leaving it out would show
    for kind in ("dyadic", "hetero", "jackknife", "calibrated"):
        found = pd.concat(
            [fit.avg_predictions(data, kind=kind), fit.avg_slopes(data, "a", kind=kind)]
        )
        assert_table(found, truth, kind)


def test_an_averages_blocks_are_linearised_too():
    data = static("logit", seed=2, units=14)
    fit = fit_of("logit", "y ~ a + b | i + j", data, cluster="period", time="period")
    used = data[fit.sample.used]
    truth, _ = correction("logit", used, ["a", "b"], "i + j").averages(
        0, used.period.to_numpy(), True
    )
    found = pd.concat([fit.avg_predictions(data), fit.avg_slopes(data, "a")])
    assert_table(found, truth, "calibrated")


@pytest.mark.parametrize("family", ["logit", "probit", "poisson", "ols"])
def test_an_averages_bias_allows_for_the_lag(family):
    data = dynamic(family)
    fit = fit_of(family, "y ~ a + last | i^j", data, time="period")
    assert fit.sample.used.all()
    truth, _ = correction(family, data, ["a", "last"], "i^j").averages(0)
    found = pd.concat([fit.avg_predictions(data), fit.avg_slopes(data, "a")])
    assert_table(found, truth, "calibrated")


@pytest.mark.parametrize("kind", ["calibrated", "dyadic"])
def test_a_linear_terms_slope_is_its_corrected_coefficient(kind):
    data = dynamic("ols", units=10)
    fit = fit_of("ols", "y ~ a + last | i^j", data, time="period", vcov=["calibrated", kind])
    slopes = fit.avg_slopes(data, kind=kind)
    assert_allclose(slopes.estimate, fit.coef)
    # A linear model is its own linearisation, so its sandwich is the plain fit's too.
    assert_allclose(slopes.std_error, fit.se(kind), rtol=1e-6)
