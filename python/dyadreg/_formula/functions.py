"""All that a formula can see besides the columns. docs/formulas.md lists the same names."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.table import is_column
from dyadreg._limits import require_columns, require_memory


@dataclass(frozen=True)
class Indicators:
    """What i(...) adds to its categories."""

    name: str
    references: tuple[Any, ...]  # True stands for the first level
    by: Any = None  # the column that each dummy is multiplied by
    by_name: str = ""


@dataclass(frozen=True)
class Categories:
    """The result of C(...) or i(...). Its levels are settled later, over all the rows used."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    aliases: frozenset[tuple[str, Any]] = frozenset()  # a text, and a level that it stands for
    indicators: Indicators | None = None

    def __post_init__(self) -> None:
        if isinstance(self.contrasts, str | numbers.Number):
            raise InputError(f"for a reference level, write Treatment({self.contrasts!r})")
        if self.levels is not None and (
            not is_column(self.levels) or len(set(self.levels)) < len(self.levels)
        ):
            raise InputError("levels must be a list without repeats")

    @property
    def names_a_base(self) -> bool:
        from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

        return isinstance(self.contrasts, TreatmentContrasts) and self.contrasts.base is not UNSET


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
_GAP_METHODS = {"isna", "isnull", "notna", "notnull", "fillna"}
ROW_WISE_METHODS = frozenset(
    {"abs", "astype", "between", "clip", "isin", "round", *_GAP_METHODS}
    | {"where", "mask", "eq", "ne", "lt", "le", "gt", "ge"}
    | {"add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"}
    | {"contains", "endswith", "len", "lower", "startswith", "strip", "upper", "zfill"}
)
DATE_PARTS = frozenset(
    {"year", "quarter", "month", "day", "dayofyear", "dayofweek", "weekday", "hour", "days"}
)
ROW_WISE_ATTRIBUTES = DATE_PARTS | {"str", "dt"}
BY_ORDER = frozenset(
    {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate"}
    | {"cumsum", "cumprod", "cummin", "cummax", "cumcount", "nancumsum", "nancumprod"}
    | {"cumulative_sum", "cumulative_prod", "accumulate", "roll", "ediff1d", "gradient"}
)
GAP_TESTS = frozenset({*_GAP_METHODS, "isnan", "isfinite", "nan_to_num"})

# These learn from the rows used, and keep what they learn for predictions.
BASES = ("poly", "bs", "cr", "cc")
LEARNING = frozenset({"center", "scale", *BASES})
OVER_PAIRS = frozenset({"between", "within"})
# These take a value from the pair's row in another period or direction, among all the rows given.
OVER_PERIODS = frozenset({"lag", "lead"})
OTHER_ROWS = OVER_PERIODS | {"reverse"}
# These take a from a_i and a_j.
OF_ENDS = frozenset({"same", "absdiff", "both", "total"})
EXTREMES = {"min": np.minimum, "max": np.maximum}
CONTRASTS = frozenset({"contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"})

TYPES = {"int": int, "float": float, "str": str, "bool": bool}
BY_ROW = frozenset({"C", "i", *ROW_WISE, *OTHER_ROWS, *OF_ENDS, *EXTREMES})
FUNCTION_NAMES = BY_ROW | LEARNING | OVER_PAIRS | CONTRASTS


@functools.cache
def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    borrowed = {name: TRANSFORMS[name] for name in LEARNING | CONTRASTS}
    borrowed |= {name: _within_limits(borrowed[name]) for name in BASES}
    return {"np": np, "C": Categories, **TYPES, **ROW_WISE, **borrowed}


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
