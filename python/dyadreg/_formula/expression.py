"""One Python expression on the columns: a term's factor, a weight, an offset or a condition."""

from __future__ import annotations

import ast
import copy
import functools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table, as_floats, is_numeric, require_no_stray_text
from dyadreg._limits import require_text

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED_OR_LOGIC = re.compile(rf"`([^`]*)`|{_STRING}|(&&?|\|\|?)")
_MOST_DEPTH = 100  # walking a deeper tree would exhaust Python's stack


@dataclass(frozen=True)
class Expression:
    """`role` is "number", "label" (integers stay exact) or "condition"."""

    text: str
    role: str = "number"
    bare: bool = False  # the text is a column's name, whatever its characters

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.text,) if self.bare else tuple(dict.fromkeys(self._parsed.columns.values()))

    @property
    def required_columns(self) -> tuple[str, ...]:
        """Those in which a gap drops the row: all but the ones that it tests for gaps itself."""
        handled = () if self.bare else self._parsed.gaps_handled
        return tuple(name for name in self.columns if name not in handled)

    @property
    def is_label(self) -> bool:
        return self.role == "label" or (not self.bare and _called(self._parsed.tree) == "C")

    @property
    def label_columns(self) -> set[str]:
        """The columns that it takes as categories, compares with text, or treats as text."""
        if self.bare or self.is_label:
            return set(self.columns if self.is_label else ())
        parsed = self._parsed
        return {
            parsed.columns[name.id]
            for node in ast.walk(parsed.tree)
            if isinstance(node, ast.Compare | ast.Call | ast.Attribute) and _is_about_text(node)
            for name in ast.walk(node)
            if isinstance(name, ast.Name) and name.id in parsed.columns
        }

    @property
    def is_row_wise(self) -> bool:
        """Whether a row's value is the same whatever the other rows are."""
        return self.bare or self._parsed.is_row_wise(self._parsed.tree)

    @property
    def is_repeatable(self) -> bool:
        """Whether what it takes from the other rows is kept, so that new rows can be predicted."""
        return self.bare or self._parsed.is_row_wise(self._parsed.tree, learning=True)

    @property
    def uses_pairs(self) -> bool:
        nodes = () if self.bare else ast.walk(self._parsed.tree)
        return any(_called(node) in functions.OVER_PAIRS for node in nodes)

    @property
    def _parsed(self) -> _Parsed:
        return _parse(self.text, self.role == "condition")

    def evaluate(
        self, table: Table, state: dict[int, Any] | None = None, pairs: RowPairs | None = None
    ) -> Any:
        if self.bare:
            return table.series(self.text)
        return self._run(self._parsed.tree, table, {} if state is None else state, pairs)

    def row_wise_parts(self, table: Table) -> Iterator[Any]:
        """The largest parts that can be evaluated before the sample is known, such as a log."""
        for node in () if self.bare else self._parsed.row_wise_parts(self._parsed.tree):
            yield self._run(node, table, {}, None)

    def _run(
        self, node: ast.expr, table: Table, state: dict[int, Any], pairs: RowPairs | None
    ) -> Any:
        key = (self, node)
        if key in table.evaluated:
            return table.evaluated[key]
        scope = functions.namespace()
        scope.update(
            {alias: self._operand(table, name) for alias, name in self._parsed.columns.items()}
        )
        scope["_compare"] = functools.partial(
            functions.compare_chain, three_valued=self.role == "condition"
        )
        scope.update(_truth=functions.truth, _And=functions.all_of, _Or=functions.any_of)
        scope["_state"] = lambda call: state.setdefault(call, {})
        if pairs is not None:
            scope.update(between=pairs.between, within=pairs.within)
        elif any(_called(part) in functions.OVER_PAIRS for part in ast.walk(node)):
            raise InputError(
                f"{self.text} cannot be used here: between() and within() are means over the rows "
                "used, so they cannot be in a weight, a condition or a fixed effect."
            )
        try:
            with np.errstate(all="ignore"):
                value = eval(_compiled(node), scope)
            if isinstance(value, list | tuple):
                raise InputError("it gives a list, and not a column")
        except MemoryError:
            raise
        except Exception as error:
            for name in () if self.is_label else self.columns:
                require_no_stray_text(name, table.series(name))
            raise InputError(f"Cannot evaluate {self.text!r}: {error}.") from None
        if self._parsed.is_row_wise(node):
            table.evaluated[key] = value
        return value

    def _operand(self, table: Table, name: str) -> pd.Series:
        """Widened, since year**2 overflows 16 bits and a sum of two flags is their 'or'."""
        values = table.series(name)
        if not is_numeric(values) or (values.dtype.kind == "b" and self._parsed.has_logic):
            return values
        if values.dtype.kind != "f" and (self.is_label or self.role == "condition"):
            keeps = values.dtype.kind == "b" or values.dtype.itemsize == 8
            return values if keeps else values.astype("Int64" if values.hasnans else np.int64)
        return pd.Series(as_floats(values), copy=False)


