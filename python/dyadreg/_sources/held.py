"""Rows that are held as whole columns, as fixed effects and refits need them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

from dyadreg import _native as native
from dyadreg._data.block import Block
from dyadreg._data.disk import Disk
from dyadreg._data.units import Units
from dyadreg._native.records import Effect, PairDeletions
from dyadreg._sources.source import Source
from dyadreg._types import Floats


class HeldSource(Source):
    """A transform may be given any run of the rows. Whole columns go in by `with_columns`."""

    disk: Disk | None = None
    progress: bool | None = False

    def __init__(self, block: Block, units: Units, threads: int) -> None:
        super().__init__(units, threads)
        self.block = block

    @property
    def rows(self) -> int:
        return len(self.block)

    def with_columns(self, **columns: Any) -> Self:
        other = copy.copy(self)
        other.block = replace(self.block, **columns)
        return other

    def pair_deletions(
        self,
        basis: Floats | None,
        coef: Floats,
        gram: Floats,
        effects: Sequence[Effect],
        further: Floats | None = None,
    ) -> PairDeletions:
        rows, dyads = self._for_visits().rows(basis), self.block.dyads()
        return native.delete_pairs(
            rows, dyads, coef, gram, effects, further, self.threads, self.disk
        )

    def _for_visits(self) -> Block:
        return self.block

    def combine(self, coef: Floats) -> Floats:
        return self.column(lambda block, threads: block.combine(coef, threads))

    def column(self, compute: Callable[[Block, int], Floats]) -> Floats:
        return self.mapped(lambda b, threads: replace(b, y=compute(b, threads))).block.y
