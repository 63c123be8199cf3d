"""Numbers the levels of fixed effects, and finds the same levels again in new rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term
from dyadreg._formula.levels import require_one_spelling
from dyadreg._formula.pair_means import RowPairs, find, joint_keys
from dyadreg._formula.split import name_of
from dyadreg._formula.table import Table
from dyadreg._formula.terms import as_labels
from dyadreg._native.records import Effect
from dyadreg._types import Codes, Integers


@dataclass
class EffectCoder:
    """Learns from the first rows it sees. In later rows, a level that is new gets -1."""

    term: Term
    dyad: tuple[str | None, str | None]  # the columns that are whole ids
    _labels: dict[int, pd.Index] = field(default_factory=dict)
    _keys: dict[int, Integers] = field(default_factory=dict)

    @property
    def text_labels(self) -> dict[Expression, list[object]]:
        """The labels of each factor that is not numbers."""
        labels = self._labels.items()
        return {self.term[step]: one.tolist() for step, one in labels if one.dtype.kind == "O"}

    def effect(self, table: Table, pairs: RowPairs, threads: int) -> Effect:
        codes = self.encode(table, pairs, threads)
        return Effect(name_of(self.term, "^"), codes, len(self._keys[len(self.term) - 1]))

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
