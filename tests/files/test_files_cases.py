"""The sample files, against least squares on the values that were read."""

import csv
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from dyadreg import InputError
from dyadreg._read import open_files

CASES = Path(__file__).parents[1] / "cases"
COLUMNS = ["origin", "dest", "dist", "gdp", "flow"]
IDS = COLUMNS[:2]


@pytest.mark.parametrize(
    ("name", "dropped"),
    [
        ("clean.csv", 0),
        ("european.csv", 0),
        ("titled.csv", 0),
        ("unicode.txt", 0),
        ("numeric_ids.csv", 0),
        ("gaps.csv", 4),
    ],
)
def test_expected_coefficients(name, dropped):
    files = open_files(CASES / name)
    table = files.load(COLUMNS, ids=IDS).table
    assert pa.concat_tables(files.batches(COLUMNS, ids=IDS)).to_pydict() == table.to_pydict()
    used = table.drop_null()
    assert (len(used), len(table) - len(used)) == (54, dropped)
    assert len(set(used["origin"].to_pylist())) == 9
    design = np.column_stack([np.ones(54), used["dist"], used["gdp"]])
    with (CASES / "expected.csv").open() as file:
        expected = [float(row["coef"]) for row in csv.DictReader(file)]
    coef = np.linalg.lstsq(design, used["flow"].to_numpy(), rcond=None)[0]
    np.testing.assert_allclose(coef, expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["clean.csv", "european.csv", "titled.csv", "unicode.txt"])
def test_ids_survive(name):
    loaded = open_files(CASES / name).load(IDS, ids=IDS)
    assert loaded.table["dest"].to_pylist()[:2] == ["NA", "CÔTE D'IVOIRE"]
    assert loaded.notes == ("The id NA was read as a unit (Namibia), not as missing.",)


def test_stray_text_matters_only_where_it_is_needed():
    files = open_files(CASES / "stray_text.csv")
    for method in (files.load, files.batches):
        with pytest.raises(InputError, match=r"stray_text.csv, line 8.*'gdp'.*'see note'"):
            method(COLUMNS, ids=IDS)
    assert len(files.load(["dist"]).table) == 54
    assert files.load(["gdp"], labels=["gdp"]).table["gdp"][6].as_py() == "see note"


def test_letter_case_of_ids_is_kept():
    table = open_files(CASES / "mixed_case.csv").load(IDS, ids=IDS).table
    assert {"FR", "fr"} <= {*table["origin"].to_pylist(), *table["dest"].to_pylist()}
