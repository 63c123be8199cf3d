"""Which parts of an expression take something from other rows."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator

from dyadreg._formula import functions
from dyadreg._formula.syntax import called, columns_in, indicator_arguments, method, receiver

_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare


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
        known = isinstance(node, _OPERATIONS | ast.keyword | ast.List | ast.Tuple)
    return known and all(is_row_wise(part, learning) for part in parts)


def _is_a_column(node: ast.AST) -> bool:
    return bool(columns_in(node)) and not isinstance(node, ast.List | ast.Tuple)


def _is_row_wise_call(node: ast.Call, learning: bool) -> bool:
    name, is_method = method(node), receiver(node) is not None
    if name is None:
        learnt = functions.LEARNING | functions.OVER_PAIRS if learning else ()
        return called(node) in {*functions.BY_ROW, *learnt}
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


def row_wise_parts(node: ast.AST) -> Iterator[ast.expr]:
    """The largest parts that can be evaluated before the sample is known, such as a log."""
    if not columns_in(node) or takes_neighbours(node):
        return
    if isinstance(node, ast.Name) or (_is_a_value(node) and is_row_wise(node)):
        assert isinstance(node, ast.expr)
        yield node
    elif not _is_a_value(node) or learns(node) or not _chooses(node):
        for part in ast.iter_child_nodes(node):
            yield from row_wise_parts(part)


def cross_row_parts(node: ast.AST) -> Iterator[ast.expr]:
    """The largest parts that need other rows, but nothing that a fit learns, such as a shift."""
    if is_row_wise(node):
        return
    if isinstance(node, ast.expr) and _is_a_value(node) and not learns(node):
        yield node
    else:
        for part in ast.iter_child_nodes(node):
            yield from cross_row_parts(part)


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


def measured_parts(node: ast.AST, measured: bool = True) -> Iterator[ast.AST]:
    """Those whose size reaches the value: all but what is only compared or grouped."""
    if isinstance(node, ast.Call) and called(node) == "i":
        by = indicator_arguments(node).get("var")
        yield from measured_parts(by) if by else ()
        return
    measured = measured and called(node) != "C"
    if measured:
        yield node
    if called(node) in functions.LEARNING | functions.OVER_PAIRS:
        measured = True
    elif isinstance(node, ast.Compare) or called(node) == "same":
        measured = False
    for part in ast.iter_child_nodes(node):
        is_key = method(node) == "groupby" and not isinstance(part, ast.Attribute)
        yield from measured_parts(part, measured and not is_key)


def _is_a_value(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in functions.DATE_PARTS
    return isinstance(node, ast.Call | ast.Subscript | _OPERATIONS) and called(node) not in (
        "C",
        "i",
    )


def learns(node: ast.AST) -> bool:
    return any(called(part) in functions.LEARNING | functions.OVER_PAIRS for part in ast.walk(node))


def _chooses(node: ast.AST) -> bool:
    """Whether a gap in one of its parts may leave no gap in the whole."""
    if isinstance(node, ast.Call) and method(node) in ("where", "select") and not receiver(node):
        return True
    masked = any(method(part) in ("where", "mask") for part in ast.walk(node))
    return masked or (method(node) or called(node)) in functions.GAP_TESTS
