"""Multiplies factors out. Plain numbers pass through; formulaic codes and names categories."""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dyadreg._data.block import ones
from dyadreg._errors import InputError, listing
from dyadreg._formula import indicators
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.functions import Categories
from dyadreg._formula.levels import level_index
from dyadreg._types import Floats

_STAND_IN = re.compile("\0([0-9]+)\0")


class TermColumn(NamedTuple):
    name: str
    values: Floats
    term: Term
    references: int = 0  # how many of its factors are at a reference level that the user named
    bases: tuple[Expression, ...] = ()  # those of them that name it by Treatment(level)


@dataclass(frozen=True, eq=False)
class _Level:
    """Stands for a text that starts with __, which formulaic would skip."""

    text: str

    def __eq__(self, other: object) -> bool:
        return self.text == getattr(other, "text", other)

    def __hash__(self) -> int:
        return hash(self.text)

    def __str__(self) -> str:
        return self.text


def columns_of(
    terms: Sequence[Term], values: dict[Expression, Any], rows: int, after: Sequence[Term] = ()
) -> list[TermColumn]:
    """A category leaves out the level that the terms of `after` span, or any of a lower order.

    That is R's rule, wherever the lower one is written. Categories must be categoricals.
    """
    places = {term: place for place, term in enumerate(terms)}
    columns = _in_turn([*sorted(after, key=len), *sorted(terms, key=len)], values, rows)
    return sorted((one for one in columns if one.term in places), key=lambda one: places[one.term])


def _in_turn(terms: Sequence[Term], values: dict[Expression, Any], rows: int) -> list[TermColumn]:
    dummies = [term for term in terms if term and term[0].is_indicators]
    if dummies:
        others = _in_turn([term for term in terms if term not in dummies], values, rows)
        has_constant = () in terms
        for term in dummies:
            own = values[term[0]]
            others += [TermColumn(*one, term) for one in indicators.columns(own, has_constant)]
            has_constant |= not own.indicators.by_name and not own.indicators.references
        return others
    used = [values[factor] for term in terms for factor in term]
    if not all(type(value) is np.ndarray and value.ndim == 1 for value in used):
        return _coded(terms, values, rows)

    def product(term: Term) -> Floats:
        return functools.reduce(operator.mul, [values[f] for f in term]) if term else ones(rows)

    with np.errstate(all="ignore"):
        return [TermColumn(name_of(term), product(term), term) for term in terms]


def _coded(terms: Sequence[Term], values: dict[Expression, Any], rows: int) -> list[TermColumn]:
    import formulaic
    from formulaic.parser.types import Factor
    from formulaic.parser.types import Term as Product

    # formulaic would take a column called 1 for the intercept, and `log(w)` for log(w).
    factors = [factor for factor in values if not factor.is_indicators]
    values = {factor: values[factor] for factor in factors}
    names = {factor: f"\0{place}\0" for place, factor in enumerate(factors)}
    references = {
        f"{names[factor]}[{level}]:": factor
        for factor, value in values.items()
        if isinstance(value, Categories)
        for level in _named_reference(factor, value)
    }
    context = {names[factor]: _for_formulaic(value) for factor, value in values.items()}
    intercept = [Factor("1", eval_method="literal")]
    products = [
        Product([Factor(names[factor], eval_method="lookup") for factor in term] or intercept)
        for term in terms
    ]

    def named(text: str) -> str:
        return _STAND_IN.sub(lambda match: factors[int(match[1])].text, text)

    try:
        matrix = formulaic.Formula(products, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, na_action="ignore", output="numpy"
        )
    except (ValueError, TypeError, LookupError, formulaic.errors.FormulaicError) as error:
        raise InputError(f"Cannot code the categories: {named(str(error))}") from None
    parts = zip(terms, matrix.model_spec.structure, strict=True)
    labels = [(name, term) for term, part in parts for name in part.columns]
    columns = np.asarray(matrix.__wrapped__, dtype=np.float64).T
    coded = []
    for (name, term), column in zip(labels, columns, strict=True):
        at_reference = [factor for label, factor in references.items() if label in f"{name}:"]
        bases = tuple(factor for factor in at_reference if values[factor].names_a_base)
        coded.append(TermColumn(named(name), column, term, len(at_reference), bases))
    return coded


def _for_formulaic(value: Any) -> Any:
    from formulaic.transforms import C

    if not isinstance(value, Categories):
        return value
    levels = value.values.cat.categories
    safe = [_Level(one) if isinstance(one, str) and one[:2] == "__" else one for one in levels]
    coded = pd.Categorical.from_codes(value.values.cat.codes, level_index(safe))
    return C(pd.Series(coded), value.contrasts)


def _named_reference(factor: Expression, value: Categories) -> list[Any]:
    """The level that Treatment(level) names, or the first of levels=[...]; or else none."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    levels, contrast = value.values.cat.categories.tolist(), value.contrasts
    if value.names_a_base:
        if contrast.base not in levels:
            raise InputError(
                f"Cannot code the categories of {factor.text}: the reference {contrast.base!r} is "
                f"not among the levels of the rows used, which are {listing(map(repr, levels))}."
            )
        return [levels[levels.index(contrast.base)]]
    kind = contrast if isinstance(contrast, type) else type(contrast)
    by_first = contrast is None or kind is TreatmentContrasts
    return levels[:1] if by_first and value.levels is not None else []
