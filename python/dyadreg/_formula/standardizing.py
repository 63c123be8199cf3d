"""Refuses a centre or a spread that is estimated, where the errors would take it as known."""

from __future__ import annotations

import ast
from collections.abc import Iterator

from dyadreg._errors import InputError
from dyadreg._formula import functions
from dyadreg._formula.expression import Expression
from dyadreg._formula.parse import Formula
from dyadreg._formula.syntax import called, columns_in, method, shown, takes_neighbours, walk

_BY = ast.Sub, ast.Div


def require_known_scales(formula: Formula, offset: Expression | None) -> None:
    """Instruments, slopes and weights are free: their scale moves no coefficient's target."""
    terms = [(formula.outcome,), *formula.exogenous, *formula.instrumented]
    for term in [*terms, (offset,)] if offset else terms:
        only_moves_intercept = len(term) == 1 and () in formula.exogenous
        for factor in term:
            for node, spreads in () if factor.bare else _estimates(factor.tree):
                if spreads or not (only_moves_intercept and node is _unwrapped(factor.tree)):
                    raise _refusal(node, spreads)


def _estimates(tree: ast.AST) -> Iterator[tuple[ast.AST, bool]]:
    """Each part that subtracts or divides by an estimate, and whether it divides."""
    # A basis only spans a space, and a lag has its own rule.
    exempt = functions.BASES | functions.OTHER_ROWS
    for node in walk(tree, lambda part: isinstance(part, ast.Compare) or called(part) in exempt):
        if isinstance(node, ast.Call) and called(node) in ("center", "scale"):
            options = dict(zip(("center", "scale"), node.args[1:], strict=False))
            options |= {option.arg or "": option.value for option in node.keywords}
            is_on = {key: getattr(value, "value", None) is True for key, value in options.items()}
            spreads = called(node) == "scale" and is_on.get("scale", True)
            if not is_on.get("fixed") and (spreads or is_on.get("center", True)):
                yield node, spreads
        elif isinstance(node, ast.BinOp) and type(node.op) in _BY and _is_a_moment(node.right):
            yield node, isinstance(node.op, ast.Div)


def _is_a_moment(node: ast.AST) -> bool:
    """Of a whole column, as x.std() and 2 * np.std(x) are; or a group's spread."""
    if isinstance(node, ast.BinOp) or "sqrt" in (called(node), method(node)):
        parts = list(filter(columns_in, ast.iter_child_nodes(node)))
        return bool(parts) and all(map(_is_a_moment, parts))
    if isinstance(node, ast.Call) and method(node) == "transform" and node.args:
        return getattr(node.args[0], "value", None) in ("std", "var")
    is_moment = (method(node) or "").removeprefix("nan") in functions.MOMENTS
    return is_moment and bool(columns_in(node)) and not takes_neighbours(node)


def _unwrapped(node: ast.expr) -> ast.expr:
    return (
        node.args[0] if isinstance(node, ast.Call) and called(node) == "I" and node.args else node
    )


def _refusal(node: ast.AST, spreads: bool) -> InputError:
    text, what = shown(node), "spread" if spreads else "centre"
    way = f"write {text[:-1]}, fixed=True)" if called(node) else "make it a column beforehand"
    return InputError(
        f"The {what} in {text} is an estimate too, and the standard errors would leave out its "
        f"noise. Use the variable as it is, or {'divide by' if spreads else 'subtract'} a number "
        f"of your choice. To take this sample's {what} as such a number, {way}."
    )
