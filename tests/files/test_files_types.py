"""Rare types of ids and values, in frames and in the files that store them."""

import uuid
from decimal import Decimal

import dask.dataframe as dd
import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg._rows.ids import lookalikes
from formula.flows import panel, quietly
from pyarrow import feather
from same_fits import assert_same, fit

BYTES = [b"7", b"7.0", b" 7", b"7 ", b".", b" ", b"\t", b"\xff", b"\\xff", b"\0", b"\0\0", b"NULL"]
IDS = {
    "fractions": pa.array(1 + np.arange(12) / 1000),
    "single fractions": pa.array(np.float32(1 + np.arange(12) / 1000)),
    "decimals": pa.array([Decimal(10**20) + Decimal(n) / 100 for n in range(12)]),
    "binary": pa.array(BYTES),
    "uuid": pa.array([uuid.UUID(int=n).bytes for n in range(12)], pa.uuid()),
    "Namibia among three letters": pa.array(["NA", *(letter * 3 for letter in "BCDEFGHIJKL")]),
    "viewed": pa.array(list("abcdefghijkl"), pa.string_view()),
    "coded views": pa.DictionaryArray.from_arrays(
        pa.array(range(12), pa.uint32()), pa.array(list("abcdefghijkl"), pa.string_view())
    ),
}


@pytest.fixture
def coded(flows):
    return flows.assign(**{end: pd.Categorical(flows[end]).codes.astype(int) for end in "ij"})


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type(coded, kind, tmp_path):
    i, j = (pa.concat_arrays([IDS[kind][at : at + 1] for at in coded[end]]) for end in "ij")
    table = pa.table({"i": i, "j": j, "g": i, "x": coded.x, "y": coded.y})
    feather.write_feather(table, path := tmp_path / "a.feather")
    routes = [table, path, dyadreg.scan(path), table.to_pandas(types_mapper=pd.ArrowDtype)]
    if kind != "coded views":  # which Parquet cannot hold
        pq.write_table(table, path := tmp_path / "a.parquet")
        routes += [path, dyadreg.scan(path)]
    if kind != "decimals":  # which `read` takes for numbers
        routes += [dyadreg.read(path)]
    for data in routes:
        assert_same(data, coded)
    if kind != "decimals":
        assert_same(fit(table, "y ~ x | g"), coded, "y ~ x | i")
    estimate = dyadreg.arrays.ols(coded.y, np.c_[np.ones(len(i)), coded.x], i, j)
    np.testing.assert_allclose(estimate.se(), fit(coded).se())


def test_a_fraction_is_one_id_as_text_and_at_either_precision(coded, tmp_path):
    i, j = ((1 + coded[end] / 1000).round(3) for end in "ij")
    coded.assign(i=i, j=j).to_csv(path := tmp_path / "a.csv", index=False)
    for data in path, dyadreg.read(path), dyadreg.scan(path):
        assert_same(data, coded)
    for kind in str, "float32", "Float32", "category":
        assert_same(coded.assign(i=i.astype(kind), j=j), coded)


def test_zeros_among_decimals_are_not_padding():
    assert lookalikes(["1.001", "1.01", "1.1", "0,05", "0,5", "\\x00", "\\x0000"]) == []
    assert lookalikes(["01.5", "1.5", "A.01", "A.1"]) == ["'01.5' and '1.5'", "'A.01' and 'A.1'"]


def test_a_typed_file_keeps_the_spaces_around_a_category(flows, tmp_path):
    flows.loc[flows.year == 2020, "kind"] = "ore "
    flows.to_parquet(path := tmp_path / "a.parquet")
    for data in flows, path:
        with pytest.warns(DyadregWarning, match="'ore' and 'ore '"):
            assert len(fit(data, "y ~ kind").coef) == 4


def test_a_files_plain_digits_are_numbers(flows, tmp_path):
    flows.astype({"year": str}).to_parquet(path := tmp_path / "a.parquet")
    assert_same(path, flows, "y ~ x + C(year)", where="year > 2018")
    with pytest.raises(InputError, match="year, which holds numbers"):
        fit(path, where="year != '2018'")


