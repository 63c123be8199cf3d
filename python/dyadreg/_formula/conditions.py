"""Conditions in products. Each is one column of 0 and 1 here, where R may give it two."""

from __future__ import annotations

from dyadreg._errors import InputError
from dyadreg._formula.arithmetic import as_column, sort_of
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.grammar import called
from dyadreg._formula.split import Formula
from dyadreg._formula.table import Table

# The rest of a product, by itself; and that product, with the condition that was taken from it.
Margins = dict[Term, tuple[Term, Expression]]


def absent_margins(formula: Formula, table: Table) -> Margins:
    """R's x:flag spans x as well, so the two agree only if the model has x in some form."""
    terms = formula.exogenous + formula.instrumented
    present, found = set(map(frozenset, terms)), Margins()
    for term in terms:
        for factor in term if len(term) > 1 or len(terms) > 1 else ():
            margin = tuple(one for one in term if one != factor)
            if frozenset(margin) not in present and _is_a_condition(factor, table):
                present.add(frozenset(margin))
                found[margin] = term, factor
    return found


def _is_a_condition(factor: Expression, table: Table) -> bool:
    if factor.uses_pairs or (not factor.bare and called(factor.tree) == "same"):
        return False
    return sort_of(as_column(factor.evaluate(table))) == "flag"


def two_readings(margin: Term, term: Term, condition: Expression) -> InputError:
    rest, flag = "".join(f"{factor.written}:" for factor in margin), condition.written
    return InputError(
        f"In {name_of(term)}, {flag} is true or false, so R would fit a coefficient for each of "
        f"its two values. For that, write {rest}C({flag}), or add the term {rest[:-1] or 1}. For "
        f"one column of 0 and 1, write {rest}I(1 * {flag})."
    )
