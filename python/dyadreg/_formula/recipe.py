"""Everything that a call says about which rows and columns to use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dyadreg._data.ids import MISSING_MARKERS, Id, IdColumn, read_ids
from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression, expression
from dyadreg._formula.split import PAIR, UNIT, Formula
from dyadreg._formula.table import Table, exact_integers, is_column


@dataclass(frozen=True)
class Recipe:
    family: str
    formula: Formula
    dyad: tuple[str, str]
    bipartite: bool
    weights: Expression | None = None
    offset: Expression | None = None
    where: Expression | None = None
    missing_ids: frozenset[str] = MISSING_MARKERS
    # Whether ids are text to an expression. If None, the table at hand settles it.
    text_ids: tuple[bool, bool] | None = None

    @property
    def effect_factors(self) -> list[Expression]:
        return [f for term in self.formula.effects for f in term if f not in (UNIT, PAIR)]

    @property
    def values(self) -> list[Expression]:
        """The expressions that a row needs, if it is to be used."""
        formula = self.formula
        terms = formula.exogenous + formula.instrumented + formula.instruments
        factors = [factor for term in terms for factor in term] + self.effect_factors
        extras = [extra for extra in (self.weights, self.offset) if extra]
        return list(dict.fromkeys([formula.outcome, *factors, *extras]))

    @property
    def expressions(self) -> list[Expression]:
        return self.values + ([self.where] if self.where else [])

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.dyad, *(c for e in self.expressions for c in e.columns)]))

    @property
    def label_columns(self) -> set[str]:
        """Columns that may be text, however much they look like numbers."""
        labels: set[str] = set()
        numbers: set[str] = set()
        for used in self.expressions:
            labels.update(used.label_columns)
            numbers.update(set(used.columns) - used.label_columns)
        return labels - numbers - set(self.dyad)

    def read_ids(self, table: Table) -> tuple[IdColumn, IdColumn]:
        first, second = (
            read_ids(table.raw(name), f"column {name!r}", self.missing_ids) for name in self.dyad
        )
        return first, second

    def knowing_ids(self, first: Iterable[Id | None], second: Iterable[Id | None]) -> Recipe:
        """Settle whether the ids are text, so that every batch and prediction sees them alike."""
        text = [any(isinstance(one, str) for one in ids) for ids in (first, second)]
        return replace(self, text_ids=(text[0], text[1]) if self.bipartite else (any(text),) * 2)

    def with_ids(self, table: Table, ids: tuple[IdColumn, IdColumn]) -> Table:
        """Let expressions and effects see the ids by value, as the units do."""

        def column(side: int) -> pd.Series:
            settled = self if self.text_ids else self.knowing_ids(*(c.ids or () for c in ids))
            text = settled.text_ids is not None and settled.text_ids[side]
            distinct, places = ids[side].distinct(1)
            values = [str(one) if text and one is not None else one for one in distinct]
            exact = pd.array(values, dtype="string") if text else exact_integers(values)
            return pd.Series(exact.take(places))

        return table.with_columns(
            {self.dyad[0]: lambda: column(0), self.dyad[1]: lambda: column(1)}
        )


def dyad_columns(dyad: Any) -> tuple[str, str]:
    names = tuple(dyad) if isinstance(dyad, list | tuple) else ()
    if len(names) != 2 or not all(isinstance(name, str) for name in names):
        raise InputError('dyad must name the two id columns, as in dyad=("exporter", "importer").')
    if names[0] == names[1]:
        raise InputError(f"dyad names the column {names[0]!r} twice, and needs two different ones.")
    return names[0], names[1]


def option(value: Any, name: str, columns: list[Any]) -> Expression | None:
    """A weight or an offset: a column's name, an expression, or an array."""
    if value is None:
        return None
    if not isinstance(value, str):
        if not is_column(value):
            raise InputError(f"{name} must be a column's name, an expression, or an array.")
        return Expression(array_column(name), bare=True)
    return Expression(value, bare=True) if value in columns else expression(value, what=name)


def array_column(name: str) -> str:
    return f"({name} array)"
