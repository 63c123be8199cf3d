"""Rows that come in batches, any number of times, and are never all in memory."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeAlias, cast

from dyadreg._data.block import Block
from dyadreg._data.ids import Id, IdColumn
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._progress import progress_bar
from dyadreg._sources.receipts import Receipt, exact_receipt
from dyadreg._sources.source import Merge, Source, State, Step, Transform
from dyadreg._types import Codes

# Turns a raw batch into blocks, and counts the rows that it dropped, by reason.
Prepare: TypeAlias = Callable[[Any, int], tuple[Iterable[Block], Counter[str]]]
BatchStep: TypeAlias = Callable[[Any, State | None, int], State]

ROWS_CHANGED = (
    "The source gave other rows on a later pass. A fit reads its rows several times, and they must "
    "be the same each time: seed any random numbers, do not change the files, and make a new "
    "iterator for each pass."
)


@dataclass
class IdSurvey:
    """The ids in each column, over so many rows, whether or not a fit will use them."""

    first: set[Id | None] = field(default_factory=set)
    second: set[Id | None] = field(default_factory=set)
    rows: int = 0

    def __add__(self, other: IdSurvey) -> IdSurvey:
        ids = (self.first | other.first, self.second | other.second)
        return IdSurvey(*ids, self.rows + other.rows)


@dataclass(frozen=True)
class BatchReader(Generic[State]):
    """Prepares a batch and steps with it. It holds no source, so it can travel to a worker."""

    prepare: Prepare
    transforms: tuple[Transform, ...]
    step: Step[State]
    receipt_of: Callable[[Block, int], Receipt]

    def __call__(
        self, batch: Any, before: tuple[State, Receipt] | None, threads: int
    ) -> tuple[State, Receipt]:
        state, receipt = before or (None, Receipt())
        blocks, dropped = self.prepare(batch, threads)
        for block in blocks:
            receipt += self.receipt_of(block, threads)
            for transform in self.transforms:
                block = transform(block, threads)
            state = self.step(block, state, threads)
        return cast(State, state), receipt + Receipt(dropped=dropped)


class StreamSource(Source):
    """At first it has only raw batches. `of_blocks` makes the source that a model can use."""

    _receipt_of = staticmethod(exact_receipt)  # to notice that the rows have changed
    _prepare: Prepare
    _rows_in: int
    _receipts: list[Receipt]  # shared with every mapped copy

    def __init__(self, threads: int) -> None:
        super().__init__(Units(()), threads)
        self._transforms: tuple[Transform, ...] = ()

    @abstractmethod
    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        """Run one pass over the raw batches. None if there is no batch at all."""

    def collect(self, task: Callable[[Any, int], State], keep: Callable[[State], None]) -> None:
        """Run one pass, and hand each raw batch's result to `keep`, here and in their order."""
        self.fold_batches(lambda batch, _, threads: keep(task(batch, threads)), lambda *_: None)

    def survey_ids(self, read_ids: Callable[[Any, int], tuple[IdColumn, IdColumn]]) -> IdSurvey:
        def step(batch: Any, survey: IdSurvey | None, threads: int) -> IdSurvey:
            survey, (first, second) = survey or IdSurvey(), read_ids(batch, threads)
            survey.first.update(first.distinct(threads)[0])
            survey.second.update(second.distinct(threads)[0])
            survey.rows += len(first.keys)
            return survey

        return self.fold_batches(step, IdSurvey.__add__) or IdSurvey()

    def of_blocks(self, prepare: Prepare, units: Units, rows_in: int) -> Self:
        """`rows_in` is how many rows the survey of the ids saw."""
        source = copy.copy(self)
        source.units, source._prepare, source._rows_in = units, prepare, rows_in
        source._receipts = []
        return source

    @property
    def rows(self) -> int:
        return self._receipts[0].rows

    @property
    def dropped(self) -> Counter[str]:
        return self._receipts[0].dropped

    def _apply(self, transform: Transform) -> None:
        self._transforms += (transform,)

    def _reader(self, step: Step[State]) -> BatchReader[State]:
        return BatchReader(self._prepare, self._transforms, step, self._receipt_of)

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        result = self.fold_batches(
            self._reader(step), lambda a, b: (merge(a[0], b[0]), a[1] + b[1])
        )
        if result is None:
            raise InputError(ROWS_CHANGED)
        self._expect(result[1])
        return result[0]

    def _expect(self, receipt: Receipt) -> None:
        if not self._receipts:
            self._receipts.append(receipt)
        is_whole = receipt.rows + receipt.dropped.total() == self._rows_in
        if not (is_whole and receipt.matches(self._receipts[0])):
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


def known_codes(units: Units, ids: IdColumn, side: int, threads: int) -> Codes:
    """An id that the survey did not see means that the rows have changed."""
    codes = units.encode(ids, side, threads)
    if codes.min(initial=0) < 0:
        raise InputError(ROWS_CHANGED)
    return codes
