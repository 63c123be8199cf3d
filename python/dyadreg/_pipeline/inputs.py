"""The forms that `data` can take, besides a table."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from dyadreg._errors import InputError, unknown
from dyadreg._files import FileSet, ReadOptions, expand, open_files
from dyadreg._formula.recipe import Recipe
from dyadreg._formula.screen import BadRow
from dyadreg._formula.table import Table
from dyadreg._pipeline.call import Options
from dyadreg._sums.cluster import ClusterSource, DaskBatches
from dyadreg._sums.source import State
from dyadreg._sums.stream import ROWS_CHANGED, Batches, LocalBatches, StreamSource

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Files:
    """Files and how to read them: whole, or in batches."""

    paths: tuple[Path, ...]
    options: ReadOptions
    in_batches: bool = False

    def open(self) -> FileSet:
        return open_files(list(self.paths), self.options)


def scan(
    paths: Paths,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
) -> Files:
    """Name files to be read in batches, as the `data` of a fit. Nothing is read yet.

    Parameters
    ----------
    paths : path or list of paths
        Parquet, Feather or CSV files, folders of them, or globs.
    sep, decimal, thousands, encoding : str, optional
        As for `read`: each is detected unless given.

    Returns
    -------
    object
        To be passed to `ols`, `poisson` or `logit`.

    Examples
    --------
    >>> import dyadreg, pandas, tempfile
    >>> flows = {"i": [1, 1, 2, 2, 3, 3], "j": [2, 3, 1, 3, 1, 2], "y": [3, 1, 4, 1, 5, 9]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pandas.DataFrame(flows).to_parquet(f"{folder}/flows.parquet")
    ...     dyadreg.ols("y ~ 1", dyadreg.scan(folder), dyad=("i", "j")).sample.rows_used
    6
    """
    options = ReadOptions(sep=sep, decimal=decimal, thousands=thousands, encoding=encoding)
    return Files(tuple(expand(paths)), options, in_batches=True)


def as_files(data: Any) -> Files | None:
    listed = data if isinstance(data, list | tuple) else [data]
    if listed and all(isinstance(path, str | os.PathLike) for path in listed):
        return Files(tuple(expand(data)), ReadOptions())
    return data if isinstance(data, Files) else None


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def _roles(recipe: Recipe, columns: list[str]) -> dict[str, Any]:
    asked = set(columns)
    return {"ids": asked & set(recipe.dyad), "labels": asked & recipe.label_columns}


def load(files: FileSet, recipe: Recipe, columns: list[str]) -> Table:
    return Table.of(files.load(columns, **_roles(recipe, columns)).table)


class FileStream:
    from_files = True
    source_class = StreamSource

    def __init__(self, files: Files) -> None:
        self._stamps = {path: _stamp(path) for path in files.paths}
        self._files = files.open()
        self.names = self._files.names

    @property
    def notes(self) -> tuple[str, ...]:
        return self._files.notes

    def changed(self) -> list[Path]:
        return [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]

    def batches(self, recipe: Recipe, columns: list[str], options: Options) -> Batches:
        read = partial(self._files.batches, columns, **_roles(recipe, columns))
        ahead = read if options.threads == 1 else partial(_one_ahead, read)
        # One core is left to the reader: threads that wait for each other share a core badly.
        threads = max(1, options.threads - 1)
        return _FileBatches(ahead, threads, options.progress, False, self.changed)

    def first_batch(self, recipe: Recipe) -> Any:
        return next(self._files.batches(recipe.columns, **_roles(recipe, recipe.columns)))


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


@dataclass(frozen=True)
class _FileBatches(LocalBatches):
    """Numbers a bad row among all the rows, as a fit in memory does, and watches the files."""

    changed: Callable[[], list[Path]] = list
    notices_changes = True

    def fold(
        self,
        step: Callable[[Any, State | None, int], State],
        merge: Callable[[State, State], State],
    ) -> State | None:
        rows_before = 0

        def counting(batch: Any, state: State | None, threads: int) -> State:
            nonlocal rows_before
            try:
                return step(batch, state, threads)
            except BadRow as error:
                raise BadRow(rows_before + error.row, error.fault) from None
            finally:
                rows_before += batch.num_rows

        result = super().fold(counting, merge)
        if self.changed():
            raise InputError(ROWS_CHANGED)
        return result


def _first_rows(partition: Any) -> Any:
    return partition.head(1000)


class DaskStream:
    from_files = False
    source_class: type[StreamSource] = ClusterSource
    notes: tuple[str, ...] = ()

    def __init__(self, frame: Any, threads: int) -> None:
        self._frame = frame
        self._threads = threads
        self.names = list(frame.columns)

    def batches(self, recipe: Recipe, columns: list[str], options: Options) -> Batches:
        return DaskBatches(self._select(columns), self._threads)

    def first_batch(self, recipe: Recipe) -> Any:
        return self._select(recipe.columns).partitions[0].map_partitions(_first_rows).compute()

    def changed(self) -> list[Path]:
        return []

    def _select(self, columns: list[str]) -> Any:
        for name in columns:
            if name not in self.names:
                raise unknown("column", name, map(str, self.names))
            if self.names.count(name) > 1:
                raise InputError(f"The column {name!r} appears twice. Rename or drop one.")
        return self._frame[columns]
