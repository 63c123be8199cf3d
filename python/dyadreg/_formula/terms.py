"""Turns terms into columns. Plain numbers pass through; formulaic codes and names categories."""

from __future__ import annotations

import functools
import math
import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._data.block import Layout, ones
from dyadreg._errors import InputError, listing
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.split import Formula, Term, name_of
from dyadreg._formula.table import (
    Table,
    as_floats,
    is_numeric,
    require_mostly_words,
    require_no_stray_text,
)
from dyadreg._limits import MOST_COLUMNS, require_columns, require_memory
from dyadreg._types import Floats, Mask


@dataclass(frozen=True)
class Levels:
    """The categories seen so far, and the order that the data or the formula gives them, if any."""

    seen: Counter[Any]  # each one's rows
    order: tuple[Any, ...] | None

    @classmethod
    def of(cls, factor: Expression, categories: Categories) -> Levels:
        values, order = categories.values, categories.levels
        counts = values.value_counts()
        counts = counts[counts > 0]
        seen = Counter(dict(zip(counts.index.tolist(), counts.tolist(), strict=True)))
        if order is None and isinstance(values.dtype, pd.CategoricalDtype):
            order = values.cat.categories
        if order is not None and (extra := set(seen) - set(order)):
            raise InputError(f"The levels given in {factor.text} leave out {listing(extra)}.")
        return cls(seen, None if order is None else tuple(order)).within_limit(factor)

    def merge(self, other: Levels) -> Levels:
        return Levels(self.seen + other.seen, self.order if self.order == other.order else None)

    def within_limit(self, factor: Expression) -> Levels:
        if len(self.seen) > MOST_COLUMNS:
            self.intended(factor)
            raise InputError(
                f"{factor.text} has {len(self.seen):,} levels or more, and a model can have "
                f"{MOST_COLUMNS:,} columns. Move it behind | as a fixed effect: "
                f"y ~ x | {' ^ '.join(factor.columns)}."
            )
        return self

    def intended(self, factor: Expression) -> Levels:
        """Judged on all the rows, since one batch of real categories may look like numbers."""
        require_one_spelling(factor, self.seen)
        if factor.bare and self.order is None:
            labels = pd.Index(list(self.seen), dtype=object)
            require_mostly_words(factor.text, pd.Series(list(self.seen.values()), labels))
        return self

    def sorted(self) -> list[Any]:
        if self.order is not None:
            return [level for level in self.order if level in self.seen]
        return sorted(self.seen, key=lambda level: (isinstance(level, str), level))


def require_one_spelling(factor: Expression, levels: Iterable[Any]) -> None:
    """A column that was joined from two sources can hold both 2 and "2"."""
    distinct = list(levels)
    texts = {level for level in distinct if isinstance(level, str)}
    for level in distinct if texts else ():
        if isinstance(level, int | float | np.number) and {str(level), f"{level:.17g}"} & texts:
            raise InputError(
                f"{factor.text} holds {level} both as a number and as text. Give it one type."
            )


def as_numbers(value: Any, factor: Expression, table: Table, what: str) -> Floats:
    if np.ndim(value) == 0 and isinstance(value, int | float | np.number):
        return np.broadcast_to(float(value), table.rows)
    values = _one_column(value, factor, table)
    if values is None or not is_numeric(values):
        if values is not None:
            require_no_stray_text(factor.text, values)
        raise InputError(f"The {what}, {factor.text}, must be one column of numbers.")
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


