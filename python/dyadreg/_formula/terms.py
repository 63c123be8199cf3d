"""Turns terms into named columns, and repeats that for later rows."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._formula import categories
from dyadreg._formula.arithmetic import as_column, sort_of
from dyadreg._formula.categories import Levels, absorbing_advice, level_index
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.functions import Categories
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.parse import Formula
from dyadreg._formula.syntax import called
from dyadreg._formula.table import Table, as_floats, is_numeric, is_single, require_no_stray_text
from dyadreg._limits import require_columns, require_memory
from dyadreg._rows.block import Layout, TermColumns, has_fractions, ones
from dyadreg._types import Floats, Mask

_STAND_IN = re.compile("\0([0-9]+)\0")


class TermColumn(NamedTuple):
    name: str
    values: Floats
    references: int = 0  # how many of its factors are at a reference level that the user named
    bases: tuple[Expression, ...] = ()  # those of them that name it by Treatment(level)


_Columns: TypeAlias = dict[Term, list[TermColumn]]
# The rest of a product, by itself; and that product, with the condition that was taken from it.
Margins: TypeAlias = dict[Term, tuple[Term, Expression]]


@dataclass
class TermEncoder:
    """It is given the levels. Transforms learn from the first rows, and repeat that for others."""

    formula: Formula
    levels: dict[Expression, Levels] = field(default_factory=dict)
    states: dict[Expression, dict[int, Any]] = field(default_factory=dict)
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
        return self.expand(values, table.rows, instruments)

    def expand(
        self, factors: dict[Expression, Any], rows: int, instruments: bool = True
    ) -> tuple[Layout, list[Floats], Mask | None]:
        """As `encode`, from each factor's value."""
        values, unseen = dict(factors), np.zeros(rows, dtype=bool)
        for factor, value in values.items():
            if isinstance(value, Categories) != (factor in self.levels):
                raise mixed_types_error(factor)
            if isinstance(value, Categories):
                values[factor], is_new = self._with_levels(factor, value)
                unseen |= is_new

        formula = self.formula
        extras = (formula.instruments if instruments else (), formula.instrumented)
        self._require_room([*formula.exogenous, *extras[0], *extras[1]], values, rows)
        exogenous = _columns_of(formula.exogenous, values, rows)
        # Coded after the exogenous terms, so that a category leaves out the level that they span.
        parts = [exogenous] + [
            _columns_of(terms, values, rows, after=formula.exogenous) if terms else {}
            for terms in extras
        ]
        if formula.absorbs_intercept:
            del exogenous[()]
        by_term = {term: own for part in parts for term, own in part.items()}
        for term, own in by_term.items():
            self._place_references(term, own)
        rounded = {name for name, fractional in self.single.items() if fractional}
        layout = Layout(
            *(tuple(one.name for own in part.values() for one in own) for part in parts),
            single=frozenset(
                one.name for term in by_term if _measures(term, rounded) for one in by_term[term]
            ),
            terms=tuple(_described(*one, values) for one in (parts[0] | parts[2]).items()),
        )
        if not layout.regressors and not formula.is_effects_alone:
            raise InputError("The formula has no column: its categories have only one level.")
        if len(set(layout.names)) < len(layout.names):
            twice = {name for name in layout.names if layout.names.count(name) > 1}
            raise InputError(f"Two columns would both be named {listing(twice)}. Rename one.")
        columns = [column.values for own in by_term.values() for column in own]
        return layout, columns, unseen if unseen.any() else None

    def _with_levels(self, factor: Expression, value: Categories) -> tuple[Categories, Mask]:
        """As a categorical with the levels that were learnt; and the rows that have another."""
        known = self.levels[factor]
        levels = level_index(known.sorted())
        places, distinct = value.values.factorize()
        codes = np.append(levels.get_indexer(level_index(distinct.tolist())), -1)[places]
        coded = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels))
        contrasts = value.contrasts
        if value.names_a_base:
            contrasts = replace(contrasts, base=known.meant(contrasts.base))
            self.references[factor] = contrasts.base
        if own := value.indicators:
            own = categories.with_levels_meant(own, known, factor)
            self.references[factor] = (*own.references, levels[0])[0]
        return Categories(coded, contrasts, value.levels, indicators=own), codes < 0

    def _place_references(self, term: Term, columns: list[TermColumn]) -> None:
        """Notes the columns that are at a named reference, or sorts them to the end."""
        self.reference_columns |= {one.name: (term, one.bases) for one in columns if one.bases}
        references = [column.references for column in columns]
        if term in self.references_last:
            columns.sort(key=lambda column: column.references)
        elif references != sorted(references):
            self.exposed_references[term] = [column.name for column in columns]

    def _require_room(self, terms: list[Term], values: dict[Expression, Any], rows: int) -> None:
        def width(factor: Expression) -> int:
            value = values[factor]
            if isinstance(value, Categories):
                return len(self.levels[factor].seen)
            return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

        widths = {term: math.prod(map(width, term)) for term in terms}
        if not widths:
            return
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


