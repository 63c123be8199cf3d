"""The factors of a set of effects, as codes; and their combinations, numbered over batches."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._formula.categories import require_one_spelling
from dyadreg._formula.expression import PAIR, SIGN, UNIT, Expression, Term
from dyadreg._formula.other_rows import RowPairs, find, group_means, joint_keys
from dyadreg._formula.parse import Formula, effect_name, groups_of, slope_of
from dyadreg._formula.table import Table
from dyadreg._formula.terms import as_labels, as_numbers
from dyadreg._native.records import Effect
from dyadreg._rows.disk import Disk, empty, spans
from dyadreg._types import Codes, Floats, Integers, Labels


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


@dataclass
class EffectCoder:
    """Learns from the first rows it sees. In later rows, a level that is new gets -1."""

    term: Term  # its groups
    dyad: tuple[str | None, str | None]  # the columns that are whole ids
    name: str
    slope: Expression | None = None
    has_intercepts: bool = False  # whether another set has them, for these groups
    centres: Floats | None = None  # of the slope's column, by level
    scale: float = 1.0
    _labels: dict[int, pd.Index] = field(default_factory=dict)
    _keys: dict[int, Integers] = field(default_factory=dict)

    _sizes: dict[int, int] = field(default_factory=dict)  # the bound of each factor's codes

    @property
    def levels(self) -> int:
        return len(self._keys[len(self.term) - 1])

    @property
    def text_labels(self) -> dict[Expression, list[object]]:
        """The labels of each factor that is not numbers."""
        labels = self._labels.items()
        return {self.term[step]: one.tolist() for step, one in labels if one.dtype.kind == "O"}

    @property
    def signs(self) -> tuple[int, ...]:
        """Of a row's effects in this set."""
        return (1, -1) if self.slope == SIGN else (1,) * (1 + (UNIT in self.term))

    def effect(self, table: Table, pairs: RowPairs, threads: int) -> Effect:
        codes = self.encode(table, pairs, threads)
        return self.effect_of(codes, self.slope_column(table) if self.slope else None)

    def effect_of(self, codes: Codes, given: Floats | None, disk: Disk | None = None) -> Effect:
        """`given` is the slope's column, if there is one."""
        if given is None:
            return Effect(self.name, codes, self.levels)
        self.centres = np.zeros(self.levels)
        if self.has_intercepts:
            # Both of a row's units share its value, so they must share its centre.
            groups = codes[0] if len(codes) == 1 else np.broadcast_to(np.int32(0), len(given))
            self.centres += group_means(groups, given, None, disk)
        values = empty(disk, given.shape)
        for span in spans(disk, len(given)):
            values[span] = given[span] - self.centres[codes[0, span]]
        largest = max(values.max(), -values.min())
        self.scale = math.ldexp(1, math.frexp(largest)[1])  # so that it is exact
        values /= self.scale
        uncentred = np.ascontiguousarray(given) if self.has_intercepts else None
        return Effect(self.name, codes, self.levels, values, uncentred, self.slope == SIGN)

    def multipliers(self, table: Table, codes: Codes) -> Floats | float:
        """Of each row's effect, as the core has them."""
        if self.centres is None:
            return 1.0
        return (self.slope_column(table) - self.centres[codes]) / self.scale

    def slope_column(self, table: Table) -> Floats:
        assert self.slope is not None
        return as_numbers(self.slope.evaluate(table), self.slope, table, "column of a slope")

    def level_labels(self, units: Labels) -> list[tuple[Expression, Any]]:
        """Each factor with its value in each level. pair() comes twice, for its two units."""
        found: list[tuple[Expression, Any]] = []
        places: Any = None
        for step, factor in reversed(list(enumerate(self.term))):
            if step or len(self.term) == 1:
                places = self._keys[step] if places is None else self._keys[step][places]
            places, own = np.divmod(places, self._sizes[step])
            if factor == PAIR:
                ends = np.divmod(self._keys[-1 - step][own], len(units))
                found[:0] = [(factor, units[end]) for end in ends]
            else:
                found.insert(0, (factor, self._labels.get(step, units)[own]))
        return found

    def encode(self, table: Table, pairs: RowPairs | None, threads: int) -> Codes:
        """One row of codes, or two for an effect with unit()."""
        factors = self.factor_codes(table, pairs, threads)
        return self.number(factors, pairs.units if pairs else 0, threads)

    def factor_codes(self, table: Table, pairs: RowPairs | None, threads: int) -> list[FactorCodes]:
        def codes(factor: Expression) -> FactorCodes:
            is_an_end = factor.bare and factor.text in self.dyad
            if not is_an_end and factor not in (UNIT, PAIR):
                return _coded_labels(factor, table, threads)
            assert pairs is not None  # the caller must supply the units
            ends = (pairs.first, pairs.second)
            return (ends[self.dyad.index(factor.text)],) if is_an_end else ends

        return list(map(codes, self.term))

    def number(self, factors: list[FactorCodes], units: int, threads: int) -> Codes:
        codes: Any = None
        for step, (factor, given) in enumerate(zip(self.term, factors, strict=True)):
            if isinstance(given, CodedLabels):
                part, levels = self._label_codes(step, given)
            elif factor == PAIR:
                keys = RowPairs(given[0], given[1], units).keys()
                part = self._renumber(-1 - step, keys[None], threads)
                levels = len(self._keys[-1 - step])
            else:
                part, levels = np.stack(given) if factor == UNIT else given[0][None], units
            self._sizes.setdefault(step, levels)
            codes = part if codes is None else joint_keys(codes, part, levels)
            if step or len(self.term) == 1:
                codes = self._renumber(step, codes, threads)
        return np.asarray(codes)

    def _label_codes(self, step: int, labels: CodedLabels) -> tuple[Integers, int]:
        index, places = labels
        if index.dtype == object:
            require_one_spelling(self.term[step], index)
        if step in self._labels:
            places = np.append(self._labels[step].get_indexer(index), -1)[places]
        return places[None], len(self._labels.setdefault(step, index))

    def _renumber(self, step: int, keys: Integers, threads: int) -> Codes:
        if step in self._keys:
            return find(self._keys[step], keys)
        self._keys[step], codes = native.code_integers(list(keys), threads)
        return codes


def effect_coders(formula: Formula, dyad: tuple[str | None, str | None]) -> tuple[EffectCoder, ...]:
    def coder(term: Term) -> EffectCoder:
        groups = groups_of(term)
        has_intercepts = SIGN not in term and set(groups) in map(set, formula.effects)
        return EffectCoder(groups, dyad, effect_name(term), slope_of(term), has_intercepts)

    return tuple(map(coder, formula.effects))


def _coded_labels(factor: Expression, table: Table, threads: int) -> CodedLabels:
    labels = as_labels(factor.evaluate(table), factor, table)
    if labels.dtype in (np.int32, np.int64):
        integers = np.require(labels.to_numpy(), None, "A")
        distinct, (places,) = native.code_integers([integers], threads)
    else:
        places, distinct = labels.factorize()
    return CodedLabels(pd.Index(np.asarray(distinct)), places)
