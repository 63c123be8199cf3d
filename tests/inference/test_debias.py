"""When debias acts and refuses, and its published values. See also test_corrections."""

import csv
import io
import json
import warnings

import dyadreg
import model_oracle as definitions
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from formula.flows import DYAD, panel
from hypothesis import assume, given
from hypothesis import strategies as st
from inference.cases import shocked
from models.networks import EFFECTS, hub_network
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

THREE_SETS = "count ~ x + z | i^year + j^year + i^j"
# From biasCorr of R's alpaca 0.3.5.
NYAKATOKE = {
    "logit": [-1.11168929, 1.79059414, 0.435512502, 0.297094402],
    "probit": [-0.555864822, 1.01480424, 0.21293619, 0.151288995],
}


def poisson(formula, data, **options):
    return dyadreg.poisson(formula, data, **{"dyad": DYAD, "debias": True} | options)


@pytest.mark.parametrize("family", NYAKATOKE)
def test_nyakatoke(family, data_folder):
    formula = "link ~ log(distance) + kinship_pcs + same_religion + same_clan | ego + alter"
    path, dyad = data_folder / "nyakatoke.csv", ("ego", "alter")
    fit = getattr(dyadreg, family)(formula, path, dyad=dyad, debias=True, vcov="dyadic")
    assert_allclose(fit.coef, NYAKATOKE[family], rtol=1e-5)


def test_weidner_and_zylkins_example(data_folder):
    formula = "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp"
    fit = poisson(formula, data_folder / "fta_panel.parquet", dyad=("isoexp", "isoimp"))
    assert_allclose(
        [fit.bias["fta"], fit.coef["fta"] + fit.bias["fta"]], [0.0076568, 0.178029], atol=1e-7
    )


@pytest.mark.parametrize("family", ["logit", "probit"])
@given(
    seed=st.integers(0, 2**32),
    effects=st.sampled_from(["t", "i + j", "i^t + j^t", "i + j + t", "unit()", "unit() + t"]),
)
def test_binary_models_follow_the_definition(family, seed, effects):
    data = hub_network(family, 10, 500, seed).eval("b = sin(7 * w)")
    formula, model = f"y ~ a + b | {effects}", getattr(dyadreg, family)
    fit = model(formula, data, dyad=DYAD, debias=True, vcov="dyadic")
    used = data[fit.sample.used]
    y, X, D = used.y.to_numpy(), used[["a", "b"]].to_numpy(), np.hstack(EFFECTS[effects](used))
    ones = np.ones(len(y))
    index = definitions.maximise(family, y, np.hstack([X, D]), ones, 0 * ones)
    assert_allclose(fit.bias, definitions.binary_bias(family, index, X, D), rtol=1e-6, atol=1e-9)
    again = definitions.maximise(family, y, D, ones, X @ fit.coef.to_numpy())
    assert_allclose(fit.predict(used), definitions.derivatives(family, y, again)[0], atol=1e-7)


@given(seed=st.integers(0, 2**32), kept=st.sampled_from([1, 0.8]), self_rows=st.booleans())
def test_three_way_poisson_follows_the_definition(seed, kept, self_rows):
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((6, 7, 4)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t}).sample(frac=kept, random_state=rng)
    data = data if self_rows else data.query("i != j").copy()
    data["a"], data["b"], data["o"] = rng.normal(size=(3, len(data)))
    data["y"] = rng.poisson(np.exp(1 + data.a / 2 + data.o) * rng.gamma(2, 0.5, len(data)))
    fit = poisson("y ~ a + b | i^j + j^t + i^t", data, offset="o", vcov="dyadic")
    assume(not fit.dropped_terms)
    used = data[fit.sample.used]
    y, i, j, t, offset = (used[name].to_numpy() for name in "yijto")
    X, D = used[["a", "b"]].to_numpy(), np.hstack(EFFECTS["i^t + j^t + i^j"](used))
    ones = np.ones(len(y))
    means = np.exp(definitions.maximise("poisson", y, np.hstack([X, D]), ones, offset))
    expected = definitions.three_way_bias(y, means, X, D, i, j, t)
    assert_allclose(fit.bias, expected, rtol=1e-6, atol=1e-9)
    again = definitions.maximise("poisson", y, D, ones, X @ fit.coef.to_numpy() + offset)
    assert_allclose(fit.predict(used), np.exp(again), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "formula"), [("poisson", THREE_SETS), ("logit", "link ~ x + z | i + j")]
)
def test_only_the_coefficients_and_the_calibrated_variance_move(family, formula):
    model, data = getattr(dyadreg, family), panel(12)
    plain, fit = (model(formula, data, dyad=DYAD, vcov="all", debias=on) for on in (False, True))
    assert plain.bias is None and fit.bias.abs().min() > 1e-5
    assert_allclose(fit.coef, plain.coef - fit.bias)
    assert_allclose(fit.leave_one_out, plain.leave_one_out - fit.bias)
    for kind in ("jackknife", "dyadic", "iid"):
        assert_array_equal(fit.se(kind), plain.se(kind))
    assert_allclose(fit.wald("x = 0").statistic, (fit.coef["x"] / fit.se()["x"]) ** 2)


