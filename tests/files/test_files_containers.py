"""Folders, archives, lazy tables, edge lists and workbooks, and the formats that are refused."""

import gzip
import json
import lzma
import re
import zipfile

import dyadreg
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from dyadreg import InputError
from dyadreg._cli import main
from same_fits import assert_same, fit


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_folders_give_columns(flows, kind, tmp_path):
    flows["kind"] = flows.kind.replace({"ore": "iron/ore"}).where(flows.x < 1.5)
    folder = tmp_path / "run=1"
    keys = {"partitioning": ["year", "kind"], "partitioning_flavor": "hive"}
    ds.write_dataset(pa.table(flows), folder, format=kind, **keys)
    assert set(dyadreg.read(folder)) == set(dyadreg.read(folder / "year=*")) == set(flows)
    dataset = ds.dataset(folder, format=kind, partitioning="hive")
    for data in folder, dyadreg.scan(folder), dyadreg.read(folder), dataset:
        assert_same(data, flows, "y ~ x + kind + I(year - 2020)", where="year > 2018")


def test_a_folder_gives_an_id(flows, tmp_path):
    flows = flows.replace({"ARG": "NA"})
    flows.to_parquet(tmp_path, partition_cols=["i"])
    assert_same(dyadreg.scan(tmp_path), flows)


@pytest.mark.parametrize("pattern", ["", "table", "table/year=2020", "table/*/*.parquet"])
def test_a_delta_table_is_refused(flows, pattern, tmp_path):
    flows.to_parquet(tmp_path / "table", partition_cols=["year"])
    (tmp_path / "table/_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta"):
        fit(tmp_path / pattern)
    assert_same(list(tmp_path.rglob("*.parquet")), flows)


@pytest.mark.parametrize(
    ("name", "writer"),
    [("a.csv", "csv"), ("a.parquet", "parquet"), ("a.dta", "stata"), ("a.xlsx", "excel")],
)
def test_a_zip_of_one_table(flows, name, writer, tmp_path):
    getattr(flows, f"to_{writer}")(tmp_path / name)
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / name, f"data/{name}")
        archive.writestr("README.txt", "About")
        archive.writestr(f"__MACOSX/._{name}", "")
    assert_same(path, flows)
    with pytest.raises(InputError, match=rf"a\.zip/data/{name}.*'z'"):
        fit(path, "y ~ z")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "i,j")
    with pytest.raises(InputError, match=r"one table.*b\.csv"):
        fit(path)


def test_a_lazy_frame(flows):
    shuffled = pl.from_pandas(flows).lazy().filter(pl.col("x") > 0).unique()
    assert_same(shuffled, flows[flows.x > 0])
    with pytest.raises(InputError, match="Unknown column 'z'"):
        fit(shuffled, "y ~ z")
    with pytest.raises(InputError, match="LazyFrame cannot be read"):
        fit(shuffled.with_columns(x=pl.col("i").cast(pl.Float64)))


EDGES = {"i": [1, 2, 3], "j": [2, 3, 1], "y": [5, 6, 7]}


@pytest.mark.parametrize("sep", [",", "\t", " "])
@pytest.mark.parametrize(
    ("head", "needs_names"),
    [
        ("# i,j,y\n", False),
        ("#i,j,y\n", False),
        ("# Directed graph: a, b\n# Nodes: 3 Edges: 3\n# i,j,y\n#\n", False),
        ("# made by hand\ni,j,y\n", False),
        ("% sym weighted network here\n% 3 3 3\n", True),
        ("", True),
    ],
)
def test_edge_lists(head, needs_names, sep, tmp_path):
    (path := tmp_path / "edges.txt").write_text(f"{head}1,2,5\n2,3,6\n3,1,7\n".replace(",", sep))
    assert dyadreg.read(path, names=list(EDGES)).to_dict("list") == EDGES
    if needs_names:
        with pytest.raises(InputError, match=r"no header.*--names"):
            dyadreg.read(path)
    else:
        assert dyadreg.read(path).to_dict("list") == EDGES


