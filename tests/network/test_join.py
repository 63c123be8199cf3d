import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dyadreg import DyadregWarning, InputError, join_units

EDGES = pd.DataFrame({"i": [1, 2, 3, 1], "j": ["2", "3.0", " 1", "1"]}, index=[5, 5, 0, 9])
UNITS = pd.DataFrame({"id": [3.0, 1.0, 2.0, 4.0], "gdp": [30, 10, 2**60 + 1, 40]}, index=[1] * 4)


def join(edges=EDGES, units=UNITS, **options):
    return join_units(edges, units, **{"dyad": ("i", "j"), "key": "id"} | options)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, lambda d: d.to_dict("list")])
def test_ids_match_by_value_and_rows_keep_their_order(form):
    joined = join(form(EDGES), form(UNITS), suffixes=("_o", "_d"))
    assert list(joined.columns) == ["i", "j", "gdp_o", "gdp_d"]
    assert joined.gdp_o.tolist() == [10, 2**60 + 1, 30, 10]
    assert joined.gdp_d.tolist() == [2**60 + 1, 30, 10, 10]


def test_the_index_is_kept_and_the_inputs_are_not_changed():
    assert list(join().index) == [5, 5, 0, 9]
    assert (list(EDGES.columns), list(UNITS.index)) == (["i", "j"], [1] * 4)


def test_an_unmatched_id_is_named_and_integers_stay_exact():
    with pytest.warns(DyadregWarning, match="1 rows have missing attributes: 77"):
        joined = join(pa.table({"i": [77, 2, None], "j": [1, 1, 1]}))
    assert joined.gdp_i.tolist() == [pd.NA, 2**60 + 1, pd.NA]


def test_dates_match_as_moments():
    days = pd.to_datetime(["2020-01-01", "2021-01-01"])
    zoned = days.tz_localize("UTC")

    def joined(ours, theirs):
        units = {"id": [1, 1, 2, 2], "day": [*theirs, *theirs], "gdp": range(4)}
        return join(pd.DataFrame({"i": 1, "j": 2, "day": ours}), pd.DataFrame(units), by="day")

    for theirs in (days.as_unit("s"), days.date, days.strftime("%Y-%m-%d")):
        assert joined(days.as_unit("ns"), theirs).gdp_j.tolist() == [2, 3]
    assert joined(zoned, zoned.tz_convert("Asia/Tokyo")).gdp_j.tolist() == [2, 3]
    with pytest.raises(InputError, match="time zone to all or to none"):
        joined(zoned, days)


def test_files_keep_namibia(tmp_path):
    (tmp_path / "edges.csv").write_text("i,j\nNA,FR\nFR,NA\n")
    (tmp_path / "units.csv").write_text("id,gdp\nFR,3\nNA,1\n")
    assert join(tmp_path / "edges.csv", tmp_path / "units.csv").gdp_i.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": UNITS.assign(id=[1, "1", 2, 3])}, "repeats: 1"),
        ({"units": UNITS.assign(id=[1, None, 2, 3])}, "Row 1 "),
        ({"key": "idd"}, "Did you mean 'id'"),
        ({"edges": EDGES.assign(gdp_i=0)}, "two columns named gdp_i"),
        ({"units": UNITS.assign(gdp_j=0), "suffixes": ("", "_j")}, "two columns named gdp_j"),
        ({"suffixes": None}, "suffixes"),
        ({"suffixes": ("_a", "_a")}, "suffixes"),
        ({"dyad": "i"}, "two id columns"),
    ],
)
def test_faults(options, message):
    with pytest.raises(InputError, match=message):
        join(**options)
