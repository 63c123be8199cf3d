"""Rows that come in batches, any number of times, and are never all in memory."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeAlias, cast

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError
from dyadreg._progress import progress_bar
from dyadreg._rows.block import Block, ones
from dyadreg._rows.ids import Id, KnownIds, RowIds, Units
from dyadreg._rows.source import Merge, Source, State, Step, Transform
from dyadreg._types import Floats

# Turns a raw batch into blocks, and counts the rows that it dropped, by reason.
Prepare: TypeAlias = Callable[[Any, int], tuple[Iterable[Block], Counter[str]]]
BatchStep: TypeAlias = Callable[[Any, State | None, int], State]

ROWS_CHANGED = (
    "The source gave other rows on a later pass. A fit reads its rows several times, and they must "
    "be the same each time: seed any random numbers, do not change the files, and make a new "
    "iterator for each pass."
)


_ROUNDING = 1e-11  # of a column's total size


@dataclass(frozen=True, eq=False)
class Checksum:
    rows: int = 0
    fingerprint: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    sums: Floats | float = 0.0  # of values that may differ in their last bits
    sizes: Floats | float = 0.0

    def __add__(self, other: Checksum) -> Checksum:
        fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        counts = self.rows + other.rows, fingerprint, self.dropped + other.dropped
        return Checksum(*counts, self.sums + other.sums, self.sizes + other.sizes)

    def matches(self, other: Checksum) -> bool:
        exact = [(one.rows, one.fingerprint, one.dropped) for one in (self, other)]
        with np.errstate(invalid="ignore"):  # a column too large to sum has an error of its own
            differs = np.abs(self.sums - other.sums) > _ROUNDING * self.sizes
        return exact[0] == exact[1] and not np.any(differs)


def count_checksum(block: Block, threads: int) -> Checksum:
    """For a source that has another way to notice a change."""
    return Checksum(len(block))


def exact_checksum(block: Block, threads: int) -> Checksum:
    rows = native.Rows([*block.x, *_extras(block)], block.y, block.weights)
    return Checksum(len(block), native.fingerprint(rows, block.dyads(), threads))


def rough_checksum(block: Block, threads: int) -> Checksum:
    """For passes on different CPUs, whose logarithms need not agree in the last bit."""
    if not len(block):  # it may lack the offset, and so have fewer sums
        return Checksum()
    of_ids = native.fingerprint(native.Rows([ones(len(block))]), block.dyads(), threads)
    # So that values cannot move unseen between pairs, or within one, away from their outcome.
    by_pair = 1.0 + ((block.first * 40503 + block.second * 30011) & 1023) / 1024
    sums, sizes = [], []
    with np.errstate(all="ignore"):
        factors = np.stack([by_pair, by_pair * block.y])
        reach = np.abs(factors)
        for column in (block.y, block.prior_weights, *block.columns, *_extras(block)):
            sums.append(np.einsum("kn,n->k", factors, column))
            sizes.append(np.einsum("kn,n->k", reach, np.abs(column)))
    return Checksum(len(block), of_ids, Counter(), np.array(sums), np.array(sizes))


def _extras(block: Block) -> list[Floats]:
    extras = (block.offset, block.first_cluster, block.second_cluster)
    return [extra.astype(float, copy=False) for extra in extras if extra is not None]


@dataclass
class IdsSeen:
    """The ids in each column, over so many rows, whether or not a fit will use them."""

    ids: dict[str, set[Id | None]] = field(default_factory=dict)  # with the keys of `RowIds`
    rows: int = 0

    def __add__(self, other: IdsSeen) -> IdsSeen:
        ids = {name: own | self.ids.get(name, set()) for name, own in other.ids.items()}
        return IdsSeen(self.ids | ids, self.rows + other.rows)


@dataclass(frozen=True)
class BatchReader(Generic[State]):
    """Prepares a batch and steps with it. It holds no source, so it can travel to a worker."""

    prepare: Prepare
    transforms: tuple[Transform, ...]
    step: Step[State]
    checksum_of: Callable[[Block, int], Checksum]

    def __call__(
        self, batch: Any, before: tuple[State, Checksum] | None, threads: int
    ) -> tuple[State, Checksum]:
        state, checksum = before or (None, Checksum())
        blocks, dropped = self.prepare(batch, threads)
        for block in blocks:
            checksum += self.checksum_of(block, threads)
            for transform in self.transforms:
                block = transform(block, threads)
            state = self.step(block, state, threads)
        return cast(State, state), checksum + Checksum(dropped=dropped)


class StreamSource(Source):
    """At first it has only raw batches. `of_blocks` makes the source that a model can use."""

    _checksum_of = staticmethod(exact_checksum)  # to notice that the rows have changed
    _prepare: Prepare
    _rows_in: int
    _checksums: list[Checksum]  # shared with every mapped copy

    def __init__(self, threads: int) -> None:
        super().__init__(Units(()), threads)
        self._transforms: tuple[Transform, ...] = ()

    @abstractmethod
    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        """Run one pass over the raw batches. None if there is no batch at all."""

    def collect(self, task: Callable[[Any, int], State], keep: Callable[[State], None]) -> None:
        """Run one pass, and hand each raw batch's result to `keep`, here and in their order."""
        self.fold_batches(lambda batch, _, threads: keep(task(batch, threads)), lambda *_: None)

    def merged(self, task: Callable[[Any], State], merge: Callable[[Any], State]) -> State:
        """`merge` takes several results at once."""
        waiting: list[State] = []

        def keep(state: State) -> None:
            waiting[:] = [*waiting, state] if len(waiting) < 8 else [merge([*waiting, state])]

        self.collect(lambda batch, _: task(batch), keep)
        return merge(waiting)

    def find_ids(self, read_ids: Callable[[Any, int], RowIds]) -> IdsSeen:
        def step(batch: Any, seen: IdsSeen | None, threads: int) -> IdsSeen:
            seen, ids = seen or IdsSeen(), read_ids(batch, threads)
            for name, column in ids.items():
                seen.ids.setdefault(name, set()).update(column.distinct(threads)[0])
            seen.rows += len(ids["first"].keys)
            return seen

        return self.fold_batches(step, IdsSeen.__add__) or IdsSeen()

    def of_blocks(self, prepare: Prepare, units: Units, rows_in: int) -> Self:
        """`rows_in` is how many rows `find_ids` saw."""
        source = copy.copy(self)
        source.units, source._prepare, source._rows_in = units, prepare, rows_in
        source._checksums = []
        return source

    @property
    def rows(self) -> int:
        return self._checksums[0].rows

    @property
    def dropped(self) -> Counter[str]:
        return self._checksums[0].dropped

    def _apply(self, transform: Transform) -> None:
        self._transforms += (transform,)

    def _reader(self, step: Step[State]) -> BatchReader[State]:
        return BatchReader(self._prepare, self._transforms, step, self._checksum_of)

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        result = self.fold_batches(
            self._reader(step), lambda a, b: (merge(a[0], b[0]), a[1] + b[1])
        )
        if result is None:
            raise InputError(ROWS_CHANGED)
        self._expect(result[1])
        return result[0]

    def _expect(self, checksum: Checksum) -> None:
        if not self._checksums:
            self._checksums.append(checksum)
        is_whole = checksum.rows + checksum.dropped.total() == self._rows_in
        if not (is_whole and checksum.matches(self._checksums[0])):
            raise InputError(ROWS_CHANGED)


