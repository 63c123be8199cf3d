"""What people bring from Stata and R either works or is refused, and is never misread."""

import dyadreg
import pandas as pd
import pytest
from dyadreg._cli import main

DYAD = {"dyad": ("origin", "destination")}


@pytest.fixture(scope="module")
def flows():
    return dyadreg.simulate.directed(units=12, seed=0).assign(year=lambda d: 1990 + d.index % 3)


@pytest.mark.parametrize(
    ("formula", "where", "advice"),
    [
        ("y ~ s | origin#year", None, r"a\^b"),
        ("y ~ s", "year > 1990 # and s > 0", "# is not an operator"),
        ("y ~ s", "year == 1990 | 1991", r"x in \[a, b\]"),
        ("y ~ s", "year == 1990 or 'x'", r"x in \[a, b\]"),
        ("y ~ s", "year == 0101", "needs quotes"),
        ("y ~ factor(year)", None, r"Write C\("),
        ("y ~ i.year", None, r"C\(year\)"),
        ("y ~ ln(year)", None, r"Write log\("),
        ("y ~ log(year, 10)", None, "log10"),
        ("y ~ as.factor(year)", None, r"Write C\("),
        ("y ~ s | as.factor(year)", None, r"Write C\("),
        ("y ~ C(year, ref=1991)", None, r"Treatment\(level\)"),
        ("y ~ ib1991.year", None, r"C\(year, Treatment\(1991\)\)"),
        ("y ~ s", "year %in% c(1990, 1991)", r"x in \[a, b\]"),
        ("y ~ s", "inlist(year, 1990, 1991)", r"x in \["),
        ("y ~ s", "!(s > 0)", "write not"),
        ("y ~ s", "!is.na(s)", "isna"),
        ("y ~ s", "year > @start", "never your variables"),
        ("y ~ splines::ns(s, 3)", None, "R's packages"),
        ("y ~ s", "s < .", "notna"),
        ("y ~ s", "year = 1990", "write =="),
        ("y ~ s", "(s > 0) == TRUE", "Write True"),
        ("y ~ ns(s, 3)", None, r"cr\(x"),
        ("y ~ pmin(s, 1)", None, "Write min"),
        ("y ~ ifelse(s > 0, 1, 0)", None, "np.where"),
        ("y ~ L4.s", None, "Write lag"),
        ("y ~ log(L4.s)", None, "Write lag"),
        ("y ~ sunab_att(year, s)", None, "whose summary has the average"),
        ("y ~ mvsw(s, year)", None, "do not have it"),
        ("y ~ s + fe(year)", None, "behind a bar"),
        ("y ~ s & year", None, "a:b"),
        ("y ~ s + (1 | year)", None, "random effects"),
        ("y ~ I(s^2)", None, r"s \*\* 2"),
    ],
)
def test_foreign_syntax_gets_our_spelling(flows, formula, where, advice):
    with pytest.raises(dyadreg.InputError, match=advice):
        dyadreg.ols(formula, flows, where=where, **DYAD)


@pytest.mark.parametrize(
    ("vcov", "advice"), [("robust", "hetero"), ("HC3", "do not have"), ("cluster", "id columns")]
)
def test_a_foreign_variance_gets_our_name(flows, vcov, advice):
    with pytest.raises(dyadreg.InputError, match=advice):
        dyadreg.ols("y ~ s", flows, vcov=vcov, **DYAD)


def test_ids_that_stata_encoded_apart_are_matched_by_label(flows, tmp_path):
    named = flows.query("origin != 1").astype({"origin": str, "destination": str})
    named = named.assign(origin="c" + named.origin, destination="c" + named.destination)
    encoded = named.astype({"origin": "category", "destination": "category"})
    encoded.to_stata(path := tmp_path / "encoded.dta", write_index=False)
    from_file, from_text = (dyadreg.ols("y ~ s", data, **DYAD) for data in (path, named))
    pd.testing.assert_frame_equal(from_file.leave_one_out, from_text.leave_one_out)
    pd.testing.assert_series_equal(
        dyadreg.ols("y ~ s", dyadreg.read(path), **DYAD).se(), from_text.se()
    )


def test_a_key_of_several_columns_is_refused(flows):
    with pytest.raises(dyadreg.InputError, match="add by="):
        dyadreg.join_units(flows, flows, key=["origin", "year"], **DYAD)


def test_repeated_conditions_all_hold_and_a_workbook_is_not_faked(flows, tmp_path, capsys):
    flows.to_csv(path := tmp_path / "flows.csv", index=False)
    command = ["fit", str(path), "y ~ s", "--dyad", "origin", "destination"]
    assert main([*command, "--where", "year > 1990 or s > 9", "--where", "s > -0.5"]) == 0
    assert (
        f"{len(flows.query('year > 1990 and s > -0.5'))} of {len(flows)}" in capsys.readouterr().out
    )
    assert main([*command, "--output", str(tmp_path / "table.xlsx")]) == 2
    assert not (tmp_path / "table.xlsx").exists()


@pytest.mark.parametrize("formula", ["y ~ C(year)", "y ~ s | year"])
def test_a_level_held_as_both_number_and_text_is_refused(flows, formula):
    joined = pd.concat([flows[:30], flows[30:].astype({"year": str})])
    with pytest.raises(dyadreg.InputError, match="both as a number and as text"):
        dyadreg.ols(formula, joined, **DYAD)


def test_categories_cannot_be_compared(flows):
    with pytest.raises(dyadreg.InputError, match="Compare the column itself"):
        dyadreg.ols("y ~ s", flows, where="C(year) != 1990", **DYAD)


def test_a_stream_refuses_to_spell_numbers_as_text(flows, tmp_path):
    flows.to_parquet(path := tmp_path / "flows.parquet")
    assert len(dyadreg.ols("y ~ C(year.astype(str))", path, **DYAD).coef) == 3
    with pytest.raises(dyadreg.InputError, match="each batch would get its own"):
        dyadreg.ols("y ~ C(year.astype(str))", dyadreg.scan(path), **DYAD)
