"""Reads an expression's text as a tree, in which &, | and ~ are and, or and not."""

from __future__ import annotations

import ast
import copy
import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from dyadreg._errors import InputError
from dyadreg._formula import functions, grammar, habits
from dyadreg._formula.brackets import QUOTED
from dyadreg._formula.grammar import called, method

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
    if advice := habits.symbol_advice(re.sub(QUOTED, "''", text)):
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
    grammar.require_known(tree, name, lambda node: bool(columns_in(node)))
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