class LocalSource(StreamSource):
    """Batches that a function yields, one after the other."""

    def __init__(
        self, read: Callable[[], Iterable[Any]], threads: int, progress: bool | None = False
    ) -> None:
        super().__init__(threads)
        self._read = read
        self._batch_threads = threads
        self._progress = progress

    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        state = None
        with progress_bar(self._progress, "Reading", "batches") as report:
            batches = self._read()
            if not isinstance(batches, Iterable):
                raise InputError(f"batches() must yield or return batches, but gave {batches!r}.")
            for number, batch in enumerate(batches):
                try:
                    state = step(batch, state, self._batch_threads)
                except InputError as error:
                    raise self._located(error, number) from None
                report(number + 1)
        return state

    def _located(self, error: InputError, batch: int) -> InputError:
        return InputError(f"In batch {batch} (counting from 0): {error}")


def known_codes(known: KnownIds, ids: RowIds, threads: int) -> dict[str, Any]:
    """An id that `find_ids` did not see means that the rows have changed."""
    sets = {"first": known.units, "second": known.units, "periods": known.periods}
    codes = {}
    for name, column in ids.items():
        units = sets.get(name, known.clusters)
        assert units is not None
        codes[name] = units.encode(column, int(name == "second"), threads)
        if codes[name].min(initial=0) < 0:
            raise InputError(ROWS_CHANGED)
    return codes
