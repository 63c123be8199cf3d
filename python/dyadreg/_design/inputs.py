"""The forms that `data` can take."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from dyadreg._errors import InputError
from dyadreg._formula.table import Table, require_one_column
from dyadreg._limits import thread_count
from dyadreg._read import FileSet, Uses, open_files
from dyadreg._read.file_formats import pandas_attrs
from dyadreg._read.paths import Files, as_files
from dyadreg._stream.dask import DaskSource
from dyadreg._stream.files import FileSource


def in_batches(data: Any) -> bool:
    if isinstance(data, Files):
        return data.in_batches
    return hasattr(type(data), "to_delayed") and hasattr(data, "columns")


def open_data(
    data: Any, threads: int | None, progress: bool | None
) -> tuple[Table | FileSet | LazyTable | FileSource | DaskSource, Mapping[Any, Any]]:
    """In any form, with no row read yet; and the attrs that pandas gave it."""
    opened: Any
    if not in_batches(data):
        opened = open_whole(data)
    elif isinstance(data, Files):
        opened = FileSource(data.paths, data.options, thread_count(threads), progress)
    else:  # Dask runs a task on each core already
        opened = DaskSource(data, thread_count(threads), thread_count(threads or 1), progress)
    if type(data).__module__.startswith("pyarrow") and isinstance(data.schema, pa.Schema):
        return opened, pandas_attrs(data.schema)
    return opened, getattr(opened, "attrs", {})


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