def test_the_sets_are_known_by_their_rows():
    data = panel(10).eval("sender = 10000 * i + year").eval("link = 100 * i + j")
    data["gi"], data["gj"] = data.i // 2, data.j // 2
    expected = poisson(THREE_SETS, data).bias
    assert_allclose(
        poisson("count ~ x + z | link + year^j + sender + i + year", data).bias, expected
    )
    assert_allclose(poisson(THREE_SETS, data, cluster=("gi", "gj")).bias, expected)
    assert_allclose(poisson(THREE_SETS, data, bipartite=True).bias, expected)
    a, b = (
        dyadreg.logit(f"I(y > 0) ~ x | {effects}", data, dyad=DYAD, debias=True)
        for effects in ("i^year + j", "i + j + year + i^year + unit()")
    )
    assert_allclose(a.bias, b.bias)


@pytest.mark.parametrize(
    ("family", "effects"),
    [
        ("ols", " | i^year + j^year + i^j"),
        ("poisson", ""),
        ("poisson", " | i + j + year"),
        ("poisson", " | i^year + j^year"),
        ("poisson", " | unit()^year"),
        ("poisson", " | i^j"),
    ],
)
def test_it_is_zero_where_theory_says_so(family, effects):
    model, formula = getattr(dyadreg, family), f"count ~ x{effects}"
    plain, fit = (model(formula, panel(), dyad=DYAD, debias=on) for on in (False, True))
    assert not fit.bias.any()
    assert_array_equal(fit.coef, plain.coef)
    assert "debias subtracted nothing" in fit.summary()
    assert "debiased" not in fit.summary()


@pytest.mark.parametrize(
    ("family", "formula", "options", "cause"),
    [
        ("logit", "link ~ x", {}, "has none"),
        ("ols", "y ~ z | x ~ q", {}, "instruments"),
        ("poisson", "count ~ x + C(j):C(year) | i^year + i^j", {}, "each for the rows of one unit"),
        ("poisson", THREE_SETS, {"weights": "w"}, "weights"),
        ("poisson", "count ~ x | i^year + j^year + pair()", {}, "these fixed effects"),
        ("poisson", "count ~ x | i^year + i^j", {}, "these fixed effects"),
        ("poisson", "count ~ x | i^year + j^year + i^j^half", {}, "these fixed effects"),
        ("poisson", "count ~ x | i^half + j^half + i^j", {}, "one row for each ordered pair"),
        ("poisson", THREE_SETS, {"debias": "yes"}, "True or False"),
    ],
)
def test_any_other_structure_is_refused(family, formula, options, cause):
    data = panel(12).eval("half = year > 2001")
    with pytest.raises(InputError, match=cause):
        getattr(dyadreg, family)(formula, data, **{"dyad": DYAD, "debias": True} | options)


def is_corrected(family, formula, data, **options):
    model = getattr(dyadreg, family)
    fit, plain = (
        model(formula, data, dyad=DYAD, vcov="pair", debias=on, **options) for on in (None, False)
    )
    if fit.bias is None:
        assert_array_equal(fit.coef, plain.coef)
        return False
    asked = model(formula, data, dyad=DYAD, vcov="pair", debias=True, **options)
    assert_array_equal(fit.coef, asked.coef)
    assert_allclose(fit.coef + fit.bias, plain.coef)
    assert f"{plain.coef['a']:.4f}" in fit.summary()
    return True


def with_levels(family, rows, **levels):
    """Every level has both outcomes, so that no row is separated."""
    data = shocked(family, rows=rows)
    for name, count in levels.items():
        data[name] = np.arange(rows) % count
    if family in ("logit", "probit"):
        most = max(levels.values())
        data.loc[: 2 * most - 1, "y"] = np.repeat([0.0, 1.0], most)
    return data