def expression(text: str, role: str = "number", what: str = "expression") -> Expression:
    """Parse now, so that a fault in the text is found before any data is read."""
    text = require_text(text, what).strip()
    if quoted := re.fullmatch(r"`([^`]*)`", text):
        return Expression(quoted[1], role, bare=True)
    if re.fullmatch(r"[^\W\d][\w.]*", text):
        return Expression(text, role, bare=True)
    _parse(text, role == "condition")
    return Expression(text, role)


@dataclass(frozen=True)
class _Parsed:
    tree: ast.expr
    columns: dict[str, str]  # the name in the tree, and the column's own
    has_logic: bool
    gaps_handled: frozenset[str]

    def has_column(self, node: ast.AST) -> bool:
        return any(isinstance(n, ast.Name) and n.id in self.columns for n in ast.walk(node))

    def is_row_wise(self, node: ast.AST, learning: bool = False) -> bool:
        """Only what is known to be so counts: x - x.mean() must not pass for a batch's own."""
        if not self.has_column(node) or isinstance(node, ast.Name):
            return True
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            allowed = {"C", *functions.ROW_WISE}
            if learning:
                allowed |= functions.LEARNING | functions.OVER_PAIRS
            parts = [*node.args, *node.keywords]
            if not isinstance(node.func, ast.Attribute):
                known = _called(node) in allowed
            elif self.has_column(node.func):
                known = node.func.attr in functions.ROW_WISE_METHODS
                known &= node.func.attr != "fillna" or not node.keywords  # such as limit=
                parts.append(node.func.value)
            else:
                known = ast.unparse(node.func.value) == "np" and functions.is_row_wise_in_numpy(
                    node.func.attr
                )
            if isinstance(node.func, ast.Attribute) and node.func.attr == "isin":
                members = [*node.args[0 if self.has_column(node.func) else 1 :], *node.keywords]
                known &= not any(map(self.has_column, members))
        elif isinstance(node, ast.Attribute):
            known = node.attr in functions.ROW_WISE_ATTRIBUTES
        elif isinstance(node, ast.Subscript):  # code.str[:2] cuts each text, but x[::-1] moves rows
            known = isinstance(node.value, ast.Attribute) and node.value.attr == "str"
        elif isinstance(node, ast.Compare):
            known = not any(
                isinstance(op, ast.In | ast.NotIn) and self.has_column(right)
                for op, right in zip(node.ops, node.comparators, strict=True)
            )
        else:
            known = isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.keyword | ast.List)
            known &= not isinstance(getattr(node, "op", None), ast.MatMult)
        return known and all(self.is_row_wise(part, learning) for part in parts)

    def row_wise_parts(self, node: ast.AST) -> Iterator[ast.expr]:
        if isinstance(node, ast.Name) or not self.has_column(node):
            return
        whole = isinstance(node, ast.Call | ast.BinOp | ast.UnaryOp) and _called(node) != "C"
        if whole and isinstance(node, ast.expr) and self.is_row_wise(node):
            yield node
        else:
            for part in ast.iter_child_nodes(node):
                yield from self.row_wise_parts(part)


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


