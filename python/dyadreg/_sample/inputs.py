"""The forms that `data` can take."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dyadreg._files import FileSet, ReadOptions, expand, open_files
from dyadreg._formula.table import Table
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
    options = ReadOptions(sep=sep, decimal=decimal, thousands=thousands, encoding=encoding)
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
    return DaskSource(data, thread_count(threads), thread_count(threads or 1))


def open_whole(data: Any) -> Table | FileSet:
    """Either has `names`. A file's rows are not read yet."""
    files = as_files(data)
    return open_files(list(files.paths), files.options) if files else Table.of(data)


def load(
    data: Table | FileSet, columns: list[str], ids: Collection[str], labels: Collection[str]
) -> tuple[Table, tuple[str, ...]]:
    """A table with at least these columns, and notes on how they were read."""
    if isinstance(data, Table):
        return data, ()
    loaded = data.load(columns, ids=ids, labels=labels)
    return Table.of(loaded.table), loaded.notes
