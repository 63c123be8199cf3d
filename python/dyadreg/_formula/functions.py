"""All that a formula can see besides the columns. docs/formulas.md lists the same names."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.table import is_numeric


@dataclass(frozen=True)
class Categories:
    """The result of C(...). Its levels are settled later, over all the rows used."""

    values: Any
    contrasts: Any = None
    levels: Any = None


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
    {"abs", "astype", "between", "clip", "isin", "isna", "notna", "round"}
    | {"contains", "endswith", "len", "lower", "startswith", "strip", "upper"}
)
ROW_WISE_ATTRIBUTES = frozenset({"str", "dt", "year", "month", "day", "quarter"})

# These learn from the rows used, and keep what they learn for predictions.
LEARNING = frozenset({"center", "scale", "poly", "bs", "cr", "cc"})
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
    return {"__builtins__": {}, "C": Categories, **MODULES_AND_TYPES, **ROW_WISE, **borrowed}


def compare(name: str, left: Any, right: Any, three_valued: bool) -> Any:
    """If `three_valued`, a comparison with a missing value is neither true nor false."""
    left, right = _plain(left), _plain(right)
    membership = name in ("In", "NotIn")
    if name not in _COMPARISONS and not membership:
        raise InputError("use ==, != or isna(x) in place of 'is'")
    sorts = {_sort(value) for value in (left, *(right if membership else [right]))}
    if {"text", "number"} <= sorts:
        raise InputError("it compares text with a number")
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
    return pd.Series(value).astype("boolean") if np.ndim(value) else np.bool_(value)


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
