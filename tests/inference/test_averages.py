"""avg_slopes and avg_predictions, against the averages of real refits with explicit dummies."""

from unittest import mock

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg._engine import deletions
from formula.flows import DYAD, ols, panel
from hypothesis import assume, given, reject
from hypothesis import strategies as st
from models.networks import EFFECTS, SLOPES, WITH_OFFSET, hub_network, networks, with_paths
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

FAMILIES = ["ols", "poisson", "logit", "probit", "gamma"]
TERMS = "a + b + a:b + I(a**2)"


def fit_of(family, data, effects, **options):
    formula = " | ".join(filter(None, [f"y ~ {TERMS}", effects]))
    options = {"vcov": "jackknife", "tolerance": 1e-6, "debias": False} | options
    options |= {"offset": "o"} if family in WITH_OFFSET else {}
    return getattr(dyadreg, family)(formula, data, dyad=DYAD, weights="w", **options)


def averages_of(fit, data, **options):
    """The slope in a, the change in b, the slope at b = 1, and two predictions."""
    tables = [
        fit.avg_slopes(data, **options),
        fit.avg_slopes(data, "a", at={"b": 1}, **options),
        fit.avg_predictions(data, **options),
        fit.avg_predictions(data, at={"a": 0.5, "b": 0}, **options),
    ]
    return [np.concatenate([one[name] for one in tables]) for name in ("estimate", "std_error")]


class Truth:
    def __init__(self, family, data, effects):
        self.family, self.data = family, data
        self.dummies = (EFFECTS | SLOPES)[effects](data) or [np.ones((len(data), 1))]

    def design(self, a, b):
        a, b = np.broadcast_arrays(a, b, self.data.y)[:2]
        return np.column_stack([a, b, a * b, a**2, *self.dummies])

    def __call__(self, kept, weights=None):
        y, a, b, w, o = (self.data[name].to_numpy() for name in "yabwo")

        def changed(predict):
            def slope(b):
                return (
                    predict(self.design(a + 1e-5, b)) - predict(self.design(a - 1e-5, b))
                ) / 2e-5

            change = predict(self.design(a, 1)) - predict(self.design(a, 0))
            means = [predict(self.design(*values)) for values in ((a, b), (0.5, 0))]
            return np.array([slope(b), change, slope(1), *means])

        w = w if weights is None else weights
        return definitions.average(self.family, y, self.design(a, b), w, o, kept, changed)

    def assert_jackknife(self, estimates, errors, i, j):
        expected = np.sqrt(np.diag(oracle.jackknife(oracle.refits(self, i, j))))
        assert_allclose(estimates / expected, self(np.ones(len(i), bool)) / expected, 1e-7, 1e-6)
        assert_allclose(errors, expected, rtol=2e-6)


