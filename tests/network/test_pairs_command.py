"""dyadreg pairs writes what dyadreg fit reads."""

import json
import shlex
from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg._cli import main

CODES = ["NA", "FR", "DE", "US", "JP", "BR", "IN"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(shlex.split(line))


@pytest.mark.parametrize("ids", [CODES, [f"0{n}" for n in range(1001, 1008)], list(range(1, 8))])
@pytest.mark.parametrize(
    ("source", "output"), [("csv", "parquet"), ("xlsx", "csv"), ("csv", "tsv")]
)
@pytest.mark.parametrize("corner", [None, "origin"])
def test_matrices(ids, source, output, corner, capsys):
    rng = np.random.default_rng(0)
    given = {name: pd.DataFrame(rng.random((7, 7)), ids, ids).mask(np.eye(7) > 0) for name in "yx"}
    for name, matrix in given.items():
        write = matrix.to_csv if source == "csv" else matrix.to_excel
        write(f"{name}.{source}", index_label=corner)
    assert run(f"pairs y=y.{source} x=x.{source} --output p.{output}") == 0
    assert "Wrote 42 pairs" in capsys.readouterr().out
    assert run(f"fit p.{output} 'y ~ x' --dyad i j --format json") == 0
    found = json.loads(capsys.readouterr().out)
    expected = dyadreg.ols("y ~ x", dyadreg.pairs(given), dyad=("i", "j"))
    assert (found["rows"], found["units"]) == (42, 7)
    assert [one["se"]["calibrated"] for one in found["coefficients"]] == pytest.approx(
        list(expected.se())
    )


def test_ties_and_units(capsys):
    Path("ties.csv").write_text("from;to;year\nNA;FR;2001\nDE;FR;2001\nUS;NA;2002\n")
    pd.DataFrame({"code": CODES, "gdp": range(7)}).to_stata("units.dta", write_index=False)
    line = "pairs ties.csv --dyad from to --undirected --units units.dta --key code --by year"
    assert run(f"{line} --non-ties 1 --output p.csv") == 0
    assert "dyadreg fit p.csv FORMULA --dyad i j\n" in capsys.readouterr().out
    table = dyadreg.read("p.csv")
    assert len(table) == 42
    assert table[table.tie == 1].to_numpy().tolist() == [
        ["DE", "FR", 2001, 1, 1, 2, 1],
        ["FR", "NA", 2001, 1, 1, 1, 0],
        ["NA", "US", 2002, 1, 1, 0, 3],
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ties.csv --dyad a b --output p.csv", "--undirected"),
        ("ties.csv --dyad a b --directed --output ties.csv", "is an input file"),
        ("ties.csv --dyad a b --directed --output p.dta", "must end in"),
        ("ties.csv --output p.csv", "--dyad"),
        ("ties.csv ties.csv --output p.csv", "a name of its own"),
    ],
)
def test_faults(line, message, capsys):
    Path("ties.csv").write_text("a,b\nx,y\ny,z\n")
    assert run(f"pairs {line}") == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["ties.csv"]