def test_an_edge_list_of_names_alone(tmp_path):
    (path := tmp_path / "edges.txt").write_text("a b\nb c\nc a\n")
    assert dyadreg.read(path, names=["i", "j"]).i.tolist() == ["a", "b", "c"]
    with pytest.raises(InputError, match="no header"):
        dyadreg.read(path)


@pytest.mark.parametrize("first", ["#", "# of trips", "% share"])
def test_a_header_that_only_looks_like_a_comment(first, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{first},i,j\n1,a,b\n2,b,c\n")
    assert list(dyadreg.read(path)) == [first, "i", "j"]


def test_a_comments_mark_is_no_part_of_a_name(flows, tmp_path):
    (path := tmp_path / "a.csv").write_text("#" + flows.to_csv(index=False))
    assert_same(path, flows)
    with pytest.raises(InputError, match="Did you mean 'i'"):
        dyadreg.ols("y ~ x", path, dyad=("#i", "j"))


def test_names_by_every_route(flows, tmp_path, capsys):
    names = list(flows)
    flows.to_csv(path := tmp_path / "a.csv", header=False, index=False)
    flows.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    assert_same(dyadreg.scan(path, names=names), flows)
    assert_same(dyadreg.read(tmp_path / "a.xlsx", names=names), flows)
    main(
        [
            "fit",
            str(path),
            "y ~ x",
            "--dyad",
            "i",
            "j",
            "--names",
            ",".join(names),
            "--format",
            "csv",
        ]
    )
    assert f"{fit(flows).coef['x']:.12f}"[:10] in capsys.readouterr().out
    flows.to_parquet(typed := tmp_path / "a.parquet")
    for file, wrong in (path, names[1:]), (path, [*names, "z"]), (path, "ij"), (typed, names):
        with pytest.raises(InputError, match="names"):
            dyadreg.read(file, names=wrong)


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_formulas_that_were_never_calculated(flows, engine, tmp_path):
    cells = flows.assign(z=flows.y.astype(object))
    cells.loc[5:20, "z"] = "=1+1"
    cells.to_excel(path := tmp_path / "a.xlsx", index=False, engine=engine)
    with pytest.raises(InputError, match=r"row 7.*'z'.*formula"):
        fit(path, "z ~ x")
    assert_same(path, flows)


def test_formulas_with_saved_values(tmp_path):
    book = openpyxl.Workbook()
    for row in ["x", "y"], [1, "=1+1"], [2, 3]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = False
    book.save(fresh := tmp_path / "a.xlsx")
    with zipfile.ZipFile(fresh) as old, zipfile.ZipFile(path := tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>2</v>", old.read(name)))
    assert dyadreg.read(path).y.tolist() == [2, 3]
    with pytest.raises(InputError, match="formula"):
        dyadreg.read(fresh)


def test_merged_cells_are_filled_down(flows, tmp_path):
    flows.set_index(["year", "i", "j"]).to_excel(path := tmp_path / "a.xlsx")
    for data in path, dyadreg.read(path):
        assert_same(data, flows, "y ~ x | year")


RDS = b"X\n\0\0\0\3\0\4\3\1"
REFUSED = {
    "a.rds": (gzip.compress(RDS, mtime=0), r"\.rds.*write\.csv"),
    "b.rds": (lzma.compress(RDS), r"R object"),
    "a.RData": (gzip.compress(b"RDX3\n" + RDS, mtime=0), r"R workspace"),
    "a.sav": (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
    "a.json": (json.dumps([{"i": 1, "j": 2}], indent=1).encode(), "JSON"),
    "a.jsonl": (b'{"i": 1, "j": 2}\n{"i": 2, "j": 1}\n', "JSON"),
    "a.arrow": (pa.schema({"i": pa.int8()}).serialize().to_pybytes(), "Arrow stream"),
    "nul.csv": (b"i,j\n1,a\n2,b\0\n", "line 3 has a NUL"),
    "early.csv": (b"i,j\n1," + b"a" * (3 << 20) + b"\n", "limit of about 1 MB"),
    "late.csv": (b"i,j\n" + b"1,a\n" * 300_000 + b"1," + b"a" * (3 << 20) + b"\n", "limit"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_format(name, tmp_path):
    content, cause = REFUSED[name]
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        dyadreg.read(path)
