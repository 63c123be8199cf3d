"""Refuses an instrumented variable that another part of the formula takes as exogenous."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence

from dyadreg._errors import InputError, listing
from dyadreg._formula import functions, syntax
from dyadreg._formula.dependence import takes_neighbours
from dyadreg._formula.effect_syntax import effect_name
from dyadreg._formula.expression import PAIR, UNIT, Term, name_of
from dyadreg._formula.grammar import SUMMARIES, called, method, periods_back


def require_exogenous(
    instrumented: Sequence[Term], terms: Sequence[Term], effects: Sequence[Term]
) -> None:
    """`terms` are the other regressors and the instruments."""
    others = {name_of(term): _variables(term) for term in terms}
    # A bare group is no function of a variable. It absorbs that, which has an error of its own.
    groups = [{f.text} for term in effects for f in term if f.bare and f.role == "label"]
    for term in effects:
        computed = tuple(f for f in term if not (f.bare and f.role == "label"))
        others[effect_name(term)] = _variables(computed)
    exogenous = {name for own in (*others.values(), *groups) if len(own) == 1 for name in own}
    for term in instrumented:
        own = _variables(term)
        # Of price:b, only price needs the instrument if b is a term by itself.
        suspects = own if len(own) == 1 else own - exogenous
        for name, variables in others.items():
            if suspects and suspects <= variables:
                raise InputError(
                    f"{name_of(term)} is instrumented, so {name} is endogenous too: it is made "
                    f"from {listing(sorted(suspects))}. List it among the instrumented terms, with "
                    "an instrument of its own, as in y ~ b | x + x:b ~ z + z:b. If it is "
                    "exogenous all the same, make it a column beforehand."
                )


def _variables(term: Term) -> set[str]:
    return {
        name
        for factor in term
        if factor not in (UNIT, PAIR)
        for name in ([factor.text] if factor.bare else _in_tree(factor.tree))
    }


def _in_tree(node: ast.AST) -> Iterator[str]:
    """A value from other rows is another variable, as a lag that serves as an instrument is."""
    name = called(node)
    if (column := syntax.column_of(node)) is not None:
        yield column
    elif isinstance(node, ast.Call) and name in functions.OVER_PERIODS:
        yield from (f"lag({one}, {periods_back(node)})" for one in _in_tree(node.args[0]))
    elif isinstance(node, ast.Call) and name in {"reverse", *functions.OVER_PAIRS}:
        yield from (f"{name}({one})" for part in node.args for one in _in_tree(part))
    elif takes_neighbours(node) or method(node) == "transform":
        yield syntax.shown(node)
    elif method(node) not in SUMMARIES:
        for part in ast.iter_child_nodes(node):
            yield from _in_tree(part)