@pytest.mark.parametrize(
    ("family", "rows", "levels", "expected"),
    [
        ("logit", 300, {"g": 9}, False),
        ("logit", 300, {"g": 10}, True),
        ("probit", 576, {"g": 12}, True),
        ("probit", 577, {"g": 12}, False),
        ("logit", 576, {"g": 5, "h": 7}, True),
        ("logit", 577, {"g": 5, "h": 7}, False),
        ("gamma", 625, {"g": 50}, True),
        ("gamma", 626, {"g": 50}, False),
        ("gamma", 625, {"g": 49, "h": 47}, False),
        ("poisson", 300, {"g": 60}, False),
        ("ols", 300, {"g": 60}, False),
    ],
)
def test_by_default_it_acts_where_the_effects_are_many(family, rows, levels, expected):
    data = with_levels(family, rows, **levels)
    assert is_corrected(family, f"y ~ a | {' + '.join(levels)}", data) == expected


@pytest.mark.parametrize(
    ("family", "formula", "options", "expected"),
    [
        ("logit", "y ~ a", {}, False),
        ("logit", "y ~ a | t", {}, False),
        ("logit", "y ~ a | unit()", {}, True),
        ("logit", "y ~ a + C(i)", {}, True),
        ("probit", "y ~ a + C(i) + C(j)", {}, True),
        ("probit", "y ~ a | i + j", {"weights": "w"}, True),
        ("gamma", "y ~ a | i + j", {}, False),
        ("poisson", "y ~ a + C(i) + C(j)", {}, False),
    ],
)
def test_by_default_the_units_dummies_count_as_effects(family, formula, options, expected):
    assert is_corrected(family, formula, shocked(family, units=10, rows=300), **options) == expected


@pytest.mark.parametrize("family", ["ols", "poisson"])
def test_by_default_least_squares_and_poisson_keep_their_coefficients_with_a_lag(family):
    data = panel().assign(y=lambda d: d["count"], a=lambda d: d.x)
    assert not is_corrected(family, "y ~ a + lag(y) | i^j", data, time="year")


@pytest.mark.parametrize(
    ("family", "rows", "effects", "options", "cause"),
    [
        ("gamma", 499, "g", {}, "fewer than 10 rows"),
        (
            "logit",
            510,
            "g",
            {"weights": "w"},
            "weights or shares, and effects of fewer than 10 rows",
        ),
        ("logit", 900, "i[b] + j", {}, "varying slopes"),
    ],
)
def test_the_default_refuses_a_bias_that_it_cannot_correct(family, rows, effects, options, cause):
    data, model = with_levels(family, rows, g=50), getattr(dyadreg, family)
    options = options | {"dyad": DYAD, "vcov": "pair"}
    for debias in (None, True):
        with pytest.raises(InputError, match=f"{cause}.*debias=False"):
            model(f"y ~ a | {effects}", data, debias=debias, **options)
    assert model(f"y ~ a | {effects}", data, debias=False, **options).bias is None


def test_ten_rows_to_an_effect_are_enough_and_a_plain_logit_needs_fewer():
    assert is_corrected("gamma", "y ~ a | g", with_levels("gamma", 500, g=50))
    assert is_corrected("logit", "y ~ a | g", with_levels("logit", 200, g=50))


def test_the_plain_fit_comes_without_a_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = dyadreg.logit("link ~ x | i + j", panel(12), dyad=DYAD, debias=False)
    assert fit.bias is None and not caught


def test_it_is_mentioned_where_it_applies_and_credited_where_it_is_used():
    data = panel(12)
    assert "debias=True" in poisson(THREE_SETS, data, debias=None).summary()
    assert "debias" not in poisson(THREE_SETS, data, debias=False).summary()
    assert "debias" not in poisson("count ~ x | i + j", data, debias=None).summary()

    fit = poisson(THREE_SETS, data)
    for format in ("text", "markdown", "latex", "html", "csv"):
        assert "Weidner and Zylkin" in " ".join(fit.summary(format).split())
    assert "Weidner and Zylkin" in fit.__maketables_stat__("se_type")
    record = json.loads(fit.to_json())
    assert record["debias"] and record["methods"]["debias"] == "Weidner and Zylkin"
    assert [one["bias"] for one in record["coefficients"]] == fit.bias.tolist()
    rows = csv.DictReader(io.StringIO(fit.summary("csv")))
    assert [float(row["bias"]) for row in rows] == fit.bias.tolist()
