"""Averages and predictions where rows are separated, against real refits of the other rows."""

import dyadreg
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from dyadreg import DyadregWarning, InputError
from model_oracle import maximise
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

DYAD = ("i", "j")


def flows():
    rng = np.random.default_rng(0)
    i, j, t = np.indices((7, 7, 6)).reshape(3, -1)
    d = pd.DataFrame({"i": i, "j": j, "t": t}).query("i != j").reset_index(drop=True)
    d["x"], d["w"] = rng.normal(size=len(d)), rng.uniform(1, 2, len(d))
    d["ban"], d["kind"] = (rng.random(len(d)) < 0.2) * 1, rng.choice(["a", "b", "rival"], len(d))
    d["trade"] = rng.poisson(np.exp(1 + 0.4 * d.x)) * (1 - d.ban)
    d["tie"] = (d.x / 2 + (d.kind == "b") + rng.logistic(size=len(d)) > 0) & (d.kind != "rival")
    return d


def assert_jackknife(table, averages, d):
    errors = np.sqrt(np.diag(oracle.jackknife(oracle.refits(averages, d.i.values, d.j.values))))
    assert_allclose(table.estimate, averages(np.ones(len(d), bool)), rtol=1e-7)
    assert_allclose(table.std_error, errors, rtol=2e-6)


@pytest.mark.parametrize("effects", ["", "| t", "| i + j"])
def test_lifting_a_ban_that_stops_all_trade(effects):
    d = flows()
    if "i" in effects:
        d["trade"] *= d.i != 3  # which no lifting restores
    else:
        d["ban"] |= (d.i == 3) | (d.j == 3)
        d["trade"] *= 1 - d.ban
    dummies = [pd.get_dummies(d[name]) for name in "ijt" if name in effects]
    X, lives = np.column_stack([d.x, d.x**0, *dummies]), (d.i != 3) | ("i" not in effects)

    def averages(kept, w=d.w):
        rows = kept & lives & (d.ban == 0)
        y, own = d.trade[rows].to_numpy(float), w[rows].to_numpy()
        index = maximise("poisson", y, X[rows], own, 0 * own)
        coef = np.linalg.lstsq(X[rows], index, rcond=1e-11)[0]
        free = np.exp(X @ coef) * lives
        found = np.array([free, coef[0] * free * (1 - d.ban), -free, coef[0] * free])
        return np.average(found[:, kept], axis=1, weights=w[kept])

    fit = dyadreg.poisson(f"trade ~ x + ban {effects}", d, dyad=DYAD, weights="w")

    def tables(kind):
        free = {"at": {"ban": 0}, "kind": kind}
        slopes = fit.avg_slopes(d, kind=kind), fit.avg_slopes(d, "x", **free)
        return pd.concat([fit.avg_predictions(d, **free), *slopes])

    assert_jackknife(tables("jackknife"), averages, d)
    assert_allclose(tables("calibrated").std_error, tables("jackknife").std_error, rtol=0.5)
    assert fit.avg_predictions(d, at={"ban": 1}).estimate.item() == 0
    with pytest.raises(InputError, match="ban separates some rows"):
        fit.avg_predictions(d, at={"ban": -1})
    if "i" in effects:  # a sandwich sums the derivatives in the weights, here by pair
        everything, pairs = np.ones(len(d), bool), oracle.pairs_of(d.i.values, d.j.values)
        steps = [d.w * 1e-4 * d.index.isin(d.index[rows]) for rows in pairs]
        sums = [averages(everything, d.w + s) - averages(everything, d.w - s) for s in steps]
        assert_allclose(tables("pair").std_error, np.linalg.norm(sums, axis=0) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("term", ["kind", "i(kind)", "C(kind, Treatment('a'))"])
def test_a_contrast_is_over_all_rows_when_another_level_separates(term):
    d, family = flows(), sm.families.Binomial()
    X = np.column_stack([d.x**0, d.x, d.kind == "b"])

    def averages(kept):
        rows = kept & (d.kind != "rival")
        coef = sm.GLM(d.tie[rows], X[rows], family).fit(tol=1e-13).params.to_numpy()
        a, b = (family.fitted(X[kept, :2] @ coef[:2] + on * coef[2]).mean() for on in (0, 1))
        return np.array([b - a, -a])

    table = dyadreg.logit(f"tie ~ x + {term}", d, dyad=DYAD).avg_slopes(d, "kind", kind="jackknife")
    assert table.index.tolist() == ["kind: b - a", "kind: rival - a"]
    assert_jackknife(table, averages, d)


@pytest.mark.parametrize("options", [{}, {"cluster": "t"}, {"cluster": "t", "debias": False}])
def test_separated_copies_of_the_rows_leave_a_contrast_as_it_was(options):
    d = flows().query("kind != 'rival'")
    both = pd.concat([d, d.assign(kind="rival", tie=False)])
    first, second = (
        dyadreg.logit("tie ~ x + kind | unit()", rows, dyad=DYAD, **options)
        .avg_slopes(rows, "kind")
        .loc["kind: b - a"]
        for rows in (d, both)
    )
    assert_allclose(first, second, rtol=1e-5)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("model", "formula"),
    [
        ("poisson", "trade ~ x + ban | i^t + j^t + i^j"),
        ("poisson", "trade ~ x + ban:w"),
        ("poisson", "trade ~ x | i^j[t]"),
        ("logit", "tie ~ x + kind | i + j"),
        ("probit", "tie ~ x | unit()^t + kind"),
    ],
)
def test_a_separated_row_is_predicted_at_its_limit(model, formula, streamed, tmp_path):
    d = flows()
    d["trade"] *= (d.i != 1) | (d.j != 2)
    d["tie"] = (d.tie & (d.j != 4)) | ((d.i == 0) & (d.kind != "rival"))
    d.to_parquet(path := tmp_path / "rows.parquet")
    fit_on = lambda rows: getattr(dyadreg, model)(formula, rows, dyad=DYAD, vcov="pair")  # noqa: E731
    fit, lost = fit_on(dyadreg.scan(path) if streamed else d), ~fit_on(d).sample.used
    assert lost.any() and np.isfinite(fit.predict(d)).all()
    assert_array_equal(fit.resid(d.assign(x=d.x + 1, w=2 * d.w))[lost], 0)
    assert_array_equal(np.isinf(fit.predict(d, "link")), lost)


def test_two_causes_of_no_trade_add_up_and_a_lifted_ban_leaves_the_other():
    d = flows().assign(never=lambda d: (d.i == 1) & (d.j == 2))
    d = d.assign(trade=d.trade * ~d.never, ban=d.ban * ~d.never)
    fit = dyadreg.poisson("trade ~ x + ban | i^j", d, dyad=DYAD)
    assert_array_equal(fit.predict(d.assign(ban=1)), 0)
    assert_array_equal(fit.predict(d.assign(ban=0)) == 0, d.never)


def test_a_term_that_only_separated_rows_have_gives_nothing_elsewhere():
    d = flows().assign(war=lambda d: ((d.i == 1) & (d.j == 2) & (d.t < 3)) * 1)
    d["trade"] *= (d.i != 1) | (d.j != 2)
    fit = dyadreg.poisson("trade ~ x + war | i^j", d, dyad=DYAD)
    with pytest.raises(InputError, match="no estimate for this change in war"):
        fit.avg_slopes(d, "war")
    with pytest.warns(DyadregWarning, match="NaN for 246 rows"):
        assert np.isnan(fit.predict(d.assign(war=1))).sum() == 246
