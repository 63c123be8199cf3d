"""Reads an expression as a tree, refuses what the grammar lacks, and says what a part is."""

from __future__ import annotations

import ast
import copy
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED_OR_LOGIC = re.compile(rf"{QUOTED}|&&?|\|\|?")
_MOST_DEPTH = 100  # walking a deeper tree would exhaust Python's stack
_COLUMN = "`"  # begins a column's name in the tree, so that one called C or log hides no function
OPERATIONS = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare
_FORMS = (
    OPERATIONS | ast.Name | ast.Constant | ast.Attribute | ast.Call | ast.keyword
    | ast.Subscript | ast.Slice | ast.List | ast.Tuple | ast.Set | ast.Dict
    | ast.operator | ast.unaryop | ast.boolop | ast.cmpop | ast.expr_context
)  # fmt: skip

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0?[1-9]|1[0-2])", r"(?:0?[1-9]|[12]\d|3[01])"
# With slashes, it is taken for a date only if it is no part of a longer product, as x/2000/10/2 is.
_BARE_DATE = (
    rf"(?<![\w.])(?:{_YEAR}-{_MONTH}-{_DAY}|{_DAY}-{_DAY}-{_YEAR}|{_YEAR}-0[1-9])(?![\w.])"
    rf"|(?:^|[<>=(\[,])\s*(?:{_YEAR}/{_MONTH}/{_DAY}|{_DAY}/{_DAY}/{_YEAR})(?![\w.]|\s*[*/])"
)
# The symbols of R, Stata and Julia, with what to write here.
_SYMBOL_HINTS = {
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
    r"\bref\.[pc]\s*=": "write ref= for ref.p. For ref.c, give those cohorts a gap",
    r"^\s*if\b": "write the condition alone, without if",
    r"\w::[^\W\d]": "we have none of R's packages. The page on formulas lists our functions",
}
_DOTTED_CALL = re.compile(r"(?<![\w.])([^\W\d]\w*\.[\w.]+)\s*\(")


