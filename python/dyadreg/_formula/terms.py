"""Turns terms into named columns, and repeats that for later rows."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._data.block import Layout, TermColumns, has_fractions
from dyadreg._errors import InputError, listing
from dyadreg._formula import indicators
from dyadreg._formula.absorbing import absorbing_advice
from dyadreg._formula.columns import TermColumn, columns_of
from dyadreg._formula.conditions import Margins, absent_margins
from dyadreg._formula.evaluator import is_single
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.functions import Categories
from dyadreg._formula.levels import Levels, level_index
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.split import Formula
from dyadreg._formula.table import Table, as_floats, is_numeric, require_no_stray_text
from dyadreg._limits import require_columns, require_memory
from dyadreg._types import Floats, Mask


def single_columns(factors: Iterable[Expression], table: Table) -> dict[str, bool]:
    """The float32 columns that these measure, and whether each has a value that is not whole."""
    names = {name for factor in factors for name in factor.measured_columns}
    columns = {name: table.series(name) for name in names}
    return {
        name: has_fractions(as_floats(values))
        for name, values in columns.items()
        if is_single(values)
    }


def as_numbers(value: Any, factor: Expression, table: Table, what: str) -> Floats:
    if np.ndim(value) == 0 and isinstance(value, int | float | np.number):
        return np.broadcast_to(float(value), table.rows)
    values = _one_column(value, factor, table)
    if values is None or not is_numeric(values):
        if values is not None:
            require_no_stray_text(factor.text, values)
        is_categorical = values is not None and isinstance(values.dtype, pd.CategoricalDtype)
        hint = " It is categorical: convert it with astype(float)." if is_categorical else ""
        raise InputError(f"The {what}, {factor.text}, must be one column of numbers.{hint}")
    return as_floats(values)


def as_labels(value: Any, factor: Expression, table: Table) -> pd.Series:
    values = _one_column(value.values if isinstance(value, Categories) else value, factor, table)
    if values is None:
        raise InputError(f"{factor.text} must be one column of categories.")
    return values


def _one_column(value: Any, factor: Expression, table: Table) -> pd.Series | None:
    if isinstance(value, dict | list | tuple | Categories) or np.ndim(value) != 1:
        return None
    if len(value) != table.rows:
        raise InputError(f"{factor.text} gives {len(value):,} values for {table.rows:,} rows.")
    plain = getattr(value, "__wrapped__", value)
    return plain if isinstance(plain, pd.Series) else pd.Series(plain, copy=False)


def mixed_types_error(factor: Expression) -> InputError:
    return InputError(
        f"{factor.text} is numbers in some rows and categories in others. Give it one type in all "
        "the data, and the same in a prediction as in the fit."
    )


def _measures(term: Term, columns: Collection[str]) -> bool:
    return bool(columns) and any(not f.measured_columns.isdisjoint(columns) for f in term)


def _term_columns(
    columns: list[TermColumn], values: dict[Expression, Any]
) -> tuple[TermColumns, ...]:
    by_term: dict[Term, list[str]] = {}
    for column in columns:
        by_term.setdefault(column.term, []).append(column.name)
    return tuple(
        indicators.described(term[0], values[term[0]], names)
        if term and term[0].is_indicators
        else TermColumns(name_of(term), tuple(names))
        for term, names in by_term.items()
    )


@dataclass
class TermEncoder:
    """Learns levels and transforms from the first rows it sees, and then repeats them."""

    formula: Formula
    levels: dict[Expression, Levels] = field(default_factory=dict)
    states: dict[Expression, dict[int, Any]] = field(default_factory=dict)
    settled: bool = False
    single: dict[str, bool] = field(default_factory=dict)  # as `single_columns` gives them
    margins: Margins = field(default_factory=dict)
    # The columns of each term that has one for its named reference, and not as its last.
    exposed_references: dict[Term, list[str]] = field(default_factory=dict)
    references_last: frozenset[Term] = frozenset()
    # The columns that are at the level of a Treatment(level), with their terms and those factors.
    reference_columns: dict[str, tuple[Term, Term]] = field(default_factory=dict)
    references: dict[Expression, Any] = field(default_factory=dict)  # where it is named

    def factors(self, instruments: bool = True) -> list[Expression]:
        terms = self.formula.exogenous + self.formula.instrumented
        terms += self.formula.instruments if instruments else ()
        return list(dict.fromkeys(factor for term in terms for factor in term))

    def value(self, factor: Expression, table: Table, pairs: RowPairs | None = None) -> Any:
        """One column of floats, `Categories`, or formulaic's several columns."""
        value = factor.evaluate(table, self.states.setdefault(factor, {}), pairs)
        if isinstance(value, Categories):
            if (own := value.indicators) and own.by_name:
                by = as_numbers(own.by, Expression(own.by_name), table, "second column of i()")
                value = replace(value, indicators=replace(own, by=by))
            return replace(value, values=as_labels(value, factor, table))
        if isinstance(value, dict) or np.ndim(value) == 2:
            return value
        values = _one_column(value, factor, table)
        if values is None or is_numeric(values):
            return as_numbers(value, factor, table, "term")
        if values.dtype.kind == "m":
            raise InputError(
                f"{factor.text} holds spans of time. For days, write I((a - b).dt.days)."
            )
        if values.dtype.kind in "Mc":
            raise InputError(
                f"{factor.text} holds {values.dtype}. Make it numbers, or write C({factor.text})."
            )
        return Categories(values)

    def encode(
        self, table: Table, pairs: RowPairs | None, instruments: bool = True
    ) -> tuple[Layout, list[Floats], Mask | None]:
        """The names, the columns, and the rows that have a level not seen before, if any do."""
        values = {factor: self.value(factor, table, pairs) for factor in self.factors(instruments)}
        if not self.settled:
            self.single = single_columns(values, table)
            self.margins = absent_margins(self.formula, table)
        return self.expand(values, table.rows, instruments)

    def expand(
        self, factors: dict[Expression, Any], rows: int, instruments: bool = True
    ) -> tuple[Layout, list[Floats], Mask | None]:
        """As `encode`, from each factor's value."""
        values, unseen = dict(factors), np.zeros(rows, dtype=bool)
        learning, self.settled = not self.settled, True
        for factor, value in values.items():
            if not learning and isinstance(value, Categories) != (factor in self.levels):
                raise mixed_types_error(factor)
            if isinstance(value, Categories):
                if learning:
                    way_out = absorbing_advice(factor, self.formula, factors)
                    self.levels[factor] = Levels.of(factor, value, way_out).intended(factor)
                levels = level_index(self.levels[factor].sorted())
                places, distinct = value.values.factorize()
                codes = np.append(levels.get_indexer(level_index(distinct.tolist())), -1)[places]
                unseen |= codes < 0
                coded = pd.Categorical.from_codes(np.maximum(codes, 0), levels)
                contrasts = value.contrasts
                if value.names_a_base:
                    contrasts = replace(contrasts, base=self.levels[factor].meant(contrasts.base))
                    self.references[factor] = contrasts.base
                if own := value.indicators:
                    own = indicators.with_levels_meant(own, self.levels[factor], factor)
                    self.references[factor] = (*own.references, levels[0])[0]
                values[factor] = Categories(
                    pd.Series(coded), contrasts, value.levels, indicators=own
                )

        formula = self.formula
        extras = (formula.instruments if instruments else (), formula.instrumented)
        self._require_room([*formula.exogenous, *extras[0], *extras[1]], values, rows)
        exogenous = columns_of(formula.exogenous, values, rows)
        # Coded after the exogenous terms, so that a category leaves out the level that they span.
        parts = [exogenous] + [
            columns_of(terms, values, rows, after=formula.exogenous) if terms else []
            for terms in extras
        ]
        if formula.absorbs_intercept:
            del exogenous[0]
        parts = [self._arranged(part) for part in parts]
        rounded = {name for name, fractional in self.single.items() if fractional}
        layout = Layout(
            *(tuple(column.name for column in part) for part in parts),
            single=frozenset(c.name for part in parts for c in part if _measures(c.term, rounded)),
            terms=_term_columns([*parts[0], *parts[2]], values),
        )
        if not layout.regressors and not formula.is_effects_alone:
            raise InputError("The formula has no column: its categories have only one level.")
        if len(set(layout.names)) < len(layout.names):
            twice = {name for name in layout.names if layout.names.count(name) > 1}
            raise InputError(f"Two columns would both be named {listing(twice)}. Rename one.")
        columns = [column.values for part in parts for column in part]
        return layout, columns, unseen if unseen.any() else None

    def _arranged(self, columns: list[TermColumn]) -> list[TermColumn]:
        by_term: dict[Term, list[TermColumn]] = {}
        for column in columns:
            by_term.setdefault(column.term, []).append(column)
            if column.bases:
                self.reference_columns[column.name] = column.term, column.bases
        for term, own in by_term.items():
            references = [column.references for column in own]
            if term in self.references_last:
                own.sort(key=lambda column: column.references)
            elif references != sorted(references):
                self.exposed_references[term] = [column.name for column in own]
        return [column for own in by_term.values() for column in own]

    def _require_room(self, terms: list[Term], values: dict[Expression, Any], rows: int) -> None:
        def width(factor: Expression) -> int:
            value = values[factor]
            if isinstance(value, Categories):
                return len(self.levels[factor].seen)
            return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

        widths = {term: math.prod(map(width, term)) for term in terms}
        widest = max(widths, key=widths.__getitem__)
        way_out = f"The widest term is {name_of(widest)}, with {widths[widest]:,}."
        if factor := max(widest, key=width, default=None):
            way_out += f" {absorbing_advice(factor, self.formula, values)}"
        require_columns(sum(widths.values()), way_out)
        built = sum(count for term, count in widths.items() if count > 1 or len(term) > 1)
        require_memory(
            24.0 * rows * built,
            f"Building {built:,} columns of {rows:,} rows",
            f"Read the data in batches, with dyadreg.scan. {way_out}",
        )
