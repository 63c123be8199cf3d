"""The passes of least squares, written once for rows in memory, in batches or on a cluster."""

from __future__ import annotations

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from dyadreg._data.block import Block, ones
from dyadreg._data.units import Units
from dyadreg._native import core
from dyadreg._sums.totals import Downdates, PairTotals, Scores
from dyadreg._types import Codes, Floats

State = TypeVar("State")
# Adds a block to the state so far, which is None at first, on so many threads.
Step: TypeAlias = Callable[[Block, State | None, int], State]
Transform: TypeAlias = Callable[[Block, int], Block]

# Past this many bytes, the units' Grams are summed a range of units at a time, over extra passes.
TABLE_BYTES = 2**28


class Source(ABC):
    """Blocks of rows that can be visited any number of times."""

    def __init__(self, units: Units, threads: int) -> None:
        self.units = units
        self.threads = threads

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows, known at the latest after one pass."""

    @abstractmethod
    def fold(self, step: Step[State], merge: Callable[[State, State], State]) -> State:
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
    ) -> tuple[Floats, Floats, Floats | None]:
        """A and X'y; and, if downdates will follow, the table of A_g where that suits."""
        if downdates and self._holds_unit_grams(width):
            table = self._unit_grams(width, basis, 0, len(self.units))
            return *core.normal_equations_of_table(table, width), table
        gram, moment = self.total(
            lambda block, threads: core.normal_equations(block.rows(basis), threads), add_each
        )
        return gram, moment, None

    def root(self, width: int) -> Floats:
        """The triangular root of the Gram matrix of [X, y], without squaring its condition."""
        no_coef = np.zeros(width)
        return self.total(
            lambda block, threads: core.root_of_rows(block.rows(), no_coef, threads), _merge_roots
        )

    def roots_without(self, basis: Floats | None, coef: Floats, units: Codes) -> Floats:
        """For each unit, the root of [X, y - X coef] over the rows that do not touch it."""
        side = len(coef) + 1

        def task(block: Block, threads: int) -> Floats:
            flat = core.roots_without(block.rows(basis), block.dyads(), coef, units, threads)
            return flat.reshape(len(units), side, side)

        return self.total(task, lambda a, b: np.stack(list(map(_merge_roots, a, b))))

    def row_meat(self, basis: Floats | None, coef: Floats) -> Floats:
        return self.total(lambda block, threads: core.row_meat(block.rows(basis), coef, threads))

    def scores(
        self,
        basis: Floats | None,
        coef: Floats,
        directed: bool,
        gram: Floats | None = None,
        unit_grams: Floats | None = None,
    ) -> tuple[Scores, Downdates | None]:
        """Sum the scores by pair and by unit; and, if `gram` is given, solve for each unit."""
        width = len(coef)
        pairs, unit_sums = self._pair_totals(basis, coef, directed)
        parts = [unit_sums[:, at : at + width] for at in range(0, unit_sums.shape[1], width)]
        meats = [
            core.normal_equations(core.Rows([part], ones(len(part)), None, None), self.threads)[0]
            for part in parts
        ]
        scores = Scores(pairs, *meats)
        if gram is None:
            return scores, None
        if unit_grams is not None:
            return scores, Downdates(*core.solve_units(gram, unit_grams, parts[0], self.threads))

        shifts, fragile = np.empty((len(self.units), width)), []
        reach = max(1, TABLE_BYTES // (8 * core.unit_gram_size(width)))
        for begin in range(0, len(self.units), reach):
            end = min(begin + reach, len(self.units))
            table = self._unit_grams(width, basis, begin, end)
            shifts[begin:end], some = core.solve_units(
                gram, table, parts[0][begin:end], self.threads
            )
            fragile += [begin + unit for unit in some]
        return scores, Downdates(shifts, fragile)

    def _holds_unit_grams(self, width: int) -> bool:
        return 8 * len(self.units) * core.unit_gram_size(width) <= TABLE_BYTES

    def _unit_grams(self, width: int, basis: Floats | None, begin: int, end: int) -> Floats:
        def step(block: Block, table: Floats | None, threads: int) -> Floats:
            table = core.unit_gram_table(end - begin, width) if table is None else table
            core.add_unit_grams(block.rows(basis), block.dyads(), begin, table, threads)
            return table

        return self.fold(step, operator.add)

    @abstractmethod
    def _pair_totals(
        self, basis: Floats | None, coef: Floats, directed: bool
    ) -> tuple[PairTotals, Floats]:
        """The finished pairs, and the units' score sums."""


def dense_pair_bytes(units: int, width: int, directed: bool) -> int:
    """The size of a table with a place for every possible pair."""
    return 4 * units * (units + 1) * ((1 + directed) * width + 2)


def add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> Any:
    return tuple(map(operator.add, first, second))


def _merge_roots(first: Floats, second: Floats) -> Floats:
    stacked = np.vstack([first, second])
    rows = core.Rows([stacked[:, :-1]], stacked[:, -1], None, None)
    return core.root_of_rows(rows, np.zeros(len(first) - 1), 1)
