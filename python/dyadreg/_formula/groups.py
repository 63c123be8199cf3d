"""The factors of a set of effects, as codes; and their combinations, numbered over batches."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._formula.expression import PAIR, UNIT, Term
from dyadreg._types import Codes


class CodedLabels(NamedTuple):
    distinct: pd.Index
    places: Codes  # of each row's label among those


# A factor's labels; or the codes of the units that it stands for: both, for unit() and pair().
FactorCodes: TypeAlias = CodedLabels | tuple[Codes, ...]


class LabelBook:
    """Numbers labels in the order that batches bring them."""

    def __init__(self) -> None:
        self.labels = pd.Index([], dtype=object)

    def codes(self, batch: CodedLabels) -> Codes:
        known, distinct = self.labels if len(self.labels) else batch.distinct, batch.distinct
        if known.dtype != distinct.dtype:  # a common type could make two large integers one
            known, distinct = known.astype(object), distinct.astype(object)
        codes = known.get_indexer(distinct).astype(np.int32)
        is_new = codes < 0
        codes[is_new] = len(known) + np.arange(is_new.sum())
        if is_new.any():
            both = [known, distinct[is_new]]
            as_objects = np.concatenate(both) if known.dtype == object else None
            known = known.append(both[1]) if as_objects is None else pd.Index(as_objects, object)
        self.labels = known
        return np.asarray(codes.take(batch.places))


class LevelBook:
    """Numbers the combinations of a set's factors in the order that batches bring them."""

    def __init__(self, term: Term, units: int) -> None:
        self._term, self._units = term, units
        self._books: dict[int, LabelBook] = {}
        self._joins = [native.Numbering() for _ in range(len(term) + (PAIR in term) - 1)]

    def codes(self, factors: list[FactorCodes]) -> list[Codes]:
        """Each row's level; or for unit(), its level at each end."""
        ends: list[list[Codes]] = [[] for _ in range(1 + (UNIT in self._term))]
        for step, (factor, given) in enumerate(zip(self._term, factors, strict=True)):
            if isinstance(given, CodedLabels):
                given = (self._books.setdefault(step, LabelBook()).codes(given),)
            elif factor == PAIR:
                given = (np.minimum(*given), np.maximum(*given))
            for end, columns in enumerate(ends):
                columns += [given[end]] if factor == UNIT else given
        return [self._joined(columns) for columns in ends]

    def _joined(self, columns: list[Codes]) -> Codes:
        codes = columns[0]
        for join, column in zip(self._joins, columns[1:], strict=True):
            codes = join.add(codes, column)
        return codes

    def levels(self) -> tuple[int, list[FactorCodes]]:
        """Their number, and the factors of a row in each."""
        columns: list[Codes] = []
        for join in reversed(self._joins):
            columns[:1] = join.pairs()[:, columns[0]] if columns else join.pairs()
        if not columns:
            count = len(self._books[0].labels) if self._books else self._units
            columns = [np.arange(count, dtype=np.int32)]
        left, factors = iter(columns), list[FactorCodes]()
        for step, factor in enumerate(self._term):
            own = next(left)
            if step in self._books:
                factors.append(CodedLabels(self._books[step].labels, own))
            else:
                factors.append((own, next(left) if factor == PAIR else own))
        return len(columns[0]), factors
