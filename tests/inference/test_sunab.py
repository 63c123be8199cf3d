"""sunab, onset and aggregate: against fixest, against real refits, and what they refuse."""

import json
from pathlib import Path

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from numpy.testing import assert_allclose
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

THREE = "i^t + j^t + i^j"
FIXEST = pd.read_csv(Path(__file__).parents[1] / "expected" / "staggered.csv")


def panel(units=14, hub=False):
    """As in make_staggered.R. With `hub`, the cohort of 5 is three of unit 0's pairs."""
    t, i, j = np.indices((6, units, units)).reshape(3, -1)
    t, n = t + 1, np.arange(len(i)) + 1.0
    start = np.array([np.nan, 3, np.nan, 4, 6, np.nan, 4])[(i * j + i + j) % 7]
    if hub:
        start[(i * j == 0) & np.isin(i + j, [2, 5, 7])] = 5
    data = pd.DataFrame({"i": i, "j": j, "t": t, "start": start, "on": 1 * (t >= start)})
    index = np.sin(i * t) + np.cos(j + t) + np.sin(n**2) / 4 + data.on * t / 9
    return data.assign(
        x=np.sin(n**2), w=1.5 + np.cos(3 * n), y=np.exp(index + np.sin(n**2 / 7) / 2)
    )


def fit_of(term, data, model="ols", effects=THREE, **options):
    return getattr(dyadreg, model)(f"y ~ {term} | {effects}", data, dyad=("i", "j"), **options)


@pytest.mark.parametrize(
    ("case", "term", "options"),
    [
        ("ols", "sunab(start, t)", {}),
        ("ols", "sunab(onset(on), t)", {}),
        ("ols", "sunab(start.fillna(10000), t)", {}),
        ("weights", "sunab(start, t)", {"weights": "w"}),
        ("poisson", "sunab(start, t)", {"model": "poisson"}),
        ("ref", "sunab(start, t, ref=[-2, -5])", {}),
    ],
)
def test_cells_and_averages_are_fixests(case, term, options):
    fit = fit_of(f"{term} + x", panel(), vcov="ordered_pair", **options)
    expected = FIXEST[FIXEST.case == case].drop_duplicates("term").set_index("term")
    assert list(fit.coef.index[:-1]) == [name for name in expected.index if ":cohort" in name]
    found = fit.estimate(list(expected.index))
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "ordered_pair"]], 1e-6)
    for by, prefix in (("period", "t"), ("cohort", "cohort")):
        table = fit.aggregate(by).rename(f"{prefix}::{{}}".format)
        assert_allclose(table, found.loc[table.index])
    assert_allclose(fit.aggregate(), found.loc[["ATT"]])


def averages(family, data, kept):
    """Overall and at two ages, from a fit on the kept rows alone."""
    rows = data[kept]
    age = (rows.t - rows.start).where(rows.on == 1)
    cells = pd.get_dummies(100 * rows.start + age, dtype=float)
    sets = [(rows.i, rows.t), (rows.j, rows.t), (rows.i, rows.j)]
    D = np.hstack([definitions.dummies(*(one.to_numpy() for one in both)) for both in sets])
    y, i, j, w = (rows[name].to_numpy() for name in "yijw")
    model = definitions.Model(family, y, cells.to_numpy(), D, i, j, w, 0 * w)
    coef, weights = model.coefficients(np.ones(len(y), bool)), w @ cells.to_numpy()
    groups = [cells.columns % 100 >= 0, cells.columns % 100 == 0, cells.columns % 100 == 1]
    return np.array([np.average(coef[own], weights=weights[own]) for own in groups])


@pytest.mark.parametrize("family", ["ols", "poisson"])
def test_each_refit_has_its_own_weights(family):
    data = panel(9, hub=True)
    fit = fit_of("sunab(start, t, pre=False)", data, family, weights="w")
    assert fit.leave_one_out.loc[0].isna().sum() == 2
    refits = oracle.refits(lambda kept: averages(family, data, kept), data.i, data.j)
    found = fit.estimate(["ATT", "t::0", "t::1"], kind="jackknife")
    assert_allclose(found.estimate, averages(family, data, data.y > 0), 1e-7)
    assert_allclose(found.std_error, np.sqrt(np.diag(oracle.jackknife(refits))), 1e-5)
    assert_allclose(fit.influence("ATT").estimate.sort_index(), refits[:, 0], 1e-5)
    assert 0 < fit.aggregate().p_value.item() < 1


