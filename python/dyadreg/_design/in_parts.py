"""A stream's rows, coded and shuffled into parts. On a cluster, they stay on the workers.

The caller sees only a *skeleton*: a few rows that have every unit and level, and that show which of
those determine which. The ids and the effects are settled on it as on any table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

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
from dyadreg._rows.source import MemorySource, Source
from dyadreg._stream import parts
from dyadreg._stream.batches import ROWS_CHANGED
from dyadreg._stream.parted import Parted, PartKeeper
from dyadreg._types import Codes, Mask


def require_suitable(spec: Spec) -> None:
    features = {
        "instruments": spec.formula.instrumented,
        "sunab()": spec.formula.cohorts,
        "effects with slopes or signs": any(map(slope_of, spec.formula.effects)),
    }
    if found := [name for name, has in features.items() if has]:
        raise NeedsCopy(f"the model has {listing(found)}")


@dataclass(frozen=True)
class _PartCoder(BatchCoder):
    coders: tuple[EffectCoder, ...] = ()
    lost: _LostLevels | None = None

    def screen(self, batch: Any, threads: int) -> Screened:
        screened = super().screen(batch, threads)
        if self.lost is None or not screened.table.rows:
            return screened
        return screened.without({"separated": self.lost.rows(screened)})

    def coded(self, screened: Screened) -> parts.PartBlock:
        """All but the terms."""
        block = self.block(screened, 1)
        levels = zip(self.coders, _levels(self.coders, screened, pairs_of(block)), strict=True)
        effects = tuple(Effect(one.name, codes, one.levels) for one, codes in levels)
        return parts.PartBlock(**vars(block), effects=effects, ends=(block.first, block.second))

    def skeleton(self, batch: Any, screened: Screened) -> Any:
        if not screened.table.rows:
            return batch[:0]
        block, spec = self.block(screened, 1), self.spec
        ids = block.first, block.second, block.first_cluster, block.second_cluster, block.periods
        codes = [one for one in ids if one is not None]
        for own in _levels(effect_coders(spec.formula, spec.dyad.whole), screened, pairs_of(block)):
            codes += [*own, own.min(axis=0), own.max(axis=0)] if len(own) > 1 else [*own]
        return batch.take(np.flatnonzero(screened.used)[native.witnesses(np.stack(codes))])

    def look(self, batch: Any) -> tuple[Findings, Any]:
        screened = self.screen(batch, 1)
        return self.findings(screened)[0], self.skeleton(batch, screened)

    def together(self, looks: Any) -> tuple[Findings, Any]:
        found, tables = zip(*looks, strict=True)
        rows = parts.concatenated(tables)
        return sum(found[1:], found[0]), self.skeleton(rows, self.screen(rows, 1))


class _Dealing(NamedTuple):
    """Where each row goes. It is settled once, so the rows that a fit uses keep their order."""

    parts: int
    by_cluster: bool
    grouped: str | None


@dataclass(frozen=True)
class _LostLevels:
    coder: _PartCoder  # of all the rows
    dealing: _Dealing
    by_set: list[Mask]

    def rows(self, screened: Screened) -> Mask:
        effects = self.coder.coded(screened).effects
        found = [lost.take(own.codes) for lost, own in zip(self.by_set, effects, strict=True)]
        return np.asarray(np.vstack(found).any(axis=0))


def _levels(coders: tuple[EffectCoder, ...], screened: Screened, pairs: RowPairs) -> list[Codes]:
    found = [coder.encode(screened.table, pairs, 1) for coder in coders]
    if any(codes.min() < 0 for codes in found):
        raise InputError(f"{ROWS_CHANGED} A column must also have one type in all the partitions.")
    return found


class PartRows(FormulaRows):
    def __init__(
        self,
        stream: Stream,
        keeper: PartKeeper,
        keeps_tables: bool = False,
        lost: _LostLevels | None = None,
    ) -> None:
        given, spec = stream.coder, stream.coder.spec
        super().__init__(spec, given.text_ids, stream.notes)
        self._stream, self._keeper, self._keeps_tables = stream, keeper, keeps_tables
        self._dealing = lost.dealing if lost else None
        coder = _PartCoder(spec, given.ids, given.text_ids, (), lost)
        self.found, table = stream.source.merged(coder.look, coder.together)
        if self.found.rows + self.found.dropped.total() != stream.rows:
            raise InputError(ROWS_CHANGED)
        if not self.found.rows:
            return
        few = TableRows(spec, given.screen(table, spec.threads), ())
        coders, effects = few.effects() if spec.formula.effects else ((), NO_EFFECTS)
        self.ids, self._coder = few.ids, replace(coder, ids=few.ids, coders=coders)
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
        return self._coder.coders, self.skeleton.effects

    def without(self, reason: str, rows: Mask) -> Self:
        """Here `rows` are levels. The stream is read again, without the rows that have any."""
        assert self._dealing is not None
        by_set = np.split(rows, np.cumsum([one.levels for one in self._coder.coders])[:-1])
        lost = _LostLevels(self._coder, self._dealing, by_set)
        return type(self)(self._stream, self._keeper, False, lost)

    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]:
        layout, coder = encoder.expand(self.found.example, 1)[0], self._coder
        self._dealing = self._dealing or self._dealing_for(len(layout.names))
        (count, by_cluster, grouped), keeps_tables = self._dealing, self._keeps_tables

        def deal(batch: Any) -> list[parts.Arrays]:
            screened = coder.screen(batch, 1)
            if not (table := screened.table).rows:
                return [{}] * count
            x = term_columns(encoder, term_values(encoder, table), table.rows)[1]
            block = replace(coder.coded(screened), x=x)
            arrays, first = (
                block.arrays(),
                coder.lost.coder.coded(screened) if coder.lost else block,
            )
            if grouped:
                arrays[parts.ORDER] = first.sets([grouped])[0].codes[0]
            if keeps_tables:
                arrays[parts.TABLE] = batch.take(np.flatnonzero(screened.used))
            ends: Any = (first.first_cluster, first.second_cluster) if by_cluster else first.ends
            return parts.dealt(arrays, ends, count)

        entries = self._keeper.shuffled(self._stream.source, deal, parts.joined, count)
        units, levels = self.ids.units, {one.name: one.levels for one in coder.coders}
        arrays = Parted.of(self._keeper, entries)
        source = parts.PartsSource(arrays, units, self.spec.threads, levels, grouped)
        if source.rows != self.found.rows:
            raise InputError(ROWS_CHANGED)
        return layout, source

    def _dealing_for(self, width: int) -> _Dealing:
        assert self.skeleton is not None
        size = self.found.rows * (100 + 32 * width) * (3 if self._keeps_tables else 1)
        within_pairs = [one for one in self._coder.coders if _lies_in_pairs(one)]
        return _Dealing(
            self._keeper.part_count(size),
            clusters.applied(self.skeleton, False).members is not None,
            max(within_pairs, key=lambda one: one.levels).name if within_pairs else None,
        )


def _lies_in_pairs(coder: EffectCoder) -> bool:
    names = {factor.text for factor in coder.term if factor.bare}
    return UNIT not in coder.term and (PAIR in coder.term or names.issuperset(coder.dyad))
