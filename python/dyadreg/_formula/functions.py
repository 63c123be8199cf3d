"""The names that a formula sees besides the columns, and hints for those of other programs."""

from __future__ import annotations

import functools
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula.table import is_column
from dyadreg._limits import require_columns, require_memory

# Our own functions. docs/formulas.md lists the same names.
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
# These learn from the rows used, and keep what they learn for predictions.
BASES = frozenset({"poly", "bs", "cr", "cc"})
OVER_PAIRS = frozenset({"between", "within"})
LEARNING = BASES | OVER_PAIRS | {"center", "scale"}
# These take a value from the pair's row in another period or direction, among all the rows given.
OVER_PERIODS = frozenset({"lag", "lead"})
# These look at a column of 0 and 1 in all of the pair's periods.
OVER_HISTORY = frozenset({"onset", "leaves"})
OTHER_ROWS = OVER_PERIODS | OVER_HISTORY | {"reverse"}
MAKING_TERMS = frozenset({"i", "sunab"})
# These take a from a_i and a_j.
OF_ENDS = frozenset({"same", "absdiff", "both", "total"})
# An average changes each of these as a whole, and not the column inside it.
WHOLE_VARIABLES = OF_ENDS | {"reverse"}
EXTREMES = {"min": np.minimum, "max": np.maximum}
CONTRASTS = frozenset({"contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"})
TYPES = {"int": int, "float": float, "str": str, "bool": bool}
BY_ROW = frozenset({"C", *MAKING_TERMS, *ROW_WISE, *OTHER_ROWS, *OF_ENDS, *EXTREMES})
FUNCTION_NAMES = BY_ROW | LEARNING | CONTRASTS

# What we know of numpy's functions and pandas' methods.
ROW_WISE_IN_NUMPY = frozenset({"where", "clip", "isin", "round", "nan_to_num", "select", "float64"})
_GAP_METHODS = {"isna", "isnull", "notna", "notnull", "fillna"}
GAP_TESTS = frozenset({*_GAP_METHODS, "isnan", "isfinite", "nan_to_num"})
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
SUMMARIES = frozenset(
    prefix + name
    for name in ("mean", "median", "min", "max", "sum", "std", "var", "quantile", "percentile")
    for prefix in ("", "nan")
) | {"average", "count"}
MOMENTS = frozenset({"mean", "average", "median", "std", "var"})
# These give values that the column itself holds, but for their sign.
SELECTING = frozenset({"I", "abs", "absolute", "shift", "ffill", "bfill", "reverse", *OVER_PERIODS})
# On integers these would overflow, or round down.
IN_FLOATS = frozenset({"reciprocal", "prod", "cumprod", "nanprod", "dot", "polyval", "fmod"})
# These give back the values that they were given, so that a condition stays one.
KEEPING_FLAGS = frozenset({"astype", "fillna", "map", "replace", "where", "mask", "shift"})


def is_row_wise_in_numpy(name: str) -> bool:
    function = vars(np).get(name)
    # A ufunc with a signature, such as matmul, works across the rows.
    return name in ROW_WISE_IN_NUMPY or (isinstance(function, np.ufunc) and not function.signature)


@dataclass(frozen=True)
class Indicators:
    """What i(...) or sunab(...) adds to its categories."""

    name: str
    references: tuple[Any, ...]  # True stands for the first level
    by: Any = None  # the column that each dummy is multiplied by
    by_name: str = ""
    has_leads: bool = True  # whether sunab has columns for the periods before the onset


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

    @property
    def named_texts(self) -> list[str]:
        """The levels and references in quotes, each of which may be a label or a date."""
        levels = () if self.levels is None else self.levels
        references = self.indicators.references if self.indicators else ()
        named = (getattr(self.contrasts, "base", None), *levels, *references)
        return [one for one in named if isinstance(one, str)]


@functools.cache
def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    borrowed = {name: TRANSFORMS[name] for name in (LEARNING - OVER_PAIRS) | CONTRASTS}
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


