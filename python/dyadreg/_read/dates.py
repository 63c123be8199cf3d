"""The one rule for dates in text. A column stays text until it is used as dates."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError
from dyadreg._read import cells

if TYPE_CHECKING:
    import pandas as pd

# For "day" and for "month", a date that can be read only if that part comes first.
OrderProofs = dict[str, str]

_ZONE = r"z|utc|gmt|[-+]\d\d(?::?\d\d)?"
_TIME = rf"(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(?P<zone>{_ZONE})?"
_PARTS = rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>.*?)(?:(?:t|,? +){_TIME})?$"
_HAS_ZONE = re.compile(rf"\d:\d\d[\d:.]* ?([ap]m ?)?({_ZONE})\s*$", re.IGNORECASE)
# Left to guess, pandas would swap the parts of 2020/13/01, and take 2020.5 or "may" for dates.
_BY_NAME = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%Y %b", "%b %Y")
_FORMATS = ("%Y %m %d", "%Y %m", "%m %Y", *_BY_NAME, *(one.replace("b", "B") for one in _BY_NAME))
_ORDERS = {"day": "%d %m %Y", "month": "%m %d %Y"}
_CLOCKS = tuple(
    clock.format(seconds)
    for clock in ("%H:%M{}", "%I:%M{}%p", "%H:%M{}%p")
    for seconds in (":%S", "", ":%S.%f")
)
_IN_DIGITS = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d\d){1,2}"
_GLANCE = 30  # different values, of which one must be a date before the rest are looked at


def as_dates(values: pd.Series, name: str, proofs: OrderProofs | None = None) -> pd.Series | None:
    """The dates that a column holds or spells, or None if it is not dates.

    `proofs` come from the other rows of the same data. A time is the one on the clock, in any zone.
    """
    if values.dtype.kind != "O":
        return values if values.dtype.kind == "M" else None
    places, text = _distinct(values)
    if proofs is None and not _begins_with_dates(text):
        return None
    found = _readings(text)
    stray = found.text.notna() & ~found.dated
    if proofs is None and found.dated.sum() < stray.sum():
        return None
    if stray.any() and _are_seasons(text):
        return None

    def refuse(rows: pd.Series, cause: str) -> None:
        if rows.any():
            raise InputError(
                f"The column {name!r} is used as dates, but holds {found.text[rows.idxmax()]!r}, "
                f"{cause}. Write the dates as 2020-12-31, or convert them with "
                "pandas.to_datetime and a format."
            )

    refuse(stray, "which is neither a date nor empty")
    refuse(found.dated & found.short, "whose year has only two digits")
    proofs = (proofs or {}) | _proofs(found)
    if len(proofs) > 1:
        raise InputError(
            f"The column {name!r} has the day first in {proofs['day']!r}, and the month first in "
            f"{proofs['month']!r}. Write all its dates as 2020-12-31."
        )
    dates = found[next(iter(proofs), "day")]
    refuse(found.dated & dates.isna(), "which is not in the calendar")
    if not proofs:
        refuse(
            found.dated & (dates != found.month), "and no date that tells the day from the month"
        )
    return dates.reindex(places).set_axis(values.index)


def has_zone(value: Any) -> bool:
    """Whether a time, or a column of them, names its zone or its offset."""
    if hasattr(value, "dropna"):
        return any(map(has_zone, _first_values(value)))
    return bool(
        _HAS_ZONE.search(value) if isinstance(value, str) else getattr(value, "tzinfo", None)
    )


def as_moments(values: pd.Series, clocks: pd.Series, name: str) -> pd.Series:
    """The times on the clock that `as_dates` found in some text, moved by its offsets to UTC."""
    import pandas as pd

    places, text = _distinct(values)
    zones = _parts(text).zone
    if (bare := zones == "").any():
        raise InputError(
            f"The column {name!r} has times with an offset, and {text[bare.idxmax()].as_py()!r} "
            "without one. Give every time its offset."
        )
    noon = "2000-01-01T12:00" + zones.replace(["z", "utc", "gmt"], "Z")
    shifts = pd.to_datetime(noon, format="ISO8601", utc=True) - pd.Timestamp("2000-01-01T12:00Z")
    return clocks.dt.tz_localize("UTC") + shifts.reindex(places).to_numpy("timedelta64[us]")


def spellings(values: pd.Series) -> set[str]:
    """The shapes of the dates among the first texts, as in 0000-0-0. The rest are not read."""
    first = _first_values(values)
    texts = [one.strip() for one in first if isinstance(one, str) and re.search(r"\d\d", one)]
    if not texts:
        return set()
    found = _readings(pa.array(texts, pa.string()))
    shapes = (re.sub(r"[^\W\d]+", "a", one) for one in found.text[found.dated])
    return {re.sub(r"\d+", lambda n: "0000" if len(n[0]) == 4 else "0", one) for one in shapes}


def order_proofs(distinct: pa.Array) -> OrderProofs | None:
    """What some different values prove about the order, or None if they are not dates."""
    if not _begins_with_dates(distinct):
        return None
    return _proofs(_readings(distinct.filter(pc.match_substring_regex(distinct, r"^\d\d?[-/.]"))))


def _first_values(values: pd.Series) -> pd.Series:
    first = values.iloc[:_GLANCE].dropna()
    if first.isin(cells.MISSING).all():
        return values[values.notna() & ~values.isin(cells.MISSING)].iloc[:_GLANCE]
    return first


def _distinct(values: pd.Series) -> tuple[Any, pa.Array]:
    """Each row's place among the texts. Text also serves Python's dates and pandas' periods."""
    places, distinct = values.factorize()
    text = cells.blanked(pa.array(distinct.astype(str), pa.string()), (*cells.MISSING, "NaT"))
    return places, text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _begins_with_dates(distinct: pa.Array) -> bool:
    glance = distinct[:_GLANCE]
    has_digits = pc.match_substring_regex(glance, r"\d\d").true_count > 0
    return has_digits and bool(_readings(glance).dated.any())


