"""Reads an expression's text as a tree, and refuses any form that the grammar lacks."""

from __future__ import annotations

import ast
import copy
import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions, syntax_hints
from dyadreg._limits import MOST_NESTING

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTED_OR_BRACKET = re.compile(rf"""{QUOTED}|[][(){{}}`'"]""", re.S)
_SYMBOL = re.compile(r"\*\*|%in%|[^\w\s]")


def unreadable(text: str, cause: str) -> InputError:
    shown = text.strip() if len(text) <= 100 else text[:100] + "..."
    return InputError(f"Cannot read the formula {shown!r}: {cause}.")


@functools.lru_cache(maxsize=256)
def outline(text: str) -> str:
    """The text with underscores for all that is inside brackets and quotes."""
    expected: list[str] = []
    letters, start = list(text), 0
    for token in _QUOTED_OR_BRACKET.finditer(text):
        symbol = token[0]
        if symbol in ("`", "'", '"'):
            raise unreadable(text, f"a {symbol} is not closed")
        if not expected:
            start = token.start() + 1
        if symbol in _CLOSERS:
            expected.append(_CLOSERS[symbol])
            if len(expected) > MOST_NESTING:
                raise unreadable(text, f"its brackets are nested more than {MOST_NESTING} deep")
        elif symbol in _CLOSERS.values() and (not expected or expected.pop() != symbol):
            raise unreadable(text, f"a {symbol} closes nothing")
        if not expected:
            letters[start : token.end() - 1] = "_" * (token.end() - 1 - start)
    if expected:
        raise unreadable(text, f"a {expected[-1]} is missing")
    return "".join(letters)


def split(text: str, *separators: str) -> list[str]:
    cuts = [token.span() for token in _SYMBOL.finditer(outline(text)) if token[0] in separators]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def is_group(text: str, openers: str = "(") -> bool:
    """Whether one pair of brackets holds it all."""
    return re.fullmatch(rf"[{re.escape(openers)}]_*[])}}]", outline(text)) is not None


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
        syntax_hints.refuse_function(name)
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


_QUOTED_OR_LOGIC = re.compile(rf"{QUOTED}|&&?|\|\|?")
_MOST_DEPTH = 100  # walking a deeper tree would exhaust Python's stack
_COLUMN = "`"  # begins a column's name in the tree, so that one called C or log hides no function


@dataclass(frozen=True)
class Parsed:
    tree: ast.expr
    columns: tuple[str, ...]
    meaning: str  # the same for texts that differ only in spelling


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


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Parsed:
    if advice := syntax_hints.symbol_advice(re.sub(QUOTED, "''", text)):
        raise InputError(f"Cannot read {text[:200]!r}: {advice}.")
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
    require_known(tree, name, lambda node: bool(columns_in(node)))
    tree = _BothEnds(name).visit(tree)
    return Parsed(tree, tuple(dict.fromkeys(columns_in(tree))), ast.dump(tree))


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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


class _BothEnds(ast.NodeTransformer):
    """same(a) gets the arguments a_i and a_j, and absdiff(log(a)) their logs."""

    def __init__(self, text: str) -> None:
        self._text = text

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := called(node)) not in functions.OF_ENDS:
            return self.generic_visit(node)
        (inner,) = node.args
        nested = {*functions.OF_ENDS, "C"}.intersection(map(called, ast.walk(inner)))
        if nested or not columns_in(inner):
            raise InputError(
                f"In {self._text!r}, {name}() takes an attribute of the units, without quotes."
            )
        node.args = [
            _renamed(inner, lambda column: f"{column}_i"),
            _renamed(inner, lambda column: f"{column}_j"),
        ]
        return node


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
