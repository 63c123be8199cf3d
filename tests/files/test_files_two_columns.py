"""Labels and dates mean the same beside another column, and as the name of a level."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from same_fits import assert_same, fit


def assert_rows(data, where, expected):
    assert 0 < expected.sum() < len(expected)
    np.testing.assert_array_equal(fit(data, where=where).sample.used, expected)


@pytest.fixture
def labelled(flows, tmp_path):
    flows["other"] = np.roll(flows.kind.replace("food", "zinc"), 1)
    coded = flows.astype({"kind": "category", "other": "category"})
    coded.to_stata(path := tmp_path / "labelled.dta", write_index=False)
    return path


@pytest.fixture
def dated(flows, tmp_path):
    rng = np.random.default_rng(1)
    flows["ts"] = flows.day + pd.to_timedelta(12 * rng.integers(-4, 5, len(flows)), "h")
    flows["month"] = flows.ts.dt.to_period("M").dt.start_time
    units = {"day": "td", "ts": "tc", "month": "tm"}
    flows.to_stata(path := tmp_path / "dated.dta", write_index=False, convert_dates=units)
    return path


def test_two_labelled_columns_are_compared_by_label(flows, labelled):
    assert_rows(labelled, "kind == other", flows.kind == flows.other)
    assert_rows(labelled, "kind.ne(other)", flows.kind != flows.other)
    assert_rows(labelled, "kind in other", flows.kind != "food")
    assert_same(labelled, flows, "y ~ I(kind == other)")


def test_different_labels_have_no_common_order(labelled):
    with pytest.raises(InputError, match=r"no common order.*I\(kind\) and I\(other\)"):
        fit(labelled, where="kind < other")
    codes = pd.read_stata(labelled, convert_categoricals=False)
    assert_rows(labelled, "I(kind) < I(other)", codes.kind < codes.other)


def test_labels_that_do_not_conflict_leave_the_codes(flows, tmp_path):
    flows["a"], flows["b"] = np.random.default_rng(1).integers(1, 4, (2, len(flows)))
    labels = {"a": {1: "low"}, "b": {3: "high"}}
    flows.to_stata(path := tmp_path / "a.dta", value_labels=labels)
    assert_rows(path, "a == b", flows.a == flows.b)
    assert_rows(path, "a < b", flows.a < flows.b)


def test_statas_dates_of_different_units(flows, dated):
    for data in dated, dyadreg.read(dated):
        assert_rows(data, "ts > day", flows.ts > flows.day)
        assert_rows(data, "month == day", flows.month == flows.day)
        assert_rows(data, "day in month", flows.day.isin(flows.month))
        assert_rows(data, "ts > day + 1", flows.ts > flows.day + pd.Timedelta(days=1))
        assert_rows(data, "day > month.min() + 6", flows.day > "2019-07-01")


def test_the_days_between_two_dates(flows, dated, tmp_path):
    flows.to_csv(text := tmp_path / "a.csv", index=False)
    for data in flows, dated, text:
        with pytest.raises(InputError, match=r"write \(ts - day\)\.dt\.days"):
            fit(data, where="ts - day > 0")
        assert_rows(data, "(ts - day).dt.days > 0", (flows.ts - flows.day).dt.days > 0)
        assert_rows(data, "(day - '2020-07-01').dt.days >= 0", flows.day >= "2020-07-01")


@pytest.mark.parametrize(
    "where",
    [
        "day > 2020-10-10",
        "2020-07-01 <= day",
        "day.between(2020-1-1, 2020-12-31)",
        "day in [2020-10-10]",
        "day > 2020/10/10",
        "day > 10/10/2020",
    ],
)
def test_a_date_needs_quotes(dated, where):
    with pytest.raises(InputError, match="a date needs quotes"):
        fit(dated, where=where)


def test_arithmetic_is_not_taken_for_a_date(flows):
    assert_rows(flows, "year > 2030 - 10 - 1", flows.year > 2019)
    assert_rows(flows, "x/2000/10/2 > 0", flows.x > 0)


def test_dates_in_text_get_a_date_as_their_example(flows):
    with pytest.raises(InputError, match="as in '2020-07-01'"):
        fit(flows.astype({"day": str}), where="day > 2020")


def test_equal_days_in_two_spellings(flows, tmp_path):
    other = flows.day.where(flows.x > 0, flows.day + pd.Timedelta(days=1))
    text = flows.assign(a=flows.day.dt.strftime("%d/%m/%Y"), b=other.dt.strftime("%Y-%m-%d"))
    text.to_csv(path := tmp_path / "a.csv", index=False)
    for data in text, path:
        assert_rows(data, "a == b", flows.x > 0)
        assert_rows(data, "a != b", flows.x <= 0)
        assert_rows(data, "a in b", flows.x > 0)
    assert_same(fit(dyadreg.scan(path), where="a == b"), flows[flows.x > 0])


def test_days_that_cannot_be_read_are_matched_only_if_spelt_alike(flows):
    text = flows.assign(a=np.where(flows.x > 0, "01/02/2020", "03/02/2020"), b="01/02/2020")
    assert_rows(text, "a == b", flows.x > 0)
    with pytest.raises(InputError, match="day from the month"):
        fit(text.assign(b="2020-02-01"), where="a == b")


@pytest.mark.parametrize(
    "term", ["C(kind, Treatment('ore'))", "C(kind, levels=['ore', 'food', 'wool'])"]
)
def test_a_label_names_a_level(flows, labelled, term):
    found, expected = fit(labelled, f"y ~ {term}"), fit(flows, f"y ~ {term}")
    assert_same(found, expected)
    assert list(found.coef.index[1:]) == [f"{term}[T.0]", f"{term}[T.2]"]
    codes = pd.read_stata(labelled, convert_categoricals=False)
    np.testing.assert_allclose(found.predict(codes), expected.predict(flows))


def test_a_date_in_quotes_names_a_level(flows, tmp_path):
    flows["q"] = pd.to_datetime(flows.year.astype(str) + "-07-01")
    flows.to_stata(stata := tmp_path / "a.dta", convert_dates={"q": "tq"})
    (folder := tmp_path / "years").mkdir()
    for year, part in flows.groupby("year"):
        part.to_parquet(folder / f"{year}.parquet")
    text = flows.assign(q=flows.q.dt.strftime("%d %b %Y"))
    expected = fit(flows, "y ~ C(year, Treatment(2020))")
    for data in flows, text, stata, dyadreg.read(stata), dyadreg.scan(folder):
        assert_same(fit(data, "y ~ C(q, Treatment('2020-07-01'))"), expected)
        with pytest.raises(InputError, match="'2020-07-02' is not among the levels"):
            fit(data, "y ~ C(q, Treatment('2020-07-02'))")


def test_times_with_offsets_are_compared_as_moments(flows, tmp_path):
    leaves = flows.day.dt.tz_localize("Europe/Paris")  # with two offsets, as summer time has
    hours = pd.to_timedelta(np.sign(flows.x.round()), "h")
    lands = (leaves + hours).dt.tz_convert("America/New_York")
    text = flows.assign(leaves=leaves.astype(str), lands=lands.dt.strftime("%Y-%m-%dT%H:%M%z"))
    text.to_csv(path := tmp_path / "a.csv", index=False)
    for data in text, text.assign(leaves=leaves), path:
        assert_rows(data, "lands > leaves", lands > leaves)
        assert_rows(data, "lands == leaves", lands == leaves)
        assert_rows(data, "(lands - leaves).dt.days < 0", lands < leaves)
        assert_rows(data, "leaves < '2020-07-01T23:00Z'", leaves < "2020-07-01T23:00Z")
    assert_same(fit(dyadreg.scan(path), where="lands > leaves"), flows[lands > leaves])
    text.loc[99, "lands"] = "2020-01-01T10:00"
    with pytest.raises(InputError, match="without one"):
        fit(text, where="lands > leaves")
