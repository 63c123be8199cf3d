"""Arithmetic and logic, by operators or by calls of numpy and pandas.

Whole numbers are exact, a condition is 0 or 1, and a gap stays a gap.
"""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.functions import EXTREMES, IN_FLOATS, KEEPING_FLAGS
from dyadreg._formula.table import as_floats, exact_integers, is_numeric
from dyadreg._types import Mask

Operation: TypeAlias = Callable[[Any, Any], Any]

# Each operation as it stands in a tree, and by its names in numpy and among the methods.
_SPELLINGS: dict[Operation, tuple[type | str, ...]] = {
    operator.add: (ast.Add, "add"),
    operator.sub: (ast.Sub, "sub", "subtract"),
    operator.mul: (ast.Mult, "mul", "multiply"),
    operator.truediv: (ast.Div, "div", "divide", "truediv", "true_divide"),
    operator.floordiv: (ast.FloorDiv, "floordiv", "floor_divide"),
    operator.mod: (ast.Mod, "mod", "remainder"),
    operator.pow: (ast.Pow, "pow", "power"),
}
OPERATORS = {name: operation for operation, names in _SPELLINGS.items() for name in names}
CONNECTIVES: dict[type | str, Operation] = {
    ast.And: operator.and_, "logical_and": operator.and_,
    ast.Or: operator.or_, "logical_or": operator.or_,
}  # fmt: skip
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


def with_gaps(values: Any, gaps: Any) -> Any:
    if not np.any(gaps):
        return values
    column = as_column(values)
    nullable = {"b": "boolean", "i": "Int64"}.get(column.dtype.kind, column.dtype)
    return column.astype(nullable).mask(np.asarray(gaps))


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


def call_function(function: Callable[..., Any], given: list[Any], named: dict[str, Any]) -> Any:
    name = getattr(function, "__name__", "")
    if name in OPERATORS and not named:
        return calculate(OPERATORS[name], *given)
    if name == "square":
        return calculate(operator.pow, given[0], 2)
    if name in CONNECTIVES:
        return connect(CONNECTIVES[name], *map(_nonzero, given))
    if name == "logical_not":
        return negation(*map(_nonzero, given))
    if name == "invert":
        return negation(*given)
    if name == "where" and len(given) == 3:
        return _select([given[0]], [given[1]], given[2])
    if name == "select":
        return _select(*given, **named)
    is_ufunc = isinstance(function, np.ufunc)
    result = function(*(_argument(one, name, is_ufunc) for one in given), **named)
    if name == "digitize":  # it would put a gap in the last bin
        return with_gaps(result, pd.isna(given[0]))
    return result


def combined(name: str, given: list[Any], text: str) -> Any:
    """The functions of two numbers: those of both ends but same(), and min() and max()."""
    if not all(is_number(as_column(one)) for one in given):
        hint = ". For one level, write it as a condition, as in both(a == 'level')"
        raise InputError(f"{text} needs numbers{hint * (name in ('both', 'total'))}")
    if name in EXTREMES:
        return functools.reduce(lambda *two: call_function(EXTREMES[name], [*two], {}), given)
    if name == "absdiff":
        return abs(calculate(operator.sub, *given))
    return calculate(operator.mul if name == "both" else operator.add, *given)


def _argument(value: Any, name: str, is_ufunc: bool) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_argument(one, name, is_ufunc) for one in value)
    if np.ndim(value) != 1 or not is_number(column := as_column(value)):
        return value
    is_nullable = not isinstance(column.dtype, np.dtype)
    if name in IN_FLOATS or column.dtype == object or (is_nullable and column.hasnans):
        return real(column)
    if is_ufunc or isinstance(value, pd.Series):  # numpy takes the log of a flag in 16 bits
        return widened(column)
    return value


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """As R's ifelse: where the condition is unknown, so is the result."""
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _either(condition, as_column(choice), as_column(result))
    return result.to_numpy() if isinstance(getattr(result, "dtype", None), np.dtype) else result


def _nonzero(value: Any) -> Any:
    """A number as numpy, R and Stata read it in place of a condition."""
    value = as_column(value)
    if isinstance(value, pd.Series) and sort_of(value) in ("whole", "real"):
        return flags(value != 0, value.isna())
    return value


def _either(condition: Any, chosen: Any, other: Any) -> Any:
    condition = truth(_nonzero(condition))
    if not np.ndim(condition):
        return np.nan if condition is pd.NA else chosen if condition else other
    met, unknown = condition.to_numpy(dtype=bool, na_value=False), condition.isna().to_numpy()
    sides = [pd.Series(side, condition.index) for side in (chosen, other)]
    sorts = {sort_of(side) for side in sides}
    if sorts == {"flag"}:
        sides = [side.astype("boolean") for side in sides]
    elif sorts <= {"flag", "whole", "real"}:
        sides = [real(side) if "real" in sorts else widened(side) for side in sides]
        if sides[0].dtype != sides[1].dtype:
            exact = "Int64" if all(side.dtype.kind == "i" for side in sides) else object
            sides = [side.astype(exact) for side in sides]
    elif sorts != {"date"}:
        # As in numpy, a number beside text becomes text.
        spelt = "text" in sorts
        sides = [side.astype("string" if spelt else object) for side in sides]
    result = with_gaps(sides[0].where(met, sides[1]), unknown)
    if not result.hasnans and sorts <= {"flag", "whole"}:
        return result.astype(bool) if sorts == {"flag"} else widened(result)
    return result


def call_method(owner: Any, name: str, given: list[Any], named: dict[str, Any]) -> Any:
    if not isinstance(owner, pd.Series):
        return getattr(owner, name)(*given, **named)
    if name in OPERATORS and len(given) == 1 and not named:
        return calculate(OPERATORS[name], owner, given[0])
    if name == "astype":
        return _converted(owner, *given, **named)
    if name in ("where", "mask") and given:
        other = given[1] if len(given) > 1 else named.get("other")
        if other is not None and not isinstance(owner.dtype, pd.CategoricalDtype):
            kept = truth(given[0]) if name == "where" else negation(given[0])
            return _either(kept, owner, as_column(other))
        condition = truth(given[0])
        met = condition.to_numpy(dtype=bool, na_value=name == "mask")
        if other is None:
            return with_gaps(owner, met == (name == "mask"))
        return with_gaps(getattr(owner, name)(met, other), condition.isna())
    if not is_number(owner):
        return getattr(owner, name)(*given, **named)
    if name in IN_FLOATS or name.removeprefix("r") in OPERATORS:
        owner = real(owner)
    elif sort_of(owner) == "flag" and name in KEEPING_FLAGS:
        owner = owner.astype("boolean")
    else:
        owner = widened(owner)
    try:
        return getattr(owner, name)(*given, **named)
    except (TypeError, ValueError):  # integers with gaps have no room for the 0.5 of fillna(0.5)
        return getattr(real(owner), name)(*given, **named)


def _converted(column: pd.Series, *given: Any, **named: Any) -> Any:
    """A gap stays a gap, and becomes neither True nor 'nan'."""
    present = column.notna()
    if sort_of(column) == "real" and _kind(*given, **named) in "iu":
        present &= np.isfinite(column)
    if present.all():
        return column.astype(*given, **named)
    converted = column[present].astype(*given, **named)
    nullable = {"b": "boolean", "i": "Int64", "u": "Int64"}.get(converted.dtype.kind)
    return (converted.astype(nullable) if nullable else converted).reindex(column.index)


def _kind(dtype: Any, **_: Any) -> str:
    return str(pd.api.types.pandas_dtype(dtype).kind)
