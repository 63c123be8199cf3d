"""`jackknife`, against its definition and against the jackknife of least squares."""

import gc
import weakref

import dyadreg
import joblib
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from dyadreg import DyadregWarning, InputError
from hypothesis import given
from hypothesis import strategies as st
from inference.cases import shocked
from numpy.testing import assert_allclose

DYAD = ("i", "j")


def rows(units=30, seed=0):
    return shocked(units=units, rows=700, seed=seed, period_scale=0.1)


def slope(data):
    return np.polyfit(np.asarray(data["a"]), np.asarray(data["y"]), 1)[0]


def both(data):
    return {"r": data.a.corr(data.y), "median": data.y.median()}


def of(statistic, data=None, **options):
    return dyadreg.jackknife(statistic, rows() if data is None else data, dyad=DYAD, **options)


@pytest.mark.parametrize(
    "options", [{}, {"bipartite": True}, {"cluster": ("region_i", "region_j")}], ids=str
)
def test_apart_it_is_the_jackknife_of_least_squares(options):
    data = rows(60).eval("region_i = i // 3").eval("region_j = j // 3")
    fit, expected = (
        of(slope, data, groups=None, **options),
        dyadreg.ols("y ~ a", data, dyad=DYAD, **options),
    )
    assert_allclose(
        fit.tidy(kind="jackknife").loc["slope"], expected.tidy(kind="jackknife").loc["a"], 1e-8
    )
    pd.testing.assert_frame_equal(fit.influence("slope"), expected.influence("a"))


@given(seed=st.integers(0, 99), groups=st.integers(5, 40))
def test_the_default_follows_its_definition(seed, groups):
    data = rows(seed=seed)
    ids = np.unique(data[["i", "j"]])
    m = min(groups, len(ids))
    deal = pd.Series(np.random.default_rng(seed).permutation(len(ids)) % m, ids)
    a, b = data.i.map(deal), data.j.map(deal)
    by_group, by_matching = (
        np.array([list(both(data[~deleted(k)]).values()) for k in range(m)])
        for deleted in (lambda k: (a == k) | (b == k), lambda k: (a != b) & ((a + b) % m == k))
    )
    terms = (by_matching - by_matching.mean(axis=0)) * np.sqrt(1 - 1 / m)
    fit = of(both, data.sample(frac=1, random_state=0), groups=groups, seed=seed)
    assert_allclose(fit.vcov("jackknife"), oracle.jackknife(by_group), 1e-7)
    for R in (np.eye(2), [[1, 0]]):
        test = fit.wald(R)
        expected = oracle.calibrated_test(fit.coef.to_numpy(), by_group, terms, terms, R)
        assert_allclose([test.statistic, test.df_denom], expected, 1e-6)


def test_it_is_called_on_one_subset_at_a_time():
    seen = []

    def statistic(data):
        gc.collect(0)
        assert not any(earlier() is not None for earlier in seen)
        seen.append(weakref.ref(data))
        return data.y.mean()

    of(statistic, rows(80))
    assert len(seen) == 101


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, lambda d: dict(d.items()), lambda d: d.to_dict("list")]
)
def test_the_statistic_gets_the_type_that_was_given(convert):
    data = convert(rows())

    def statistic(part):
        assert type(part) is type(data)
        return slope(part)

    assert_allclose(of(statistic, data).tidy(), of(slope).tidy(), 1e-9)


def test_a_file_with_text_ids_and_gaps(tmp_path):
    data = rows().assign(i=lambda d: d.i.map("u{:02}".format), j=lambda d: d.j.map("u{:02}".format))
    data.assign(i=data.i.mask(data.index < 3)).to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.warns(DyadregWarning, match="3 for a missing id"):
        fit = of(slope, path)
    assert_allclose(fit.tidy(), of(slope, rows()[3:]).tidy(), 1e-9)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda d: {k: v.to_numpy(copy=True) for k, v in d.items()}]
)
def test_it_cannot_change_the_data(convert):
    def statistic(data):
        column = data["y"].array._ndarray if isinstance(data, pd.DataFrame) else data["y"]
        column *= 2
        data["a"] = 0
        return column.mean() / 2

    data = convert(rows())
    assert_allclose(of(statistic, data).tidy(), of(lambda d: d.y.mean()).tidy())
    assert pd.DataFrame(data).equals(rows())


def test_processes_and_a_cluster_give_the_same_numbers():
    def statistic(data):
        return data[["a", "y"]].corr().iloc[0, 1]

    expected = of(statistic).tidy()
    assert of(statistic, jobs=2).tidy().equals(expected)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config("dask"):
        assert of(statistic, jobs=-1).tidy().equals(expected)


