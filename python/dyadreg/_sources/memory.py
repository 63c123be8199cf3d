"""Rows in memory: one block, which can also be visited unit by unit."""

from __future__ import annotations

from collections.abc import Callable

from dyadreg import _native as native
from dyadreg._data.block import Block
from dyadreg._data.units import Units
from dyadreg._limits import has_room
from dyadreg._native.records import Downdates, TableTotals
from dyadreg._sources.held import HeldSource
from dyadreg._sources.source import Meats, Merge, State, Step, Transform, dense_pair_bytes
from dyadreg._types import Floats

_FEW_COLUMNS, _CACHE_BYTES = 3, 2**23


class MemorySource(HeldSource):
    def __init__(
        self,
        block: Block,
        units: Units,
        threads: int,
        explain_non_finite: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(block, units, threads)
        self._explain = explain_non_finite

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        return step(self.block, None, self.threads)

    def _apply(self, transform: Transform) -> None:
        self.block = transform(self.block, self.threads)

    def explain_non_finite(self) -> None:
        if self._explain:
            self._explain()

    def meats(
        self,
        basis: Floats | None,
        coef: Floats,
        directed: bool,
        gram: Floats | None = None,
        unit_grams: Floats | None = None,
    ) -> tuple[Meats, Downdates | None]:
        if unit_grams is not None or self._holds_unit_grams(len(coef)):
            return super().meats(basis, coef, directed, gram, unit_grams)
        rows, dyads = self._for_visits().rows(basis), self.block.dyads()
        limit = native.downdate_limit(len(coef))
        sums = native.visit_units(rows, dyads, coef, gram, directed, limit, self.threads)
        return Meats(sums.pairs, sums.unit_meat, sums.first_meat, sums.second_meat), sums.downdates

    def _for_visits(self) -> Block:
        """A row that is stored by columns costs a scattered read for each, at both its units."""
        scattered = sum(column.strides[0] == 8 for column in self.block.columns)
        size = 8 * self.rows * (len(self.block.columns) + 1)
        if scattered < _FEW_COLUMNS or size < _CACHE_BYTES or not has_room(size):
            return self.block
        return self.block.packed(self.threads)

    def _holds_unit_grams(self, width: int) -> bool:
        """Tables let the rows be read in order, and win unless they rival the rows in size."""
        units, data_bytes = len(self.units), 8 * self.rows * width
        return (
            dense_pair_bytes(units, width, False) <= 0.6 * data_bytes + 2**16
            and 8 * units * native.unit_gram_size(width) <= 0.1 * data_bytes + 2**16
            and super()._holds_unit_grams(width)
        )

    def pair_totals(self, basis: Floats | None, coef: Floats, directed: bool) -> TableTotals:
        rows, dyads = self.block.rows(basis), self.block.dyads()
        return native.sum_all_pairs(rows, dyads, coef, directed, self.threads)