def _are_seasons(text: pa.Array) -> bool:
    """Such as 2011-12 and 2012-13, of which the first alone could be a month."""
    years = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", one) for one in text.drop_null().to_pylist())
    return all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in years)


def _parts(text: pa.Array) -> pd.DataFrame:
    text = pc.utf8_lower(pc.replace_substring_regex(text, "[\xa0\u202f]", " "))
    return pa.Table.from_struct_array(pc.extract_regex(text, _PARTS)).to_pandas()


def _readings(text: pa.Array) -> pd.DataFrame:
    """Each text's time if the `day` comes first, and if the `month` does."""
    import pandas as pd

    parts = _parts(text).fillna("")
    # Days and clocks repeat far more than their combinations do.
    places, days = parts.day.factorize()
    found = _days(pd.Series(days, dtype=object)).iloc[places].reset_index(drop=True)
    places, clocks = parts.clock.factorize()
    times = _parsed(pd.Series(clocks).str.replace(" ", "").replace("", "0:00"), *_CLOCKS)
    spans = (times - pd.Timestamp("1900-01-01")).to_numpy()[places]
    return found.assign(text=text.to_pandas(), day=found.day + spans, month=found.month + spans)


def _days(days: pd.Series) -> pd.DataFrame:
    import pandas as pd

    in_digits = days.str.fullmatch(_IN_DIGITS).astype(bool)
    spaced = days.str.replace(
        r"(?<=\d)(st|nd|rd|th|m)(?![a-z])|(?<=sep)t\b|[-/., ]", " ", regex=True
    )
    spaced = spaced.str.findall(r"\d+|[^\d ]+").str.join(" ")
    spaced = spaced.where(in_digits | days.str.contains(r"\d.*[a-z]|[a-z].*\d|^\d+[-/]\d+$"))
    short = ~days.str.contains(r"\d{4}").astype(bool)
    # A year of two digits is read only so that it can be refused.
    spaced = spaced.mask(short, spaced.str.replace(r" (\d\d)$", r" 20\1", regex=True))
    plain = _parsed(spaced.where(in_digits | ~short | days.str.contains("[a-z]{3}")), *_FORMATS)
    orders = {
        key: plain.fillna(_parsed(spaced.where(in_digits), how)) for key, how in _ORDERS.items()
    }
    return pd.DataFrame({**orders, "dated": in_digits | plain.notna(), "short": short})


def _parsed(texts: pd.Series, *formats: str) -> pd.Series:
    """Each by the first format that fits it."""
    import pandas as pd

    dates = pd.Series(pd.NaT, texts.index, "datetime64[us]")
    for one in formats:
        if len(left := texts[dates.isna() & texts.notna()]):
            dates[left.index] = pd.to_datetime(left, format=one, errors="coerce").dt.as_unit("us")
    return dates


def _proofs(found: pd.DataFrame) -> OrderProofs:
    day, month = found.day.notna(), found.month.notna()
    proving = {"day": day & ~month, "month": month & ~day}
    return {key: found.text[rows.idxmax()] for key, rows in proving.items() if rows.any()}
