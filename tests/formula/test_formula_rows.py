"""Kinds of table, ids, conditions, and which rows are used."""

from contextlib import nullcontext
from decimal import Decimal

import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import DYAD, assert_same_fit, assert_same_numbers, ols, panel, quietly
from numpy.testing import assert_array_equal

DATA = panel()
CODES = np.array(["AT", "BE", "DE", "ES", "FR", "IT", "NA", "US"])
PLAIN = ols("y ~ x", DATA)


def with_ids(ids, data=DATA):
    return data.assign(i=np.asarray(ids)[data.i], j=np.asarray(ids)[data.j])


def saved(write, name):
    def save(frame, folder):
        write(frame, folder / name)
        return folder / name

    return save


FORMS = {
    "polars": lambda d, _: pl.from_pandas(d),
    "polars categorical": lambda d, _: pl.from_pandas(d).cast({pl.String: pl.Categorical}),
    "polars enum": lambda d, _: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "c"])}),
    "arrow": lambda d, _: pa.table(d),
    "arrow chunks": lambda d, _: pa.concat_tables([pa.table(d)[:50], pa.table(d)[50:]]),
    "arrow batch": lambda d, _: pa.record_batch(d),
    "arrow in pandas": lambda d, _: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "nullable": lambda d, _: d.convert_dtypes(),
    "objects": lambda d, _: d.astype(object),
    "categoricals": lambda d, _: d.astype(dict.fromkeys(["i", "j", "g", "year"], "category")),
    "dict of arrays": lambda d, _: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d, _: d.to_dict("list"),
    "duplicated index": lambda d, _: d.set_axis(np.arange(len(d))[::-1] // 3),
    "csv": saved(lambda d, path: d.to_csv(path, index=False), "flows.csv"),
    "parquet": saved(pd.DataFrame.to_parquet, "flows.parquet"),
    "feather": saved(pd.DataFrame.to_feather, "flows.feather"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "formula", ["y ~ x + g + C(year):log(size) + flag", "y ~ x + within(z) | g^year + unit()"]
)
def test_every_kind_of_table_gives_one_result(form, formula, tmp_path):
    data = with_ids(CODES).assign(flag=lambda d: (d.q > 0).astype("boolean"))
    data["year"] = data.year.astype("Int64")
    for row, name in enumerate(["i", "x", "g", "year", "flag", "w"]):
        data.loc[row, name] = None
    if form.startswith("dict"):
        data["year"] = data.year.astype(object)
    options = {"weights": "w", "where": "q < 1.5 and g != 'd' and i != j"}
    given = FORMS[form](data, tmp_path)
    with quietly():
        fit, expected = ols(formula, given, **options), ols(formula, data, **options)
        np.testing.assert_allclose(fit.predict(given), expected.predict(data), atol=1e-8)
    assert_same_fit(fit, expected)
    assert fit.sample.dropped == expected.sample.dropped
    assert_array_equal(fit.sample.used, expected.sample.used)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.to_numpy(), "not ndarray"),
        (DATA.x, "not Series"),
        ({"i": [1, 2], "j": [1]}, "one length"),
        (dict(DATA) | {"x": [[1], *[[1, 2]] * 167]}, "one value for each row"),
        (dict(DATA) | {"x": pa.array([[1]] * 168)}, "one value for each row"),
        (dict(DATA) | {"x": np.ones((168, 2))}, "one value for each row"),
        (DATA[:0], "empty"),
        (DATA.rename(columns={"z": "x"}), "2 times"),
        (DATA.assign(x=np.nan), "168 for a missing value"),
        (DATA.assign(x=DATA.x.astype(str).mask(DATA.index == 3, "see note")), "see note"),
        (DATA.assign(x=DATA.x.astype(str)), "numbers as text"),
        (DATA.assign(x=pd.Timestamp("2020")), "Make it numbers"),
    ],
)
def test_unusable_tables(data, message):
    with pytest.raises(InputError, match=message):
        ols("y ~ x", data)


@pytest.mark.parametrize(
    "convert",
    [
        lambda j: j.astype(float),
        lambda j: j.astype(str),
        lambda j: " " + j.astype(str) + ".00 ",
        lambda j: pd.Categorical(j, [99, *range(7, -1, -1)]),
        lambda j: j.astype("UInt8"),
    ],
)
def test_ids_are_coded_by_value(convert):
    data = DATA.assign(j=convert(DATA.j))
    fit = ols("y ~ x", data, where="i != j and j >= 0")
    assert_same_fit(fit, PLAIN)
    assert list(fit.leave_one_out.index) == list(range(8))


