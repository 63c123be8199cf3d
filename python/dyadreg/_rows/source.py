"""The passes of least squares, written once for rows in memory, in batches or on a cluster."""

from __future__ import annotations

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._limits import has_room
from dyadreg._native.records import (
    CondensedPairs,
    Downdates,
    Effect,
    NormalEquations,
    PairDeletions,
    PairTotals,
    TableTotals,
)
from dyadreg._rows.block import Block
from dyadreg._rows.disk import Disk
from dyadreg._rows.ids import Units
from dyadreg._types import Codes, Floats

State = TypeVar("State")
# Adds a block to the state so far, which is None at first, on so many threads.
Step: TypeAlias = Callable[[Block, State | None, int], State]
Merge: TypeAlias = Callable[[State, State], State]
Transform: TypeAlias = Callable[[Block, int], Block]

# Past this many bytes, the units' Grams are summed a range of units at a time, over extra passes.
TABLE_BYTES = 2**28
_DENSE_PAIR_BYTES = 2**26
_FEW_COLUMNS, _CACHE_BYTES = 3, 2**23


@dataclass(frozen=True)
class ColumnMeats:
    """For a column that rows can share besides their units."""

    whole: Floats  # of the scores' sums by its values
    within: Meats  # as if no unit were in two values, which gives each kind's overlap with `whole`
    count: int  # of the values


@dataclass(frozen=True)
class BlockMeats:
    """The same for blocks of its values, with the dyadic overlap."""

    whole: Floats
    overlap: Floats


@dataclass(frozen=True)
class Meats:
    """The scores, summed within clusters and squared. The symbols are those of docs/methods.md."""

    pairs: PairTotals
    unit_meat: Floats  # Σ T_g T_g'
    first_meat: Floats | None = None
    second_meat: Floats | None = None
    row_meat: Floats | None = None
    pair_deletions: PairDeletions | None = None
    by_column: ColumnMeats | None = None
    by_block: BlockMeats | None = None


