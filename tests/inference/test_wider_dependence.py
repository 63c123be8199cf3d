"""cluster, time and ids in several columns. test_cluster_column has a column that cuts across."""

import json
import warnings

import dyadreg
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg._cli import main
from formula.flows import assert_same_fit, assert_same_numbers, ols, panel
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from streams.sources import SANDWICHES, assert_agree, cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

RESTARTING = (["village", "ego"], ["village", "alter"])
REGIONS = ("region_i", "region_j")


def villages(count=8):
    """`ego` and `alter` restart in each village, and `i` and `j` do not."""
    parts = [panel(5, seed).assign(village=f"V{seed}") for seed in range(count)]
    data = pd.concat(parts, ignore_index=True).rename(columns={"i": "ego", "j": "alter"})
    return data.assign(
        i=data.village + "." + data.ego.astype(str), j=data.village + "." + data.alter.astype(str)
    )


def regions(units=14):
    data = panel(units)
    names = np.array(["EU", "NA", "AS", "AF", "SA", "OC", "AN"])
    return data.assign(region_i=names[data.i // 2], region_j=names[data.j // 2])


def record(fit):
    return json.loads(fit.to_json())


def test_one_column_clusters_whole_networks():
    data = villages()
    fit = ols("y ~ x + z", data, cluster="village")
    X = np.column_stack([np.ones(len(data)), data.x, data.z])
    truth = oracle.LeastSquares(data.y, X, data.village.to_numpy(str), data.village.to_numpy(str))
    assert_allclose(fit.leave_one_out, truth.leave_one_out)
    assert_allclose(fit.vcov("dyadic"), truth.vcov("oneway"))
    assert fit.leave_one_out.index.name == "cluster"
    assert (record(fit)["units"], record(fit)["clusters"], fit.diagnostics.units) == (40, 8, 8)
    assert record(fit)["methods"]["cluster"] == "ours"
    assert "do not cover clusters" in fit.summary()


@pytest.mark.parametrize(
    "formula", ["y ~ within(x) | unit()", "y ~ x | pair() + i", "y ~ C(region_i)"]
)
def test_the_model_is_the_same_with_clusters(formula):
    data = regions()
    data["region_i"] = pd.Categorical(data.region_i, data.region_i.unique())
    plain, clustered = ols(formula, data), ols(formula, data, cluster=REGIONS)
    pd.testing.assert_series_equal(plain.coef, clustered.coef)
    assert_allclose(plain.predict(data), clustered.predict(data))


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x | unit()", "y ~ x | village^ego + pair()"])
def test_ids_in_several_columns_are_the_ids_that_they_spell(formula):
    data = villages()
    fit = ols(formula, data, dyad=RESTARTING, vcov="all")
    expected = ols(formula.replace("village^ego", "i"), data, vcov="all")
    assert_same_fit(fit, expected, ["jackknife", *SANDWICHES], 1e-7)
    assert list(fit.leave_one_out.index[:2]) == ["V0/0", "V0/1"]
    assert_allclose(fit.predict(data[::-3]), expected.predict(data[::-3]))


def test_a_part_of_an_id_is_an_ordinary_column_in_the_formula():
    data = villages()
    assert_same_fit(ols("y ~ x | I(ego)", data, dyad=RESTARTING), ols("y ~ x | ego", data))


def test_each_part_goes_by_value_and_no_two_ids_merge():
    data = villages(4)
    expected = ols("y ~ x", data)
    mixed = data.assign(ego=data.ego.astype(float), alter=data.alter.astype(str))
    assert_same_fit(ols("y ~ x", pl.from_pandas(mixed), dyad=RESTARTING), expected)
    slashes = dict(zip(range(5), ["b", "/b", "a/b", "\\/b", "\\"], strict=True))
    awkward = data.assign(
        village=data.village.map({"V0": "a", "V1": "a/", "V2": "a\\", "V3": "a/a"}),
        ego=data.ego.map(slashes),
        alter=data.alter.map(slashes),
    )
    assert_same_fit(ols("y ~ x", awkward, dyad=RESTARTING), expected)


def test_a_missing_part_cluster_or_period_is_counted():
    data = villages().assign(district=lambda d: d.village, ego=lambda d: d.ego.astype(float))
    data.loc[:1, "ego"], data.loc[2:4, "district"], data.loc[4:8, "year"] = np.nan, None, np.nan
    options = {"dyad": RESTARTING, "cluster": "district", "time": "year", "vcov": "all"}
    with pytest.warns(DyadregWarning, match="3 for a missing cluster; 4 for a missing period"):
        fit = ols("y ~ x", data, **options)
    assert fit.sample.dropped == {"missing_id": 2, "missing_cluster": 3, "missing_period": 4}
    assert_same_fit(fit, ols("y ~ x", data[9:], **options), ["jackknife", "dyadic"])


@pytest.mark.parametrize("route", ["memory", "parquet", "dask"])
def test_a_unit_in_two_clusters_is_an_error_among_the_rows_used(route, tmp_path):
    data = regions().sort_values("year")
    for end in "ij":
        data.loc[(data.year == 2003) & (data[end] == 0), f"region_{end}"] = "AS"
    parts = [rows for _, rows in data.groupby("year")]
    given = data if route == "memory" else stream(route, parts, tmp_path)
    with pytest.raises(InputError, match="Unit 0 is in two clusters, AS and EU"):
        ols("y ~ x", given, cluster=REGIONS)
    assert ols("y ~ x", given, cluster=REGIONS, where="year < 2003").diagnostics.units == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "i"}, r'the units themselves.*"oneway"'),
        ({"cluster": ["j", "i"]}, r'units themselves.*"twoway"'),
        ({"cluster": "~region_i"}, "must name one column"),
        ({"cluster": "region_i + region_j"}, "must name one column"),
        ({"cluster": np.arange(3)}, "must name one column"),
        ({"cluster": "region"}, "Unknown column 'region'"),
        ({"cluster": ("region_j", "region_i")}, "region_j of the first and region_i of the second"),
        ({"cluster": REGIONS, "where": "i < 4 and j < 4"}, "2 clusters"),
        ({"time": ["year"]}, "must name the column of periods"),
        ({"time": "i"}, "ids of one end"),
        ({"cluster": "year", "vcov": "dyadic", "where": "year == 2001"}, "1 cluster"),
        ({"dyad": (["region_i", "i"], "j")}, "same parts"),
        ({"dyad": (["year", "i"], ["j", "year"])}, "another place"),
        ({"dyad": (["i", "j"], ["j", "i"])}, "twice"),
        ({"dyad": ([], [])}, "must name the two id columns"),
    ],
)
def test_what_would_mean_something_else_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ols("y ~ x", regions(), **options)


