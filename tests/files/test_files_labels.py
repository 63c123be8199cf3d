"""Stata's value labels, where the codes of two columns or two files differ."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from same_fits import assert_same, fit, units


def encoded(frame, path, columns="ij"):
    """As Stata's `encode` does it, each column by itself."""
    coded = frame.assign(**{name: pd.Categorical(frame[name]) for name in columns})
    coded.drop(columns="day", errors="ignore").to_stata(path, write_index=False)
    return path


def test_files_that_were_encoded_apart(flows, tmp_path):
    second = flows.query("i != 'ARG' and j != 'ARG' and kind != 'food'")
    for name, part in ("1.dta", flows), ("2.dta", second):
        encoded(part, tmp_path / name, ["i", "j", "kind"])
    whole = pd.concat([flows, second])
    for formula in "y ~ x", "y ~ C(kind)", "y ~ x | kind + i":
        assert_same(tmp_path, whole, formula, where="kind != 'ore' or x > 0")
    assert_same(dyadreg.read(tmp_path), whole, "y ~ C(kind)")
    with pytest.raises(InputError, match=r"'kind' is used as a number.*C\(kind\)"):
        fit(tmp_path, "y ~ kind")


def test_predict_refuses_codes_that_were_encoded_apart(flows, tmp_path):
    result = fit(path := encoded(flows, tmp_path / "a.dta", ["kind"]), "y ~ x | kind")
    expected = fit(flows, "y ~ x | kind").predict(flows)
    np.testing.assert_allclose(result.predict(path), expected)
    kept = flows.kind != "wool"  # the last label, so the others keep their codes
    found = result.predict(encoded(flows[kept], tmp_path / "b.dta", ["kind"]))
    np.testing.assert_allclose(found, expected[kept])
    with pytest.raises(InputError, match=r"'kind' has other value labels.*both 'food' and 'ore'"):
        result.predict(encoded(flows[flows.kind != "food"], tmp_path / "c.dta", ["kind"]))


def test_files_that_share_no_label(flows, tmp_path):
    parts = [flows[flows.kind == kind] for kind in ("food", "ore")]
    for at, part in enumerate(parts):
        encoded(part, tmp_path / f"{at}.dta", ["kind"])
    assert_same(tmp_path, pd.concat(parts), "y ~ x | kind")


@pytest.mark.parametrize("columns", ["i", "j", "ij"])
@pytest.mark.parametrize("digits", [False, True])
def test_columns_that_were_encoded_apart(flows, columns, digits, tmp_path):
    if digits:
        spelled = {name: str(at + 5) for at, name in enumerate(flows.i.unique())}
        flows = flows.assign(i=flows.i.map(spelled), j=flows.j.map(spelled))
    flows = flows[flows.i != flows.i[0]]
    assert_same(encoded(flows, tmp_path / "a.dta", columns), flows)


def test_labelled_codes_beside_a_text_file(flows, tmp_path):
    encoded(flows[::2], tmp_path / "a.dta", ["i", "j", "kind"])
    flows[1::2].to_csv(tmp_path / "b.csv", index=False)
    assert_same(tmp_path, flows, "y ~ x | kind")


@pytest.mark.parametrize("labelled", ["i", "ij"])
def test_codes_that_agree_stay_codes(flows, labelled, tmp_path):
    names = dict(enumerate(flows.i.unique(), 1))
    codes = {name: code for code, name in names.items()}
    coded = flows.assign(i=flows.i.map(codes), j=flows.j.map(codes))
    coded.to_stata(path := tmp_path / "a.dta", value_labels=dict.fromkeys(labelled, names))
    expected = fit(flows, where="i != 'BRA'")
    assert_same(fit(path, where="i != 3"), expected)
    assert_same(fit(path, where="i != 'BRA'"), expected)


def test_the_sides_of_a_bipartite_fit_keep_their_codes(flows, tmp_path):
    path = encoded(flows.assign(j=flows.j + " Ltd"), tmp_path / "a.dta")
    assert units(fit(path, where="i != 0", bipartite=True)) == 23


def test_one_label_for_two_codes_cannot_be_matched(tmp_path):
    frame = pd.DataFrame({"i": [1, 2, 3], "j": ["b", "a", "a"], "x": 1.0, "y": 2.0})
    frame.to_stata(path := tmp_path / "a.dta", value_labels={"i": {1: "a", 2: "b", 3: "b"}})
    with pytest.raises(InputError, match="2 and 3 are both 'b'"):
        fit(path)


@pytest.mark.parametrize("where", ["i != 'ARG'", "i < 'C' and j > 'AUS'"])
def test_read_gives_the_labels_where_codes_differ(flows, where, tmp_path):
    flows = flows.query(where)
    frame = dyadreg.read(encoded(flows, tmp_path / "a.dta", ["i", "j", "kind"]))
    assert frame[["i", "j"]].to_numpy().tolist() == flows[["i", "j"]].to_numpy().tolist()
    assert set(frame.kind) == {0, 1, 2}


@pytest.mark.parametrize("edge_columns", ["", "i", "ij"])
@pytest.mark.parametrize("unit_columns", [[], ["code"]])
def test_join_units_matches_by_label(flows, edge_columns, unit_columns, tmp_path):
    flows = flows[flows.i != "ARG"]
    units = pd.DataFrame({"code": ["AAA", *sorted(set(flows.j))], "gdp": np.arange(13.0)})
    joined = dyadreg.join_units(
        encoded(flows, tmp_path / "edges.dta", edge_columns),
        encoded(units, tmp_path / "units.dta", unit_columns),
        dyad=("i", "j"),
        key="code",
    )
    expected = dyadreg.join_units(flows, units, dyad=("i", "j"), key="code")
    assert_same(joined, expected, "y ~ gdp_i + gdp_j")
