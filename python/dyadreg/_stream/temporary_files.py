"""Temporary files, for rows that are kept as they come and then sorted a span at a time."""

from __future__ import annotations

import os
import sys
import tempfile
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from dyadreg import _native as native
from dyadreg._errors import InputError
from dyadreg._rows.block import ROW_FIELDS, Block
from dyadreg._rows.disk import ELSEWHERE, Disk, empty, span_rows, spans
from dyadreg._rows.ids import Units
from dyadreg._rows.source import HeldSource, Merge, State, Step, Transform
from dyadreg._types import Integers

Part: TypeAlias = dict[Hashable, NDArray[Any]]  # some rows of each column

_LARGEST_FILE = 2**28


class Spool:
    """Arrays in a few files, however small each is."""

    def __init__(self, disk: Disk) -> None:
        self.bytes = 0
        self._disk = disk
        self._room = np.empty(0, np.uint8)

    def copy(self, values: NDArray[Any]) -> NDArray[Any]:
        aligned = -(-values.nbytes // 8) * 8
        if aligned > len(self._room):
            size = max(aligned, min(self.bytes, _LARGEST_FILE))
            self._room = empty(self._disk, (size,), np.uint8)
        copy = self._room[: values.nbytes].view(values.dtype).reshape(values.shape)
        copy[...] = values
        self._room = self._room[aligned:]
        self.bytes += aligned
        return copy


def write_in_order(parts: Iterable[Part], out: Part) -> None:
    start = 0
    for part in parts:
        for key, values in part.items():
            out[key][start : start + len(values)] = values
        start += len(values)


def write_sorted(
    parts: Iterable[Part], out: Part, by: Hashable, counts: Integers, disk: Disk
) -> None:
    """A stable sort by a column of codes, given the rows that each code has.

    Runs of rows are cut by ranges of codes, and each range is then gathered from all the runs. So
    every file is written in order: one that is mapped pays for megabytes at each jump.
    """
    step = span_rows(2 * len(out))
    ends = np.cumsum(counts, dtype=np.int64)
    cursors = ends - counts
    # A code whose rows cross into another span is a range by itself. Any other range fits in one.
    before, after = cursors // step, (ends - 1) // step
    is_first = np.append(True, (before[1:] != before[:-1]) | (before != after)[1:])
    range_of = np.cumsum(is_first, dtype=np.int32) - 1
    ranges = int(range_of[-1]) + 1
    record = np.dtype([("", column.dtype, column.shape[1:]) for column in out.values()])
    fields = dict(zip(out, record.names or (), strict=True))

    with _plain_file(disk) as file:
        bounds, written = [], 0  # for each run, where each range starts
        for run in _joined(parts, step):
            keys = range_of.take(run[by])
            starts = np.append(0, np.cumsum(np.bincount(keys, minlength=ranges)))
            places, records = native.next_places(keys, starts.copy()), np.empty(len(keys), record)
            for key, name in fields.items():
                records[name][places] = run[key]
            file.write(records.view(np.uint8).data)
            bounds.append(starts + written)
            written += len(keys)

        def pieces(at: int) -> Iterator[Part]:
            for starts in bounds:
                if count := starts[at + 1] - starts[at]:
                    file.seek(starts[at] * record.itemsize)
                    piece = np.frombuffer(file.read(count * record.itemsize), record)
                    yield {key: piece[name] for key, name in fields.items()}

        for at in range(ranges):
            for run in _joined(pieces(at), step):
                places = native.next_places(run[by], cursors)
                for key, values in run.items():
                    out[key][places] = values


@contextmanager
def _plain_file(disk: Disk) -> Iterator[IO[bytes]]:
    """Unlike a mapped one, it has no room claimed, so any write may fail."""
    try:
        with tempfile.TemporaryFile(dir=disk.folder) as file:
            yield file
    except OSError as error:
        raise native.DiskFailure(error.strerror or error) from None


def _joined(parts: Iterable[Part], rows: int) -> Iterator[Part]:
    """Into runs of at least so many rows, but for the last."""
    waiting: list[Part] = []
    count = 0

    def run() -> Part:
        return {key: np.concatenate([part[key] for part in waiting]) for key in waiting[0]}

    for part in parts:
        waiting.append(part)
        if (count := count + len(next(iter(part.values())))) >= rows:
            yield run()
            waiting, count = [], 0
    if waiting:
        yield run()


def temporary_folder() -> str:
    # Python's own choice would pass over a folder that is missing or full, without a word.
    folder = os.path.abspath(os.environ.get("TMPDIR") or tempfile.gettempdir())
    if not os.path.isdir(folder):
        raise InputError(f"TMPDIR is {folder}, which is not a folder. {ELSEWHERE}")
    if not os.access(folder, os.W_OK):
        raise InputError(f"TMPDIR is {folder}, which cannot be written to. {ELSEWHERE}")
    return folder


@contextmanager
def temporary_disk() -> Iterator[Disk]:
    folder, callers_error = temporary_folder(), sys.exception()
    try:
        yield Disk(os.fsencode(folder))
    except BaseException as error:
        # A notebook keeps the last error, whose frames would keep the files.
        _release_frames(error, callers_error)
        if isinstance(error, native.DiskFailure):
            raise InputError(
                f"The fit cannot keep its rows in temporary files in {folder}: {error}. {ELSEWHERE}"
            ) from None
        raise


def _release_frames(error: BaseException, until: BaseException | None) -> None:
    """A cleared frame still holds its closure, so only a bug's traceback keeps its inner frames."""
    is_expected = isinstance(error, KeyboardInterrupt | InputError | native.DiskFailure)
    cause: BaseException | None = error
    while cause and cause is not until:
        traceback.clear_frames(cause.__traceback__)
        if is_expected and cause.__traceback__:
            (cause.__traceback__.tb_next or cause.__traceback__).tb_next = None
        cause = cause.__context__


class DiskSource(HeldSource):
    disk: Disk

    def __init__(
        self, block: Block, units: Units, threads: int, disk: Disk, progress: bool | None
    ) -> None:
        super().__init__(block, units, threads)
        self.disk, self.progress = disk, progress

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        state, columns = None, _columns(self.block)
        for span in spans(self.disk, self.rows):
            part = [None if column is None else column[span] for column in columns]
            state = step(_with(self.block, part), state, self.threads)
        return cast(State, state)

    def _apply(self, transform: Transform) -> None:
        last = self.block

        def compute(columns: list[Any]) -> list[Any]:
            nonlocal last
            last = transform(_with(self.block, columns), self.threads)
            return _columns(last)

        width = len(self.block.columns)
        columns = computed_by_span(self.disk, self.rows, _columns(self.block), compute, width)
        self.block = _with(last, columns)


def _columns(block: Block) -> list[Any]:
    return [*(getattr(block, name) for name in ROW_FIELDS), *block.columns]


def _with(block: Block, columns: Sequence[Any]) -> Block:
    singles = dict(zip(ROW_FIELDS, columns, strict=False))
    return replace(block, x=columns[len(singles) :], **singles)


def computed_by_span(
    disk: Disk,
    rows: int,
    columns: Sequence[Any],
    compute: Callable[[list[Any]], Sequence[Any]],
    width: int = 1,
) -> list[Any]:
    """compute(columns), for a function of each row alone. A column may be None.

    A result that is a constant, or is one of the columns, takes no room.
    """
    results: list[Any] = []
    new: list[int] = []
    for span in spans(disk, rows, width):
        given = [None if column is None else column[span] for column in columns]
        parts = compute(given)
        if not span.start:
            whole = {id(part): column for part, column in zip(given, columns, strict=True)}
            new = [
                at
                for at, part in enumerate(parts)
                if part is not None and id(part) not in whole and part.strides != (0,)
            ]
            results = [
                None
                if part is None or at in new
                else whole[id(part)]
                if id(part) in whole
                else np.broadcast_to(part[0], rows)
                for at, part in enumerate(parts)
            ]
            # Together, since each alone might be small enough for memory.
            for dtype in {parts[at].dtype for at in new}:
                alike = [at for at in new if parts[at].dtype == dtype]
                for at, column in zip(alike, empty(disk, (len(alike), rows), dtype), strict=True):
                    results[at] = column
        if not new:
            break
        for at in new:
            results[at][span] = parts[at]
    return results
