"""Batches from files, which are watched for changes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Self

from dyadreg._errors import BadRow, InputError, listing
from dyadreg._read import ReadOptions, Uses, open_files
from dyadreg._rows.source import Merge, State
from dyadreg._stream.batches import ROWS_CHANGED, BatchStep, LocalSource, count_checksum


class FileSource(LocalSource):
    _checksum_of = staticmethod(count_checksum)

    def __init__(
        self, paths: Sequence[Path], options: ReadOptions, threads: int, progress: bool | None
    ) -> None:
        super().__init__(tuple, threads, progress)
        # One core is left to the reader: threads that wait for each other share a core badly.
        self._batch_threads = max(1, threads - 1)
        self._stamps = {path: _stamp(path) for path in paths}
        self._files = open_files(list(paths), options)
        self.names, self.attrs = self._files.names, self._files.attrs

    @property
    def notes(self) -> tuple[str, ...]:
        return self._files.notes

    def select(self, columns: list[str], uses: Uses) -> Self:
        source = copy.copy(self)
        read = partial(self._files.batches, columns, **uses)
        source._read = read if self.threads == 1 else partial(_one_ahead, read)
        return source

    def first_batch(self) -> Any:
        return next(iter(self._read()))

    def fold_batches(self, step: BatchStep[State], merge: Merge[State]) -> State | None:
        rows_before = 0

        def counting(batch: Any, state: State | None, threads: int) -> State:
            """Numbers a bad row among all the rows, as a fit in memory does."""
            nonlocal rows_before
            try:
                return step(batch, state, threads)
            except BadRow as error:
                raise BadRow(rows_before + error.row, error.fault) from None
            finally:
                rows_before += batch.num_rows

        try:
            result = super().fold_batches(counting, merge)
        except InputError as error:
            self._require_unchanged(str(error))
            raise
        self._require_unchanged(ROWS_CHANGED)
        return result

    def _located(self, error: InputError, batch: int) -> InputError:
        return error  # the batches are ours, so their numbers would mean nothing to the user

    def _require_unchanged(self, symptom: str) -> None:
        if changed := [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]:
            raise InputError(f"{listing(changed)} changed during the fit. {symptom}") from None


def _one_ahead(read: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    """Read the next batch while the caller works on this one."""
    batches = read()
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
