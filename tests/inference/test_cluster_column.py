"""A cluster column that cuts across the units, against double sums and real refits."""

from dataclasses import replace

import bias_oracle
import dyadreg
import kind_oracle
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import InputError
from formula.flows import DYAD, ols
from inference.cases import assert_table, assert_test, estimates, formula_of, shocked, solved
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

PERIODS = {"cluster": "period", "time": "period"}
COLUMNS = pytest.mark.parametrize("time", ["period", None])


def by_period(family="ols", **shape):
    """With few units, most rows of a block share one, and the blocks add nothing."""
    return shocked(family, **{"units": 14, "unit_scale": 0.15, "period_scale": 1} | shape)


def assert_blocks_add(truth):
    without = replace(truth, blocks=None)
    assert (truth.errors("jackknife")[0] > 1.001 * without.errors("jackknife")[0]).any()


def assert_every_kind(fit, truth):
    identity = np.eye(len(truth.values))
    scale = np.outer(*[truth.errors("hetero")[0]] * 2)
    for kind in kind_oracle.KINDS:
        assert_allclose(fit.vcov(kind) / scale, truth.vcov(kind) / scale, 1e-5, 1e-5, err_msg=kind)
        for R in (identity[-1], identity[-2:] + 0.3 * identity[0], identity):
            assert_test(fit.wald((R, 0.1), kind=kind), truth.test(kind, R, 0.1))


@COLUMNS
@pytest.mark.parametrize(
    ("family", "effects", "weights"),
    [
        ("ols", "", None),
        ("ols", "t", None),
        ("ols", "i + j", "w"),
        ("ols", "unit()", None),
        ("poisson", "i + j", "w"),
        ("logit", "t", None),
    ],
)
def test_every_kind_follows_its_definition(family, effects, weights, time):
    data = by_period(family, seed=1)
    options = {"weights": weights, "cluster": "period", "time": time}
    formula = formula_of("y ~ a + b", effects)
    fit = getattr(dyadreg, family)(formula, data, dyad=DYAD, vcov="all", **options)
    truth = estimates(family, data, ["a", "b"], effects, **options)
    assert_every_kind(fit, truth)
    assert_table(fit.tidy(), truth, "calibrated")
    assert_blocks_add(truth)


@COLUMNS
@pytest.mark.parametrize("effects", ["", "i + j"])
def test_each_block_estimates_the_first_stage_again(effects, time):
    data, options = by_period(seed=2), {"weights": "w", "cluster": "period", "time": time}
    fit = ols(formula_of("y ~ b", effects, "a ~ z1 + z2"), data, vcov="all", **options)
    terms = [term for term in fit.coef.index if term != "Intercept"]
    truth = estimates("ols", data, terms, effects, exogenous=["b", "z1", "z2"], **options)
    assert_blocks_add(truth)
    assert_allclose(fit.vcov("calibrated"), truth.vcov("calibrated"), 1e-5)
    for kind in kind_oracle.KINDS[1:]:  # calibrated would give Anderson and Rubin's
        assert_table(fit.tidy(kind=kind), truth, kind)
        R = np.eye(len(truth.values))[-2:]
        assert_test(fit.wald(R, kind=kind), truth.test(kind, R))


@pytest.mark.parametrize(
    ("values", "time", "blocks"),
    [
        (3, "period", 3),
        (5, "period", 4),
        (9, "period", 4),  # 4.5 rounds to the even number
        (10, "period", 5),
        (25, "period", 8),
        (61, "period", 12),
        (3, None, 3),
        (51, None, 50),
        (130, None, 50),
    ],
)
def test_the_values_are_put_in_blocks(values, time, blocks):
    """With three blocks and three terms, the meat by block is singular."""
    data = by_period(periods=values, rows=400, seed=3).eval("period = period ** 2 - 40")
    fit = ols("y ~ a + b", data, vcov="all", cluster="period", time=time)
    truth = estimates("ols", data, ["a", "b"], cluster="period", time=time)
    assert len(truth.without_blocks) == blocks
    assert_blocks_add(truth)
    assert_every_kind(fit, truth)


def test_only_the_values_of_the_rows_used_are_put_in_blocks():
    data = by_period(periods=12)
    fit = ols("y ~ a + b", data, where="period != 2 and period < 9", vcov="all", **PERIODS)
    used = data.query("period != 2 and period < 9")
    assert_every_kind(fit, estimates("ols", used, ["a", "b"], **PERIODS))


def test_a_time_that_is_another_column_leaves_each_value_a_block():
    data = by_period()
    fit = ols("y ~ a + b", data, vcov="all", cluster="period", time="t")
    assert_every_kind(fit, estimates("ols", data, ["a", "b"], cluster="period"))


def test_time_alone_changes_no_variance():
    data = by_period()
    fit = ols("y ~ a + b", data, vcov="all", time="period")
    assert_every_kind(fit, estimates("ols", data, ["a", "b"]))


