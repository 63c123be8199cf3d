"""Inputs that have one meaning, and get it or an error, by every route."""

import bz2
import csv
import gzip
import lzma
import zipfile

import dask.dataframe as dd
import duckdb
import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dyadreg import InputError, _limits
from dyadreg._read import FileSet
from same_fits import assert_same, fit


@pytest.fixture
def coded(flows):
    return flows.assign(**{end: pd.Categorical(flows[end]).codes + np.int64(1) for end in "ij"})


def test_a_folder_gives_every_table(flows, tmp_path):
    parts = [flows[at::7] for at in range(7)]
    texts = [part.to_csv(index=False).encode() for part in parts]
    (folder := tmp_path / "flows").mkdir()
    (folder / "0.csv.bz2").write_bytes(bz2.compress(texts[0]))
    (folder / "1.csv.xz").write_bytes(lzma.compress(texts[1]))
    (folder / "2.csv.zst").write_bytes(pa.compress(texts[2], "zstd", asbytes=True))
    with zipfile.ZipFile(folder / "3.zip", "w") as archive:
        archive.writestr("3.csv", texts[3])
    (folder / "4.parquet.gz").write_bytes(gzip.compress(parts[4].to_parquet(index=False)))
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "5.csv").write_bytes(texts[5])
    (folder / "5").symlink_to(elsewhere)
    (tmp_path / "6.csv").write_bytes(texts[6])
    (folder / "6.csv").symlink_to(tmp_path / "6.csv")
    for name in "README", "codebook.pdf", "clean.do", "_SUCCESS", "metadata.json":
        (folder / name).write_text("about")
    for data in folder, dyadreg.scan(folder), dyadreg.read(folder):
        assert_same(data, flows)


@pytest.mark.parametrize("name", ["b.xls", "b.rds", "b.jsonl", "b.csv.7z", "part-0", "gone.csv"])
def test_a_folder_names_what_it_would_leave_out(flows, name, tmp_path):
    flows.to_csv(tmp_path / "a.csv")
    if name == "gone.csv":
        (tmp_path / name).symlink_to(tmp_path / "nowhere")
    else:
        (tmp_path / name).write_text("i,j")
    with pytest.raises(InputError, match=f"{name}, which would be left out"):
        fit(tmp_path)
    assert_same(tmp_path / "a*", flows)


def test_a_link_that_leads_back(flows, tmp_path):
    flows.to_csv(tmp_path / "a.csv")
    (tmp_path / "back").symlink_to(tmp_path)
    with pytest.raises(InputError, match="link to a folder that holds it"):
        fit(tmp_path)


def test_categories_of_integers(flows, tmp_path):
    frame = flows[::-1].astype({"year": "category"})
    frame.to_feather(feather := tmp_path / "a.feather")
    frame.to_parquet(parquet := tmp_path / "a.parquet")
    (folder := tmp_path / "parts").mkdir()
    for year, part in frame.groupby("year", observed=True):
        part.to_parquet(folder / f"{year}.parquet")
    table, expected = pa.table(frame), fit(flows, "y ~ C(year)", where="year > 2018")
    routes = [table, table.to_pandas(types_mapper=pd.ArrowDtype), feather, parquet, folder]
    for data in *routes, *map(dyadreg.scan, routes[2:]), *map(dyadreg.read, routes[2:]):
        assert_same(fit(data, "y ~ year", where="year > 2018"), expected)


def test_categories_of_digits(flows):
    frame = pl.from_pandas(flows).with_columns(pl.col("year").cast(str).cast(pl.Categorical))
    assert_same(fit(frame, "y ~ year"), flows, "y ~ C(year)")


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("namibia", [False, True])
@pytest.mark.parametrize("quoted", ["all", "NA"])
def test_a_bare_na_among_quoted_texts_is_a_gap(flows, namibia, quoted, tmp_path):
    frame = flows[["i", "j", "kind", "x", "y"]].replace({"ARG": "NA" if namibia else "AR"})
    frame = frame.replace({"food": "NA" if quoted == "NA" else "EU", "ore": "US"})
    frame.loc[400:410, "j"], frame.loc[420:430, "kind"], frame.loc[440] = None, None, None

    def cell(value):
        is_quoted = isinstance(value, str) and quoted in ("all", value)
        return "NA" if pd.isna(value) else f'"{value}"' if is_quoted else str(value)

    lines = [",".join(map(cell, row)) for row in [frame.columns, *frame.to_numpy()]]
    (path := tmp_path / "a.csv").write_text("\n".join([*lines, ",,,,", ""]))
    for data in path, dyadreg.scan(path), dyadreg.read(path):
        assert_same(found := fit(data, "y ~ x + kind"), frame, "y ~ x + kind")
        assert found.sample.rows_in == len(frame)