def test_the_summary_says_whether_a_column_holds_the_units_or_cuts_across_them():
    nested, crossed = (
        ols("y ~ x", villages(), dyad=dyad, cluster="village")
        for dyad in (RESTARTING, ("ego", "alter"))
    )
    assert (record(nested)["clusters"], record(nested)["cluster_column"]) == (8, None)
    assert (record(crossed)["clusters"], record(crossed)["cluster_column"]) == (None, "village")
    assert "cut across" in crossed.summary() and "cut across" not in nested.summary()


def test_bipartite_units_share_their_clusters():
    data = regions()
    fit = ols("y ~ x", data, cluster=REGIONS, bipartite=True)
    assert_same_numbers(fit, ols("y ~ x", data, dyad=REGIONS))
    assert record(fit)["bipartite"] and "one set for both sides" in fit.summary()


@pytest.mark.parametrize("route", ["parquet", "csv", "dask"])
@settings(max_examples=settings().max_examples // 8)
@given(cuts=st.lists(st.integers(1, 500), max_size=3, unique=True), composite=st.booleans())
@pytest.mark.parametrize("cluster", [REGIONS, "day"])
def test_batches_agree_with_memory(route, cluster, cuts, composite, tmp_path_factory):
    data = regions().assign(day=lambda d: np.arange(len(d)) % 7)
    data.loc[:3, "region_j"], data.loc[3:6, "day"] = None, np.nan
    dyad = (["region_i", "i"], ["region_j", "j"]) if composite else ("i", "j")
    options = {"dyad": dyad, "cluster": cluster, "time": "day", "vcov": "all"}
    options["where"] = "day != 2 and i > 1 and j > 1"
    fit = ols(
        "y ~ x + C(g)", stream(route, cut(data, cuts), tmp_path_factory.mktemp("s")), **options
    )
    expected = ols("y ~ x + C(g)", data, **options)
    assert_agree(fit, expected, ["jackknife", "calibrated", *SANDWICHES])
    for key in ("units", "clusters", "periods", "cluster_values", "cluster_blocks"):
        assert record(fit)[key] == record(expected)[key]


@pytest.mark.parametrize("cluster", [REGIONS, "year"])
def test_a_streamed_likelihood_has_either_kind_of_cluster(cluster, tmp_path):
    data, options = regions(), {"dyad": ("i", "j"), "cluster": cluster, "time": "year"}
    fits = [
        dyadreg.poisson("count ~ x", given, vcov="dyadic", **options)
        for given in (stream("parquet", cut(data, [100]), tmp_path), data)
    ]
    assert_agree(*fits, ["dyadic"], 1e-7)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | region_i"])
def test_statas_columns_that_were_encoded_apart(formula, tmp_path):
    data = regions().query("region_i != 'AF'")
    data = data.assign(a=np.where(data.i % 2, "odd", "even"), b=np.where(data.j % 2, "odd", "even"))
    coded = data.astype(dict.fromkeys([*REGIONS, "a", "b"], "category"))
    coded.to_stata(path := tmp_path / "coded.dta", write_index=False)
    for options in ({"cluster": REGIONS}, {"dyad": (["region_i", "a"], ["region_j", "b"])}):
        assert_same_fit(ols(formula, path, **options), ols(formula, data, **options))


def test_na_is_judged_for_each_part_of_an_id(tmp_path):
    data = regions().astype({"i": object})
    data.loc[0, "i"] = "NA"
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    fit = ols("y ~ x", path, dyad=(["region_i", "i"], ["region_j", "j"]))
    assert fit.sample.dropped == {"missing_id": 1}
    assert "NA/2" in fit.leave_one_out.index


@pytest.mark.parametrize("form", ["date", "text", "float", "category"])
def test_periods_go_by_value(form):
    data = panel(12)
    dates = pd.to_datetime(data.year.astype(str))
    forms = {"date": dates, "text": dates.astype(str), "float": data.year / 4}
    data["when"] = forms.get(form, data.year.astype("category"))
    a, b = (ols("y ~ x", data, time=name, cluster=name) for name in ("when", "year"))
    assert_same_numbers(a, b)


def test_few_periods_get_a_warning_wherever_a_sandwich_is_used():
    data = panel(30).assign(day=lambda d: np.arange(len(d)) % 40)
    with pytest.warns(DyadregWarning, match="only 3 values of year"):
        fit = ols("y ~ x", data, cluster="year", vcov="dyadic")
    for call in (fit.se, fit.tidy, lambda: fit.wald("x = 0")):
        with pytest.warns(DyadregWarning, match="only 3 values of year"):
            call()
    assert not record(ols("y ~ x", data, cluster="day", vcov="dyadic"))["warnings"]
    with warnings.catch_warnings(action="error", category=DyadregWarning):
        assert ols("y ~ x", data, cluster="year").se().notna().all()
    assert (
        "No variance here allows for shocks to periods" in ols("y ~ x", data, time="day").summary()
    )


def test_many_separate_parts_are_pointed_out():
    assert "falls into 8 separate parts" in " ".join(record(ols("y ~ x", villages()))["advice"])
    giant = pd.concat([villages(), panel(50)]).astype({"i": str, "j": str})
    for fit in (ols("y ~ x", villages(), cluster="village"), ols("y ~ x", giant)):
        assert "separate parts" not in fit.to_json()


def test_the_command_line_has_each_of_them(tmp_path, capsys):
    villages().rename(columns={"g": "a,b"}).to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--dyad village,ego village,alter --cluster village --time year --debias --model logit"
    words = ["fit", str(path), "link ~ x | village", *flags.split(), "--vcov", "all"]
    assert main([*words, "--format", "json"]) == 0
    options = {"dyad": RESTARTING, "cluster": "village", "time": "year", "debias": True}
    expected = dyadreg.logit("link ~ x | village", path, vcov="all", **options)
    assert capsys.readouterr().out.strip() == expected.to_json()
    assert main(["fit", str(path), "y ~ x", "--dyad", "a,b", "j"]) == 0


def test_a_sandwich_warns_of_few_clusters():
    fit = ols("y ~ x", villages(4), cluster="village", vcov="dyadic")
    with pytest.warns(DyadregWarning, match="only 4 clusters"):
        assert "by village (our extension)" in fit.tidy().attrs["variance"]
    assert "by village (our extension)" in str(fit.wald("x = 0"))
    assert not fit.se("iid").attrs


def test_a_column_that_no_two_rows_share_adds_nothing_to_a_sandwich():
    data = panel().assign(row=lambda d: np.arange(len(d)))
    fit, plain = (ols("y ~ x", data, vcov="all", cluster=one) for one in ("row", None))
    assert_same_numbers(fit, plain, SANDWICHES)


def test_effects_for_ids_that_restart_are_refused():
    with pytest.raises(InputError, match=r"write village\^ego"):
        ols("y ~ x | ego", villages(), dyad=RESTARTING)
    for effects in ("village^ego", "I(ego)"):
        assert not record(ols(f"y ~ x | {effects}", villages(), dyad=RESTARTING))["warnings"]


def test_a_repeated_cluster_flag_is_refused(capsys):
    assert main(["fit", "f", "y ~ x", "--dyad", "i", "j", "--cluster", "a", "--cluster", "b"]) == 2
    assert "only once" in capsys.readouterr().err
