"""The forms that `data` can take."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dyadreg._errors import InputError
from dyadreg._files import FileSet, ReadOptions, Uses, expand, open_files
from dyadreg._formula.table import Table, require_one_column
from dyadreg._limits import thread_count
from dyadreg._sources.cluster import DaskSource
from dyadreg._sources.files import FileSource

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Files:
    """Files and how to read them: whole, or in batches."""

    paths: tuple[Path, ...]
    options: ReadOptions
    in_batches: bool = False


class LazyTable:
    """A polars LazyFrame or a pyarrow Dataset, of which only the columns in use are computed."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._is_dataset = hasattr(data, "to_table")
        with self._naming_faults():
            self.names = list(data.schema.names if self._is_dataset else data.collect_schema())

    @staticmethod
    def accepts(data: Any) -> bool:
        kind = type(data)
        is_dataset = hasattr(kind, "to_table") and not hasattr(kind, "__arrow_c_stream__")
        return is_dataset or (hasattr(kind, "collect") and hasattr(kind, "lazy"))

    def load(self, columns: list[str]) -> Table:
        """In one go, since a query need not give its rows in the same order twice."""
        for name in columns:
            require_one_column(name, self.names)
        with self._naming_faults():
            data = self._data
            rows = (
                data.to_table(columns=columns)
                if self._is_dataset
                else data.select(columns).collect()
            )
        return Table.of(rows)

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"The {type(self._data).__name__} cannot be read: {error}") from error


def scan(
    paths: Paths,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
) -> Files:
    """Name files to be read in batches, as the `data` of a fit. Nothing is read yet.

    Parameters
    ----------
    paths : path or list of paths
        Parquet, Feather or CSV files, folders of them, or globs.
    sep, decimal, thousands, encoding : str, optional
        As for `read`: each is detected unless given.
    names : list of str, optional
        The columns of text files that have no header.

    Returns
    -------
    object
        To be passed to `ols` or another model.

    Examples
    --------
    >>> import dyadreg, pandas, tempfile
    >>> flows = {"i": [1, 1, 2, 2, 3, 3], "j": [2, 3, 1, 3, 1, 2], "y": [3, 1, 4, 1, 5, 9]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pandas.DataFrame(flows).to_parquet(f"{folder}/flows.parquet")
    ...     dyadreg.ols("y ~ 1", dyadreg.scan(folder), dyad=("i", "j")).sample.rows_used
    6
    """
    options = ReadOptions(sep, decimal, thousands, encoding, names=names)
    return Files(tuple(expand(paths)), options, in_batches=True)


def as_files(data: Any) -> Files | None:
    listed = data if isinstance(data, list | tuple) else [data]
    if listed and all(isinstance(path, str | os.PathLike) for path in listed):
        return Files(tuple(expand(data)), ReadOptions())
    return data if isinstance(data, Files) else None


def in_batches(data: Any) -> bool:
    if isinstance(data, Files):
        return data.in_batches
    return hasattr(type(data), "to_delayed") and hasattr(data, "columns")


def open_stream(data: Any, threads: int | None, progress: bool | None) -> FileSource | DaskSource:
    if isinstance(data, Files):
        return FileSource(data.paths, data.options, thread_count(threads), progress)
    # Dask runs a task on each core already.
    return DaskSource(data, thread_count(threads), thread_count(threads or 1), progress)


def open_whole(data: Any) -> Table | FileSet | LazyTable:
    """Each has `names`. The rows of files and of a lazy table are not read yet."""
    if files := as_files(data):
        return open_files(list(files.paths), files.options)
    return LazyTable(data) if LazyTable.accepts(data) else Table.of(data)


def load(
    data: Table | FileSet | LazyTable, columns: list[str], uses: Uses, bipartite: bool = False
) -> tuple[Table, tuple[str, ...]]:
    """A table with at least these columns, and notes on how they were read."""
    if isinstance(data, FileSet):
        loaded = data.load(columns, **uses, bipartite=bipartite)
        return Table.of(loaded.table), loaded.notes
    return (data if isinstance(data, Table) else data.load(columns)), ()