def test_a_column_that_cuts_across_the_units_adds_its_blocks():
    data = rows()
    fit, plain = (of(slope, cluster=cluster) for cluster in ("period", None))
    blocks = np.array([[slope(data[data.period != k])] for k in range(7)])
    assert_allclose(fit.se() ** 2, plain.se() ** 2 + oracle.jackknife(blocks).item(), 1e-8)


def test_an_entry_that_is_lacking_or_nan_has_no_error():
    def statistic(data):
        found = {"mean": data.y.mean(), "never": np.nan}
        return found | ({"own": data.y[data.i == 3].mean()} if (data.i == 3).any() else {})

    with pytest.warns(DyadregWarning, match=r"own \(unit 3\)"):
        table = (fit := of(statistic)).tidy()
    assert table.std_error.isna().tolist() == [False, True, True]
    assert_allclose(table.loc["mean"], of(lambda d: d.y.mean()).tidy().iloc[0])
    assert fit.wald("mean = 0").p_value == pytest.approx(table.p_value["mean"])


def test_a_maximum_has_no_test():
    with pytest.warns(DyadregWarning, match="A few units"):
        assert of(lambda data: data.y.max()).tidy().p_value.isna().all()


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda d: 1 / int(3 in d.i.values), r"Without group \{3[,}].* raised ZeroDivisionError"),
        (lambda d: d.nothing, "On all the rows, the statistic raised AttributeError"),
        (lambda d: d.y.to_numpy()[:: len(d) // 5][: len(d) // 140], "changes its length"),
        (lambda d: {len(d): 1.0}, "changes its length or its labels"),
        (lambda d: "0.5", "returns text, '0.5'"),
        (lambda d: {"r": 0.5, "model": "logit"}, "returns text, 'logit'"),
        (lambda d: d[["a", "y"]].corr(), "returns a DataFrame"),
        (lambda d: None, "no finite number"),
        (lambda d: pd.Series([1, 2], ["a", "a"]), "one label twice"),
        (lambda d: (d.y > 0).sum(), "grows or shrinks with the rows"),
        (lambda d: {"mean": d.y.mean(), "error": d.y.sem()}, "move error by about"),
        (0.5, "must be a function"),
    ],
)
def test_statistics_that_are_refused(statistic, message):
    with pytest.raises(InputError, match=message) as caught:
        of(statistic, groups=20)
    assert (caught.value.__cause__ is not None) == ("raised" in message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 2}, "groups must"),
        ({"jobs": 0}, "jobs must"),
        ({"seed": -1}, "seed must"),
        ({"data": rows()[:0]}, "empty"),
        ({"data": pl.from_pandas(rows()).lazy()}, "in memory"),
        ({"data": rows().to_numpy()}, "data must be"),
    ],
)
def test_options_that_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        of(slope, **options)


@pytest.mark.parametrize("options", [{}, {"groups": 9}, {"cluster": "period"}], ids=str)
def test_the_result_is_a_fit(options, tmp_path):
    fit = of(both, **options)
    assert "median" in dyadreg.etable([fit, dyadreg.ols("y ~ a", rows(), dyad=DYAD)])
    assert fit.estimate("2 * r").std_error.item() == pytest.approx(2 * fit.se()["r"])
    assert (fit.confint(simultaneous=True).conf_low < fit.confint().conf_low).all()
    fit.plot_influence("r")
    fit.save(tmp_path / "fit")
    (tmp_path / "fit.json").write_text(fit.to_json())
    for name in ("fit", "fit.json"):
        assert dyadreg.load(tmp_path / name).summary() == fit.summary()
    assert dyadreg.load(tmp_path / "fit").influence("r").equals(fit.influence("r"))
    with pytest.raises(
        InputError, match=r"has no scores. The kinds here are: calibrated, jackknife"
    ):
        fit.se("dyadic")


def test_a_total_with_both_signs_is_refused():
    with pytest.raises(InputError, match="as a total"):
        of(lambda d: d.a.sum())


def test_entries_without_labels_are_refused_and_one_row_has_them():
    data = pl.from_pandas(rows())
    with pytest.raises(InputError, match="no labels to match them by"):
        of(lambda d: d.group_by("period").agg(pl.col("y").mean())["y"], data)
    found = of(lambda d: d.select(pl.col("y", "a").mean()), data)
    pd.testing.assert_frame_equal(found.tidy(), of(lambda d: d[["y", "a"]].mean()).tidy())


def test_what_is_made_of_a_maximum_has_no_test():
    with pytest.warns(DyadregWarning, match="nearly all the information"):
        fit = of(lambda d: {"top": d.y.max(), "mean": d.y.mean()})
        assert fit.estimate(["top / 100 - mean", "2 * mean"]).p_value.isna().tolist() == [1, 0]
