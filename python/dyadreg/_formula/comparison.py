"""Comparisons of numbers, text and dates. One with a missing value is neither true nor false."""

from __future__ import annotations

import ast
import contextlib
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.arithmetic import (
    Operation,
    as_column,
    connect,
    flags,
    is_number,
    real,
    sort_of,
)
from dyadreg._formula.functions import Categories
from dyadreg._types import Mask

# Each comparison as it stands in a tree, and by its names in numpy and among the methods.
COMPARISONS: dict[type | str | None, Operation] = {
    ast.Eq: operator.eq, "eq": operator.eq, "equal": operator.eq,
    ast.NotEq: operator.ne, "ne": operator.ne, "not_equal": operator.ne,
    ast.Lt: operator.lt, "lt": operator.lt, "less": operator.lt,
    ast.LtE: operator.le, "le": operator.le, "less_equal": operator.le,
    ast.Gt: operator.gt, "gt": operator.gt, "greater": operator.gt,
    ast.GtE: operator.ge, "ge": operator.ge, "greater_equal": operator.ge,
}  # fmt: skip
_EQUALITIES = (operator.eq, operator.ne)
_YEAR = r"(?<!\d)[12]\d{3}(?!\d)"
_DAY = re.compile(
    rf"{_YEAR}([-/.])\d\d?\1\d\d?(?![\d.])|\d\d?([-/.])\d\d?\2{_YEAR}"
    rf"|(\d\d?[- ]?[a-z]{{3,9}}|[a-z]{{3,9}} \d\d?,?)[- ]?{_YEAR}",
    re.I,
)


@dataclass(frozen=True)
class Side:
    """A value, with what is known of the column that it comes from."""

    value: Any
    name: str = "it"
    single: bool = False  # stored as float32
    labels: dict[int, str] | None = None
    dates: Callable[[], pd.Series | None] | None = None  # as the table reads a whole column
    date_unit: str | None = None  # if it counts time as Stata does


@dataclass
class Comparer:
    """Keeps each text that it looked for in a column, and whether some row had it."""

    found: dict[str, bool] = field(default_factory=dict)
    alike: dict[str, str] = field(default_factory=dict)  # a row's text, but for case or spaces

    def compare(self, operation: Operation, left: Side, right: Side) -> Any:
        left, right = _plain(left, operation), _plain(right, operation)
        left, right = _on_one_scale(left, right, operation)
        sides = _comparable(left, right, operation)
        a, b = (side.value for side in sides)
        met = operation(a, b)
        if np.ndim(met) == 0:
            return pd.NA if pd.isna(a) or pd.isna(b) else bool(met)
        if operation in _EQUALITIES and (days := _spelt_days(*sides)):
            met = operation(*days).where(days[0].notna() & days[1].notna(), flags(met, False))
        result = flags(met, np.asarray(pd.isna(left.value)) | np.asarray(pd.isna(right.value)))
        for text, column in ((a, b), (b, a)) if operation in _EQUALITIES else ():
            if isinstance(text, str):
                is_met = (result if operation is operator.eq else ~result).any()
                self._note([text], {text} if is_met else set(), column)
        return result

    def among(self, side: Side, members: Any) -> Any:
        """`members` is a list of sides, or one side that holds a column or a single value."""
        side = _plain(side, operator.eq)
        if isinstance(members, Side):
            if np.ndim(members.value) and np.ndim(side.value):
                return _among_column(side, _plain(members, operator.eq))
            if np.ndim(members.value):
                return bool(pd.Series(self.compare(operator.eq, side, members)).any())
            members = [members]
        if not self._can_look_up(side, members):
            nothing = (
                flags(side.value.isin([]), side.value.isna()) if np.ndim(side.value) else False
            )
            each = (self.compare(operator.eq, side, member) for member in members)
            return connect(operator.or_, nothing, *each)
        values = [_like(member, side, operator.eq).value for member in members]
        met = side.value.isin(values)
        if sort_of(side.value) == "text":
            self._note(values, set(side.value[met].unique()), side.value)
        return flags(met, side.value.isna().to_numpy())

    @staticmethod
    def _can_look_up(side: Side, members: Iterable[Side]) -> bool:
        """Whether one pass will do for the whole list, since no member needs converting."""
        sort = sort_of(side.value) if np.ndim(side.value) else None
        values = [member.value for member in members]
        if sort == "text":
            return all(isinstance(one, str) and not _DAY.match(one) for one in values)
        exact = {"whole": (int,), "real": (int, float)}.get(sort or "", ())
        return bool(exact) and all(type(one) in exact and abs(one) < 2**53 for one in values)

    def _note(self, texts: list[str], present: set[str], column: pd.Series) -> None:
        self.found |= {text: self.found.get(text, False) or text in present for text in texts}
        absent = {text.strip().lower(): text for text in texts if not self.found[text]}
        if absent and sort_of(column) == "text":
            held = pd.Series(column.unique(), dtype="string")
            plain = held.str.strip().str.lower()
            near = plain.isin(list(absent))
            self.alike.update(zip(plain[near].map(absent), held[near], strict=True))


