"""Rows that come in batches, any number of times, and are never all in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeAlias, cast

from dyadreg._data.block import Block
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._native import core
from dyadreg._progress import progress_bar
from dyadreg._sums.source import Source, State, Step, Transform, dense_pair_bytes
from dyadreg._sums.totals import PairTotals
from dyadreg._types import Codes, Floats

# Turns a raw batch into one block or more, and counts the rows that it dropped, by reason.
Prepare: TypeAlias = Callable[[Any, int], tuple[Block | Iterable[Block], Counter[str]]]

_DENSE_PAIR_BYTES = 2**26

ROWS_CHANGED = (
    "The source gave other rows on a later pass. A fit reads its rows several times, and they must "
    "be the same each time: seed any random numbers, do not change the files, and make a new "
    "iterator for each pass."
)


class Batches(Protocol):
    """Raw batches, wherever they live."""

    @property
    def notices_changes(self) -> bool:
        """Whether `fold` itself refuses rows that have changed, so that none need be hashed."""

    def fold(
        self,
        step: Callable[[Any, State | None, int], State],
        merge: Callable[[State, State], State],
    ) -> State | None:
        """None if there is no batch at all."""


@dataclass(frozen=True)
class LocalBatches:
    read: Callable[[], Iterable[Any]]
    threads: int
    progress: bool | None = False
    numbered: bool = True  # whether the user made the batches, and so can find one by its number
    notices_changes = False

    def fold(
        self,
        step: Callable[[Any, State | None, int], State],
        merge: Callable[[State, State], State],
    ) -> State | None:
        state = None
        with progress_bar(self.progress, "Reading", "batches") as report:
            batches = self.read()
            if not isinstance(batches, Iterable):
                raise InputError(f"batches() must yield or return batches, but gave {batches!r}.")
            for number, batch in enumerate(batches):
                try:
                    state = step(batch, state, self.threads)
                except InputError as error:
                    if not self.numbered:
                        raise
                    raise InputError(f"In batch {number} (counting from 0): {error}") from None
                report(number + 1)
        return state


@dataclass(frozen=True)
class Receipt:
    """What one pass saw, to be held against the next."""

    rows: int = 0
    fingerprint: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: Receipt) -> Receipt:
        fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        return Receipt(self.rows + other.rows, fingerprint, self.dropped + other.dropped)


@dataclass(frozen=True)
class Reader(Generic[State]):
    """Prepares a batch and steps with it. It holds no source, so it can travel to a worker."""

    prepare: Prepare
    transforms: tuple[Transform, ...]
    step: Step[State]
    hashes: bool = True

    def __call__(
        self, batch: Any, before: tuple[State, Receipt] | None, threads: int
    ) -> tuple[State, Receipt]:
        state, receipt = before or (None, Receipt())
        blocks, dropped = self.prepare(batch, threads)
        for block in [blocks] if isinstance(blocks, Block) else blocks:
            receipt += Receipt(len(block), _fingerprint(block, threads) if self.hashes else 0)
            for transform in self.transforms:
                block = transform(block, threads)
            state = self.step(block, state, threads)
        return cast(State, state), receipt + Receipt(dropped=dropped)


def _fingerprint(block: Block, threads: int) -> int:
    hashed = block.x if block.offset is None else [*block.x, block.offset]
    return core.fingerprint(core.Rows(hashed, block.y, block.weights, None), block.dyads(), threads)


class StreamSource(Source):
    def __init__(
        self, batches: Batches, prepare: Prepare, units: Units, threads: int, rows_in: int
    ) -> None:
        """`rows_in` is how many rows the pass that settled the ids saw."""
        super().__init__(units, threads)
        self._rows_in = rows_in
        self._batches = batches
        self._prepare = prepare
        self._transforms: tuple[Transform, ...] = ()
        self.receipts: list[Receipt] = []  # shared with every mapped copy

    @property
    def receipt(self) -> Receipt:
        return self.receipts[0]

    @property
    def rows(self) -> int:
        return self.receipt.rows

    def _apply(self, transform: Transform) -> None:
        self._transforms += (transform,)

    def fold(self, step: Step[State], merge: Callable[[State, State], State]) -> State:
        result = self._batches.fold(
            Reader(self._prepare, self._transforms, step, not self._batches.notices_changes),
            lambda a, b: (merge(a[0], b[0]), a[1] + b[1]),
        )
        if result is None:
            raise InputError(ROWS_CHANGED)
        self._expect(result[1])
        return result[0]

    def _expect(self, receipt: Receipt) -> None:
        if not self.receipts:
            self.receipts.append(receipt)
        if receipt != self.receipt or receipt.rows + receipt.dropped.total() != self._rows_in:
            raise InputError(ROWS_CHANGED)

    def _pair_step(
        self, basis: Floats | None, coef: Floats, directed: bool
    ) -> Step[core.PairTable]:
        units, width = len(self.units), len(coef)
        dense = dense_pair_bytes(units, width, directed) <= _DENSE_PAIR_BYTES

        def step(block: Block, table: core.PairTable | None, threads: int) -> core.PairTable:
            table = table or core.PairTable(units, width, directed, dense)
            table.add_rows(block.rows(basis), block.dyads(), coef, threads)
            return table

        return step

    def _pair_totals(
        self, basis: Floats | None, coef: Floats, directed: bool
    ) -> tuple[PairTotals, Floats]:
        def never_merged(first: core.PairTable, second: core.PairTable) -> core.PairTable:
            raise AssertionError("local batches all go into one table")

        table = self.fold(self._pair_step(basis, coef, directed), never_merged)
        pairs, unit_sums = table.totals(self.threads)
        return PairTotals(*pairs), unit_sums


def require_known(codes: Codes) -> Codes:
    """An id that the first pass did not see means that the rows have changed."""
    if codes.min(initial=0) < 0:
        raise InputError(ROWS_CHANGED)
    return codes