@pytest.mark.parametrize(
    "ids", [2**60 + np.arange(8), (np.arange(8) - 4) * 10**18, [10**30 + n for n in range(8)]]
)
def test_large_ids_are_exact(ids):
    fit = ols("y ~ x", with_ids(ids))
    assert_same_fit(fit, PLAIN)
    assert list(fit.leave_one_out.index) == list(ids)
    gappy = with_ids(ids).astype({"i": object})
    gappy.loc[0, "i"] = None
    with pytest.warns(DyadregWarning, match="1 for a missing id"):
        assert_same_fit(ols("y ~ x | i", gappy), ols("y ~ x | i", DATA[1:]))


@pytest.mark.parametrize(
    "column",
    [
        lambda n: [None, *(2**60 + k for k in n)],
        lambda n: [None, *(10**30 + k for k in n)],
        lambda n: [None, *(Decimal(2**60 + k) for k in n)],
        lambda n: pa.array([None, *(2**63 + k for k in n)], pa.uint64()),
        lambda n: pa.array([None, *(2**60 + k for k in n)], pa.decimal128(20)),
    ],
)
def test_long_integer_labels_are_not_rounded_together(column):
    data = dict(DATA) | {"year": column(DATA.year[1:].tolist())}
    with quietly():
        assert_same_fit(ols("y ~ x | year", data), ols("y ~ x | year", DATA[1:]))


def test_the_order_of_units():
    numbers = ols("y ~ x", with_ids(["10", "9", "-1", "3", "4", "5", "6", "7"]))
    assert list(numbers.leave_one_out.index) == [-1, 3, 4, 5, 6, 7, 9, 10]
    mixed = ols("y ~ x", with_ids(["10", "9", "b", "C", "é", "5", "6", "7"]))
    assert list(mixed.leave_one_out.index) == ["10", "5", "6", "7", "9", "C", "b", "é"]


@pytest.mark.parametrize("read", [str, dyadreg.scan])
def test_the_id_na_in_a_file(read, tmp_path):
    path = tmp_path / "flows.csv"
    with_ids(CODES).to_csv(path, index=False)
    fit = ols("y ~ x", read(path))
    assert_same_fit(fit, PLAIN)
    assert "Namibia" in " ".join(fit._inference.description.notes)
    for ids in (["NA", *range(1, 8)], ["NA", *(f"AB{c}" for c in "CDEFGHI")], ["", *CODES[1:]]):
        with_ids(ids).to_csv(path, index=False)
        with pytest.warns(DyadregWarning, match="42 for a missing id"):
            fit = ols("y ~ x", read(path))
        assert_same_fit(fit, ols("y ~ x", DATA, where="i > 0 and j > 0"))


@pytest.mark.parametrize("twins", [("FR", "fr"), ("7", "007")])
def test_lookalike_ids_are_refused(twins):
    with pytest.raises(InputError, match="spelled in two ways") as caught:
        ols("y ~ x", with_ids([*twins, *"abcdef"]))
    assert all(repr(twin) in str(caught.value) for twin in twins)


def test_bipartite_is_the_same_as_ids_that_never_meet():
    fit, apart = ols("y ~ x", DATA, bipartite=True), ols("y ~ x", DATA.assign(j=DATA.j + 100))
    assert_same_fit(fit, apart)
    assert apart.diagnostics.units_in_both_columns == 0
    assert list(fit.leave_one_out.index) == [(side, n) for side in DYAD for n in range(8)]


def test_each_row_counts_under_the_first_reason_with_one_warning():
    data = DATA.astype({"i": float}).assign(keep=True)
    data.loc[:0, "keep"] = False
    data.loc[:2, "i"] = np.nan
    data.loc[:3, "y"] = np.nan
    data.loc[4, "w"] = np.nan
    data.loc[5, "size"] = -1
    data.loc[[3, 5, 6], "x"] = np.inf
    data.loc[7:9, "size"] = 0
    data.loc[:14, "w"] *= 0
    with pytest.warns(DyadregWarning, match="Dropped 15 of 168") as caught:
        fit = ols("y ~ x + center(log(size))", data, weights="w", where="keep")
    assert len(caught) == 1
    assert list(fit.sample.dropped.items()) == [
        ("filtered", 1),
        ("missing_id", 2),
        ("missing_value", 3),
        ("infinite", 4),
        ("zero_weight", 5),
    ]
    assert (fit.sample.rows_in, fit.sample.rows_used) == (168, 153)
    assert_array_equal(fit.sample.used, np.arange(168) >= 15)
    assert_same_fit(fit, ols("y ~ x + center(log(size))", DATA[15:], weights="w"))