@pytest.mark.parametrize("family", FAMILIES)
@given(
    data=st.data(),
    effects=st.sampled_from(["", "t", "i + j", "unit()", "i^t + j^t", "t[z2]"]),
    closed_forms=st.booleans(),
    clustered=st.booleans(),
)
def test_the_jackknife_is_that_of_real_refits(family, data, effects, closed_forms, clustered):
    rows = data.draw(networks(family))
    rows = pd.concat(
        [rows.assign(b=0.0), rows.assign(b=1.0, y=np.roll(rows.y, 1))], ignore_index=True
    )
    i, j = (rows[end].to_numpy() // (1 + clustered) for end in DYAD)
    rows = rows.assign(first=i, second=j)
    try:
        fit = fit_of(family, rows, effects, cluster=("first", "second") if clustered else None)
    except InputError:
        reject()
    assume(
        not fit.dropped_terms
        and fit.se().notna().all()
        and fit.leave_one_out.abs().max(axis=None) < 8
    )
    with mock.patch.object(deletions, "_CLOSED_FORMS", closed_forms):
        found = averages_of(fit, rows)
    try:
        Truth(family, rows, effects).assert_jackknife(*found, i, j)
    except (ArithmeticError, np.linalg.LinAlgError):
        reject()


@pytest.mark.parametrize(
    ("family", "effects", "path"),
    [
        ("logit", "", "expansion"),
        ("probit", "t", "expansion"),
        ("poisson", "t", "expansion"),
        ("poisson", "i + j", "packed refits"),
        ("logit", "i + j", "packed refits"),
        ("gamma", "i + j", "packed refits"),
    ],
)
def test_each_path(family, effects, path):
    units, count = (250, 5000) if path == "expansion" else (25, 900)
    data = hub_network(family, units, count, 1).assign(b=lambda d: 1.0 * (d.index % 3 == 0))
    fit = fit_of(family, data, effects)
    found, paths = with_paths(averages_of, fit, data)
    assert path in paths
    if path == "expansion":  # refitting everything is checked by the other cases
        with mock.patch.object(deletions, "_CLOSED_FORMS", False):
            assert_allclose(found, averages_of(fit, data), rtol=2e-6)
    else:
        Truth(family, data, effects).assert_jackknife(*found, data.i.to_numpy(), data.j.to_numpy())


def test_the_expansion_spares_about_as_many_refits_as_for_the_fit():
    data = hub_network("logit", 3000, 60_000, 0)
    fit = fit_of("logit", data, "t")
    with mock.patch.object(deletions, "holding", wraps=deletions.holding) as holding:
        errors = fit.avg_slopes(data).std_error
    assert holding.call_args.args[1].refitted < 1.2 * fit.diagnostics.refits < 0.8 * 3000
    with mock.patch.object(deletions, "_CLOSED_FORMS", False):
        assert_allclose(errors, fit.avg_slopes(data).std_error, rtol=2e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("effects", ["", "i + j"])
def test_a_sandwich_sums_each_rows_influence(family, effects):
    """The influence is the derivative in the row's weight."""
    data = hub_network(family, 6, 90, 2).assign(b=lambda d: 1.0 * (d.index % 2))
    data["y"] *= (data.i != 5) | (family in ("ols", "gamma"))  # these rows are separated
    truth, everything, w = Truth(family, data, effects), np.ones(len(data), bool), data.w.to_numpy()
    with mock.patch.object(definitions, "separated_rows") as separated:
        fit = fit_of(family, data, effects)
        separated.return_value = ~fit.sample.used
        steps = np.diag(1e-3 * w)
        influences = (
            np.array([truth(everything, w + s) - truth(everything, w - s) for s in steps]) / 2e-3
        )
    cases = [(fit, kind, None) for kind in oracle.SANDWICH_KINDS]
    cases.append((fit_of(family, data, effects, vcov="dyadic", cluster="t"), "dyadic", data.t))
    gross = oracle.meat("hetero", influences, data.i, data.j).diagonal()
    for fit, kind, cluster in cases:
        variance = oracle.meat(kind, influences, data.i, data.j, cluster)
        errors = averages_of(fit, data, kind=kind)[1]
        expected = np.where(variance.diagonal() > 0, variance.diagonal(), np.nan)
        assert_allclose(errors**2 / gross, expected / gross, atol=1e-4, err_msg=kind)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x | i + j", "y ~ z | year | x ~ q"])
@pytest.mark.parametrize("kind", ["jackknife", "calibrated", "dyadic", "twoway", "iid"])
def test_a_linear_terms_slope_is_its_coefficient(formula, kind):
    data = panel(12)
    fit = ols(formula, data, vcov=kind, weights="w")
    # The table has Anderson and Rubin's test for an instrumented term, and a quantity has a t test.
    is_tested_apart = kind == "calibrated" and "x ~ q" in formula
    expected = fit.estimate("1 * x") if is_tested_apart else fit.tidy().loc[["x"]]
    assert_allclose(fit.avg_slopes(data, "x"), expected, rtol=1e-6)


def test_iid_is_the_delta_method():
    import statsmodels.formula.api as smf

    data = panel(10)
    for formula in ("link ~ x + z", "link ~ x + z | year"):
        theirs = smf.logit(formula.replace("| year", "+ C(year)"), data).fit(disp=0).get_margeff()
        ours = dyadreg.logit(formula, data, dyad=DYAD).avg_slopes(data, kind="iid")
        assert_allclose(ours.estimate, theirs.margeff[-2:], rtol=1e-7)
        assert_allclose(ours.std_error, theirs.margeff_se[-2:], rtol=1e-6)


def test_calibrated_takes_off_the_pairs_own_deletions():
    data = panel(10)
    fit = ols("y ~ x", data, vcov="calibrated")
    X, u = np.column_stack([np.ones(len(data)), data.x]), fit.resid(data)
    i, j, deviations = data.i.to_numpy(), data.j.to_numpy(), fit.predict(data) - data.y.mean()
    own = np.array([-deviations[rows].sum() / len(data) for rows in oracle.pairs_of(i, j)])
    a, b = (
        one @ X.mean(axis=0) + own for one in oracle.pair_deletions(X, np.ones(len(X)), u, i, j)
    )
    means = oracle.refits(lambda kept: [data.y[kept].mean()], i, j)
    statistic, df = oracle.calibrated_test(
        np.array([data.y.mean()]), means, a[:, None], b[:, None], [1]
    )
    (found,) = fit.avg_predictions(data).itertuples()
    assert_allclose([found.statistic**2, found.df_denom], [statistic, df])


def test_a_tolerance_holds_for_the_averages():
    data = hub_network("poisson", 500, 8000, 3)
    exact, rough = (fit_of("poisson", data, "i + j", tolerance=one) for one in (1e-6, 0.02))
    table, paths = with_paths(rough.avg_slopes, data)
    assert "sampled refits" in paths and "tolerance 0.02" in table.attrs["variance"]
    assert_allclose(table.std_error, exact.avg_slopes(data).std_error, rtol=0.02)


@pytest.mark.parametrize(
    "terms",
    [
        "log(size)",
        "center(size, fixed=True):x",
        "poly(size, 3)",
        "bs(size, df=4)",
        "i(g, size)",
        "I(1 / size)",
    ],
)
def test_slopes_go_through_transforms_and_the_offset(terms):
    data = panel()
    fit = dyadreg.poisson(f"count ~ {terms}", data, dyad=DYAD, offset="sqrt(size)")
    ends = [
        (data["size"] + step).clip(data["size"].min(), data["size"].max()) for step in (-1e-6, 1e-6)
    ]
    low, high = (fit.predict(data.assign(size=end)) for end in ends)
    expected = ((high - low) / (ends[1] - ends[0])).mean()
    assert fit.avg_slopes(data, "size").estimate.item() == pytest.approx(expected, rel=1e-5)


def test_a_slope_is_exact_for_values_of_any_size():
    data = panel().assign(size=lambda d: 1e6**d.z)
    fit = ols("y ~ log(size) + center(size)", data)
    expected = fit.coef["log(size)"] * (1 / data["size"]).mean() + fit.coef["center(size)"]
    assert fit.avg_slopes(data).estimate.item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("term", ["g", "C(g, Treatment('b'))", "i(g, ref='b')"])
def test_a_category_changes_from_its_reference(term):
    data = panel()
    fit = dyadreg.logit(f"link ~ x + {term}", data, dyad=DYAD)
    means = {level: fit.predict(data.assign(g=level)).mean() for level in "abc"}
    assert_allclose(fit.avg_predictions(data, at={"g": list("abc")}).estimate, list(means.values()))
    base = "a" if term == "g" else "b"
    expected = {f"g: {one} - {base}": means[one] - means[base] for one in means if one != base}
    assert fit.avg_slopes(data, "g").estimate.to_dict() == pytest.approx(expected)


def test_a_variables_lags_move_with_it():
    data = panel()
    fit = ols("y ~ x + lag(x)", data, time="year")
    assert_allclose(fit.avg_slopes(data), fit.estimate("x + lag(x)"), rtol=1e-7)


def test_each_combination_has_a_row_and_dates_can_be_set():
    data = panel().assign(day=lambda d: pd.to_datetime(d.year.astype(str)))
    fit = ols("y ~ x + I(day >= '2002-01-01')", data)
    table = fit.avg_predictions(data, at={"x": [0, 1], "day": ["2001-01-01", "2003-01-01"]})
    assert table.index.names == ["x", "day"]
    assert_allclose(
        table.estimate, np.array([[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]) @ fit.coef
    )


def test_the_rows_may_come_in_any_order_but_no_others():
    data = panel()
    fit = dyadreg.logit("link ~ x | year", data, dyad=DYAD)
    assert_allclose(fit.avg_slopes(data[::-1]), fit.avg_slopes(data), rtol=1e-5)
    others = data[1:], data.assign(x=data.x * 1.01), data.assign(i=np.roll(data.i, 1))
    for rows in others:
        with pytest.raises(InputError, match="not the rows that the model was fitted on"):
            fit.avg_slopes(rows)


@pytest.mark.parametrize(
    ("formula", "variable", "message"),
    [
        ("y ~ x + x:year | year", "year", "in the fixed effects"),
        ("y ~ x + z | g[z]", "z", "in the fixed effects"),
        ("y ~ x + q | i + j", "q", "was dropped"),
        ("y ~ x + np.floor(z)", "z", "only in steps"),
        ("y ~ x + year + I(year >= 2002)", "year", "no slope"),
        ("y ~ x + between(z)", "z", "pair means"),
    ],
)
def test_a_slope_that_the_fit_does_not_give(formula, variable, message):
    fit = ols(formula, data := panel().assign(q=lambda d: np.cos(d.i)))
    with pytest.raises(InputError, match=message):
        fit.avg_slopes(data, variable)
    with pytest.warns(DyadregWarning, match=f"left out.*{message}"):
        assert fit.avg_slopes(data).index.tolist() == ["x"]


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, {"at": {"size": 0}}, "missing or infinite"),
        ({}, {"at": {"g": "d"}}, "No row has the value"),
        ({}, {"at": {"sise": 1}}, "Unknown variable"),
        ({}, {"at": ["size"]}, "at must give"),
        ({}, {"kind": "onestep"}, "no longer offered"),
        ({"weights": np.ones(168)}, {}, "weights were an array"),
    ],
)
def test_refusals(options, call, message):
    fit = dyadreg.logit("link ~ log(size) + g | i", data := panel(), dyad=DYAD, **options)
    with pytest.raises(InputError, match=message):
        fit.avg_predictions(data, **call)


def test_a_term_that_rests_on_one_unit_has_no_error():
    data = panel().assign(own=lambda d: d.z * (d.i == 3))
    for model, outcome in ((dyadreg.ols, "y"), (dyadreg.poisson, "count")):
        with pytest.warns(DyadregWarning, match=r"undefined for own \(unit 3\)"):
            table = model(f"{outcome} ~ x + own", data, dyad=DYAD).avg_slopes(data)
        assert table.std_error.isna().tolist() == [False, True]


@pytest.mark.parametrize(("family", "change"), [("poisson", "2 * y"), ("ols", "y + 1")])
def test_an_outcome_whose_change_the_effects_absorb_is_other_data(family, change):
    data = hub_network(family, 25, 900, 1)
    with pytest.raises(InputError, match="not the rows"):
        fit_of(family, data, "i + j").avg_predictions(data.assign(y=data.eval(change)))


def test_rows_with_gaps_change_nothing_in_plain_least_squares():
    data = panel()
    data.loc[:5, "x"] = np.nan
    tables = (ols("y ~ x + z", one).avg_slopes(one) for one in (data, data.dropna(subset="x")))
    pd.testing.assert_frame_equal(*tables)
