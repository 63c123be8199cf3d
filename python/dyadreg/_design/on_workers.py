"""A Dask frame's rows, coded and shuffled on the workers, where they stay.

The caller sees only a *skeleton*: a few rows that have every unit and level, and that show which of
those determine which. The ids and the effects are settled on it as on any table.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.build import (
    Findings,
    FormulaRows,
    TableRows,
    pairs_of,
    term_columns,
    term_values,
)
from dyadreg._design.screen import Screened
from dyadreg._design.spec import Spec
from dyadreg._design.streamed import BatchCoder, Stream
from dyadreg._engine import clusters
from dyadreg._engine.design import NO_EFFECTS, Design, Effects, NeedsCopy
from dyadreg._errors import InputError, listing
from dyadreg._formula.effects import EffectCoder, effect_coders
from dyadreg._formula.expression import PAIR, UNIT
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.parse import slope_of
from dyadreg._formula.terms import TermEncoder
from dyadreg._native.records import Effect
from dyadreg._rows.block import Layout
from dyadreg._rows.ids import KnownIds
from dyadreg._rows.source import MemorySource, Source
from dyadreg._stream import parts
from dyadreg._stream.batches import ROWS_CHANGED, known_codes
from dyadreg._stream.dask import DaskSource
from dyadreg._stream.workers import Workers
from dyadreg._types import Codes, Mask

LEAST_ROWS = 1_000_000  # fewer are fitted sooner by the caller


def require_suitable(spec: Spec) -> None:
    features = {
        "instruments": spec.formula.instrumented,
        "sunab()": spec.formula.cohorts,
        "effects with slopes or signs": any(map(slope_of, spec.formula.effects)),
    }
    if found := [name for name, has in features.items() if has]:
        raise NeedsCopy(f"it has {listing(found)}")


@dataclass(frozen=True)
class _LostLevels:
    ids: KnownIds
    coders: tuple[EffectCoder, ...]
    by_set: list[Mask]

    def rows(self, screened: Screened, threads: int) -> Mask:
        codes = known_codes(self.ids, screened.ids, threads)
        pairs = RowPairs(codes["first"], codes["second"], len(self.ids.units))
        levels = _levels(self.coders, screened, pairs)
        found = [lost.take(own) for lost, own in zip(self.by_set, levels, strict=True)]
        return np.asarray(np.vstack(found).any(axis=0))


@dataclass(frozen=True)
class _PartCoder(BatchCoder):
    lost: _LostLevels | None = None

    def screen(self, batch: Any, threads: int) -> Screened:
        screened = super().screen(batch, threads)
        if self.lost is None or not screened.table.rows:
            return screened
        return screened.without({"separated": self.lost.rows(screened, threads)})

    def skeleton(self, batch: pd.DataFrame, screened: Screened) -> pd.DataFrame:
        if not screened.table.rows:
            return batch.iloc[:0]
        block, spec = self.block(screened, 1), self.spec
        ids = block.first, block.second, block.first_cluster, block.second_cluster, block.periods
        codes = [one for one in ids if one is not None]
        for own in _levels(effect_coders(spec.formula, spec.dyad.whole), screened, pairs_of(block)):
            codes += [*own, own.min(axis=0), own.max(axis=0)] if len(own) > 1 else [*own]
        return batch.take(np.flatnonzero(screened.used)[native.witnesses(np.stack(codes))])

    def look(self, batch: pd.DataFrame) -> tuple[Findings, pd.DataFrame]:
        screened = self.screen(batch, 1)
        return self.findings(screened)[0], self.skeleton(batch, screened)

    def together(self, looks: Any) -> tuple[Findings, pd.DataFrame]:
        found, tables = zip(*looks, strict=True)
        rows = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
        return sum(found[1:], found[0]), self.skeleton(rows, self.screen(rows, 1))


def _levels(coders: tuple[EffectCoder, ...], screened: Screened, pairs: RowPairs) -> list[Codes]:
    found = [coder.encode(screened.table, pairs, 1) for coder in coders]
    if any(codes.min() < 0 for codes in found):
        raise InputError(f"{ROWS_CHANGED} A column must also have one type in all the partitions.")
    return found


class PartRows(FormulaRows):
    def __init__(self, stream: Stream, workers: Workers, lost: _LostLevels | None = None) -> None:
        given, spec = stream.coder, stream.coder.spec
        super().__init__(spec, given.text_ids, stream.notes)
        assert isinstance(stream.source, DaskSource)
        self._stream, self._frame, self._workers = stream, stream.source, workers
        coder = _PartCoder(spec, given.ids, given.text_ids, lost)
        self.found, table = self._frame.merged(coder.look, coder.together)
        if self.found.rows + self.found.dropped.total() != stream.rows:
            raise InputError(ROWS_CHANGED)
        if not self.found.rows:
            return
        few = TableRows(spec, given.screen(table, spec.threads), ())
        self.ids, self._coder = few.ids, replace(coder, ids=few.ids)
        self._coders, effects = few.effects() if spec.formula.effects else ((), NO_EFFECTS)
        self.skeleton = Design(
            family=spec.family,
            source=MemorySource(few.block, few.ids.units, spec.threads),
            layout=Layout(()),
            description=spec.describe((), ()),
            effects=effects,
            clusters=few.ids.clusters,
        )

    def effects(self) -> tuple[tuple[EffectCoder, ...], Effects]:
        assert self.skeleton is not None
        return self._coders, self.skeleton.effects

    def without(self, reason: str, rows: Mask) -> Self:
        """Here `rows` are levels. The frame is read again, without the rows that have any."""
        by_set = np.split(rows, np.cumsum([coder.levels for coder in self._coders])[:-1])
        return type(self)(self._stream, self._workers, _LostLevels(self.ids, self._coders, by_set))

    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]:
        assert self.skeleton is not None
        layout, coder, coders = encoder.expand(self.found.example, 1)[0], self._coder, self._coders
        by_cluster = clusters.applied(self.skeleton, False).members is not None
        count = self._workers.part_count(self.found.rows * (100 + 32 * len(layout.names)))
        within_pairs = [one for one in coders if _lies_in_pairs(one)]
        grouped = max(within_pairs, key=lambda one: one.levels).name if within_pairs else None

        def deal(batch: pd.DataFrame) -> list[parts.Arrays]:
            screened = coder.screen(batch, 1)
            if not (table := screened.table).rows:
                return [{}] * count
            block = coder.block(screened, 1)
            x = term_columns(encoder, term_values(encoder, table), table.rows)[1]
            levels = zip(coders, _levels(coders, screened, pairs_of(block)), strict=True)
            effects = tuple(Effect(one.name, codes, one.levels) for one, codes in levels)
            ends: Any = block.first, block.second
            whole = parts.PartBlock(**vars(replace(block, x=x)), effects=effects, ends=ends)
            ends = (block.first_cluster, block.second_cluster) if by_cluster else ends
            return parts.dealt(whole, ends, count)

        join = functools.partial(parts.joined, grouped=grouped)
        futures = self._workers.shuffled(self._frame.frame, deal, join, count)
        units, levels = self.ids.units, {one.name: one.levels for one in coders}
        source = parts.PartsSource(
            self._workers, futures, units, self.spec.threads, levels, grouped
        )
        if source.rows != self.found.rows:
            raise InputError(ROWS_CHANGED)
        return layout, source


def _lies_in_pairs(coder: EffectCoder) -> bool:
    names = {factor.text for factor in coder.term if factor.bare}
    return UNIT not in coder.term and (PAIR in coder.term or names.issuperset(coder.dyad))
