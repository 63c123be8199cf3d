"""Arithmetic and logic. Whole numbers are exact, a condition is 0 or 1, and a gap stays a gap."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.table import as_floats, exact_integers, is_numeric
from dyadreg._types import Mask

Operation: TypeAlias = Callable[[Any, Any], Any]

_DIVISIONS = (operator.floordiv, operator.mod)
_MOST_BITS = 1000  # of an exact power. A float has few more


class NoCondition(InputError):
    """A value that is neither true nor false."""


def as_column(value: Any) -> Any:
    """A Series if it has one dimension, and otherwise as it is."""
    plain = getattr(value, "__wrapped__", value)
    is_array = isinstance(plain, np.ndarray | pd.api.extensions.ExtensionArray) and plain.ndim == 1
    return pd.Series(plain, copy=False) if is_array else plain if np.isscalar(plain) else value


def sort_of(value: Any) -> str:
    """One of flag, whole, real, text, date and other."""
    if isinstance(value, str):
        return "text"
    if isinstance(value, int | float):
        return {bool: "flag", int: "whole"}.get(type(value), "real")
    if isinstance(value, pd.Timestamp):
        return "date"
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, pd.Series) and kind in "OUT":
        held = pd.api.types.infer_dtype(value)
        by_content = {"string": "text", "integer": "whole", "boolean": "flag", "empty": "text"}
        return by_content.get(held, "date" if held in ("date", "datetime") else "other")
    return {"b": "flag", "i": "whole", "u": "whole", "f": "real", "M": "date"}.get(kind, "other")


def is_number(value: Any) -> bool:
    return sort_of(value) in ("flag", "whole", "real")


def real(value: Any) -> Any:
    """In float64, with NaN for a gap."""
    if not isinstance(value, pd.Series):
        return np.asarray(value, dtype=np.float64)[()]
    if value.dtype == np.float64:
        return value
    if not is_numeric(value):
        value = value.map(_nearest_float, na_action="ignore").astype("Float64")
    return pd.Series(as_floats(value), value.index, copy=False)


def _nearest_float(whole: int) -> float:
    return float(whole) if abs(whole) < 2**1023 else np.inf if whole > 0 else -np.inf


def widened(value: Any) -> Any:
    """A column of numbers in 64 bits, since year**2 overflows 16."""
    if not isinstance(value, pd.Series) or not is_numeric(value):
        return value
    if value.dtype.kind == "f":
        return real(value)
    if value.dtype.kind == "u" and value.dtype.itemsize == 8:
        return value
    return value.astype("Int64") if value.hasnans else value.astype(np.int64)


def calculate(operation: Operation, left: Any, right: Any) -> Any:
    left, right = as_column(left), as_column(right)
    sorts = {sort_of(left), sort_of(right)}
    stays_whole = operation is not operator.truediv and sorts <= {"flag", "whole"}
    if stays_whole and (exact := _exactly(operation, left, right)) is not None:
        return exact
    if sorts <= {"flag", "whole", "real"}:
        return _in_floats(operation, real(left), real(right))
    joins_text = sorts == {"text"} and operation is operator.add
    times = any(getattr(getattr(side, "dtype", 0), "kind", "O") in "mM" for side in (left, right))
    if not joins_text and ("text" in sorts or not (times or "date" in sorts)):
        raise TypeError("arithmetic needs numbers")
    return operation(left, right)


def _in_floats(operation: Operation, left: Any, right: Any) -> Any:
    if np.ndim(left) == 2 or np.ndim(right) == 2:
        return operation(left, right)
    is_column = np.ndim(left) or np.ndim(right)
    left, right = np.asarray(left), np.asarray(right)
    result = operation(left, right)
    if operation is operator.floordiv:  # as for whole numbers, which have no infinity
        result = np.where(right == 0, np.nan, result)
    if operation is operator.pow and (right.ndim or not right):  # NaN**0 and 1**NaN give 1
        result = np.where(np.isnan(left) | np.isnan(right), np.nan, result)
    return pd.Series(result, copy=False) if is_column else result[()]


def _exactly(operation: Operation, left: Any, right: Any) -> Any:
    """None if the result is not whole, or is too large to write down."""
    if np.ndim(left) > 1 or np.ndim(right) > 1:
        return None
    (a, a_gaps), (b, b_gaps) = _whole_parts(left), _whole_parts(right)
    gaps = a_gaps | b_gaps
    most_a, most_b = (max(int(one.max(initial=0)), -int(one.min(initial=0))) for one in (a, b))
    if operation is operator.pow:
        if b.min(initial=0) < 0 or most_b * most_a.bit_length() > _MOST_BITS:
            return None
        largest = most_a**most_b
    else:
        largest = most_a * most_b if operation is operator.mul else most_a + most_b
    if operation in _DIVISIONS:
        gaps, b = gaps | (b == 0), np.where(b == 0, 1, b)
    kind = np.int64 if max(largest, most_a, most_b) < 2**63 else object
    result = operation(a.astype(kind, copy=False), b.astype(kind, copy=False))
    if not (np.ndim(left) or np.ndim(right)):
        return np.nan if gaps[0] else int(result[0])
    gaps = np.broadcast_to(gaps, result.shape)
    if kind is object:
        exact = pd.Series(exact_integers(np.where(gaps, None, result)))
        return exact if exact.hasnans else widened(exact)
    return pd.Series(pd.arrays.IntegerArray(result, gaps.copy()) if gaps.any() else result)


def _whole_parts(value: Any) -> tuple[Any, Mask]:
    """The values, with 1 for a gap, and the gaps."""
    if not isinstance(value, pd.Series):
        return np.array([int(value)], dtype=object), np.zeros(1, dtype=bool)
    gaps = value.isna().to_numpy()
    if not is_numeric(value):
        return np.where(gaps, 1, value.to_numpy()), gaps
    kind = np.uint64 if value.dtype.kind == "u" else np.int64
    return (value.to_numpy(kind, na_value=1) if gaps.any() else value.to_numpy(kind)), gaps


def flags(met: Any, unknown: Any) -> pd.Series:
    met = pd.Series(met).to_numpy(dtype=bool, na_value=False)
    if not np.any(unknown):
        return pd.Series(met, copy=False)
    return pd.Series(pd.arrays.BooleanArray(met, np.broadcast_to(unknown, met.shape).copy()))


def truth(value: Any) -> Any:
    """As a condition. A column counts if it is 0 or 1, since files store flags that way."""
    value = as_column(value)
    if isinstance(value, bool | np.bool_):
        return np.bool_(value)
    if value is pd.NA:
        return value
    if not isinstance(value, pd.Series):
        what = repr(value) if isinstance(value, int | float | str) else "that"
        raise NoCondition(f"{what} alone is no condition. For several values, write x in [a, b]")
    if value.dtype.kind == "b":
        return value
    if isinstance(value.dtype, pd.CategoricalDtype):
        value = pd.Series(np.asarray(value))
    gaps = value.isna().to_numpy()
    if not value[~gaps].isin([0, 1, False, True]).all():
        raise NoCondition(
            "a condition must be true or false, or 0 or 1, for each row. Compare it, as in x != 0"
        )
    return flags(value.isin([1, True]), gaps)


def negation(value: Any) -> Any:
    return ~truth(value)


def connect(operation: Operation, *conditions: Any) -> Any:
    """Unknown and false is false, and unknown or true is true, as in R and SQL."""
    sides = [truth(one) for one in conditions]
    if any(one is pd.NA for one in sides):
        sides = [one.astype("boolean") if isinstance(one, pd.Series) else one for one in sides]
    return functools.reduce(operation, sides)
