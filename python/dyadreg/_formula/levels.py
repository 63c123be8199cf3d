"""The levels of a category, and the signs that they are not what the user meant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._data.units import lookalikes
from dyadreg._errors import InputError, listing
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.table import require_mostly_words
from dyadreg._limits import MOST_COLUMNS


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