def test_clusters_and_blocks_have_their_own_weights():
    data = panel(10, hub=True).eval("region_i = i // 2").eval("region_j = j // 2")
    fit = fit_of("sunab(start, t, pre=False)", data, weights="w", cluster=("region_i", "region_j"))
    refits = oracle.refits(lambda kept: averages("ols", data, kept), data.region_i, data.region_j)
    assert_allclose(fit.influence("ATT").estimate.sort_index(), refits[:, 0], 1e-6)

    data["batch"] = (data.i + 2 * data.j) % 4
    fit = fit_of("sunab(start, t, pre=False)", data, weights="w", cluster="batch")
    shifts = fit._inference.shown.fitted.block_refits[:, 0]
    refits = [averages("ols", data, data.batch != block)[0] for block in range(4)]
    assert_allclose(shifts + fit.aggregate().estimate.item(), refits, 1e-6)


def test_an_average_does_not_rest_on_a_unit_that_holds_little_of_it():
    data = panel(hub=True).assign(cell=lambda d: (10 * d.start + d.t).where(d.on == 1, 0))
    fit = fit_of("i(cell, ref=0)", data, vcov="dyadic")
    share = data.cell[data.on == 1].value_counts(normalize=True).rename("cell::{:g}".format)
    assert fit.estimate(lambda coef: coef[share.index] @ share).p_value.notna().all()
    assert fit.estimate("cell::55 - cell::44").p_value.isna().all()


def test_the_wto_panel(data_folder):
    data = pd.read_parquet(data_folder / "wto_panel.parquet").query("year % 4 == 2")
    terms = "sunab(onset(rta), year, pre=False) + i(year, exporter != importer, ref=1986)"
    fit = dyadreg.poisson(
        f"trade ~ {terms} | exporter^year + importer^year + exporter^importer",
        data,
        dyad=("exporter", "importer"),
        where="not leaves(rta)",
        vcov=["ordered_pair", "jackknife", "calibrated"],
    )
    assert (fit.sample.rows_used, len(fit.coef)) == (28_236, 20)
    found = [*fit.aggregate().iloc[0, :2], fit.aggregate(kind="jackknife").std_error.item()]
    assert_allclose(found, [0.457874, 0.042184, 0.156209], atol=6e-7)
    # One pair holds nearly all of a cohort, where the local formula has a pole.
    errors = [fit.aggregate("period", kind=k).std_error[0] for k in ("calibrated", "pair")]
    assert 2.9 * errors[1] < errors[0] <= 3 * errors[1]


def test_the_reference_is_the_last_period_before_the_onset():
    data = panel().eval("year = 1990 + 4 * t").eval("signed = 1989 + 4 * start")
    spaced, plain = fit_of("sunab(signed, year)", data), fit_of("sunab(start, t)", data)
    assert spaced.aggregate("period").index.tolist() == [-19, -15, -11, -7, 1, 5, 9, 13]
    assert_allclose(spaced.aggregate("period"), plain.aggregate("period"), 1e-8)


@pytest.mark.parametrize("term", ["sunab(start, t)", "sunab(onset(on), t)"])
def test_pairs_that_are_always_treated_are_dropped_and_counted(term):
    data = panel()
    always = (data.i + data.j) % 9 == 0
    data.loc[always, ["start", "on"]] = 1
    with pytest.warns(DyadregWarning, match="treated in all their periods"):
        fit = fit_of(term, data.sample(frac=1, random_state=0))
    assert fit.sample.dropped == {"always_treated": always.sum()}
    assert_allclose(fit.aggregate(), fit_of(term, data[~always]).aggregate(), 1e-7)


def test_pairs_that_leave_are_refused_until_they_are_left_out():
    data = panel()
    leaving = (data.i == 1) & (data.j == 0)
    data.loc[leaving & (data.t == 6), "on"] = 0
    with pytest.raises(InputError, match=r'leave treatment.*where="not leaves\(on\)"'):
        fit_of("sunab(onset(on), t)", data)
    fit = fit_of("sunab(onset(on), t)", data, where="not leaves(on)")
    assert_allclose(fit.aggregate(), fit_of("sunab(start, t)", data[~leaving]).aggregate(), 1e-8)


def test_a_gap_in_the_treatment_drops_its_row():
    data = panel()
    data["on"] = data.on.mask((data.t == 1) & (data.i == 3))
    assert fit_of("sunab(onset(on), t)", data).sample.dropped == {"missing_value": 14}