@pytest.mark.parametrize(
    "term", ["I(x > 0)", "C(x > 0)", "x.astype(int)", "poly(x, 2)", "z | x > 0"]
)
def test_a_transform_never_hides_or_trips_on_a_gap(term):
    with pytest.warns(DyadregWarning, match="1 for a missing value"):
        fit = ols(f"y ~ {term}", DATA.assign(x=DATA.x.mask(DATA.index == 0)))
    assert_same_fit(fit, ols(f"y ~ {term}", DATA[1:]))


@pytest.mark.parametrize("filled", ["x.fillna(0)", "np.nan_to_num(x)", "np.where(notna(x), x, 0)"])
def test_a_term_that_deals_with_gaps_keeps_their_rows(filled):
    data = DATA.assign(x=DATA.x.mask(DATA.z > 0.5))
    made = data.assign(filled=data.x.fillna(0), gap=data.x.isna())
    assert_same_numbers(ols(f"y ~ {filled} + isna(x)", data), ols("y ~ filled + gap", made))


@pytest.mark.parametrize("term", ["I(x.isnull())", "I(~x.notnull())"])
def test_isnull_is_isna(term):
    data = DATA.assign(x=DATA.x.mask(DATA.z > 0.5))
    assert_same_numbers(ols(f"y ~ {term}", data), ols("y ~ isna(x)", data))


@pytest.mark.parametrize("spellings", [("101", "101.0"), ("0101", 101), ("0101", 101.0)])
@pytest.mark.parametrize("formula", ["y ~ x | i^code", "y ~ C(code)"])
def test_one_code_in_two_spellings_is_a_warning(spellings, formula):
    codes = np.resize(np.array([*spellings, "TOTAL"], dtype=object), len(DATA))
    with pytest.warns(dyadreg.DyadregWarning, match="values of .*code.* differ only in"):
        dyadreg.ols(formula, DATA.assign(code=codes), dyad=DYAD)


def test_units_and_levels_that_lose_their_rows_are_gone():
    data = DATA.assign(g=pd.Categorical(DATA.g))
    fit = ols("y ~ x + g", data, where="i != 3 and j != 3 and g != 'a'")
    assert list(fit.coef.index) == ["Intercept", "x", "g[T.c]"]
    assert list(fit.leave_one_out.index) == [0, 1, 2, 4, 5, 6, 7]


def read_only_and_strided(values):
    spread = np.repeat(values, 2)
    spread.flags.writeable = False
    return spread[::2]


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda v, t=t: v.astype(t) for t in ("float32", "float16", "int8", "bool", ">f8")),
        *(lambda v, t=t: pd.array(v, dtype=t) for t in ("Int64", "Float32", "boolean")),
        lambda v: pd.arrays.SparseArray(v),
        read_only_and_strided,
    ],
)
def test_one_regressor_of_any_type(convert):
    data = {name: DATA[name].to_numpy() for name in ("i", "j", "y")}
    fit = ols("y ~ 0 + link", data | {"link": convert(1.0 * DATA.link.to_numpy())}, where="y < 2")
    assert_same_fit(fit, ols("y ~ 0 + link", DATA, where="y < 2"))


@pytest.mark.parametrize(
    ("model", "outcome", "spoilt", "value"),
    [
        ("ols", "y", "w", -1),
        ("poisson", "count", "count", -1),
        ("logit", "link", "link", 2),
        ("probit", "link", "link", -1),
        ("gamma", "size", "size", -1),
    ],
)
def test_the_first_impossible_row_is_named(model, outcome, spoilt, value):
    data = DATA.copy()
    data.loc[[2, 9, 30], spoilt] = value
    data.loc[:3, "x"] = np.nan
    with pytest.raises(InputError, match=f"Row 9 .* {value}"):
        getattr(dyadreg, model)(f"{outcome} ~ x", data, dyad=DYAD, weights="w")


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_an_absorbed_regressor_is_dropped_at_any_scale(scale):
    data = DATA.assign(gdp=scale * (np.sqrt(DATA.i + 1) + np.log(DATA.j + 1)))
    with pytest.warns(DyadregWarning, match="gdp"):
        fit = ols("y ~ gdp + x | i + j", data)
    assert fit.dropped_terms == ["gdp"]
    assert_same_fit(fit, ols("y ~ x | i + j", DATA), tolerance=1e-7)


