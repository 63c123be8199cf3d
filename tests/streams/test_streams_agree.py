"""Memory, files in batches and Dask give one result, for any split and order."""

import tempfile
from pathlib import Path
from unittest import mock

import dyadreg
import numpy as np
import oracle
import pandas as pd
import pytest
from arrays.agreement import pair_deletions
from dyadreg import _native as native
from dyadreg._design import streamed
from dyadreg._rows import source
from formula.flows import DYAD, ols, panel, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from streams.sources import EVERY_KIND, SANDWICHES, assert_agree, cut, split_panels, stream, write

pytestmark = pytest.mark.usefixtures("small_batches")

DATA = panel()
ROUTES = ["parquet", "csv", "dask"]
FEW = settings(max_examples=settings.default.max_examples * 2 // 5)


def both(model, formula, data, parts, route, **options):
    fit = getattr(dyadreg, model)
    with tempfile.TemporaryDirectory() as folder, quietly():
        return [
            fit(formula, rows, dyad=DYAD, threads=1, **options)
            for rows in (stream(route, parts, Path(folder)), data)
        ]


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=settings.default.max_examples // 3)
@given(split_panels(), st.sampled_from([1, 1e-2, 1e-4, 1e-6]), st.booleans(), st.booleans())
def test_least_squares(route, split, gap, weighted, bipartite):
    data, parts = split
    options = {"weights": "w" if weighted else None, "bipartite": bipartite, "where": "z < 1.5"}
    formula = f"y ~ x + I(x + {gap} * q) + log(size) + g"
    fit, expected = both("ols", formula, data, parts, route, vcov=EVERY_KIND, **options)
    used = data[expected.sample.used]
    X = np.column_stack([used.x, used.x + gap * used.q, np.log(used["size"]), used.x * 0 + 1])
    assert_agree(fit, expected, EVERY_KIND, 1e-9 if oracle.scaled_condition(X) <= 1000 else 1e-6)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("poisson", "count ~ x + C(year)", {"offset": "log(size)"}),
        ("gamma", "I(count + 0.5) ~ x + z", {"offset": "log(size)"}),
        ("logit", "link ~ x + z", {}),
        ("probit", "link ~ x + z", {}),
        ("ols", "y ~ g | x ~ q + z", {}),
    ],
)
@FEW
@given(split=split_panels())
def test_other_models(route, model, formula, options, split):
    fit, expected = both(model, formula, *split, route, weights="w", vcov=SANDWICHES, **options)
    assert_agree(fit, expected, SANDWICHES)
    with quietly():
        assert_allclose(fit.predict(split[0]), expected.predict(split[0]), rtol=1e-8, atol=1e-9)
    if "|" in formula:
        tests = [one.first_stage(kind="pair")["x"] for one in (fit, expected)]
        assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-9)


def test_a_stream_matches_the_definitions(tmp_path):
    data = stream("csv", cut(DATA, [50]), tmp_path)
    fit = ols("y ~ 0 + x + z", data, weights="w", vcov=EVERY_KIND)
    arrays = (DATA[name].to_numpy() for name in ("y", ["x", "z"], "i", "j", "w"))
    expected = oracle.LeastSquares(*arrays)
    for kind in ("jackknife", *SANDWICHES):
        assert_allclose(fit.vcov(kind), expected.vcov(kind), rtol=1e-9)
    deletions = pair_deletions(expected)
    wanted = oracle.calibrated_test(expected.coef, expected.shifts, *deletions, np.eye(2))
    test = fit.wald(np.eye(2), kind="calibrated")
    assert_allclose([test.statistic, test.df_denom], wanted, rtol=1e-9)


def test_files_folders_and_globs(tmp_path):
    parts = cut(DATA, [30, 100])
    paths = [*write(parts[:2], tmp_path), *write(parts[2:], tmp_path, "csv")]
    expected = ols("y ~ x + g", DATA, vcov="all")
    for named in (paths, paths[::-1], tmp_path, f"{tmp_path}/part*"):
        assert_agree(ols("y ~ x + g", dyadreg.scan(named), vcov="all"), expected)


