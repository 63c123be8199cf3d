"""Reads an expression's text: its columns, whether it is row-wise, and its vectorised code."""

from __future__ import annotations

import ast
import copy
import functools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED_OR_LOGIC = re.compile(rf"`([^`]*)`|{_STRING}|(&&?|\|\|?)|#")
_KNOWN_AS = {"factor": "C", "i": "C", "ln": "log"}  # from R and Stata
_MOST_DEPTH = 100  # walking a deeper tree would exhaust Python's stack


@dataclass(frozen=True)
class Parsed:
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
                known = called(node) in allowed
            elif self.has_column(node.func):
                known = node.func.attr in functions.ROW_WISE_METHODS
                known &= node.func.attr != "fillna" or not node.keywords  # such as limit=
                # A gap turns a batch's integers into floats, and so "2" into "2.0".
                spells = node.func.attr == "astype" and re.search(
                    "str|object", ast.unparse(node.args[0]) if node.args else "str"
                )
                known &= learning or not spells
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
        whole = isinstance(node, ast.Call | ast.BinOp | ast.UnaryOp) and called(node) != "C"
        if whole and isinstance(node, ast.expr) and self.is_row_wise(node):
            yield node
        else:
            for part in ast.iter_child_nodes(node):
                yield from self.row_wise_parts(part)


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


@functools.lru_cache(maxsize=4096)
def parse(text: str, condition: bool) -> Parsed:
    columns: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match[1] is not None:
            columns[alias := f"_column_{len(columns)}"] = match[1]
            return f" {alias} "
        if match[0] == "#":  # Python would take the rest for a comment
            raise InputError(
                f"In {text[:200]!r}, # is not an operator. Interact fixed effects as a^b, and "
                "terms as a:b."
            )
        if match[2] and condition:  # as in pandas' query, a > 0 & b > 0 needs no brackets
            return " and " if "&" in match[2] else " or "
        return match[0]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source = _QUOTED_OR_LOGIC.sub(rewrite, text).replace("\n", " ").strip()
            tree = ast.parse(source, mode="eval").body
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        hint = " To test for equality, write ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
        cause = getattr(error, "msg", "it is too deeply nested or holds an odd character")
        if "leading zeros" in cause:
            cause = "a code with a leading zero is text, and needs quotes, as in hs == '0101'"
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
        if isinstance(node, ast.Call) and called(node) == "C"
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
            if node.id == "offset":
                raise InputError("An offset is an option of poisson, and is not in the formula.")
            if ours := _KNOWN_AS.get(node.id):
                raise InputError(f"Unknown function {node.id!r}. Write {ours}(...).")
            if node.id == "log" and any(
                n.func is node and len(n.args) > 1 for n in nodes if isinstance(n, ast.Call)
            ):
                raise InputError(f"In {text!r}, log takes no base. Write log10(x) or log2(x).")
            if node.id not in functions.FUNCTION_NAMES:
                raise unknown("function", node.id, sorted(functions.FUNCTION_NAMES))
        elif node.id not in functions.MODULES_AND_TYPES and id(node) not in contrasts:
            # Renamed, so that a column called C or log hides no function.
            columns[alias := f"_named_{node.id}"] = node.id
            node.id = alias
    logic = ast.BitAnd | ast.BitOr | ast.Invert | ast.Not | ast.BoolOp
    handled = frozenset(columns[name] for name in map(_tested_for_gaps, nodes) if name in columns)
    return Parsed(tree, columns, any(isinstance(node, logic) for node in nodes), handled)


def is_about_text(node: ast.Compare | ast.Call | ast.Attribute) -> bool:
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
    name = called(node)
    if isinstance(node.func, ast.Attribute):
        name = node.func.attr
        if getattr(node.func.value, "id", None) != "np":
            subject = node.func.value
    return subject.id if name in functions.GAP_TESTS and isinstance(subject, ast.Name) else ""


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


@functools.lru_cache(maxsize=4096)
def compiled(node: ast.expr) -> CodeType:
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
        if called(node) in functions.LEARNING | functions.OVER_PAIRS:
            self._calls += 1
            node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(self._calls))))
        return node