def _months(period):
    return pd.to_datetime(
        pd.DataFrame({"year": 2019 + period // 5, "month": 8 + period % 5, "day": 1})
    )


SPELLINGS = {
    "dates": _months,
    "dates as text": lambda period: _months(period).astype(str),
    "fractions": lambda period: 8.5 + period / 4,
    "negative fractions": lambda period: (period - 6) / 4,
    "numbers as text": lambda period: (period * 1.5).astype(str),
    "t9 and t10": lambda period: "t" + period.astype(str),
    "quarters": lambda period: period.map(lambda k: f"{2020 + k // 4}q{k % 4 + 1}"),
    "months": lambda period: period.map(lambda k: f"{2020 + (k + 6) // 12}m{(k + 6) % 12 + 1}"),
    "categories": lambda period: ("t" + period.astype(str)).astype("category"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_periods_are_blocked_in_the_order_of_time(spelling):
    data = by_period(periods=13)
    fit = ols("y ~ a", data.assign(period=SPELLINGS[spelling](data.period)), **PERIODS)
    truth = estimates("ols", data, ["a"], **PERIODS)
    assert_blocks_add(truth)
    assert_table(fit.tidy(), truth, "calibrated")


@pytest.mark.parametrize(
    "labels",
    [["spring", "summer", "autumn", "winter"], ["q3 2020", "q4 2020", "q1 2021", "q2 2021"]],
)
def test_text_with_no_order_in_time_is_refused_where_the_order_is_needed(labels):
    data = by_period(periods=4)
    spelled = data.assign(period=np.array(labels)[data.period])
    with pytest.raises(InputError, match="order in time of period"):
        ols("y ~ a", spelled, **PERIODS)
    truth = estimates("ols", data, ["a"], cluster="period")
    assert_table(ols("y ~ a", spelled, cluster="period").tidy(), truth, "calibrated")
    assert_table(ols("y ~ a", spelled, vcov="dyadic", **PERIODS).tidy(), truth, "dyadic")


def test_two_values_serve_a_sandwich_but_no_jackknife():
    data = by_period(periods=2)
    with pytest.raises(InputError, match="needs at least 3"):
        ols("y ~ a", data, cluster="period")
    truth = estimates("ols", data, ["a"], cluster="period")
    assert_allclose(ols("y ~ a", data, cluster="period", vcov="pair").vcov(), truth.vcov("pair"))


def test_groups_that_hold_whole_units_take_their_place():
    data = by_period(units=20).eval("first = i // 2").eval("second = j // 2")
    fit = ols("y ~ a + b", data, cluster=("first", "second"), vcov="all")
    assert_every_kind(
        fit, estimates("ols", data.assign(i=data["first"], j=data.second), ["a", "b"])
    )


@pytest.mark.parametrize(
    ("family", "effects", "time"), [("ols", "t", None), ("poisson", "i + j", "period")]
)
def test_a_quantity_is_taken_at_every_refit(family, effects, time):
    data, options = by_period(family, seed=4), {"cluster": "period", "time": time}
    fit = getattr(dyadreg, family)(f"y ~ a + b | {effects}", data, dyad=DYAD, vcov="all", **options)
    truth = estimates(family, data, ["a", "b"], effects, **options)
    truth = truth.through(lambda coef: [np.exp(3 * coef[0]), coef[0] * coef[1]])
    assert_blocks_add(truth)
    for kind in kind_oracle.KINDS:
        assert_table(fit.estimate(["exp(3 * a)", "a * b"], kind=kind), truth, kind)
        test = fit.wald("exp(3 * a) = 1, a * b = 0", kind=kind)
        assert_test(test, truth.test(kind, np.eye(2), np.array([1, 0])))


@pytest.mark.parametrize(
    ("family", "effects", "time"),
    [
        ("ols", "t", None),
        ("ols", "i + j", "period"),
        ("logit", "", None),
        ("poisson", "i + j", "period"),
    ],
)
def test_an_average_is_taken_at_every_refit(family, effects, time):
    data = by_period(family, rows=200, seed=5)
    options = {"weights": "w", "cluster": "period", "time": time}
    formula = formula_of("y ~ b + a", effects)
    fit = getattr(dyadreg, family)(formula, data, dyad=DYAD, vcov="all", **options)

    model = solved(family, data, ["b", "a"], effects, "w")
    X, D, w, y = model.X, model.D, model.weights, model.y
    design, (_, working, residuals) = np.hstack([X, D]), model.working_rows
    step = 1e-5 * np.eye(design.shape[1])[X.shape[1] - 1]

    def changed(predict):
        return np.array([predict(design), (predict(design + step) - predict(design - step)) / 2e-5])

    def refit(kept):
        return definitions.average(family, y, design, w, 0 * w, kept, changed)

    index = model.fitted if family == "ols" else definitions.maximise(family, y, design, w, 0 * w)
    F = np.column_stack(bias_oracle.mean_derivatives(family, index))
    m, slope = (F[:, k : k + 2] * [1, model.coef[-1]] for k in range(2))
    direct = np.zeros((X.shape[1], 2))
    direct[-1, 1] = np.average(F[:, 1], weights=w)
    coefficients = kind_oracle.estimates_of(model, data.period, time is not None)
    linear, _ = kind_oracle.average_of(
        coefficients, X, D, working, working * residuals, w, m, slope, direct
    )
    truth = replace(
        linear,
        without_units=oracle.refits(refit, model.i, model.j),
        without_blocks=np.array([refit(linear.blocks != k) for k in np.unique(linear.blocks)]),
    )
    assert_blocks_add(truth)
    for kind in ("calibrated", "jackknife", "dyadic", "twoway"):
        tables = [fit.avg_predictions(data, kind=kind), fit.avg_slopes(data, "a", kind=kind)]
        assert_table(pd.concat(tables), truth, kind)
