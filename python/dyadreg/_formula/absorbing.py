"""Advice for terms with too many levels: the fixed effects that fit the same model."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.functions import Categories
from dyadreg._formula.grammar import called, indicator_arguments
from dyadreg._formula.split import Formula
from dyadreg._formula.syntax import column_of, shown


def absorbing_advice(factor: Expression, formula: Formula, values: Mapping[Expression, Any]) -> str:
    """For all the terms that have this factor."""
    terms = [term for term in formula.exogenous if factor in term]
    effects = [_as_effects(term, values) for term in terms]
    is_staged = any(factor in term for term in formula.instrumented + formula.instruments)
    if is_staged or not all(effects):
        return "Merge some of its levels, or use fewer interactions."
    return (
        f"If you do not need the coefficients, take out {' + '.join(map(name_of, terms))}, and "
        f"write fixed effects behind the bar: | {' + '.join(effects)}"
    )


def _as_effects(term: Term, values: Mapping[Expression, Any]) -> str:
    """Empty if there are none, as for a spline's several columns."""
    groups, slopes = [], []
    for factor in term:
        value = values[factor]
        if factor.uses_pairs or not (isinstance(value, Categories) or np.ndim(value) == 1):
            return ""
        if not isinstance(value, Categories):
            slopes.append(factor.written)
        elif own := value.indicators:
            parts = indicator_arguments(factor.tree)
            groups.append(_as_group(parts["factor_var"]))
            slopes += [shown(parts["var"])] if own.by_name else []
            if len(own.references) > (not own.by_name):  # these levels have no column
                if any(one is True for one in own.references):
                    return ""
                slopes.append(f"{groups[-1]} not in {list(own.references)}")
        elif not factor.bare and called(tree := factor.tree) == "C":
            assert isinstance(tree, ast.Call)
            groups.append(_as_group(tree.args[0]))
        else:
            groups.append(factor.written if factor.bare else _as_group(factor.tree))
    slope = " * ".join(
        one if one.isidentifier() or len(slopes) == 1 else f"({one})" for one in slopes
    )
    return "^".join(groups) + f"[[{slope}]]" * bool(slopes) if groups else ""


def _as_group(node: ast.expr) -> str:
    return shown(node) if column_of(node) or called(node) else f"I({shown(node)})"