def _among_column(side: Side, members: Side) -> pd.Series:
    side, members = _comparable(*_on_one_scale(side, members, operator.eq), operator.eq)
    met = side.value.isin(members.value)
    if days := _spelt_days(side, members):
        met = days[0].isin(days[1]).where(days[0].notna(), met)
    return flags(met, side.value.isna().to_numpy())


def time_between(left: Side, right: Side) -> Any:
    """One less the other if both are dates, but for Stata's counts of one unit. Else None."""
    left, right = _on_one_scale(left, right, operator.sub)
    if not {sort_of(left.value), sort_of(right.value)} & {"text", "date"}:
        return None
    columns = [_dates_among(side, [left, right]) for side in (left, right) if np.ndim(side.value)]
    single = [side.value for side in (left, right) if not np.ndim(side.value)]
    dated = [column for column in columns if column is not None]
    if not columns or len(dated) < len(columns) or any(map(is_number, single)):
        return None
    if any(sort_of(one) not in ("text", "date") for one in single):
        return None
    days = [*dated, *(_day(one, dated[0].dt.tz) for one in single)]
    return days[0] - days[1] if np.ndim(left.value) else days[1] - days[0]


def with_aliases(categories: Categories, side: Side) -> Categories:
    """With the levels that its texts stand for in these rows, as a label does for Stata's code."""
    if np.ndim(side.value) != 1 or not categories.named_texts:
        return categories
    values = pd.Series(side.value)
    found: set[tuple[str, Any]] = set()
    for text, rows in _rows_named(side, categories.named_texts):
        found.update((text, level) for level in values[rows].drop_duplicates().tolist())
    return replace(categories, aliases=frozenset(found))


def _rows_named(side: Side, texts: list[str]) -> Iterator[tuple[str, Mask]]:
    """The rows that each text names by a label or as a date, if it can."""
    side = _plain(side, operator.eq)
    for text in texts:
        if side.labels:
            codes = [code for code, label in side.labels.items() if label == text]
            yield text, side.value.isin(codes).to_numpy(dtype=bool)
        elif readings := _readings(text):
            is_text = sort_of(side.value) == "text"
            # Text that cannot be read as dates is still named by its own spelling.
            with contextlib.suppress(*([InputError] if is_text else [])):
                wanted = not is_text or (_DAY.match(text) and len(readings) == 1)
                if wanted and (dates := as_datetimes(side)) is not None:
                    yield text, (dates == _day(text, dates.dt.tz)).to_numpy(dtype=bool)


def as_datetimes(side: Side) -> pd.Series | None:
    """The column as dates, if that is what it holds."""
    from dyadreg._read.dates import as_dates

    sort = sort_of(side.value)
    if sort == "date":
        return side.value if side.value.dtype.kind == "M" else pd.to_datetime(side.value)
    if sort == "text" and side.value.isna().all():
        return pd.Series(pd.NaT, side.value.index, dtype="datetime64[us]")
    if side.dates:
        return side.dates()
    return as_dates(side.value, side.name) if sort == "text" else None