# What people type from R, Stata and Julia, with what to write here or that we lack it.
_LAG = (
    'Write lag(x, k), lead(x, k) or I(x - lag(x)), and give time="year". k counts in the units of '
    "that column"
)
_CATEGORIES = "Write C(x), or C(x, Treatment(level)) to name the reference"
_FUNCTION_HINTS = {
    "factor as.factor ordered as.ordered categorical relevel fct_relevel ref": _CATEGORIES,
    "interaction": "Write a:b among the terms, and a^b among the fixed effects",
    "fe absorb": "Write fixed effects behind a bar, as in y ~ x | a + b^c",
    "ln": "Write log(x)",
    "pmin rowmin": "Write min(a, b)",
    "pmax rowmax": "Write max(a, b)",
    "mean median sum var quantile rank cumsum cumprod cummax cummin": "Write x.{name}(...)",
    "sd std": "Write x.std()",
    "ave": "Write x.groupby(g).transform('mean')",
    "round floor ceil trunc sign sin cos tan sinh cosh tanh": "Write np.{name}(x)",
    "ceiling": "Write np.ceil(x)",
    "asin acos atan acosh atanh": "Write np.arc{rest}(x)",
    "int as.integer": "Write np.trunc(x)",
    "float as.numeric as.double real": "Write x.astype(float). A condition is 0 or 1 already",
    "str as.character string": "Write x.astype(str), or C(x) for categories",
    "bool as.logical": "Write x != 0",
    "as.Date Date date td mdy ymd dmy": "Write a date in quotes, as in day >= '2020-07-01'",
    "year quarter month day": "Write I(date.dt.{name})",
    "mod": "Write a % b",
    "pow": "Write a**b",
    "ifelse if_else fifelse cond": "Write np.where(condition, a, b)",
    "case_when": "Write np.select([conditions], [values], default)",
    "is.na is.nan is.null missing mi ismissing isnan": "Write isna(x)",
    "complete.cases": "Write notna(x)",
    "is.finite isfinite": "Write np.isfinite(x)",
    "coalesce replace_na": "Write x.fillna(0)",
    "c inlist": "Write a list in square brackets, as in x in [1, 2]",
    "inrange": "Write low <= x <= high",
    "cut": "Write C(np.digitize(x, [1, 5])), with your own limits",
    "substr substring": "Write code.str[:2], which counts from 0",
    "paste paste0": "Write a + '_' + b for text, or a^b for fixed effects",
    "tolower lower": "Write code.str.lower()",
    "toupper upper": "Write code.str.upper()",
    "nchar strlen": "Write code.str.len()",
    "grepl regexm strpos": "Write code.str.contains('text')",
    "ns rcs": "We do not have it. For a natural cubic spline, write cr(x, df=4)",
    "s te lo": "We have no penalised smooths. For a spline, write bs(x, df=4)",
    "l f d L F D diff shift": _LAG,
    "sunab_att": "Write sunab(cohort, period), whose summary has the average",
    "sw sw0 csw csw0": "It must stand alone in the sum of the terms, or in that of the effects",
    "mvsw": "We do not have it. List the models in sw(), as in sw0(a, b, a + b)",
    "cbind": "For several outcomes, write c(y1, y2). For successes and failures, fit their share",
    "cluster vce": "Choose the variance with the option vcov",
    "offset": "An offset is an option of poisson, and is not in the formula",
    "nodematch": "Write same(a)",
    "nodecov nodemain": "Write total(a)",
    "nodeocov nodeicov nodeofactor nodeifactor": "Write a_i for the sender's, or a_j",
    "nodefactor": "Write total(a == 'level') for each level",
    "edgecov": "Give the matrix to pairs(), and write its name",
    "gwesp gwdsp gwdegree triangle kstar": "We fit no random graph models. Make it a column",
}

# A column of the data may have any of these names, and then it is that column.
_NAME_HINTS = {
    "TRUE|true|T": "Write True",
    "FALSE|false|F": "Write False",
    r"NA|NA_\w+_|NaN|nan|NULL|missing|nothing": "Test for a gap with isna(x), or make one: np.nan",
    "Inf|inf": "Write np.inf",
    "pi|_pi": "Write np.pi",
    "_n|_N": "We do not have row numbers. Make them a column",
    "edges": "The intercept is added for you",
    "mutual": "For reciprocity, write reverse(tie)",
    "_cons": "The intercept is added for you",
    r"i(?:bn)?\.(.+)": r"For categories, write C(\1)",
    r"i?b(\d+)\.(.+)": r"For categories, write C(\2, Treatment(\1))",
    r"c\.(.+)": r"Write \1, since numbers are continuous unless they are in C()",
    r"(\d+)\.([^\W\d].*)": r"Write I(\2 == \1)",
    r"(?:[LFDSlfd]\d*)+\..+": _LAG,
}


def refuse_foreign_function(name: str) -> None:
    for names, advice in _FUNCTION_HINTS.items():
        if name in names.split():
            hint = advice.format(name=name, rest=name[1:])
            fault = "Misplaced" if name.endswith(("sw", "sw0")) and name != "mvsw" else "Unknown"
            raise InputError(f"{fault} function {name!r}. {hint}.")


def refuse_foreign_name(name: str) -> None:
    """For a name that is no column."""
    for pattern, advice in _NAME_HINTS.items():
        if match := re.fullmatch(pattern, name):
            raise InputError(f"Unknown column {name!r}. {match.expand(advice)}.")
