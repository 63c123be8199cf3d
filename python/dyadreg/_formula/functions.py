"""All that a formula can see besides the columns. docs/formulas.md lists the same names."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.table import is_column, is_numeric
from dyadreg._limits import require_columns, require_memory


@dataclass(frozen=True)
class Categories:
    """The result of C(...). Its levels are settled later, over all the rows used."""

    values: Any
    contrasts: Any = None
    levels: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.contrasts, str | numbers.Number):
            raise InputError(f"for a reference level, write Treatment({self.contrasts!r})")
        if self.levels is not None and (
            not is_column(self.levels) or len(set(self.levels)) < len(self.levels)
        ):
            raise InputError("levels must be a list without repeats")


ROW_WISE: dict[str, Any] = {
    "I": lambda x: x,
    "abs": np.abs,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
    "asinh": np.arcsinh,
    "isna": pd.isna,
    "notna": pd.notna,
}
ROW_WISE_IN_NUMPY = frozenset({"where", "clip", "isin", "round", "nan_to_num", "select", "float64"})
ROW_WISE_METHODS = frozenset(
    {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "round"}
    | {"contains", "endswith", "len", "lower", "startswith", "strip", "upper"}
)
ROW_WISE_ATTRIBUTES = frozenset({"str", "dt", "year", "month", "day", "quarter"})
GAP_TESTS = frozenset({"isna", "notna", "fillna", "isnan", "isfinite", "nan_to_num"})

# These learn from the rows used, and keep what they learn for predictions.
_BASES = ("poly", "bs", "cr", "cc")
LEARNING = frozenset({"center", "scale", *_BASES})
OVER_PAIRS = frozenset({"between", "within"})
CONTRASTS = frozenset({"contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"})

MODULES_AND_TYPES = {"np": np, "int": int, "float": float, "str": str, "bool": bool}
FUNCTION_NAMES = frozenset({"C", *ROW_WISE, *LEARNING, *OVER_PAIRS, *CONTRASTS})

_COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    borrowed = {name: TRANSFORMS[name] for name in LEARNING | CONTRASTS}
    borrowed |= {name: _within_limits(borrowed[name]) for name in _BASES}
    return {"__builtins__": {}, "C": Categories, **MODULES_AND_TYPES, **ROW_WISE, **borrowed}


def _within_limits(basis: Callable[..., Any]) -> Callable[..., Any]:
    """A degree or a df is about the number of columns, so it is checked before they are built."""

    def checked(x: Any, *given: Any, **named: Any) -> Any:
        sizes = [*given[:1], named.get("df"), named.get("degree")]
        width = max((int(size) for size in sizes if isinstance(size, int | np.integer)), default=1)
        way_out = "Use a smaller degree or df"
        require_columns(width, way_out)
        require_memory(24.0 * np.size(x) * width, f"Building {width:,} columns", way_out)
        return basis(x, *given, **named)

    return checked


def is_row_wise_in_numpy(name: str) -> bool:
    function = vars(np).get(name)
    # A ufunc with a signature, such as matmul, works across the rows.
    return name in ROW_WISE_IN_NUMPY or (isinstance(function, np.ufunc) and not function.signature)


def all_of(*conditions: Any) -> Any:
    return functools.reduce(operator.and_, map(truth, conditions))


def any_of(*conditions: Any) -> Any:
    return functools.reduce(operator.or_, map(truth, conditions))


def compare_chain(names: str, *sides: Any, three_valued: bool) -> Any:
    """Such as a < b <= c, for which `names` is "Lt LtE"."""
    links = zip(names.split(), sides, sides[1:], strict=False)
    return functools.reduce(operator.and_, (_compare(*link, three_valued) for link in links))


def _compare(name: str, left: Any, right: Any, three_valued: bool) -> Any:
    """If `three_valued`, a comparison with a missing value is neither true nor false."""
    if isinstance(left, Categories) or isinstance(right, Categories):
        raise InputError("C(...) makes a term, and cannot be compared. Compare the column itself")
    left, right = _plain(left), _plain(right)
    membership = name in ("In", "NotIn")
    if name not in _COMPARISONS and not membership:
        raise InputError("use ==, != or isna(x) in place of 'is'")
    sorts = {_sort(value) for value in (left, *(right if membership else [right]))}
    if {"text", "number"} <= sorts:
        raise InputError("it compares text with a number. Text needs quotes, as in i == '5'")
    if membership:
        found = pd.Series(left).isin(right)
        result = found if name == "In" else ~found
    else:
        result = _COMPARISONS[name](left, right)
    if np.ndim(result) == 0:
        return bool(result)
    truth = pd.Series(result).to_numpy(dtype=bool, na_value=False)
    if not three_valued:
        return pd.Series(truth)
    unknown = np.zeros(len(truth), dtype=bool)
    for side in (left,) if membership else (left, right):
        unknown |= np.asarray(pd.isna(side))
    return pd.Series(pd.arrays.BooleanArray(truth, unknown))


def truth(value: Any) -> Any:
    """As a condition. A number counts if it is 0 or 1, since files store flags that way."""
    if np.ndim(value):
        return pd.Series(value).astype("boolean")
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{value!r} alone is no condition. For several values, write x in [a, b]")
    return np.bool_(value)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value if value.cat.ordered else pd.Series(np.asarray(value))
    return value


def _sort(value: Any) -> str | None:
    if isinstance(value, pd.Series):
        if is_numeric(value):
            return "number"
        return "text" if pd.api.types.infer_dtype(value) == "string" else None
    return (
        "text" if isinstance(value, str) else "number" if isinstance(value, int | float) else None
    )