def _dates_among(side: Side, both: list[Side]) -> pd.Series | None:
    """As moments if both sides name their zones, and otherwise as times on the clock."""
    from dyadreg._read.dates import as_moments, has_zone

    dates = as_datetimes(side)
    if dates is None or dates.dt.tz or not all(has_zone(one.value) for one in both):
        return dates
    return as_moments(side.value, dates, side.name)


def as_labelled(side: Side) -> pd.Series:
    """A value that has no label stands for itself, as Stata shows it."""
    labels = side.labels or {}
    return side.value.map(lambda one: labels.get(one, f"{one:.17g}"), na_action="ignore").astype(
        "string"
    )


def _comparable(left: Side, right: Side, operation: Operation) -> list[Side]:
    """Both sides as numbers, as text or as dates."""
    sides = _as_days([_like(left, right, operation), _like(right, left, operation)], operation)
    _require_one_sort(*sides)
    return sides


def _plain(side: Side, operation: Operation) -> Side:
    value = as_column(side.value)
    if isinstance(value, Categories):
        raise InputError("C(...) makes a term, and cannot be compared. Compare the column itself")
    if isinstance(value, list | tuple | dict) or np.ndim(value) > 1:
        raise InputError("only one value can be compared. For several, write x in [a, b]")
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        by_order = value.cat.ordered and operation not in _EQUALITIES
        value = value if by_order else pd.Series(np.asarray(value))
    return replace(side, value=value)


def _on_one_scale(left: Side, right: Side, operation: Operation) -> tuple[Side, Side]:
    """Two of Stata's columns, if the same number would mean another thing in each."""
    if left.date_unit and right.date_unit and left.date_unit != right.date_unit:
        return _counted_days(left), _counted_days(right)
    if operation is operator.sub or not (left.labels and right.labels):
        return left, right
    from dyadreg._read.labels import sets_conflict

    if not sets_conflict(left.labels, right.labels):
        return left, right
    if operation not in _EQUALITIES:
        raise InputError(
            f"{left.name} and {right.name} have different value labels, and so no common order. "
            f"To compare their codes, write I({left.name}) and I({right.name})"
        )
    return Side(as_labelled(left), left.name), Side(as_labelled(right), right.name)


def _counted_days(side: Side) -> Side:
    from dyadreg._read.arrow_columns import stata_moments

    moments = stata_moments(np.atleast_1d(real(side.value)), side.date_unit or "")
    days = pd.Series(moments, copy=False)
    return Side(days if np.ndim(side.value) else days[0], side.name)


def _spelt_days(left: Side, right: Side) -> tuple[pd.Series, pd.Series] | None:
    """The dates, if both are columns of text that spell them. A glance rules out other text."""
    if not all(
        np.ndim(side.value) == 1 and side.value.dtype.kind in "OUT" for side in (left, right)
    ):
        return None
    from dyadreg._read.dates import spellings

    shapes = []
    for side in left, right:
        if not (found := spellings(side.value)):
            return None
        shapes.append(found)
    try:
        first, second = (_dates_among(side, [left, right]) for side in (left, right))
    except InputError:
        if shapes[0] & shapes[1]:  # spelt alike, so they can be matched without being read
            return None
        raise
    return None if first is None or second is None else (first, second)


def _like(side: Side, other: Side, operation: Operation) -> Side:
    """The side in the terms of the other one."""
    value = side.value
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        levels = value.cat.categories
        if np.ndim(other.value) or other.value in levels:
            return side
        if levels.dtype.kind not in "fiuM":
            raise InputError(f"{other.value!r} is not one of the ordered levels of {side.name}")
        return replace(side, value=pd.Series(np.asarray(value)))
    if other.single and np.ndim(value) == 0 and is_number(value):
        rounded = float(np.float32(value))
        return replace(side, value=rounded if np.isfinite(rounded) else value)
    may_count_days = is_number(value) and sort_of(other.value) in ("text", "date")  # as in Stata
    if may_count_days and side.dates and (dates := side.dates()) is not None:
        return replace(side, value=dates)
    if side.labels and operation in _EQUALITIES and sort_of(other.value) == "text":
        return replace(side, value=as_labelled(side))
    if other.labels and operation not in _EQUALITIES and isinstance(value, str):
        codes = [code for code, label in other.labels.items() if label == value]
        if len(codes) != 1:
            raise InputError(f"{value!r} is not the label of one value of {other.name}")
        return replace(side, value=codes[0])
    return side


