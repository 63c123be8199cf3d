"""The one rule for dates in text. A column stays text until it is used as dates."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError
from dyadreg._files import cells
from dyadreg._types import Integers, Mask

if TYPE_CHECKING:
    import pandas as pd

# For "day" and for "month", a date that can be read only if that part comes first.
OrderProofs = dict[str, str]

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTHS, 1) for spelling in (name, name[:3])
}
_NAME = rf"(?P<name>{'|'.join(_MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<part>\d+))?)?"
    r" ?(?P<half>am|pm)?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
    rf"(?P<first>\d\d?)(?:[-/]|\. ?)(?P<next>\d\d?)(?:[-/]|\. ?){_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}{_TIME}",
    rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY}{_TIME})?",
    rf"{_YEAR}[-/m](?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_NAME}[-/, ]*{_ANY_YEAR}",
)
_PARTS = ("year", "month", "day", "first", "next", "hour", "minute", "second", "part", "half")
_ABSENT = -1
_GLANCE = 30  # different values, of which one must be a date before the rest are looked at


def as_dates(values: pd.Series, name: str, proofs: OrderProofs | None = None) -> pd.Series | None:
    """The dates that a column holds or spells, or None if it is not dates.

    `proofs` come from the other rows of the same data. A time is the one on the clock, in any zone.
    """
    import pandas as pd

    if values.dtype.kind == "M":
        return values
    if values.dtype.kind != "O":
        return None
    places, distinct = values.factorize()
    # Through text, which also serves Python's dates and pandas' periods.
    text = cells.blanked(pa.array(distinct.astype(str), pa.string()), (*cells.MISSING, "NaT"))
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    if proofs is None and not _begins_with_dates(text):
        return None
    parts = _parts(text)
    dated, present = parts["year"] != _ABSENT, _mask(text.is_valid())
    if proofs is None and 2 * dated.sum() < present.sum():
        return None
    if (present & ~dated).any() and _are_seasons(text):
        return None

    def refuse(rows: Mask, cause: str) -> None:
        if rows.any():
            raise InputError(
                f"The column {name!r} is used as dates, but holds "
                f"{text[int(rows.argmax())].as_py()!r}, {cause}. Write the dates as 2020-12-31, "
                "or convert them with pandas.to_datetime and a format."
            )

    refuse(present & ~dated, "which is neither a date nor empty")
    refuse(dated & (parts["year"] < 100), "whose year has only two digits")
    proofs = (proofs or {}) | _proofs(text, parts)
    if len(proofs) > 1:
        raise InputError(
            f"The column {name!r} has the day first in {proofs['day']!r}, and the month first in "
            f"{proofs['month']!r}. Write all its dates as 2020-12-31."
        )
    if not proofs:
        refuse(parts["first"] != parts["next"], "and no date that tells the day from the month")
    moments, exists = _moments(parts, day_first="day" in proofs)
    refuse(dated & ~exists, "which is not in the calendar")
    gap = np.datetime64("NaT", "us")
    moments = np.append(np.where(dated, moments, gap), gap)
    return pd.Series(moments[places], index=values.index, copy=False)


def spellings(values: pd.Series) -> set[str]:
    """The shapes of the dates among the first texts, as in 0000-0-0. The rest are not read."""
    first = values.iloc[:_GLANCE].dropna()
    if first.isin(cells.MISSING).all():
        first = values[values.notna() & ~values.isin(cells.MISSING)].iloc[:_GLANCE]
    texts = [one.strip() for one in first if isinstance(one, str) and re.search(r"\d\d", one)]
    if not texts:
        return set()
    dated = _parts(pa.array(texts, pa.string()))["year"] != _ABSENT
    shapes = (re.sub(r"[^\W\d]+", "a", one) for one, ok in zip(texts, dated, strict=True) if ok)
    return {re.sub(r"\d+", lambda n: "0000" if len(n[0]) == 4 else "0", one) for one in shapes}


def order_proofs(distinct: pa.Array) -> OrderProofs | None:
    """What some different values prove about the order, or None if they are not dates."""
    if not _begins_with_dates(distinct):
        return None
    year_last = distinct.filter(pc.match_substring_regex(distinct, r"^\d\d?[-/.]"))
    return _proofs(year_last, _parts(year_last))


def _begins_with_dates(distinct: pa.Array) -> bool:
    glance = distinct[:_GLANCE]
    has_digits = pc.match_substring_regex(glance, r"\d\d").true_count > 0
    return has_digits and bool((_parts(glance)["year"] != _ABSENT).any())


def _are_seasons(text: pa.Array) -> bool:
    """Such as 2011-12 and 2012-13, of which the first alone could be a month."""
    years = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", one) for one in text.drop_null().to_pylist())
    return all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in years)


def _parts(text: pa.Array) -> dict[str, Integers]:
    """The numbers in each value, by the first form that fits it."""
    text = pc.utf8_lower(pc.replace_substring_regex(text, "[\xa0\u202f]", " "))
    parts: dict[str, Integers] = {key: np.full(len(text), _ABSENT, np.int64) for key in _PARTS}
    left = np.flatnonzero(_mask(text.is_valid()))
    for form in _FORMS:
        if not len(left):
            break
        found = pc.extract_regex(text.take(left), f"^{form}$")
        fits = _mask(found.is_valid())
        found = found.filter(fits)
        for field, pieces in zip(found.type, found.flatten(), strict=True):
            key = "month" if field.name == "name" else field.name
            parts[key][left[fits]] = _numbers(field.name, pieces).fill_null(_ABSENT).to_numpy()
        left = left[~fits]
    return parts


def _numbers(key: str, pieces: pa.Array) -> pa.Array:
    if key in ("name", "half"):
        words = _MONTH_NUMBERS if key == "name" else {"am": 0, "pm": 12}
        return pa.array(words.values()).take(pc.index_in(pieces, pa.array(words.keys())))
    if key == "part":
        pieces = pc.utf8_slice_codeunits(pc.utf8_rpad(pieces, 6, "0"), 0, 6)
    return cells.blanked(pieces, [""]).cast(pa.int64())


def _proofs(text: pa.Array, parts: dict[str, Integers]) -> OrderProofs:
    first, after = parts["first"], parts["next"]
    proving = {"day": (first > 12) & (after <= 12), "month": (after > 12) & (first <= 12)}
    return {key: text[int(rows.argmax())].as_py() for key, rows in proving.items() if rows.any()}


def _moments(parts: dict[str, Integers], day_first: bool) -> tuple[Any, Mask]:
    """Each value's moment, and whether the calendar and the clock have it."""
    day, month = ("first", "next") if day_first else ("next", "first")
    days = np.abs(np.maximum(parts["day"], parts[day]))  # the first, if only a month is given
    months = np.maximum(parts["month"], parts[month])
    hour, minute, second, part = (
        np.maximum(parts[key], 0) for key in ("hour", "minute", "second", "part")
    )
    hour = np.where(parts["half"] == _ABSENT, hour, hour % 12 + parts["half"])
    start = ((parts["year"] - 1970) * 12 + months - 1).astype("datetime64[M]")
    date = start.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    exists = (months >= 1) & (months <= 12) & (date.astype("datetime64[M]") == start)
    exists &= (hour < 24) & (minute < 60) & (second < 61)
    clock = ((hour * 60 + minute) * 60 + second) * 10**6 + part
    return date + clock.astype("timedelta64[us]"), exists


def _mask(flags: pa.Array) -> Mask:
    return np.asarray(flags.to_numpy(zero_copy_only=False))