class Source(ABC):
    """Blocks of rows that can be visited any number of times."""

    disk: Disk | None = None  # if they are in temporary files

    def __init__(self, units: Units, threads: int) -> None:
        self.units = units
        self.threads = threads

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows, known at the latest after one pass."""

    @property
    def dropped(self) -> Mapping[str, int]:
        """The rows that a pass itself leaves out, by reason."""
        return {}

    @abstractmethod
    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        """Run one pass. A source may chain `step` over its blocks, or merge separate states."""

    @abstractmethod
    def _apply(self, transform: Transform) -> None: ...

    def mapped(self, transform: Transform) -> Self:
        """The same rows, with each block transformed."""
        other = copy.copy(self)
        other._apply(transform)
        return other

    def explain_non_finite(self) -> None:  # noqa: B027
        """Raise an error that names a NaN or an infinity, if the rows were not checked for them."""

    def total(
        self, task: Callable[[Block, int], State], merge: Callable[[Any, Any], State] = operator.add
    ) -> State:
        def step(block: Block, state: State | None, threads: int) -> State:
            return task(block, threads) if state is None else merge(state, task(block, threads))

        return self.fold(step, merge)

    def normal_equations(
        self, width: int, basis: Floats | None, downdates: bool = False
    ) -> tuple[NormalEquations, Floats | None]:
        """A and X'y; and, if downdates will follow, the table of A_g where that suits."""
        if downdates and self._holds_unit_grams(width):
            table = self.unit_grams(width, basis, 0, len(self.units))
            return native.normal_equations_of_table(table, width), table
        sums = self.total(
            lambda block, threads: native.normal_equations(block.rows(basis), threads), add_each
        )
        return NormalEquations(*sums), None

    def root(self) -> Floats:
        """The triangular root of the Gram matrix of [X, y], without squaring its condition."""
        return self.total(
            lambda block, threads: native.root_of_rows(block.rows(), threads), _merge_roots
        )

    def roots_without(self, basis: Floats | None, coef: Floats, units: Codes) -> Floats:
        """For each unit, the root of [X, y - X coef] over the rows that do not touch it."""
        side = len(coef) + 1

        def task(block: Block, threads: int) -> Floats:
            flat = native.roots_without(block.rows(basis), block.dyads(), coef, units, threads)
            return flat.reshape(len(units), side, side)

        return self.total(task, lambda a, b: np.stack(list(map(_merge_roots, a, b))))

    def row_meat(self, basis: Floats | None, coef: Floats) -> Floats:
        return self.total(lambda block, threads: native.row_meat(block.rows(basis), coef, threads))

    def meats(
        self,
        basis: Floats | None,
        coef: Floats,
        directed: bool,
        gram: Floats | None = None,
        unit_grams: Floats | None = None,
    ) -> tuple[Meats, Downdates | None]:
        """Sum the scores by pair and by unit; and, if `gram` is given, solve for each unit."""
        width = len(coef)
        totals = self.pair_totals(basis, coef, directed)
        unit_sums = totals.unit_sums
        parts = [unit_sums[:, at : at + width] for at in range(0, unit_sums.shape[1], width)]
        squares = [native.normal_equations(native.Rows([part]), self.threads) for part in parts]
        meats = Meats(totals.pairs, *(sums.gram for sums in squares))  # type: ignore[arg-type]
        if gram is None:
            return meats, None
        if unit_grams is not None:
            return meats, native.solve_units(gram, unit_grams, parts[0], self.threads)

        shifts, fragile = np.empty((len(self.units), width)), []
        reach = max(1, TABLE_BYTES // (8 * native.unit_gram_size(width)))
        for begin in range(0, len(self.units), reach):
            end = min(begin + reach, len(self.units))
            table = self.unit_grams(width, basis, begin, end)
            solved = native.solve_units(gram, table, parts[0][begin:end], self.threads)
            shifts[begin:end] = solved.shifts
            fragile += [begin + unit for unit in solved.fragile]
        return meats, Downdates(shifts, fragile)

    def pair_deletions(
        self, basis: Floats | None, coef: Floats, gram: Floats, effects: Sequence[Effect]
    ) -> PairDeletions:
        """The effects are those that were partialled out of the rows. A stream has none."""
        assert not effects
        units, zero = len(self.units), np.zeros(len(coef))

        def joined(parts: list[CondensedPairs]) -> tuple[native.Rows, native.Dyads]:
            rows, ends = np.vstack([p.rows for p in parts]), np.hstack([p.ends for p in parts])
            return native.Rows([rows[:, :-1]], rows[:, -1]), native.Dyads(ends[0], ends[1], units)

        def merge(some: list[CondensedPairs], more: list[CondensedPairs]) -> list[CondensedPairs]:
            """Condensed again each time that they double, so that the work stays linear."""
            parts = some + more
            if sum(len(part.rows) for part in parts) < 2 * len(parts[0].rows):
                return parts
            return [native.condense_pairs(*joined(parts), zero, 1)]

        parts = self.total(
            lambda b, threads: [native.condense_pairs(b.rows(basis), b.dyads(), coef, threads)],
            merge,
        )
        return native.delete_pairs(*joined(parts), zero, gram, (), None, self.threads, None)

    def _holds_unit_grams(self, width: int) -> bool:
        return 8 * len(self.units) * native.unit_gram_size(width) <= TABLE_BYTES

    def unit_grams(self, width: int, basis: Floats | None, begin: int, end: int) -> Floats:
        return self.fold(self._unit_gram_step(width, basis, begin, end), operator.add)

    @staticmethod
    def _unit_gram_step(width: int, basis: Floats | None, begin: int, end: int) -> Step[Floats]:
        def step(block: Block, table: Floats | None, threads: int) -> Floats:
            table = native.unit_gram_table(end - begin, width) if table is None else table
            native.add_unit_grams(block.rows(basis), block.dyads(), begin, table, threads)
            return table

        return step

    def pair_totals(self, basis: Floats | None, coef: Floats, directed: bool) -> TableTotals:
        """The finished pairs, and the units' score sums."""

        def never_merged(first: native.PairTable, second: native.PairTable) -> native.PairTable:
            raise AssertionError("a source that merges states has its own way")

        return self.fold(self._pair_step(basis, coef, directed), never_merged).totals(self.threads)

    def _pair_step(
        self, basis: Floats | None, coef: Floats, directed: bool
    ) -> Step[native.PairTable]:
        units, width = len(self.units), len(coef)
        dense = dense_pair_bytes(units, width, directed) <= _DENSE_PAIR_BYTES

        def step(block: Block, table: native.PairTable | None, threads: int) -> native.PairTable:
            table = table or native.PairTable(units, width, directed, dense)
            table.add_rows(block.rows(basis), block.dyads(), coef, threads)
            return table

        return step


def dense_pair_bytes(units: int, width: int, directed: bool) -> int:
    """The size of a table with a place for every possible pair."""
    return 4 * units * (units + 1) * ((1 + directed) * width + 2)


def unit_gram_triangles(rows: native.Rows, dyads: native.Dyads, units: int, width: int) -> Floats:
    """The lower one of each A_g, row by row."""
    table = native.unit_gram_table(units, width)
    native.add_unit_grams(rows, dyads, 0, table, 1)
    return table[:units].take(native.unit_gram_places(width), axis=1)


def add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> Any:
    return tuple(map(operator.add, first, second))


def _merge_roots(first: Floats, second: Floats) -> Floats:
    stacked = np.vstack([first, second])
    return native.root_of_rows(native.Rows([stacked[:, :-1]], stacked[:, -1]), 1)


class KeptSource(Source):
    """Rows that can keep a new column, in memory, on disk or on workers."""

    @property
    @abstractmethod
    def blocks(self) -> Block:
        """The one that has all the rows, or else each part's."""

    @abstractmethod
    def with_columns(self, **columns: Any) -> Self: ...

    @abstractmethod
    def column(self, compute: Callable[[Block, int], Any]) -> Any: ...

    @abstractmethod
    def links(self) -> native.Dyads:
        """The rows' pairs, or fewer that join the same units."""

    def combine(self, coef: Floats) -> Any:
        return self.column(lambda block, threads: block.combine(coef, threads))


class HeldSource(KeptSource):
    """A transform may be given any run of the rows. Whole columns go in by `with_columns`."""

    progress: bool | None = False

    def __init__(self, block: Block, units: Units, threads: int) -> None:
        super().__init__(units, threads)
        self.block = block

    @property
    def rows(self) -> int:
        return len(self.block)

    @property
    def blocks(self) -> Block:
        return self.block

    def with_columns(self, **columns: Any) -> Self:
        other = copy.copy(self)
        other.block = replace(self.block, **columns)
        return other

    def pair_deletions(
        self, basis: Floats | None, coef: Floats, gram: Floats, effects: Sequence[Effect]
    ) -> PairDeletions:
        rows, dyads = self._for_visits().rows(basis), self.block.dyads()
        return native.delete_pairs(rows, dyads, coef, gram, effects, None, self.threads, self.disk)

    def _for_visits(self) -> Block:
        return self.block

    def links(self) -> native.Dyads:
        return self.block.dyads()

    def column(self, compute: Callable[[Block, int], Any]) -> Floats:
        return self.mapped(lambda b, threads: replace(b, y=compute(b, threads))).block.y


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
