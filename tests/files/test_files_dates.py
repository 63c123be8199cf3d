"""Dates in text, in workbooks and in Stata's counts."""

import dask.dataframe as dd
import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dyadreg import InputError
from dyadreg._read.dates import as_dates
from same_fits import assert_same, fit

MODEL = {"formula": "y ~ x + C(day.dt.year)", "where": "day >= '2020-07-01'"}


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2020/3/14", "2020-03-14"),
        ("14. 3. 2020", "2020-03-14"),
        ("3/14/2020 12:05 AM", "2020-03-14 00:05"),
        ("3/14/2020 1:05:09 pm", "2020-03-14 13:05:09"),
        ("14mar2020", "2020-03-14"),
        ("Saturday, March 14th, 2020", "2020-03-14"),
        ("2020-03-14T01:02:03.25+01:00", "2020-03-14 01:02:03.25"),
        ("01/01/1816", "1816-01-01"),
        ("2020m10", "2020-10-01"),
        ("Mar 2020", "2020-03-01"),
    ],
)
def test_spellings(text, meant):
    found = as_dates(pd.Series([text, None, ""]), "day")
    assert found[0] == pd.Timestamp(meant)
    assert found.isna().tolist() == [False, True, True]


@pytest.mark.parametrize("values", [["food", "ore"], ["2020", "2021"], ["1.10"], [20200101]])
def test_other_columns_are_not_dates(values):
    assert as_dates(pd.Series(values), "day") is None


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["01/02/2020", "03/04/2020"], "01/02/2020.*day from the month"),
        (["13/02/2020", "02/13/2020"], "day first in '13/02/2020'.*month first in '02/13/2020'"),
        (["14/03/20"], "two digits"),
        (["2021-02-29"], "calendar"),
        (["2020-01-01", "2020-01-02", "soon"], "'soon'"),
    ],
)
def test_doubtful_dates_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        as_dates(pd.Series(values), "day")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"])
def test_text_is_not_compared_as_text(flows, form, tmp_path):
    text = flows.assign(day=flows.day.dt.strftime(form))
    text.to_csv(path := tmp_path / "a.csv", index=False)
    assert (fit(path, **MODEL).sample.used == (flows.day >= "2020-07-01")).all()
    for data in text, path, dyadreg.read(path), dyadreg.scan(path), dd.from_pandas(text, 2):
        assert_same(data, flows, **MODEL)


def test_files_with_true_dates(flows, tmp_path):
    flows.to_excel(tmp_path / "a.xlsx", index=False)
    pl.from_pandas(flows).cast({"day": pl.Date}).write_parquet(tmp_path / "a.parquet")
    flows.to_stata(tmp_path / "days.dta", convert_dates={"day": "td"})
    flows.to_stata(tmp_path / "clock.dta", convert_dates={"day": "tc"})
    for path in tmp_path.iterdir():
        assert_same(path, flows, **MODEL)
        assert_same(dyadreg.read(path), flows, **MODEL)


@pytest.mark.parametrize("unit", ["tw", "tm", "tq", "th", "ty"])
def test_statas_periods(flows, unit, tmp_path):
    flows.to_stata(path := tmp_path / "a.dta", convert_dates={"day": unit})
    formula = "y ~ x + I(366 * (day.dt.year - 2020) + day.dt.day_of_year)"
    assert_same(path, pd.read_stata(path), formula, where="day > '2019-07-01'")


def test_a_date_that_stata_stores_as_a_float(flows, tmp_path):
    days = (flows.day - pd.Timestamp("1960-01-01")).dt.days.astype("float32")
    flows.assign(day=days).to_stata(path := tmp_path / "a.dta", write_index=False)
    before, _, after = path.read_bytes().rpartition(b"%9.0g")  # pandas writes dates as doubles
    path.write_bytes(before + b"%td\0\0" + after)
    for data in path, dyadreg.read(path):
        assert_same(data, flows, **MODEL)


def test_a_bare_stata_date_is_its_number(flows, tmp_path):
    flows.to_stata(path := tmp_path / "a.dta", convert_dates={"day": "td"})
    counted = flows.assign(day=(flows.day - pd.Timestamp("1960-01-01")).dt.days)
    for data in path, dyadreg.read(path):
        assert_same(data, counted, "y ~ day", where="day > 22000")


def test_all_the_rows_tell_day_from_month(flows, tmp_path):
    early, formula = flows.day.dt.day <= 12, "y ~ I(day.dt.month)"
    text = flows.assign(day=flows.day.dt.strftime("%d/%m/%Y"), early=early)
    text[early].to_csv(tmp_path / "a.csv", index=False)
    text[~early].to_csv(tmp_path / "b.csv", index=False)
    for data in text, tmp_path, dyadreg.scan(tmp_path):
        assert_same(fit(data, formula, where="early"), flows[early], formula)
    with pytest.raises(InputError, match="day from the month"):
        fit(tmp_path / "a.csv", **MODEL)


def test_dates_still_serve_as_text(flows, tmp_path):
    text = flows.assign(day=np.array(["01/02/2020", "03/02/2020"])[flows.year % 2])
    text.to_csv(path := tmp_path / "a.csv", index=False)
    for data in path, dyadreg.read(path):
        assert fit(data, "y ~ day").coef.index[1] == "day[T.03/02/2020]"
        assert fit(data, "y ~ C(day.str[:2])").coef.index[1] == "C(day.str[:2])[T.03]"
        assert fit(data, where="day == '01/02/2020'").sample.rows_used == len(flows) / 2


def test_a_spreadsheets_day_counts_are_not_guessed(flows):
    counted = flows.assign(day=(flows.day - pd.Timestamp("1899-12-30")).dt.days)
    with pytest.raises(InputError, match=r"such as 43468.*save them as dates"):
        fit(counted, **MODEL)


def test_seasons_are_not_months(flows, tmp_path):
    flows["season"] = [f"{year - 9}-{year - 2008}" for year in flows.year]
    flows.to_csv(path := tmp_path / "a.csv", index=False)
    for data in flows, path, dyadreg.scan(path):
        assert_same(fit(data, where="season >= '2011-12'"), flows[flows.year >= 2020])


def test_files_that_store_dates_in_different_ways(flows, tmp_path):
    flows["day"] = flows.day.dt.to_period("M").dt.start_time
    flows[0::4].to_csv(tmp_path / "a.csv", index=False)
    flows[1::4].to_parquet(tmp_path / "b.parquet", index=False)
    flows[2::4].to_stata(tmp_path / "c.dta", write_index=False, convert_dates={"day": "td"})
    flows[3::4].to_stata(tmp_path / "d.dta", write_index=False, convert_dates={"day": "tm"})
    assert_same(tmp_path, flows, **MODEL)
    assert_same(tmp_path, flows, "y ~ x | day")


def test_a_zone_does_not_move_a_date(flows, tmp_path):
    zoned = flows.assign(day=flows.day.dt.tz_localize("Asia/Tokyo"))
    zoned.to_csv(path := tmp_path / "a.csv", index=False)
    for data in zoned, pa.table(zoned), path:
        assert_same(data, flows, **MODEL)
