"""What every file format provides."""

from __future__ import annotations

import os
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import TypeAlias

import pyarrow as pa

from dyadreg._errors import InputError, unknown
from dyadreg._read.meaning import Meaning

BATCH_ROWS = 1 << 18
# os.fspath gives the file to open, and str its name for messages.
FilePath: TypeAlias = os.PathLike[str]


class Role(Enum):
    """What a column is wanted for, which decides how its text is read."""

    ID = auto()
    LABEL = auto()
    VALUE = auto()
    UNKNOWN = auto()  # could be any of these, so nothing may be lost


class ReadAgain(Exception):
    """A source met something that its fast way of reading cannot handle, and has changed ways."""


class DataFile(ABC):
    """One open file."""

    typed = True  # whether the format stores each column's type
    streams = True
    quotes_only_text = False  # as R writes, so that "NA" in quotes is a value
    notes: tuple[str, ...] = ()
    attrs: Mapping[str, object] = {}  # of the pandas frame that was saved
    folder_columns: tuple[str, ...] = ()
    former_names: tuple[str, ...] = ()  # the header as it is written, with a comment's #
    # Whether `1.5` among a column's numbers shows that `1,234` beside it is over a thousand.
    one_style_a_column = True
    # Whether `1.234` has a decimal point where nothing proves it.
    point_is_usual = True

    def __init__(self, path: FilePath, names: list[str]) -> None:
        self.path = path
        self.names = names

    @abstractmethod
    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
        """The columns at the wanted positions, in that order: as one table, or in batches."""

    def rows(self) -> int:
        """About how many rows `tables` will give, or 0 for a format that is in memory already."""
        return 0

    def stored_type(self, position: int) -> pa.DataType | None:
        """The type that `tables` will give a column, if that is known without reading."""
        return None

    def meaning(self, position: int) -> Meaning:
        """What the file says of a column's numbers."""
        return Meaning()

    def decimal_marks(self) -> set[str]:
        """The decimal marks that the file's first rows prove."""
        return set()

    def place(self, row: int) -> str:
        """Where the user finds the row of data at this position."""
        return f"row {row + 1}"

    def position(self, name: str) -> int:
        """The one column that a name means."""
        tidy = " ".join(name.split())
        found = [at for at, own in enumerate(self.names) if own in (name, tidy)] or [
            at for at, own in enumerate(self.names) if own.casefold() == tidy.casefold()
        ]
        if len(found) == 1:
            return found[0]
        if not found and tidy in self.former_names:
            return self.former_names.index(tidy)
        if not found:
            error = unknown("column", name, filter(None, self.names))
            raise InputError(f"{self.path}: {error}")
        spellings = list(dict.fromkeys(self.names[at] for at in found))
        if len(spellings) > 1:
            raise InputError(
                f"{self.path}: the column {name!r} could be {' or '.join(map(repr, spellings))}. "
                "Write it as the file does."
            )
        times = "twice" if len(found) == 2 else f"{len(found)} times"
        raise InputError(
            f"{self.path}: the header {spellings[0]!r} appears {times} (columns {found[0] + 1} "
            f"and {found[1] + 1}). Rename the duplicate."
        )


@contextmanager
def naming_faults(path: FilePath, also: Sequence[type[Exception]] = ()) -> Iterator[None]:
    """Turn a library's complaint about a file into an error that names the file."""
    faults = (pa.ArrowException, OSError, EOFError, zlib.error, *also)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except UnicodeError as error:
        raise InputError(
            f"{path} is cut off or has text in another encoding ({error}). Save it as UTF-8, "
            "or give `encoding` (--encoding)."
        ) from error
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
    except faults as error:
        if "Failed to launch worker thread" in str(error):  # Arrow found no room for its stack
            raise MemoryError from error
        raise InputError(
            f"{path} cannot be read; it may be cut off or damaged ({str(error)[:200]}). "
            "Save or copy it again."
        ) from error


def regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The same rows in batches near `BATCH_ROWS`, without copying."""
    held: list[pa.Table] = []
    rows = 0
    for table in tables:
        for start in range(0, table.num_rows, BATCH_ROWS):
            held.append(table.slice(start, BATCH_ROWS))
            rows += held[-1].num_rows
            if rows >= BATCH_ROWS // 2:
                yield pa.concat_tables(held)
                held, rows = [], 0
    if held:
        yield pa.concat_tables(held)