def test_a_cohort_may_differ_by_product_if_the_effects_do():
    data = pd.concat([panel().assign(k=0), panel().assign(k=1, start=np.nan)])
    fit = fit_of("sunab(start, t)", data, effects="i^t^k + j^t^k + i^j^k")
    assert_allclose(fit.coef, fit_of("sunab(start, t)", panel()).coef, 1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (
            "sunab(start.where(on == 1), t)",
            "cohort changes within the pair from 0 to 1.*3 and a gap",
        ),
        ("sunab(start.fillna(0), t)", "cohort 0 could mean never treated"),
        ("sunab(start.fillna(4), t)", "not identified.*needs untreated rows"),
        ("sunab(start.fillna(4), t, pre=False)", "not identified.*needs untreated rows"),
        ("on + sunab(start, t)", "other term for the treatment"),
        ("sunab(start, t) + on", "other term for the treatment"),
        ("sunab(start + 9, t)", "no row that is used is treated"),
        ("sunab(start.fillna(1) * 0 + 1, t)", "All were dropped.*treated in all"),
        ("sunab(start, t - start)", "periods run through zero"),
        ("sunab(start, t, ref=-3)", "cohort 3 has no row in a reference period"),
        ("sunab(start, t, ref=0)", "must be before it"),
        ("sunab(start, t, ref=-1, pre=False)", "no ref"),
        ("sunab(start, t, ref.p=-1)", "write ref= for ref.p"),
        ("sunab(start, t, att=True)", r"call aggregate\(\)"),
        ("sunab(start, t):x", "stands alone"),
        ("sunab(start.astype(str), t)", "columns of numbers"),
        ("sunab(onset(x), t)", "must be 0 or 1"),
        ("I(onset(on) < 4):x", "needs the column of periods"),
    ],
)
def test_what_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        fit_of(term, panel())


def test_aggregate_and_slopes_name_each_other():
    fit = fit_of("sunab(onset(on), t)", panel())
    with pytest.raises(InputError, match="use aggregate"):
        fit.avg_slopes(panel(), "on")
    with pytest.raises(InputError, match='"period" or "cohort"'):
        fit.aggregate("year")
    with pytest.raises(InputError, match="this fit has none"):
        fit_of("x", panel()).aggregate()


@pytest.mark.parametrize("route", ["parquet", "dask"])
def test_a_stream_agrees(route, tmp_path):
    data = panel(hub=True)
    data.loc[(data.i + data.j) % 9 == 0, "start"] = 1
    whole = fit_of("sunab(start, t)", data, "poisson")
    fit = fit_of("sunab(start, t)", stream(route, cut(data, [100, 700]), tmp_path), "poisson")
    assert fit.sample.dropped == whole.sample.dropped
    assert_allclose(fit.aggregate("period"), whole.aggregate("period"), 1e-5)


def test_reports_show_the_averages_and_a_saved_fit_has_them(tmp_path):
    fit = fit_of("sunab(start, t) + x", panel(hub=True))
    path = [f"t::{age}" for age in (-5, -4, -3, -2, 0, 1, 2, 3)]
    terms = [one["term"] for one in json.loads(fit.to_json())["coefficients"]]
    assert terms == ["ATT", *path, "x"]
    for text in (fit.summary(), dyadreg.etable(fit)):
        assert "ATT" in text and "t::3" in text and ":cohort::" not in text
    points = {line.get_label(): line.get_xydata() for line in fit.iplot().lines}
    assert_allclose(points["estimate"], fit.aggregate("period").estimate.reset_index())
    assert points["reference"].tolist() == [[-1, 0]]

    fit.save(tmp_path / "fit")
    loaded = dyadreg.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert loaded.aggregate("cohort", simultaneous=True).equals(
        fit.aggregate("cohort", simultaneous=True)
    )
    (tmp_path / "fit.json").write_text(fit.to_json())
    assert dyadreg.load(tmp_path / "fit.json").summary() == fit.summary()


def test_a_part_of_the_rows_is_predicted_with_the_onsets_of_the_fit():
    data = panel()
    fit = fit_of("sunab(onset(on), t)", data)
    whole = fit.predict(data)
    for kept in (data.t == 1, data.t == 6, data.t % 2 == 1, data.index % 5 == 0):
        assert_allclose(fit.predict(data[kept]), whole[kept])
    never = fit_of("sunab(start, t)", data).predict(data.assign(start=np.nan))
    assert_allclose(fit.predict(data.assign(on=0)), never)
    with pytest.raises(InputError, match="all of a pair's periods"):
        fit_of("sunab(onset(on) - 1, t)", data).predict(data)


def test_fractions_of_a_period_are_exact_or_refused():
    data = panel()
    quarters = fit_of("sunab(start / 4, I(t / 4))", data)
    assert_allclose(quarters.aggregate(), fit_of("sunab(start, t)", data).aggregate())
    with pytest.raises(InputError, match=r"12 . year"):
        fit_of("sunab(start / 12, I(t / 12))", data)


def test_a_treated_cell_that_is_separated_is_named():
    data = panel()
    data.loc[(data.start == 3) & (data.t == 5), "y"] = 0
    with pytest.warns(DyadregWarning, match=r"2:cohort::3 is separated.*in no average"):
        fit_of("sunab(start, t)", data, "poisson")