def _as_days(sides: list[Side], operation: Operation) -> list[Side]:
    """Both as dates if either is meant as one, and otherwise as they are."""
    sorts = {sort_of(side.value) for side in sides}
    if not sorts <= {"text", "date"}:
        return sides
    texts = [side.value for side in sides if isinstance(side.value, str)]
    names_a_day = any(_DAY.match(text) and _readings(text) for text in texts)
    # Only the data's own spelling can be meant by a day that could be read in two ways.
    as_spelt = not names_a_day or any(len(_readings(text)) > 1 for text in texts)
    if "date" not in sorts and operation in _EQUALITIES and as_spelt:
        return sides
    columns = {at: _dates_among(one, sides) for at, one in enumerate(sides) if np.ndim(one.value)}
    for at, dates in columns.items():
        if dates is None:
            if "date" in sorts or (names_a_day and operation not in _EQUALITIES):
                raise InputError(f"it compares a date with {_holding(sides[at])}, and not dates")
            return sides
    shows_dates = bool(columns) and all(sides[at].value.notna().any() for at in columns)
    if not ("date" in sorts or names_a_day or shows_dates):
        return sides
    zone = next((dates.dt.tz for dates in columns.values() if dates is not None), None)
    return [
        replace(side, value=columns[at] if at in columns else _day(side.value, zone))
        for at, side in enumerate(sides)
    ]


def _readings(text: str) -> set[pd.Timestamp]:
    found = set()
    year_first = re.match(_YEAR + r"|[12]\d{7}$", text)
    for day_first in (False,) if year_first else (False, True) if re.search(_YEAR, text) else ():
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.suppress(ValueError, OverflowError),
        ):
            found.add(pd.to_datetime(text, dayfirst=day_first))
    return found


def _day(value: Any, zone: Any) -> pd.Timestamp:
    readings = _readings(value) if isinstance(value, str) else {pd.Timestamp(value)}
    if len(readings) != 1:
        fault = "could have its day or its month first" if readings else "is not a date"
        raise InputError(f"{value!r} {fault}. Write year, month and day, as in '2020-07-01'")
    day = readings.pop()
    return day.tz_localize(zone) if zone is not None and day.tz is None else day


def _require_one_sort(left: Side, right: Side) -> None:
    for number, other in ((left, right), (right, left)):
        sort = sort_of(other.value)
        if is_number(number.value) and _is_span(other.value):
            span = other.name if other.name.isidentifier() else f"({other.name})"
            raise InputError(
                f"it compares a span of time with a number. For whole days, write {span}.dt.days"
            )
        if not is_number(number.value) or sort not in ("text", "date"):
            continue
        if np.ndim(other.value) and other.value.isna().all():
            continue  # a batch with no value shows no type
        column = other if np.ndim(other.value) else number
        advice = "Write a number without quotes"
        if column is other:
            from dyadreg._read.dates import spellings

            dated = sort == "date" or spellings(other.value)
            advice = f"Write it in quotes, as in {'2020-07-01' if dated else '05'!r}"
        elif sort == "date" or _DAY.match(other.value):
            advice = "If they count days, as a spreadsheet does, save them as dates"
        what = "text" if sort == "text" else "a date"
        raise InputError(f"it compares {what} with a number: {_holding(column)}. {advice}")


def _is_span(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind == "m"


def _holding(side: Side) -> str:
    held = {"text": "text", "date": "dates"}.get(sort_of(side.value), "numbers")
    example = pd.Series(side.value).dropna().head(1).tolist()
    such_as = "".join(f", such as {one!r}" for one in example if held != "dates")
    return f"{side.name}, which holds {held}{such_as}"