def test_ids_compared_with_the_other_type(coded, tmp_path):
    padded = coded.assign(**{end: coded[end].map("{:03}".format) for end in "ij"})
    padded.to_csv(path := tmp_path / "a.csv", index=False)
    for data in padded, path, dyadreg.read(path), dyadreg.scan(path):
        assert_same(fit(data, where="i != '003'"), coded[coded.i != 3])
        with pytest.raises(InputError, match="i, which holds text, such as '000'"):
            fit(data, where="i != 3")
    with pytest.raises(InputError, match="i, which holds numbers"):
        fit(coded, where="i != '3'")


@pytest.mark.parametrize("start", [0, 2**100])
def test_polars_long_integers(coded, start):
    def long(column):
        return pl.Series([start + int(n) for n in column], dtype=pl.Int128)

    data = pl.from_pandas(coded).with_columns(
        i=long(coded.i), j=long(coded.j), year=long(coded.year)
    )
    assert_same(data, coded, "y ~ x | year")


def test_big_endian_columns(coded):
    arrays = {name: coded[name].to_numpy() for name in ("i", "j", "year", "x", "y")}
    swapped = {name: one.astype(one.dtype.newbyteorder(">")) for name, one in arrays.items()}
    swapped["kind"] = coded.kind.to_numpy().astype(">U4")
    for data in swapped, pd.DataFrame(swapped):
        assert_same(data, coded, "y ~ x + C(year) | kind", where="year > 2018")


@pytest.mark.parametrize("formula", ["y ~ x + {}", "y ~ x + C({})", "y ~ x | {}"])
def test_tuples_as_levels(flows, formula):
    flows["cell"] = list(zip(flows.kind, flows.year, strict=True))
    flows["text"] = flows.kind + flows.year.astype(str)
    assert_same(fit(flows, formula.format("cell")), flows, formula.format("text"))


def test_decimals_round_correctly(flows, tmp_path):
    third = np.arange(len(flows)) % 3
    flows["rate"] = np.array([Decimal("0.35"), Decimal("0.70"), Decimal("1.15")])[third]
    flows.to_parquet(path := tmp_path / "a.parquet")
    endless = flows.assign(rate=flows.rate.where(third < 2, Decimal("Infinity")))
    for data in flows, endless, pa.table(flows), pl.read_parquet(path), path, dyadreg.read(path):
        assert (fit(data, where="rate <= 0.70").sample.used == (third < 2)).all()


def test_single_precision_survives_reading(flows, tmp_path):
    flows["rate"] = np.array([0.05, 0.1, 0.2])[flows.index % 3]
    single = flows.astype({"rate": "float32"})
    single.to_stata(path := tmp_path / "a.dta", write_index=False)
    for data in path, dyadreg.read(path):
        assert_same(data, flows, where="rate <= 0.1")
    flows.to_parquet(tmp_path / "b.parquet")
    assert_same(tmp_path, pd.concat([flows, flows]), "y ~ x | rate", where="rate <= 0.1")


@pytest.mark.parametrize("levels", [["NA", "EUR", "ASIA"], ["null", "N/A", "a"], ["1", "2", "NA"]])
def test_text_in_a_typed_file_is_as_in_its_frame(flows, levels, tmp_path):
    flows["kind"] = np.array(levels)[flows.index % 3]
    flows.to_parquet(path := tmp_path / "a.parquet")
    flows.to_stata(tmp_path / "a.dta")
    for data in path, tmp_path / "a.dta", dyadreg.scan(path), dd.read_parquet(path):
        assert_same(data, flows, "y ~ C(kind)")


@pytest.mark.parametrize(
    "part",
    [
        *("+ C(z > 0)", "+ i(z > -1)", "+ C(size // 2)", "+ C(np.floor(log(size)))"),
        *("| I(z > 0)^I(size // 1)", "| size.round()", "| I(z - q > 0)"),
        "+ C(np.where(z > 0, code, 'none'))",
    ],
)
def test_a_category_may_be_computed_from_a_text_files_numbers(part, tmp_path):
    data = panel().assign(code=lambda rows: rows.g.map({"a": "1", "b": "01", "c": "2"}))
    data.to_csv(path := tmp_path / "flows.csv", index=False)
    with quietly():
        for route in (path, dyadreg.scan(path)):
            assert_same(route, data, f"y ~ x {part}")