@functools.lru_cache(maxsize=4096)
def _parse(text: str, condition: bool) -> _Parsed:
    columns: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match[1] is not None:
            columns[alias := f"_column_{len(columns)}"] = match[1]
            return f" {alias} "
        if match[2] and condition:  # as in pandas' query, a > 0 & b > 0 needs no brackets
            return " and " if "&" in match[2] else " or "
        return match[0]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source = _QUOTED_OR_LOGIC.sub(rewrite, text).replace("\n", " ").strip()
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        hint = " To test for equality, write ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
        cause = getattr(error, "msg", "it is too deeply nested or holds an odd character")
        raise InputError(f"Cannot read {text[:200]!r}: {cause}.{hint}") from None

    level: list[ast.AST] = [tree]
    for _ in range(_MOST_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(
            f"Cannot read {text[:60]!r}...: it is nested more than {_MOST_DEPTH} deep."
        )

    nodes = list(ast.walk(tree))
    callees = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    # Only among the options of C() is Sum a contrast. Elsewhere it can be a column.
    contrasts = {
        id(part)
        for node in nodes
        if isinstance(node, ast.Call) and _called(node) == "C"
        for option in (*node.args[1:], *node.keywords)
        for part in ast.walk(option)
        if isinstance(part, ast.Name) and part.id in functions.CONTRASTS
    }
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise InputError(f"In {text!r}, ^ is not a power. Write {text.replace('^', '**')}.")
        if not isinstance(node, ast.Name) or node.id in columns:
            continue
        if id(node) in callees:
            if node.id not in functions.FUNCTION_NAMES:
                raise unknown("function", node.id, sorted(functions.FUNCTION_NAMES))
        elif node.id not in functions.MODULES_AND_TYPES and id(node) not in contrasts:
            # Renamed, so that a column called C or log hides no function.
            columns[alias := f"_named_{node.id}"] = node.id
            node.id = alias
    logic = ast.BitAnd | ast.BitOr | ast.Invert | ast.Not | ast.BoolOp
    handled = frozenset(columns[name] for name in map(_tested_for_gaps, nodes) if name in columns)
    return _Parsed(tree, columns, any(isinstance(node, logic) for node in nodes), handled)


def _is_about_text(node: ast.Compare | ast.Call | ast.Attribute) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr == "str"
    if isinstance(node, ast.Call) and getattr(node.func, "attr", None) != "isin":
        return False
    return any(isinstance(getattr(part, "value", None), str) for part in ast.walk(node))


def _tested_for_gaps(node: ast.AST) -> str:
    """The x of isna(x), x.fillna(0) and the like, or else no name."""
    if not isinstance(node, ast.Call):
        return ""
    subject = node.args[0] if node.args else None
    name = _called(node)
    if isinstance(node.func, ast.Attribute):
        name = node.func.attr
        if getattr(node.func.value, "id", None) != "np":
            subject = node.func.value
    return subject.id if name in functions.GAP_TESTS and isinstance(subject, ast.Name) else ""


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


@functools.lru_cache(maxsize=4096)
def _compiled(node: ast.expr) -> CodeType:
    vectorised = ast.Expression(_Vectorise().visit(copy.deepcopy(node)))
    return compile(ast.fix_missing_locations(vectorised), "<formula>", "eval")


class _Vectorise(ast.NodeTransformer):
    """Makes and, or, not, in and a < b < c work on columns, and gives learning calls a memory."""

    def __init__(self) -> None:
        self._calls = 0

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call(f"_{type(node.op).__name__}", *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), _call("_truth", self.visit(node.operand)))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operators = ast.Constant(" ".join(type(op).__name__ for op in node.ops))
        return _call("_compare", operators, *map(self.visit, (node.left, *node.comparators)))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if _called(node) in functions.LEARNING | functions.OVER_PAIRS:
            self._calls += 1
            node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(self._calls))))
        return node
