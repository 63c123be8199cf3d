"""The forms that an expression can have. Any other is refused here, before data is read."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions, habits

_FORMS = (
    ast.Name | ast.Constant | ast.Attribute | ast.Call | ast.keyword | ast.Subscript | ast.Slice
    | ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | ast.List | ast.Tuple | ast.Set | ast.Dict
    | ast.operator | ast.unaryop | ast.boolop | ast.cmpop | ast.expr_context
)  # fmt: skip
SUMMARIES = frozenset(
    prefix + name
    for name in ("mean", "median", "min", "max", "sum", "std", "var", "quantile", "percentile")
    for prefix in ("", "nan")
) | {"average", "count"}


def called(node: ast.AST) -> str | None:
    """The f of f(x)."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def method(node: ast.AST) -> str | None:
    """The f of x.f() or np.f(x)."""
    is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    return node.func.attr if is_method else None  # type: ignore[attr-defined]


def receiver(node: ast.Call) -> ast.expr | None:
    """The x of x.f(). None for f(x) and np.f(x)."""
    if isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", None) != "np":
        return node.func.value
    return None


def subject(node: ast.Call) -> ast.expr | None:
    """The x of x.f(), f(x) or np.f(x)."""
    return receiver(node) or (node.args[0] if node.args else None)


def indicator_arguments(node: ast.expr) -> dict[str, ast.expr]:
    """Of i(), by fixest's names. As there, a constant in second place is the reference."""
    assert isinstance(node, ast.Call)
    is_constant = len(node.args) == 2 and literal(node.args[1]) is not None
    places = ("factor_var", "ref") if is_constant else ("factor_var", "var", "ref")
    found = dict(zip(places, node.args, strict=False))
    found |= {option.arg or "": option.value for option in node.keywords}
    is_whole = len(found) == len(node.args) + len(node.keywords) and "factor_var" in found
    if not is_whole or found.keys() - {"factor_var", "var", "ref"}:
        raise InputError(
            "i() takes a category, a column to multiply it by, and ref=, as in "
            "i(year, treated, ref=2000). To bin or to keep levels, make a column."
        )
    if "ref" in found and literal(found["ref"]) is None:
        raise InputError(
            "In i(), ref must be a number, text in quotes, True, or a list such as [1, 2]."
        )
    return found


def periods_back(node: ast.Call) -> int:
    """Of lag() and lead()."""
    given = [*node.args[1:], *(option.value for option in node.keywords)]
    count = literal(given[0]) if given else 1
    is_whole = node.args and len(given) < 2 and type(count) is int and abs(count) < 2**62
    if not is_whole or any(option.arg != "k" for option in node.keywords):
        raise InputError(
            f"{called(node)}() takes a column and one whole number of periods, as in "
            f"{called(node)}(x, 4). For several, write a term for each."
        )
    return int(count if called(node) == "lag" else -count)


class _Infinities(ast.NodeTransformer):
    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Constant(np.inf) if ast.unparse(node) == "np.inf" else node


def literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(_Infinities().visit(copy.deepcopy(node)))
    except (ValueError, TypeError):
        return None


def require_known(tree: ast.expr, text: str, has_column: Callable[[ast.AST], bool]) -> None:
    summarised = {
        subject(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and method(node) in SUMMARIES
    }
    for node in ast.walk(tree):
        if called(node) == "i" and node is not tree:
            fault: str | None = "i() makes several terms, so it cannot be inside an expression"
        elif isinstance(node, ast.Call):
            fault = _call_fault(node)
        elif isinstance(node, ast.Subscript):
            fault = _index_fault(node, node in summarised, has_column)
        else:
            fault = _fault(node, text)
        if fault:
            raise InputError(f"In {text[:200]!r}, {fault}.")


def _fault(node: ast.AST, text: str) -> str | None:
    if isinstance(node, ast.BitXor):
        return f"^ is not a power. Write {text.replace('^', '**')}"
    if isinstance(node, ast.LShift | ast.RShift):
        return "<< and >> are not operators"
    if isinstance(node, ast.Is | ast.IsNot):
        return "use ==, != or isna(x) in place of 'is'"
    if isinstance(node, ast.IfExp):
        return "if and else do not work on columns. Write np.where(condition, a, b)"
    odd = (
        (isinstance(node, ast.Constant) and not isinstance(node.value, int | float | str | None))
        or (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
        or (isinstance(node, ast.Dict) and None in node.keys)
        or (isinstance(node, ast.keyword) and node.arg is None)
    )
    if odd or not isinstance(node, _FORMS):
        return "only columns, numbers, text, lists, operators and calls can be used"
    return None


def _index_fault(
    node: ast.Subscript, summarised: bool, has_column: Callable[[ast.AST], bool]
) -> str | None:
    if has_column(node.slice):  # only its values can tell x[flag] from x[year]
        return None
    # x[1] and x[1:3] start at the first value in R and Stata, and at the second in Python.
    index = ast.unparse(node.slice)
    agreed = index in ("0", "::-1") or (summarised and index.startswith((":", "0:")))
    if isinstance(node.value, ast.Name) and has_column(node.value) and not agreed:
        return (
            "a column cannot be indexed. Write x.iloc[0] for its first value, or code.str[:2] "
            "for the start of each text"
        )
    return None


def _call_fault(node: ast.Call) -> str | None:
    name, options = called(node), {option.arg for option in node.keywords}
    if name is not None and name not in functions.FUNCTION_NAMES:
        habits.refuse_function(name)
        if isinstance(vars(np).get(name), np.ufunc):
            raise InputError(f"Unknown function {name!r}. Write np.{name}(...).")
        raise unknown("function", name, sorted(functions.FUNCTION_NAMES))
    if name == "i":
        indicator_arguments(node)
    if name in functions.OVER_PERIODS:
        periods_back(node)
    if name in {*functions.OF_ENDS, "reverse"} and (len(node.args) != 1 or options):
        ends = f", as in {name}(age) for age_i and age_j" * (name != "reverse")
        return f"{name}() takes one column{ends}"
    if name in functions.EXTREMES and (len(node.args) < 2 or options):
        return f"{name}(a, b) goes row by row. For a whole column's, write x.{name}()"
    function = functions.ROW_WISE.get(name or "")
    if name is None and receiver(node) is None:
        function = vars(np).get(method(node) or "")
    if function is np.log and (len(node.args) > 1 or "base" in options):
        return "log takes no base. Write log10(x) or log2(x)"
    # A further argument would be the place for the result, and overwrite that column.
    if isinstance(function, np.ufunc) and (len(node.args) != function.nin or "where" in options):
        return f"{name or method(node)} takes {('one argument', 'two arguments')[function.nin > 1]}"
    if options & {"out", "inplace"}:
        return "out= and inplace= would change the data"
    if name == "C" and options - {"contrasts", "levels"}:
        return "C takes a contrast and levels=. For a reference, write C(x, Treatment(level))"
    if name in functions.OVER_PAIRS and len(node.args) > 2:
        return f"{name}(x) is about a pair's mean. For a range, write low <= x <= high"
    return None
