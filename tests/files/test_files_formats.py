"""Parquet, Feather, Stata and Excel files, and several files at once."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dyadreg import InputError
from dyadreg._read import ReadOptions, expand, open_files, read


def write_feather(table, path):
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write_table(table)


@pytest.mark.parametrize("write", [pq.write_table, write_feather])
def test_columnar_batches_match_load(tmp_path, write):
    rows = 600_000
    x = np.arange(rows, dtype=np.float32) / 10
    ids = pa.array(["NA", "FR", None]).take(np.arange(rows) % 3)
    write(pa.table({"X": x, "unused": x, "i": ids, "kind": ids}), tmp_path / "data")
    files = open_files(tmp_path / "data")
    parts = list(files.batches(["i", "x", "kind"], ids=["i"]))
    assert len(parts) > 1
    for table in pa.concat_tables(parts), files.load(["i", "x", "kind"], ids=["i"]).table:
        assert pa.types.is_dictionary(table["i"].type)
        assert (
            table["i"].cast(pa.string()).combine_chunks() == table["kind"].combine_chunks() == ids
        )
        np.testing.assert_array_equal(table["x"], x, strict=True)


def test_stored_types(tmp_path):
    table = pa.table(
        {
            "id": [2**53 + 1, None],
            "money": [Decimal("0.10"), Decimal("1.15")],
            "digits": ["1.5", "NA"],
            "stray": ["1.5", "oops"],
            "coded": pa.array(["1", "2"]).dictionary_encode(),
        }
    )
    pq.write_table(table, path := tmp_path / "data.parquet")
    found = open_files(path).load(["money", "digits", "coded"]).table.to_pydict()
    assert found == {"money": [0.1, 1.15], "digits": [1.5, None], "coded": ["1", "2"]}
    assert read(path)["id"][0] == 2**53 + 1
    with pytest.raises(InputError, match=r"row 2.*'stray'.*'oops'"):
        open_files(path).load(["stray"])


def test_types_are_settled_over_all_files(tmp_path):
    (tmp_path / "a.csv").write_text("i,x,z\nNA,1,1\n")
    (tmp_path / "b.csv").write_text("X;I\n2,5;FR\n")
    (tmp_path / "c.csv").write_text("i,x\n")
    pq.write_table(pa.table({"i": [7.0], "x": [3]}), tmp_path / "d.parquet")
    files = open_files(tmp_path)
    expected = {"i": ["NA", "FR", "7"], "x": [1, 2.5, 3]}
    assert pa.concat_tables(files.batches(["i", "x"], ids=["i"])).to_pydict() == expected
    assert "Namibia" in files.notes[0]
    assert files.load(["i", "x"], ids=["i"]).table.to_pydict() == expected
    with pytest.raises(InputError, match=r"b\.csv.*'z'"):
        files.load(["z"])


def test_stata(tmp_path):
    frame = pd.DataFrame({"i": ["NA", ""], "j": [1, 2], "x": np.float32([0.1, np.nan])})
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels={"j": {1: "one"}})
    # Turn Stata's plain missing value into .a
    path.write_bytes(path.read_bytes().replace(b"\x00\x00\x00\x7f", b"\x00\x08\x00\x7f"))
    files = open_files(path)
    found = files.load(["i", "j", "x"], ids=["i", "j"]).table.to_pydict()
    assert found == {"i": ["NA", None], "j": [1, 2], "x": [float(np.float32(0.1)), None]}
    with pytest.raises(InputError, match="Parquet"):
        files.batches(["x"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path):
    flows = [["Title"], [], [None, " I ", "x", "y"], [None, "NA", 1.234, 1], []]
    flows.append([None, "FR", "2,5", "#DIV/0!"])
    path = workbook(tmp_path / "a.xlsx", flows=flows, other=[["x", "y"], [1.5, 1], ["1,234", 2]])
    loaded = open_files(path).load(["i", "x"], ids=["i"])
    assert loaded.table.to_pydict() == {"i": ["NA", "FR"], "x": [1.234, 2.5]}
    assert "'other'" in loaded.notes[0]
    with pytest.raises(InputError, match=r"row 6.*#DIV/0!"):
        open_files(path).load(["y"])
    with pytest.raises(InputError, match="ambiguous"):
        read(path, sheet="Other")
    assert read(path, sheet="2", decimal=",")["x"].tolist() == [1.5, 1.234]
    with pytest.raises(InputError, match="Did you mean 'other'"):
        open_files(path, ReadOptions(sheet="othr"))


@pytest.mark.parametrize(
    ("suffix", "writer"),
    [("parquet", "parquet"), ("feather", "feather"), ("dta", "stata"), ("xlsx", "excel")],
)
def test_cut_off_file_is_named(tmp_path, suffix, writer):
    path = tmp_path / f"cut.{suffix}"
    getattr(pd.DataFrame({"x": np.arange(500.0)}), f"to_{writer}")(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=rf"cut\.{suffix}.*cut off"):
        read(path)


def test_expand(tmp_path, monkeypatch):
    data = [tmp_path / name for name in ("a[1].csv", "year=1/b.tsv.gz", "year=2/c.parquet")]
    others = [tmp_path / name for name in ("_log/d.csv", ".e.csv", "README.txt", "~$f.xlsx")]
    for path in data + others:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert expand(tmp_path) == expand([data[0], "~/year=*"]) == data
    (tmp_path / "empty").mkdir()
    for paths, message in [
        ([], "No file was given"),
        ("~/absent.csv", "no file"),
        ("~/*.dta", "No file matches"),
        ("~/empty", "no data files"),
        ("file:///a.csv", "not a local file"),
        ([tmp_path, data[0]], "twice"),
        (3, "int"),
    ]:
        with pytest.raises(InputError, match=message):
            expand(paths)


def test_import_leaves_pandas_out():
    code = "import sys, dyadreg._read; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