MIXED = DATA.astype({"i": str, "j": str}).replace({"7": "rest"})
CASES = {
    "ids turn to text late": ("y ~ x + C(i)", MIXED.sort_values(["i", "j"]), None),
    "a unit and a level are filtered": ("y ~ g", DATA, "i != 2 and j != 2 and g != 'a'"),
    "the only text id is filtered": ("y ~ x", MIXED, "i != 'rest' and j != 'rest'"),
    "the first batches are filtered": ("y ~ x + z", DATA.sort_values("z"), "z > 0"),
    "a unit has only gaps": ("y ~ x", DATA.assign(y=DATA.y.mask(DATA.i * DATA.j == 0)), None),
    "a level looks like a number": (
        "y ~ g",
        DATA.replace({"g": {"a": "1"}}).sort_values("g"),
        None,
    ),
    "a batch has only gaps": ("y ~ g", DATA.assign(g=DATA.g.mask(DATA.index < 60)), None),
    "ordered levels": (
        "y ~ C(g, levels=['c', 'b', 'a']):x + C(year, Treatment(2002))",
        DATA.sort_values(["g", "year"]),
        None,
    ),
    "collinear columns": ("y ~ x + I(2*x) + z", DATA, None),
    "row-wise methods": ("y ~ C(g.str[:1]) + x.clip(0, 1) + year.isin([2001])", DATA, None),
    "a deletion loses a coefficient": ("y ~ x + I(i == 0)", DATA, None),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_ids_and_levels_are_settled_over_all_the_rows(case, route):
    formula, data, where = CASES[case]
    parts = cut(data, [0, 12, 45])
    fit, expected = both("ols", formula, data, parts, route, where=where, vcov=EVERY_KIND)
    with quietly():
        assert_agree(fit, expected)


def test_partitions_may_differ_in_their_types():
    parts = cut(DATA, [0, 50, 100])
    parts[0] = parts[0].astype({"x": object})
    parts[1] = parts[1].astype({"i": float, "g": "category"})
    parts[2] = parts[2].astype({"j": str, "g": "category"})
    with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
        assert_agree(*both("ols", "y ~ x + g", DATA, parts, "dask", vcov=EVERY_KIND))


def test_a_categorical_keeps_its_order_on_dask():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "none", "a", "b"]))
    assert_agree(*both("ols", "y ~ g", data, cut(data, [0, 3, 90]), "dask", vcov=EVERY_KIND))


@pytest.mark.parametrize("route", ["parquet", "dask"])
def test_the_routes_that_large_data_takes(route, monkeypatch):
    """Wide batches in slices, pairs in a hash table, and unit tables a range at a time."""
    expected = ols("y ~ x + g*C(year)", DATA, vcov=EVERY_KIND)
    monkeypatch.setattr(streamed, "_BLOCK_CELLS", 300)
    monkeypatch.setattr(source, "_DENSE_PAIR_BYTES", 0)
    monkeypatch.setattr(source, "TABLE_BYTES", 4000)
    with (
        mock.patch.object(native, "PairTable", wraps=native.PairTable) as pair_table,
        mock.patch.object(native, "add_unit_grams", wraps=native.add_unit_grams) as unit_grams,
        mock.patch.object(streamed, "term_columns", wraps=streamed.term_columns) as blocks,
    ):
        fit, _ = both("ols", "y ~ x + g*C(year)", DATA, cut(DATA, [80]), route, vcov=EVERY_KIND)
    assert_agree(fit, expected)
    assert {call.args[3] for call in pair_table.call_args_list} == {False}  # not dense
    assert len({call.args[2] for call in unit_grams.call_args_list}) > 1  # the first of each range
    assert max(call.args[2] for call in blocks.call_args_list) == 300 // 10


def test_partitions_merge_over_several_levels_of_the_tree():
    parts = cut(DATA, range(8, 168, 8))
    assert_agree(*both("ols", "y ~ x", DATA, parts, "dask", vcov=EVERY_KIND))


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_a_row_with_neither_id_does_not_change_how_the_numbers_are_read(tmp_path):
    data = panel().astype({"i": object, "j": object})
    data.loc[3, ["i", "j"]], data.loc[5, "x"] = None, np.nan
    data.to_csv(path := tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    assert_agree(ols("y ~ x", dyadreg.scan(path)), ols("y ~ x", data), ["jackknife", "calibrated"])
