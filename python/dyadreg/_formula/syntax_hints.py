"""What people type from R, Stata and Julia, with what to write here or that we lack it."""

from __future__ import annotations

import re
from collections.abc import Collection

from dyadreg._errors import InputError

_LAG = (
    'Write lag(x, k), lead(x, k) or I(x - lag(x)), and give time="year". k counts in the units of '
    "that column"
)
_CATEGORIES = "Write C(x), or C(x, Treatment(level)) to name the reference"
_FUNCTIONS = {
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
    "sunab": "We do not have it. Write the interactions of cohort and period as terms",
    "sw sw0 csw csw0 mvsw": "We do not have stepwise formulas. Fit each model by its own call",
    "cbind": "We do not have several outcomes in one call. Fit each by its own",
    "cluster vce": "Choose the variance with the option vcov",
    "offset": "An offset is an option of poisson, and is not in the formula",
    "nodematch": "Write same(a)",
    "nodecov nodemain": "Write total(a)",
    "nodeocov nodeicov nodeofactor nodeifactor": "Write a_i for the sender's, or a_j",
    "nodefactor": "Write total(a == 'level') for each level",
    "edgecov": "Give the matrix to pairs(), and write its name",
    "gwesp gwdsp gwdegree triangle kstar": "We fit no random graph models. Make it a column",
}
_BY_FUNCTION = {name: advice for names, advice in _FUNCTIONS.items() for name in names.split()}

# A column of the data may have any of these names, and then it is that column.
_NAMES = {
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

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0?[1-9]|1[0-2])", r"(?:0?[1-9]|[12]\d|3[01])"
# With slashes, it is taken for a date only if it is no part of a longer product, as x/2000/10/2 is.
_BARE_DATE = (
    rf"(?<![\w.])(?:{_YEAR}-{_MONTH}-{_DAY}|{_DAY}-{_DAY}-{_YEAR}|{_YEAR}-0[1-9])(?![\w.])"
    rf"|(?:^|[<>=(\[,])\s*(?:{_YEAR}/{_MONTH}/{_DAY}|{_DAY}/{_DAY}/{_YEAR})(?![\w.]|\s*[*/])"
)

# Sought in the text outside quotes.
_SYMBOLS = {
    r"#": "# is not an operator. Interact fixed effects as a^b, and terms as a:b",
    r"%in%|∈": "write x in [a, b], or x not in [a, b]",
    r"%%": "write % for the remainder",
    r"%/%|÷": "write // to divide and round down",
    r"~=|<>|≠": "write != for 'is not equal to'",
    r"!(?!=)": "write not or ~ in place of !",
    r"(?:^|[-+*/<>=(\[,]|\bin)\s*@": "a formula sees columns, and never your variables",
    r"\$": "name a column alone, without its table and $",
    r"[=<>]\s*\.[a-z]?(?![\w.])": "test for a gap with isna(x) or notna(x)",
    _BARE_DATE: (
        "a date needs quotes, as in day >= '2020-07-01'. For arithmetic, space out the signs"
    ),
    r"(?<![\w.])(?<![\d.][eE][-+])0+[1-9]\d*(?![\w.])": (
        "a code with a leading zero is text, and needs quotes, as in hs == '0101'"
    ),
    r"(?<![\w.])\d+L\b": "write a whole number without L",
    r"\bin\s*[(\[]?\s*\d+\s*:": "write a range as low <= x <= high",
    r"^\s*if\b": "write the condition alone, without if",
    r"\w::[^\W\d]": "we have none of R's packages. The page on formulas lists our functions",
}
_CALL = re.compile(r"(?<![\w.])([^\W\d]\w*\.[\w.]+)\s*\(")


def refuse_function(name: str) -> None:
    if advice := _BY_FUNCTION.get(name):
        raise InputError(f"Unknown function {name!r}. {advice.format(name=name, rest=name[1:])}.")


def refuse_name(name: str) -> None:
    """For a name that is no column."""
    for pattern, advice in _NAMES.items():
        if match := re.fullmatch(pattern, name):
            raise InputError(f"Unknown column {name!r}. {match.expand(advice)}.")


def symbol_advice(unquoted: str) -> str | None:
    for name in _CALL.findall(unquoted):
        refuse_function(name)
    found = (advice for symbol, advice in _SYMBOLS.items() if re.search(symbol, unquoted))
    return next(found, None)


def refuse_dotted(name: str, columns: Collection[object]) -> None:
    """For a.b inside an expression, which is read as the attribute b of the column a."""
    if name in columns:
        raise InputError(f"Inside an expression, write the column {name} in backticks: `{name}`.")
    if name.partition(".")[0] not in columns or name.partition(".")[2] in columns:
        # With a column called i, i.year is still Stata's, but day.dt is not.
        refuse_name(name)