@dataclass(frozen=True)
class Parsed:
    tree: ast.expr
    columns: tuple[str, ...]
    meaning: str  # the same for texts that differ only in spelling
    calls: frozenset[str]  # the names of its functions, without methods


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Parsed:
    if hint := symbol_hint(re.sub(QUOTED, "''", text)):
        raise InputError(f"Cannot read {text[:200]!r}: {hint}.")
    source, quoted = _as_python(text, logic=True)
    tree = _tree(source)
    if tree is None:
        raise InputError(f"Cannot read {text[:200]!r}: {_why_unreadable(text)}.")
    if _is_too_deep(tree):
        raise InputError(
            f"Cannot read {text[:60]!r}...: it is nested more than {_MOST_DEPTH} deep."
        )
    others = _names_of_no_column(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (node.id in quoted or node not in others):
            node.id = f"{_COLUMN}{quoted.get(node.id, node.id)}{_COLUMN}"
    name = printed(text)
    tree = _Negations(name).visit(tree)
    _require_known(tree, name)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called(node) in functions.OF_ENDS:
            # same(a) gets the arguments a_i and a_j, and absdiff(log(a)) their logs.
            node.args = [_renamed(node.args[0], end.format) for end in ("{}_i", "{}_j")]
    calls = frozenset(filter(None, map(called, ast.walk(tree))))
    return Parsed(tree, tuple(dict.fromkeys(columns_in(tree))), ast.dump(tree), calls)


@functools.lru_cache(maxsize=4096)
def printed(text: str) -> str:
    """The name that formulaic would give it. Brackets may be lost, so it is never read again."""
    source, quoted = _as_python(text, logic=False)
    tree = _tree(source)
    if tree is None or _is_too_deep(tree):
        return text
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            name = quoted[node.id]
            node.id = name if name.isidentifier() else f"`{name}`"
    return ast.unparse(tree)


def symbol_hint(unquoted: str) -> str | None:
    for name in _DOTTED_CALL.findall(unquoted):
        functions.refuse_foreign_function(name)
    found = (hint for symbol, hint in _SYMBOL_HINTS.items() if re.search(symbol, unquoted))
    return next(found, None)


def _as_python(text: str, logic: bool) -> tuple[str, dict[str, str]]:
    """Also returns the names that were in backticks, by their stand-ins."""
    quoted: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match[0][0] == "`":
            quoted[alias := f"_quoted_column_{len(quoted)}"] = match[0][1:-1]
            return f" {alias} "
        return {"&": " and ", "|": " or "}.get(match[0][0], match[0]) if logic else match[0]

    return _QUOTED_OR_LOGIC.sub(rewrite, text).replace("\n", " ").strip(), quoted


def _tree(source: str) -> ast.expr | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _is_too_deep(tree: ast.AST) -> bool:
    level = [tree]
    for _ in range(_MOST_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return bool(level)


def _why_unreadable(text: str) -> str:
    if re.search(r"=\s*\d+\s*:\s*\d", text):
        return "write a range of values as a list, such as [1, 2, 3]"
    if re.search(r"(?<![=!<>])=(?!=)", text):
        return "to test for equality, write ==, and for an order, <= or >="
    return (
        "it is not one complete expression. Check its brackets, quotes and operators, and put a "
        "column with an odd name in backticks, as in `my column`"
    )


def _names_of_no_column(tree: ast.expr) -> set[ast.AST]:
    """Their places decide, so that a column may be called np, float or Sum."""
    found: set[ast.AST] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "np":
            found.add(node.value)
        if not isinstance(node, ast.Call):
            continue
        found.add(node.func)
        types = [option.value for option in node.keywords if option.arg == "dtype"]
        if method(node) in ("astype", "map", "apply"):
            types += node.args
        found.update(one for one in types if getattr(one, "id", None) in functions.TYPES)
        for option in (*node.args[1:], *node.keywords) if called(node) == "C" else ():
            found.update(n for n in ast.walk(option) if getattr(n, "id", "") in functions.CONTRASTS)
    return found


class _Negations(ast.NodeTransformer):
    """~x > 0 is not x > 0. In arithmetic, ~ takes only what follows it, as in x * ~flag."""

    def __init__(self, text: str) -> None:
        self._text = text

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        first = node.left
        while isinstance(first, ast.BinOp):
            first = first.left
        negated = isinstance(first, ast.UnaryOp) and isinstance(first.op, ast.Invert)
        if not negated or first.col_offset != node.col_offset:  # a bracket comes before the ~
            return self.generic_visit(node)
        if first is not node.left:
            raise InputError(
                f"In {self._text!r}, it is not clear how far ~ reaches. Write ~(a + b > 0) or "
                "(~a) + b > 0."
            )
        assert isinstance(first, ast.UnaryOp)
        whole = ast.copy_location(ast.UnaryOp(ast.Not(), node), node)
        node.left, node.col_offset = first.operand, first.operand.col_offset
        if isinstance(node.left, ast.UnaryOp) and node.col_offset > first.col_offset + 1:
            node.col_offset -= 1  # it was in brackets of its own
        whole.operand = self.visit(node)
        return whole


def _require_known(tree: ast.expr, text: str) -> None:
    summarised = {
        subject(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and method(node) in functions.SUMMARIES
    }
    for node in ast.walk(tree):
        fault: str | None
        if called(node) in functions.MAKING_TERMS and node is not tree:
            fault = f"{called(node)}() makes several terms, so it cannot be inside an expression"
        elif isinstance(node, ast.Call):
            fault = _call_fault(node)
        elif isinstance(node, ast.Subscript):
            fault = _index_fault(node, node in summarised)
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


def _index_fault(node: ast.Subscript, summarised: bool) -> str | None:
    if columns_in(node.slice):  # only its values can tell x[flag] from x[year]
        return None
    # x[1] and x[1:3] start at the first value in R and Stata, and at the second in Python.
    index = ast.unparse(node.slice)
    agreed = index in ("0", "::-1") or (summarised and index.startswith((":", "0:")))
    if column_of(node.value) is not None and not agreed:
        return (
            "a column cannot be indexed. Write x.iloc[0] for its first value, or code.str[:2] "
            "for the start of each text"
        )
    return None


def _call_fault(node: ast.Call) -> str | None:
    name, options = called(node), {option.arg for option in node.keywords}
    if name is not None and name not in functions.FUNCTION_NAMES:
        functions.refuse_foreign_function(name)
        if isinstance(vars(np).get(name), np.ufunc):
            raise InputError(f"Unknown function {name!r}. Write np.{name}(...).")
        raise unknown("function", name, sorted(functions.FUNCTION_NAMES))
    if name == "i":
        indicator_arguments(node)
    if name == "sunab":
        cohort_options(node)
    if name in functions.OVER_PERIODS:
        periods_back(node)
    if name in functions.OVER_HISTORY and (len(node.args) != 1 or options):
        return f"{name}() takes one column of 0 and 1. The periods are those of time="
    if name in functions.WHOLE_VARIABLES and (len(node.args) != 1 or options):
        ends = f", as in {name}(age) for age_i and age_j" * (name != "reverse")
        return f"{name}() takes one column{ends}"
    if name in functions.OF_ENDS:
        nested = {*functions.OF_ENDS, "C"}.intersection(map(called, ast.walk(node.args[0])))
        if nested or not columns_in(node):
            return f"{name}() takes an attribute of the units, without quotes"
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


def walk(node: ast.AST, is_leaf: Callable[[ast.AST], bool]) -> Iterator[ast.AST]:
    """The node and its parts as they are written, without going inside a leaf."""
    yield node
    if not is_leaf(node):
        for part in ast.iter_child_nodes(node):
            yield from walk(part, is_leaf)


def column_of(node: ast.AST) -> str | None:
    return node.id[1:-1] if isinstance(node, ast.Name) and node.id[0] == _COLUMN else None


def columns_in(node: ast.AST) -> list[str]:
    return [name for part in ast.walk(node) if (name := column_of(part)) is not None]


def shown(node: ast.AST) -> str:
    if any(called(part) in functions.OF_ENDS for part in ast.walk(node)):
        node = copy.deepcopy(node)
        for part in ast.walk(node):
            if isinstance(part, ast.Call) and called(part) in functions.OF_ENDS:
                part.args = [_renamed(part.args[0], lambda name: name.removesuffix("_i"))]
    return re.sub(r"`([^\W\d]\w*)`", r"\1", ast.unparse(node))


def _renamed(node: ast.expr, rename: Callable[[str], str]) -> ast.expr:
    node = copy.deepcopy(node)
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and (name := column_of(part)) is not None:
            part.id = f"{_COLUMN}{rename(name)}{_COLUMN}"
    return node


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


def cohort_options(node: ast.Call) -> tuple[tuple[float, ...], bool]:
    """Of sunab(): the ages that ref names, and pre."""
    options = {option.arg: literal(option.value) for option in node.keywords}
    if len(node.args) != 2 or options.keys() - {"ref", "pre"}:
        raise InputError(
            "sunab() takes a cohort and a period, and then ref= or pre=False, as in "
            "sunab(start, year, ref=-2). For the average, call aggregate() on the fit."
        )
    named, pre = options.get("ref", ()), options.get("pre", True)
    ages = tuple(named) if isinstance(named, list | tuple | set) else (named,)
    if not all(type(age) in (int, float) and age < 0 for age in ages):
        raise InputError(
            "In sunab(), ref counts from the onset, and must be before it, as -1 or [-1, -2] is."
        )
    if not isinstance(pre, bool) or (ages and not pre):
        raise InputError(
            "In sunab(), pre is True or False, spelt so. With pre=False every period before the "
            "onset is a reference, so there is no ref."
        )
    return ages, pre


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


def is_row_wise(node: ast.AST, learning: bool = False) -> bool:
    """Only what is known to be so counts: x - x.mean() must not pass for a batch's own.

    A lag counts too. It is a column of the rows given, whichever of them are then used.
    """
    if isinstance(node, ast.Name) or not columns_in(node):
        return True
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        known = _is_row_wise_call(node, learning)
        parts = [*node.args, *node.keywords, *filter(None, [receiver(node)])]
    elif isinstance(node, ast.Attribute):
        known = node.attr in functions.ROW_WISE_ATTRIBUTES
    elif isinstance(node, ast.Subscript):  # code.str[:2] cuts each text, but x.iloc[0] picks a row
        known = isinstance(node.value, ast.Attribute) and node.value.attr == "str"
    elif isinstance(node, ast.Compare):
        known = not any(
            isinstance(op, ast.In | ast.NotIn) and _is_a_column(right)
            for op, right in zip(node.ops, node.comparators, strict=True)
        )
    elif isinstance(node, ast.BinOp):
        known = not isinstance(node.op, ast.MatMult)
    else:
        known = isinstance(node, OPERATIONS | ast.keyword | ast.List | ast.Tuple)
    return known and all(is_row_wise(part, learning) for part in parts)


def _is_a_column(node: ast.AST) -> bool:
    return bool(columns_in(node)) and not isinstance(node, ast.List | ast.Tuple)


def _is_row_wise_call(node: ast.Call, learning: bool) -> bool:
    name, is_method = method(node), receiver(node) is not None
    if name is None:
        return called(node) in functions.BY_ROW or (learning and called(node) in functions.LEARNING)
    if name == "isin":
        return not any(map(columns_in, [*node.args[0 if is_method else 1 :], *node.keywords]))
    if not is_method:
        return functions.is_row_wise_in_numpy(name)
    if name == "astype" and not learning:
        # A gap turns a batch's integers into floats, and so "2" into "2.0".
        return not re.search("str|object", ast.unparse(node.args[0]) if node.args else "str")
    if name == "fillna":
        return not node.keywords  # such as limit=
    return name in functions.ROW_WISE_METHODS


def takes_neighbours(node: ast.AST) -> bool:
    """Whether it is a chain of methods of which one, such as shift, looks at adjacent rows."""
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        name = method(node)
        if isinstance(node, ast.Call) and name in ("transform", "apply", "agg") and node.args:
            name = getattr(node.args[0], "value", None)
        if name in functions.BY_ORDER:
            return True
        node = node.func if isinstance(node, ast.Call) else node.value
    return False


def learns(node: ast.AST) -> bool:
    return any(called(part) in functions.LEARNING for part in ast.walk(node))
