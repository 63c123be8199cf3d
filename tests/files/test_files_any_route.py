"""One random table gives one result, in whatever form it arrives."""

import datetime
import tempfile
from dataclasses import dataclass
from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from same_fits import assert_same, fit

WORDS = st.text("abzAZéßŐ中ж😀,;|'\"#- ", min_size=1, max_size=6).map(str.strip).filter(bool)
PADDED = st.integers(0, 99).map("{:03}".format)
LONG = st.integers(2**53, 2**53 + 20) | st.integers(2**63 - 20, 2**63 - 1)
FRACTIONS = st.integers(1, 200).map(lambda n: (1000 + n) / 1000)
TEXTS = (
    WORDS
    | PADDED
    | (LONG | FRACTIONS | st.integers(0, 120) | st.integers(10**22, 10**22 + 20)).map(str)
)
DATE_FORMS = ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"]


def some(values, least, most):
    return st.lists(values, min_size=least, max_size=most, unique=True)


IDS = st.one_of(
    # In a text file, only another code of two letters shows that NA is a country.
    some(TEXTS, 4, 5).map(lambda ids: ["NA", "FR", *ids]),
    *(some(kind, 6, 7) for kind in (TEXTS, PADDED, LONG, FRACTIONS, st.integers(-9, 10**6))),
)
KINDS = some(WORDS, 2, 3) | some(PADDED, 2, 3) | st.just(["EU", "NA", "ASIA"])


@dataclass
class Case:
    frame: pd.DataFrame
    clean: pd.DataFrame  # plain numbers, and only the rows that the condition leaves
    where: str
    date_form: str
    sep: str
    encoded: list[str]  # the columns that have value labels in Stata


@st.composite
def cases(draw):
    ids, kinds = draw(IDS), sorted(draw(KINDS))
    rates = sorted(draw(some(st.integers(1, 9999).map(lambda n: n / 100), 3, 3)))
    start = pd.Timestamp(draw(st.dates(datetime.date(1901, 1, 1), datetime.date(2100, 1, 1))))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    # The first unit never sends, so Stata's codes for the two columns differ.
    pairs = [(i, j) for i in range(1, len(ids)) for j in range(len(ids)) if i != j] * 5
    i, j = rng.permutation(pairs).T
    kind, rate = rng.integers(len(kinds), size=len(i)), rng.choice(rates, len(i))
    day = pd.Series(start + pd.to_timedelta(rng.integers(900, size=len(i)), "D"))
    x, y = rng.normal(size=(2, len(i)))
    cut, left_out = start + pd.Timedelta(days=100), draw(st.integers(0, len(kinds) - 1))
    clean = pd.DataFrame({"i": i, "j": j, "x": x, "y": y, "kind": kind, "day": day})
    frame = clean.assign(
        i=[ids[at] for at in i],
        j=[ids[at] for at in j],
        kind=[kinds[at] for at in kind],
        rate=np.float32(rate),
    )
    kept = (day >= cut) & (rate <= rates[1]) & ((kind != left_out) | (x > -1))
    for name in draw(some(st.sampled_from(["x", "kind", "day", "rate"]), 0, 2)):
        gaps = rng.random(len(i)) < 0.05
        frame[name], kept = frame[name].mask(gaps), kept & ~gaps
    where = (
        f"day >= '{cut:%Y-%m-%d}' and rate <= {rates[1]} "
        f"and (kind != {kinds[left_out]!r} or x > -1)"
    )
    form, sep = draw(st.sampled_from(DATE_FORMS)), draw(st.sampled_from(",;\t"))
    encoded = draw(some(st.sampled_from(["i", "j", "kind"]), 0, 3))
    return Case(frame, clean[kept], where, form, sep, encoded)


def routes(case, folder):
    frame = case.frame
    yield "pandas", frame
    yield "polars", pl.from_pandas(frame).cast({"day": pl.Date, "kind": pl.Categorical})
    yield "Arrow", pa.table(frame)

    # A double cannot hold a long integer, so Stata and Excel get its digits.
    long = frame.i.dtype.kind == "i" and frame.i.max() >= 2**53
    spelled = frame.astype({"i": str, "j": str}) if long else frame
    coded = spelled.assign(**{name: pd.Categorical(spelled[name]) for name in case.encoded})
    for name in case.encoded:
        coded[name] = coded[name].cat.rename_categories(str)
    if "kind" not in case.encoded:
        coded["kind"] = coded.kind.fillna("")
    coded.to_stata(folder / "a.dta", write_index=False, convert_dates={"day": "td"}, version=118)
    yield "Stata", folder / "a.dta"
    typed_in = spelled.assign(rate=frame.rate.astype(float).round(2))
    typed_in.to_excel(folder / "a.xlsx", index=False)
    yield "Excel", folder / "a.xlsx"

    text = {"index": False, "sep": case.sep, "date_format": case.date_form}
    frame.to_csv(folder / "a.csv", **text)
    yield "CSV", folder / "a.csv"
    frame.to_parquet(folder / "a.parquet")
    yield "Parquet", folder / "a.parquet"
    yield "Parquet, through read", dyadreg.read(folder / "a.parquet")
    frame[:70].to_csv(folder / "part1.csv", **text)
    frame[70:].to_parquet(folder / "part2.parquet")
    yield "a stream", dyadreg.scan(folder / "part*")


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Some (ids|values of .*) differ only")
@settings(max_examples=settings().max_examples // 3)  # each is a dozen fits
@given(cases())
def test_every_route_gives_the_clean_result(case):
    formula = "y ~ x + C(kind) + I(day.dt.month)"
    expected = fit(case.clean, formula, vcov="pair")
    with tempfile.TemporaryDirectory() as folder:
        for name, data in routes(case, Path(folder)):
            try:
                assert_same(fit(data, formula, where=case.where, vcov="pair"), expected)
            except Exception as error:
                error.add_note(f"The route is {name}.")
                raise
