"""Numbers the levels of fixed effects, and finds the same levels again in new rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._formula.effect_syntax import effect_name, groups_of, slope_of
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term
from dyadreg._formula.levels import require_one_spelling
from dyadreg._formula.pair_means import RowPairs, find, group_means, joint_keys
from dyadreg._formula.split import Formula
from dyadreg._formula.table import Table
from dyadreg._formula.terms import as_labels, as_numbers
from dyadreg._native.records import Effect
from dyadreg._types import Codes, Floats, Integers, Labels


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

    @classmethod
    def of(cls, term: Term, formula: Formula, dyad: tuple[str | None, str | None]) -> EffectCoder:
        groups = groups_of(term)
        has_intercepts = any(set(other) == set(groups) for other in formula.effects)
        return cls(groups, dyad, effect_name(term), slope_of(term), has_intercepts)

    @property
    def text_labels(self) -> dict[Expression, list[object]]:
        """The labels of each factor that is not numbers."""
        labels = self._labels.items()
        return {self.term[step]: one.tolist() for step, one in labels if one.dtype.kind == "O"}

    def effect(self, table: Table, pairs: RowPairs, threads: int) -> Effect:
        codes = self.encode(table, pairs, threads)
        levels = len(self._keys[len(self.term) - 1])
        if self.slope is None:
            return Effect(self.name, codes, levels)
        given = self._slope_column(table)
        self.centres = np.zeros(levels)
        if self.has_intercepts:
            # Both of a row's units share its value, so they must share its centre.
            self.centres += group_means(codes[0] * (len(codes) == 1), given, None)
        values = given - self.centres[codes[0]]
        self.scale = math.ldexp(1, math.frexp(np.abs(values).max())[1])  # so that it is exact
        uncentred = np.ascontiguousarray(given) if self.has_intercepts else None
        return Effect(self.name, codes, levels, values / self.scale, uncentred)

    def multipliers(self, table: Table, codes: Codes) -> Floats | float:
        """Of each row's effect, as the core has them."""
        if self.centres is None:
            return 1.0
        return (self._slope_column(table) - self.centres[codes]) / self.scale

    def _slope_column(self, table: Table) -> Floats:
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
        codes: Any = None
        for step, factor in enumerate(self.term):
            is_an_end = factor.bare and factor.text in self.dyad
            if not is_an_end and factor not in (UNIT, PAIR):
                part, levels = self._label_codes(step, table, threads)
            elif pairs is None:
                raise AssertionError("the caller must supply the units")
            elif is_an_end:
                ends = (pairs.first, pairs.second)
                part, levels = ends[self.dyad.index(factor.text)][None], pairs.units
            elif factor == UNIT:
                part, levels = np.stack([pairs.first, pairs.second]), pairs.units
            else:
                part = self._renumber(-1 - step, pairs.keys()[None], threads)
                levels = len(self._keys[-1 - step])
            self._sizes.setdefault(step, levels)
            codes = part if codes is None else joint_keys(codes, part, levels)
            if step or len(self.term) == 1:
                codes = self._renumber(step, codes, threads)
        return np.asarray(codes)

    def _label_codes(self, step: int, table: Table, threads: int) -> tuple[Integers, int]:
        factor = self.term[step]
        labels = as_labels(factor.evaluate(table), factor, table)
        if labels.dtype in (np.int32, np.int64):
            distinct, (places,) = native.code_integers(
                [np.require(labels.to_numpy(), None, "A")], threads
            )
        else:
            places, distinct = labels.factorize()
        index = pd.Index(np.asarray(distinct))
        if index.dtype == object:
            require_one_spelling(factor, index)
        if step in self._labels:
            places = np.append(self._labels[step].get_indexer(index), -1)[places]
        return places[None], len(self._labels.setdefault(step, index))

    def _renumber(self, step: int, keys: Integers, threads: int) -> Codes:
        if step in self._keys:
            return find(self._keys[step], keys)
        self._keys[step], codes = native.code_integers(list(keys), threads)
        return codes
