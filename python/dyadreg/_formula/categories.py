"""The levels of a category, fixest's i(), and advice where there are too many levels."""

from __future__ import annotations

import ast
import datetime
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._formula import cohorts
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.functions import Categories, Indicators
from dyadreg._formula.parse import Formula
from dyadreg._formula.syntax import called, column_of, indicator_arguments, shown
from dyadreg._formula.table import require_mostly_words
from dyadreg._limits import MOST_COLUMNS
from dyadreg._rows.block import TermColumns, spelt_number
from dyadreg._rows.ids import lookalikes
from dyadreg._types import Floats


@dataclass(frozen=True)
class Levels:
    """The categories seen so far, and the order that the data or the formula gives them, if any."""

    seen: Counter[Any]  # each one's rows
    order: tuple[Any, ...] | None
    aliases: frozenset[tuple[str, Any]] = frozenset()  # as in `Categories`
    way_out: str = ""  # if there are too many

    @classmethod
    def of(cls, factor: Expression, categories: Categories, way_out: str) -> Levels:
        values, order = categories.values, categories.levels
        counts = values.value_counts()
        counts = counts[counts > 0]
        seen = Counter(dict(zip(counts.index.tolist(), counts.tolist(), strict=True)))
        if order is None and isinstance(values.dtype, pd.CategoricalDtype):
            order = values.cat.categories
        levels = cls(seen, None if order is None else tuple(order), categories.aliases, way_out)
        if order is not None and (extra := set(seen) - set(map(levels.meant, order))):
            raise InputError(f"The levels given in {factor.text} leave out {listing(extra)}.")
        return levels.within_limit(factor)

    def merge(self, other: Levels) -> Levels:
        order = self.order if self.order == other.order else None
        return Levels(self.seen + other.seen, order, self.aliases | other.aliases, self.way_out)

    def meant(self, named: Any) -> Any:
        """The level that a label or a date in quotes stands for. Any other is itself."""
        if not isinstance(named, str) or named in self.seen:
            return named
        found = [level for text, level in self.aliases if text == named and level in self.seen]
        if len(found) > 1:
            raise InputError(
                f"{named!r} stands for several levels: {listing(sorted(map(repr, found)))}. Name "
                "one of them."
            )
        return found[0] if found else named

    def within_limit(self, factor: Expression) -> Levels:
        if len(self.seen) > MOST_COLUMNS:
            self.intended(factor)
            raise InputError(
                f"{factor.text} has {len(self.seen):,} levels or more, and a model can have "
                f"{MOST_COLUMNS:,} columns. {self.way_out}"
            )
        return self

    def intended(self, factor: Expression) -> Levels:
        """Judged on all the rows, since one batch of real categories may look like numbers."""
        require_one_spelling(factor, self.seen)
        if factor.bare and self.order is None:
            labels = level_index(self.seen)
            require_mostly_words(factor.text, pd.Series(list(self.seen.values()), labels))
        return self

    def sorted(self) -> list[Any]:
        if self.order is not None:
            meant = dict.fromkeys(map(self.meant, self.order))
            return [level for level in meant if level in self.seen]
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


def level_index(levels: Iterable[Any]) -> pd.Index:
    return pd.Index(list(levels), dtype=object, tupleize_cols=False)


def lost_level_warnings(
    before: Mapping[Expression, Levels], after: Mapping[Expression, Levels]
) -> Iterator[str]:
    """A level whose rows are all separated has no column, which may change what the others mean."""
    for factor, levels in before.items():
        known = levels.sorted()
        if not (lost := [level for level in known if level not in after[factor].seen]):
            continue
        message = f"In {factor.text}, every row of {listing(map(_spelt, lost))} is separated."
        if factor.has_cohorts and any(cell.age >= 0 for cell in lost):
            yield f"{message} The effect there has no finite estimate, and is in no average."
        elif known[0] in lost and not factor.has_cohorts:
            yield f"{message} The first level is now {_spelt(after[factor].sorted()[0])}."


def lookalike_warning(factor: Expression, levels: Iterable[Any]) -> str | None:
    distinct = list(levels)
    has_text = any(isinstance(level, str) for level in distinct)
    alike = lookalikes(sorted(map(str, distinct))) if has_text else []
    if not alike:
        return None
    return (
        f"Some values of {factor.text} differ only in letter case, padding zeros, punctuation or "
        f"encoding, and were kept apart: {listing(alike)}. If they are one, make them the same."
    )


def with_levels_meant(indicators: Indicators, levels: Levels, factor: Expression) -> Indicators:
    known = levels.sorted()
    if factor.has_cohorts:
        return cohorts.with_references(indicators, known, factor.text)

    def meant(named: Any) -> Any:
        if named is True and isinstance(known[0], bool):
            raise InputError(
                f"In {factor.text}, True is a level, but fixest reads ref=TRUE as the first level. "
                "Write ref='TRUE' or ref='FALSE'."
            )
        if named is True:
            return known[0]
        for level in known:
            same_sort = isinstance(level, bool) or not isinstance(named, bool)
            if same_sort and (level == levels.meant(named) or _spelt(level) == named):
                return level
        raise InputError(
            f"In {factor.text}, the reference {named!r} is not among the levels of the rows used, "
            f"which are {listing(map(_spelt, known))}."
        )

    return replace(indicators, references=tuple(map(meant, indicators.references)))


def dummies(value: Categories, has_constant: bool) -> Iterator[tuple[str, Floats]]:
    """Plain dummies leave out the first level if they would add up to the constant."""
    assert value.indicators is not None
    own, levels = value.indicators, value.values.cat.categories.tolist()
    codes = value.values.cat.codes.to_numpy()
    left_out = set(own.references or (levels[:1] if has_constant and not own.by_name else ()))
    columns = np.zeros((len(levels), len(codes)))
    columns[codes, np.arange(len(codes))] = own.by if own.by_name else 1.0
    for level, column in zip(levels, columns, strict=True):
        if level not in left_out:
            yield _name(own, level), column


def described(factor: Expression, value: Categories, names: list[str]) -> TermColumns:
    assert value.indicators is not None
    levels, known = [], value.values.cat.categories.tolist()
    if factor.has_cohorts:
        return cohorts.described(factor.text, value.indicators, known, names)
    for level in known:
        name = _name(value.indicators, level)
        is_number = type(level) in (int, float) and abs(level) < 2**53
        if level not in (-math.inf, math.inf):  # the never treated have no place on an axis
            levels.append((level if is_number else _spelt(level), name if name in names else None))
    return TermColumns(factor.text, tuple(names), value.indicators.name, tuple(levels))


def _name(indicators: Indicators, level: Any) -> str:
    name = f"{indicators.name}::{_spelt(level)}"
    return f"{name}:{indicators.by_name}" if indicators.by_name else name


def _spelt(level: Any) -> str:
    """As R would print it."""
    if isinstance(level, bool):
        return str(level).upper()
    if isinstance(level, float):
        return spelt_number(level)
    return str(level).removesuffix(" 00:00:00" if isinstance(level, datetime.date) else "")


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
        is_one_column = isinstance(value, Categories) or np.ndim(value) == 1
        if factor.uses_pairs or factor.has_cohorts or not is_one_column:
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