def test_na_in_quotes_is_a_value_where_only_text_has_them(flows, tmp_path):
    frame = flows[["i", "j", "kind", "x", "y"]].replace({"ARG": "NA", "food": "NA"})
    frame.to_csv(path := tmp_path / "a.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    for data in path, dyadreg.scan(path), dyadreg.read(path):
        assert_same(fit(data, "y ~ x + kind"), frame, "y ~ x + kind")


@pytest.mark.parametrize("form", ["{:.0e}", "{:.18e}", "{:.1E}", "{:.0e} "])
def test_ids_with_exponents(coded, form, tmp_path):
    coded = coded.query("i < 10 and j < 10").eval("i = i * 100000").eval("j = j * 100000")
    text = coded.assign(j=coded.j.map(form.format))
    text.to_csv(path := tmp_path / "a.csv", index=False)
    path_without_signs = tmp_path / "b.csv"
    path_without_signs.write_text(path.read_text().replace("+0", ""))
    assert_same(text, coded)
    for file in path, path_without_signs:
        for data in file, dyadreg.scan(file), dyadreg.read(file):
            assert_same(data, coded)


def test_a_code_that_only_looks_like_an_exponent(flows, tmp_path):
    flows.replace({"ARG": "1e2", "AUS": "100"}).to_csv(path := tmp_path / "a.csv", index=False)
    for data in path, dyadreg.read(path):
        assert_same(data, flows)


@pytest.mark.parametrize("mark", ".,")
def test_codes_that_are_one_number(coded, mark, tmp_path):
    coded = coded.query("j != 1").sort_values("i", key=lambda ids: ids == 1)  # 1.1 comes late
    spelled = coded.assign(**{end: f"1{mark}" + coded[end].astype(str) for end in "ij"})
    spelled.to_csv(path := tmp_path / "a.csv", index=False, sep=";", decimal=mark)
    units = {"code": [f"1{mark}{n}" for n in range(1, 13)], "n": range(1, 13)}
    for data in path, dyadreg.read(path):
        assert_same(data, coded)
        joined = dyadreg.join_units(data, units, dyad=("i", "j"), key="code")
        assert joined.n_j.tolist() == coded.j.tolist()


def test_measurements_may_be_spelled_in_two_ways(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "x,y\n1.50,1\n" + "".join(f"{n}.5,1\n" for n in range(99))
    )
    assert dyadreg.read(path).x[:3].tolist() == [1.5, 0.5, 1.5]


@pytest.mark.parametrize(("first", "second"), [("c{}", "C{}"), ("{:03}", "{}"), ("{}.5", "{}.50")])
def test_each_column_spells_the_ids_in_its_own_way(coded, first, second, tmp_path):
    text = coded.assign(i=coded.i.map(first.format), j=coded.j.map(second.format))
    text.to_csv(path := tmp_path / "a.csv", index=False)
    for data in text, path, dyadreg.scan(path), dd.from_pandas(text, 2):
        with pytest.raises(InputError, match="spelled in two ways"):
            fit(data)
    assert_same(text, coded, bipartite=True)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.dt.as_unit("ns"),
        lambda days: days.dt.as_unit("s"),
        lambda days: days.dt.date,
        lambda days: days.dt.strftime("%Y-%m-%d"),
        lambda days: days.dt.strftime("%Y-%m-%dT%H:%M:%S.000"),
    ],
)
def test_a_day_is_one_key_in_any_form(convert):
    days = pd.Series(pd.to_datetime(["2020-01-01", "2021-01-01"])).dt.as_unit("us")
    edges = pd.DataFrame({"i": 1, "j": 1, "day": convert(days)})
    units = pd.DataFrame({"id": 1, "day": days[::-1], "gdp": [4, 3]})
    for data in edges, pa.table(edges):
        joined = dyadreg.join_units(data, units, dyad=("i", "j"), key="id", by="day")
        assert joined.gdp_i.tolist() == [3, 4]


def test_a_moment_is_one_id_in_any_zone(coded):
    times = pd.date_range("2020-01-01", periods=13, freq="h", tz="UTC")
    first = times[coded.i].tz_convert("Asia/Tokyo")
    for second in times[coded.j], times[coded.j].strftime("%Y-%m-%dT%H:%MZ"):
        assert_same(coded.assign(i=first, j=second), coded)


def test_an_accent_is_one_letter_however_it_is_stored(flows):
    composed = flows.replace({"ARG": "C\u00f4te d'Ivoire"})
    assert_same(
        composed.assign(j=composed.j.str.normalize("NFD").where(flows.x > 0, composed.j)), flows
    )


@pytest.mark.parametrize("stray", ["Côte d’Ivoire", "Côte\xa0d'Ivoire", "Côte d'Ivoire."])
def test_a_stray_spelling_of_an_id(flows, stray, tmp_path):
    text = flows.replace({"ARG": "Côte d'Ivoire"})
    text.loc[0, "i"] = stray
    text.to_csv(path := tmp_path / "a.csv", index=False)
    for data in text, dyadreg.scan(path):
        for bipartite in False, True:
            with pytest.raises(InputError, match=r"spelled in two ways.*Ivoire"):
                fit(data, bipartite=bipartite)


def test_any_arrow_stream_is_a_table(flows):
    for data in duckdb.from_df(flows), pa.table(flows).to_reader():
        assert_same(data, flows, "y ~ x + kind")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.zip", "a.parquet", "a.feather", "a.dta"])
def test_a_file_past_memory_is_refused_before_it_is_read(flows, name, tmp_path, monkeypatch):
    getattr(flows, f"to_{name.split('.')[1].replace('dta', 'stata')}")(path := tmp_path / name)
    monkeypatch.setattr(_limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_limits, "memory_limit", lambda: 10_000)
    for call in fit, dyadreg.read:
        with pytest.raises(InputError, match=rf"{name}.*would need.*dyadreg\.scan"):
            call(path)


def test_a_failed_allocation_points_to_scan(flows, tmp_path, monkeypatch):
    def fail(*_):
        raise pa.ArrowMemoryError

    flows.to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(FileSet, "_convert", fail)
    with pytest.raises(InputError, match=r"too large for memory.*dyadreg\.scan"):
        fit(path)
