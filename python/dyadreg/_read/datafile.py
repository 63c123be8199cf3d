"""What every file format provides, and what the user can say about a file."""

from __future__ import annotations

import codecs
import os
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import pyarrow as pa

from dyadreg._errors import InputError, unknown
from dyadreg._read.arrow_columns import Meaning
from dyadreg._read.cells import column_names

BATCH_ROWS = 1 << 18
# os.fspath gives the file to open, and str its name for messages.
FilePath: TypeAlias = os.PathLike[str]
Columns: TypeAlias = dict[int, pa.ChunkedArray]  # by their positions in a file
# Among many code pages, a few accented ids are too little to choose by.
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SPELLED_OUT = {"\\t": "\t", "tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Role(Enum):
    """What a column is wanted for, which decides how its text is read."""

    ID = auto()
    LABEL = auto()
    VALUE = auto()
    UNKNOWN = auto()  # could be any of these, so nothing may be lost


class ReadAgain(Exception):
    """A file met something that its fast way of reading cannot handle, and has changed ways."""


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is None is detected."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("sep", "decimal", "thousands"):
            value = getattr(self, name)
            if isinstance(value, str):
                object.__setattr__(self, name, _SPELLED_OUT.get(value.lower(), value))
        if self.sep is not None and not is_separator(self.sep):
            raise InputError(
                f"sep must be one ASCII character such as ',' or ';', or 'tab', not {self.sep!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ",", ".", " ", "'", "’", "\xa0", "\u202f"):
            raise InputError(
                "thousands must be a comma, a point, a space, an apostrophe, or '' for none, "
                f"not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands must differ, but both are {self.decimal!r}.")
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec_name(self.encoding))
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise InputError(f"sheet must be a name or a position from 0, not {self.sheet!r}.")
        if self.names is not None:
            object.__setattr__(self, "names", _checked_names(self.names))

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark that the options state or imply."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def is_separator(text: object) -> bool:
    """Whether text can stand between the fields of a line."""
    if not isinstance(text, str) or len(text) != 1:
        return False
    return text.isascii() and not text.isalnum() and text not in '"\r\n\0'


def _checked_names(names: object) -> tuple[str, ...]:
    given = tuple(names) if isinstance(names, list | tuple) else ()
    named = all(isinstance(name, str) and name.strip() for name in given)
    if not given or not named or len(set(given)) < len(given):
        raise InputError(
            f'names must be a list of different names, such as ["i", "j", "y"], not {names!r}.'
        )
    return given


def _codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text, such as "zip"
        name = codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from None
    return "utf-8" if name == "utf-8-sig" else name


class DataFile(ABC):
    """One open file. Its `names` end with those of the columns that its folders give."""

    typed = True  # whether the format stores each column's type
    streams = True
    rows = 0  # about how many, or 0 for a format that is in memory already
    notes: tuple[str, ...] = ()
    attrs: Mapping[str, object] = {}  # of the pandas frame that was saved
    meanings: Mapping[int, Meaning] = {}  # what the file says of a column's numbers
    quotes_only_text = False  # as R writes, so that "NA" in quotes is a value
    decimal_marks: Set[str] = frozenset()  # those that the first rows prove
    # Whether `1.5` among a column's numbers shows that `1,234` beside it is over a thousand.
    one_style_a_column = True
    # Whether `1.234` has a decimal point where nothing proves it.
    point_is_usual = True

    def __init__(self, path: FilePath, options: ReadOptions, header: Sequence[str]) -> None:
        self.path = path
        self.options = options
        self.names = column_names(header)
        self.folder_values: dict[int, pa.Scalar] = {}  # as year=2020 gives, by position

    @abstractmethod
    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        """The file's own columns at the wanted positions, in that order."""

    def read(self, wanted: Mapping[int, Role]) -> Columns:
        while True:
            with suppress(ReadAgain):
                (columns,) = self.batches(wanted, whole=True)
                return columns

    def batches(self, wanted: Mapping[int, Role], *, whole: bool = False) -> Iterator[Columns]:
        own = {at: role for at, role in wanted.items() if at not in self.folder_values}
        own = own or {0: Role.LABEL}  # some column must be read, to count the rows
        for table in self._tables(own, whole):
            columns = dict(zip(own, table.columns, strict=True))
            for at in wanted.keys() - own.keys():
                columns[at] = pa.chunked_array([pa.repeat(self.folder_values[at], len(table))])
            yield columns

    def stored_type(self, position: int) -> pa.DataType | None:
        """The type in which one of the file's own columns will come, if known without reading."""
        return None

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


def open_bytes(path: FilePath) -> pa.NativeFile:
    """The file's bytes, unpacked if they are gzip, whatever the file is called."""
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return pa.input_stream(os.fspath(path), compression="gzip" if packed else None)


def encoding_of(block: bytes) -> str | None:
    """None while the bytes are plain ASCII."""
    if block.isascii() and b"\0" not in block:
        return None
    import chardet

    found = chardet.detect(
        block, max_bytes=len(block), include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if found not in (None, "cp1252"):
        return found
    # UTF-8 with stray bytes must be refused: as cp1252, one id could have two spellings.
    text = block.decode(errors="replace")
    accented = len(text) - len(text.encode("ascii", "ignore"))
    return "cp1252" if 2 * text.count("\ufffd") > accented else "utf-8"