@dataclass
class TermEncoder:
    """Learns levels and transforms from the first rows it sees, and then repeats them."""

    formula: Formula
    levels: dict[Expression, Levels] = field(default_factory=dict)
    states: dict[Expression, dict[int, Any]] = field(default_factory=dict)
    settled: bool = False

    def factors(self, instruments: bool = True) -> list[Expression]:
        terms = self.formula.exogenous + self.formula.instrumented
        terms += self.formula.instruments if instruments else ()
        return list(dict.fromkeys(factor for term in terms for factor in term))

    def value(self, factor: Expression, table: Table, pairs: RowPairs | None = None) -> Any:
        """One column of floats, `Categories`, or formulaic's several columns."""
        value = factor.evaluate(table, self.states.setdefault(factor, {}), pairs)
        if isinstance(value, Categories):
            return Categories(as_labels(value, factor, table), value.contrasts, value.levels)
        if isinstance(value, dict) or np.ndim(value) == 2:
            return value
        values = _one_column(value, factor, table)
        if values is None or is_numeric(values):
            return as_numbers(value, factor, table, "term")
        if values.dtype.kind in "mMc":
            raise InputError(
                f"{factor.text} holds {values.dtype}. Make it numbers, or write C({factor.text})."
            )
        return Categories(values)

    def encode(
        self, table: Table, pairs: RowPairs | None, instruments: bool = True
    ) -> tuple[Layout, list[Floats], Mask | None]:
        """The names, the columns, and the rows that have a level not seen before, if any do."""
        values = {factor: self.value(factor, table, pairs) for factor in self.factors(instruments)}
        unseen = np.zeros(table.rows, dtype=bool)
        learning, self.settled = not self.settled, True
        for factor, value in values.items():
            if not learning and isinstance(value, Categories) != (factor in self.levels):
                raise InputError(
                    f"{factor.text} is numbers in some rows and categories in others. Give it one "
                    "type in all the data, and the same in a prediction as in the fit."
                )
            if isinstance(value, Categories):
                if learning:
                    self.levels[factor] = Levels.of(factor, value).intended(factor)
                levels = pd.Index(self.levels[factor].sorted(), dtype=object)
                places, distinct = value.values.factorize()
                codes = np.append(
                    levels.get_indexer(pd.Index(distinct.tolist(), dtype=object)), -1
                )[places]
                unseen |= codes < 0
                coded = pd.Categorical.from_codes(np.maximum(codes, 0), levels)
                values[factor] = Categories(pd.Series(coded), value.contrasts)

        formula = self.formula
        extras = (formula.instruments if instruments else (), formula.instrumented)
        self._require_room([*formula.exogenous, *extras[0], *extras[1]], values, table.rows)
        exogenous = _columns(formula.exogenous, values, table.rows)
        # Coded after the exogenous terms, so that a category leaves out the level that they span.
        parts = [exogenous] + [
            _columns(formula.exogenous + terms, values, table.rows)[len(exogenous) :]
            if terms
            else []
            for terms in extras
        ]
        if formula.effects:
            del exogenous[0]
        layout = Layout(*(tuple(name for name, _ in part) for part in parts))
        if not layout.regressors:
            raise InputError("The formula has no column: its categories have only one level.")
        if len(set(layout.names)) < len(layout.names):
            twice = {name for name in layout.names if layout.names.count(name) > 1}
            raise InputError(f"Two columns would both be named {listing(twice)}. Rename one.")
        columns = [column for part in parts for _, column in part]
        return layout, columns, unseen if unseen.any() else None

    def _require_room(self, terms: list[Term], values: dict[Expression, Any], rows: int) -> None:
        def width(factor: Expression) -> int:
            value = values[factor]
            if isinstance(value, Categories):
                return len(self.levels[factor].seen)
            return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

        widths = {term: math.prod(map(width, term)) for term in terms}
        widest = max(widths, key=widths.__getitem__)
        way_out = (
            f"The widest term is {name_of(widest)}, with {widths[widest]:,}. If you do not need "
            "its coefficients, move it behind | as a fixed effect."
        )
        require_columns(sum(widths.values()), way_out)
        built = sum(count for term, count in widths.items() if count > 1 or len(term) > 1)
        require_memory(
            24.0 * rows * built,
            f"Building {built:,} columns of {rows:,} rows",
            f"{way_out} Or read the data in batches, with dyadreg.scan.",
        )


def _columns(
    terms: Sequence[Term], values: dict[Expression, Any], rows: int
) -> list[tuple[str, Floats]]:
    used = [values[factor] for term in terms for factor in term]
    if all(type(value) is np.ndarray and value.ndim == 1 for value in used):
        with np.errstate(all="ignore"):
            return [
                (
                    name_of(term),
                    functools.reduce(operator.mul, [values[f] for f in term])
                    if term
                    else ones(rows),
                )
                for term in terms
            ]

    import formulaic
    from formulaic.parser.types import Factor
    from formulaic.parser.types import Term as Product
    from formulaic.transforms import C

    context = {
        factor.text: C(value.values, value.contrasts) if isinstance(value, Categories) else value
        for factor, value in values.items()
    }
    intercept = [Factor("1", eval_method="literal")]
    products = [
        Product([Factor(factor.text, eval_method="lookup") for factor in term] or intercept)
        for term in terms
    ]
    try:
        matrix = formulaic.Formula(products, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, na_action="ignore", output="numpy"
        )
    except (ValueError, TypeError, LookupError, formulaic.errors.FormulaicError) as error:
        raise InputError(f"Cannot code the categories: {error}") from None
    columns = np.asarray(matrix.__wrapped__, dtype=np.float64).T
    return list(zip(matrix.model_spec.column_names, columns, strict=True))
