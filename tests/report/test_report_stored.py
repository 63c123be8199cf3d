"""JSON and CSV. The JSON's keys are a promise: add to these lists, and never take from them."""

import csv
import io
import json

import dyadreg
import pytest

KEYS = """format version model formula outcome dyad bipartite cluster cluster_column time debias
    where weights offset effects instruments rows_in rows units clusters cluster_values
    cluster_blocks periods dropped dropped_terms headline level tolerance coefficients estimates
    tests first_stages overid effective_f diagnostics statistics methods caveats notes advice
    warnings"""
COEFFICIENT = """term estimate bias se statistic df_denom p_value conf_low conf_high effective_units
    within_pair_share largest_unit_share test confidence_set"""
TEST = "hypothesis kind statistic df df_denom p_value defined"
DIAGNOSTICS = """pairs max_degree min_degree max_multiplicity same_pair_count dependent_count
    self_rows units_in_both_columns reciprocity delta multiplicity_ratio kappa
    jackknife_error refits"""


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_keys_are_pinned(flows):
    flows["z"] = flows["s"] + flows["z2_origin"]
    fit = dyadreg.ols("y ~ z1_origin | destination | s ~ z", flows, dyad=("origin", "destination"))
    record = strict(fit.to_json(tests="s = 1"))
    assert record["format"] == 1
    assert list(record) == KEYS.split()
    assert list(record["coefficients"][0]) == COEFFICIENT.split()
    assert list(record["tests"][0]) == TEST.split()
    assert list(record["first_stages"][0]) == ["term", *TEST.split()]
    assert list(record["diagnostics"]) == DIAGNOSTICS.split()
    assert record["effects"] == [{"name": "destination", "levels": 40}]


def test_json_has_full_precision(fit):
    record = strict(fit.to_json(tests=["s = 1"]))
    assert [one["estimate"] for one in record["coefficients"]] == fit.coef.tolist()
    assert [test["kind"] for test in record["tests"]] == ["jackknife", "iid", "dyadic"]
    for test in record["tests"]:
        kind = test["kind"]
        assert [one["se"][kind] for one in record["coefficients"]] == fit.se(kind).tolist()
        assert test["statistic"] == fit.wald("s = 1", kind=kind).statistic
        assert test["df_denom"] is None
    assert record["warnings"] == []


def test_undefined_is_null_with_a_warning(undefined):
    record = strict(undefined.to_json(tests="only = 0"))
    assert record["coefficients"][2]["se"]["jackknife"] is None
    test = record["tests"][0]
    assert (test["defined"], test["statistic"], test["p_value"]) == (False, None, None)
    assert "not identified" in record["warnings"][0]
    assert any("jackknife test of only = 0 is undefined" in one for one in record["warnings"])


def test_csv_is_one_rectangle_whose_names_stay_text(awkward):
    rows = list(csv.DictReader(io.StringIO(awkward.summary("csv", tests="-`[x]` = 0"))))
    assert all(None not in row and None not in row.values() for row in rows)
    coefficients = [row for row in rows if row["type"] == "coefficient"]
    assert [row["term"].removeprefix("'") for row in coefficients] == list(awkward.coef.index)
    assert [float(row["se_jackknife"]) for row in coefficients] == awkward.se().tolist()
    assert not any(row["term"].startswith(("=", "-")) for row in rows)
    assert [row["kind"] for row in rows if row["type"] == "test"] == ["jackknife", "iid", "dyadic"]
