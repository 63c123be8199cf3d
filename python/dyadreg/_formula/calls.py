"""Calls of numpy's functions and pandas' methods, held to the rules of the operators."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.arithmetic import (
    as_column,
    calculate,
    connect,
    flags,
    is_number,
    negation,
    real,
    sort_of,
    truth,
    widened,
)
from dyadreg._formula.functions import EXTREMES

# Other names for the operators, in numpy and among the methods.
_OPERATORS = {
    name: operation
    for operation, names in {
        operator.add: "add",
        operator.sub: "sub subtract",
        operator.mul: "mul multiply",
        operator.truediv: "div divide truediv true_divide",
        operator.floordiv: "floordiv floor_divide",
        operator.mod: "mod remainder",
        operator.pow: "pow power",
    }.items()
    for name in names.split()
}
_CONNECTIVES = {"logical_and": operator.and_, "logical_or": operator.or_}
# On integers these would overflow, or round down.
_IN_FLOATS = frozenset({"reciprocal", "prod", "cumprod", "nanprod", "dot", "polyval", "fmod"})
# These give back the values that they were given, so that a condition stays one.
_KEEPING_FLAGS = frozenset({"astype", "fillna", "map", "replace", "where", "mask", "shift"})


def call_function(function: Callable[..., Any], given: list[Any], named: dict[str, Any]) -> Any:
    name = getattr(function, "__name__", "")
    if name in _OPERATORS and not named:
        return calculate(_OPERATORS[name], *given)
    if name == "square":
        return calculate(operator.pow, given[0], 2)
    if name in _CONNECTIVES:
        return connect(_CONNECTIVES[name], *map(_nonzero, given))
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
    if name in _IN_FLOATS or column.dtype == object or _is_nullable_with_gaps(column):
        return real(column)
    if is_ufunc or isinstance(value, pd.Series):  # numpy takes the log of a flag in 16 bits
        return widened(column)
    return value


def _is_nullable_with_gaps(column: pd.Series) -> bool:
    return not isinstance(column.dtype, np.dtype) and bool(column.hasnans)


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


def with_gaps(values: Any, gaps: Any) -> Any:
    if not np.any(gaps):
        return values
    column = as_column(values)
    nullable = {"b": "boolean", "i": "Int64"}.get(column.dtype.kind, column.dtype)
    return column.astype(nullable).mask(np.asarray(gaps))


def call_method(owner: Any, name: str, given: list[Any], named: dict[str, Any]) -> Any:
    if not isinstance(owner, pd.Series):
        return getattr(owner, name)(*given, **named)
    if name in _OPERATORS and len(given) == 1 and not named:
        return calculate(_OPERATORS[name], owner, given[0])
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
    if name in _IN_FLOATS or name.removeprefix("r") in _OPERATORS:
        owner = real(owner)
    elif sort_of(owner) == "flag" and name in _KEEPING_FLAGS:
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


def text_test(result: Any, column: pd.Series, named: dict[str, Any]) -> Any:
    """What contains() or startswith() gave, with a gap for each gap unless na= says otherwise."""
    if isinstance(result, pd.Series) and "na" not in named and sort_of(result) == "flag":
        return flags(result, column.isna().to_numpy())
    return result


def in_row_order(value: Any, rows: int, name: str) -> Any:
    """pandas matches by label, and groupby() labels its results by group."""
    if not isinstance(value, pd.Series):
        return value
    index = value.index.get_level_values(-1)
    if len(index) == rows and index.equals(pd.RangeIndex(rows)):
        return value if value.index.nlevels == 1 else value.set_axis(index)
    if len(index) != rows or not index.sort_values().equals(pd.RangeIndex(rows)):
        raise InputError(
            f"{name} gives {len(value):,} values for {rows:,} rows, and not one for each. For a "
            "group's mean in each of its rows, write x.groupby(g).transform('mean')"
        )
    return value.set_axis(index).sort_index()