@pytest.mark.parametrize("formula", ["count ~ x | g", "count ~ x + g", "count ~ x + I(g == 'c')"])
def test_separated_rows_are_dropped_with_their_ids(formula):
    data = DATA.assign(count=DATA["count"] * (DATA.g != "c"))
    with quietly():
        fit = dyadreg.poisson(formula, data, dyad=DYAD)
        expected = dyadreg.poisson(formula, data[data.g != "c"], dyad=DYAD)
    assert fit.sample.dropped == {"separated": (data.g == "c").sum()}
    assert_array_equal(fit.sample.used, data.g != "c")
    assert_same_fit(fit, expected, tolerance=1e-7)


def test_groups_of_one_row_are_kept_and_change_no_coefficient():
    data = DATA.assign(year=DATA.year.mask(DATA.index < 5, pd.Series(range(5))))
    fit = ols("y ~ x | year", data)
    assert fit.sample.rows_used == len(data)
    np.testing.assert_allclose(fit.coef, ols("y ~ x | year", data[5:]).coef, rtol=1e-9)


GAPPY = DATA.assign(q=DATA.q.mask(DATA.index % 5 == 0), code=DATA.g + "x").rename(
    columns={"size": "my size"}
)
CONDITIONS = {
    "year >= 2002": lambda d: d.year >= 2002,
    "2001 < year <= 2002": lambda d: d.year == 2002,
    "x > 0 & z < 0 | g == 'a'": lambda d: (d.x > 0) & (d.z < 0) | (d.g == "a"),
    "(x > 0) and not (z < 0 or g + '&b' == 'a&b')": lambda d: (d.x > 0) & (d.z >= 0) & (d.g != "a"),
    "g in ['a', 'b'] and year not in (2001,)": lambda d: (d.g != "c") & (d.year != 2001),
    "`my size` > 2 and i < j": lambda d: (d["my size"] > 2) & (d.i < d.j),
    "link": lambda d: d.link == 1,
    "~link": lambda d: d.link == 0,
    "q != 0": lambda d: d.q.notna(),
    "not q > 0": lambda d: d.q <= 0,
    "isna(q) or q > 0": lambda d: ~(d.q <= 0),
    "code.str[:1] == 'a'": lambda d: d.g == "a",
    "code.str.startswith('b')": lambda d: d.g == "b",
    "code.str.contains('(a|b)x')": lambda d: d.g != "c",
    "x > x.median()": lambda d: d.x > d.x.median(),
}


@pytest.mark.parametrize("where", CONDITIONS)
def test_where(where, tmp_path):
    kept = CONDITIONS[where](GAPPY)
    GAPPY.to_csv(tmp_path / "flows.csv", index=False)
    for data in (GAPPY, tmp_path / "flows.csv"):
        fit = ols("y ~ x", data, where=where, vcov="iid")
        assert_array_equal(fit.sample.used, kept)
        assert fit.sample.dropped == {"filtered": (~kept).sum()}


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year = 2001", "=="),
        ("year == '2001'", "text with a number"),
        ("yaer > 1", "Did you mean 'year'"),
        ("x + 1", "true or false"),
        ("g", "true or false"),
        ("year > 3000", "168 by the where"),
        ("between(x) > 0", "cannot be used here"),
        ("x is None", "isna"),
        (DATA.x > 0, "must be text"),
    ],
)
def test_bad_conditions(where, message):
    with pytest.raises(InputError, match=message):
        ols("y ~ x", DATA, where=where)


@pytest.mark.parametrize("codes", [["01", "1", "2"], ["1.1", "1.10", "2.5"]])
def test_codes_in_a_file_stay_apart_where_numbers_would_merge(codes, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(8, size=(90, 2)), columns=["i", "j"])
    data = data.assign(y=rng.normal(size=90), hs=codes * 30, month=["03", "11"] * 45)
    data.to_csv(path := tmp_path / "codes.csv", index=False)
    alike = pytest.warns(dyadreg.DyadregWarning, match="'01' and '1'")
    with alike if "01" in codes else nullcontext():
        fit = dyadreg.ols("y ~ C(hs)", path, dyad=("i", "j"))
    assert list(fit.coef.index[1:]) == [f"C(hs)[T.{code}]" for code in codes[1:]]
    some = dyadreg.ols("y ~ 1", path, dyad=("i", "j"), where=f"hs == '{codes[0]}' and month > 5")
    assert some.sample.rows_used == 15