def single_columns(factors: Iterable[Expression], table: Table) -> dict[str, bool]:
    """The float32 columns that these measure, and whether each has a value that is not whole."""
    names = {name for factor in factors for name in factor.measured_columns}
    columns = {name: table.series(name) for name in names}
    return {
        name: has_fractions(as_floats(values))
        for name, values in columns.items()
        if is_single(values)
    }


def _measures(term: Term, columns: Collection[str]) -> bool:
    return bool(columns) and any(not f.measured_columns.isdisjoint(columns) for f in term)


def _described(term: Term, columns: list[TermColumn], values: dict[Expression, Any]) -> TermColumns:
    names = [column.name for column in columns]
    if term and term[0].is_indicators:
        return categories.described(term[0], values[term[0]], names)
    return TermColumns(name_of(term), tuple(names))


def _columns_of(
    terms: Sequence[Term], values: dict[Expression, Any], rows: int, after: Sequence[Term] = ()
) -> _Columns:
    """A category leaves out the level that the terms of `after` span, or any of a lower order.

    That is R's rule, wherever the lower one is written. Categories must be categoricals.
    """
    in_turn = [*sorted(after, key=len), *sorted(terms, key=len)]
    dummies = [term for term in in_turn if term and term[0].is_indicators]
    others = [term for term in in_turn if term not in dummies]
    used = [values[factor] for term in others for factor in term]
    if all(type(value) is np.ndarray and value.ndim == 1 for value in used):
        columns = {
            term: [TermColumn(name_of(term), _product(term, values, rows))] for term in others
        }
    else:
        columns = _coded(others, values, rows)
    has_constant = () in others
    for term in dummies:
        own = values[term[0]]
        columns[term] = [TermColumn(*one) for one in categories.dummies(own, has_constant)]
        has_constant |= not own.indicators.by_name and not own.indicators.references
    return {term: columns[term] for term in terms if columns.get(term)}


def _product(term: Term, values: dict[Expression, Any], rows: int) -> Floats:
    with np.errstate(all="ignore"):
        return functools.reduce(operator.mul, [values[f] for f in term]) if term else ones(rows)


def _coded(terms: Sequence[Term], values: dict[Expression, Any], rows: int) -> _Columns:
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
    coded: _Columns = {}
    for (name, term), column in zip(labels, columns, strict=True):
        at_reference = [factor for label, factor in references.items() if label in f"{name}:"]
        bases = tuple(factor for factor in at_reference if values[factor].names_a_base)
        coded.setdefault(term, []).append(TermColumn(named(name), column, len(at_reference), bases))
    return coded


def _for_formulaic(value: Any) -> Any:
    from formulaic.transforms import C

    if not isinstance(value, Categories):
        return value
    levels = value.values.cat.categories
    safe = [_Level(one) if isinstance(one, str) and one[:2] == "__" else one for one in levels]
    coded = pd.Categorical.from_codes(value.values.cat.codes, level_index(safe))
    return C(pd.Series(coded), value.contrasts)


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
