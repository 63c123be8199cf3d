"""Several files read as one table: whole, in batches, or by `read` as a DataFrame."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import pyarrow as pa

from dyadreg._errors import InputError, listing, warn
from dyadreg._limits import require_memory
from dyadreg._read import cells
from dyadreg._read.arrow_columns import STATA_DATES, Meaning
from dyadreg._read.column_types import Column, FilePart, choose_types
from dyadreg._read.datafile import DataFile, ReadAgain, ReadOptions, Role, naming_faults, regrouped
from dyadreg._read.file_formats import open_file
from dyadreg._read.labels import encoded_apart, unify_codes
from dyadreg._read.paths import PathName, add_folder_columns, expand, folder_values

Couples = Sequence[tuple[str, str]]

_ROW_BYTES = 32  # the least that a fit adds to a row's values
_IN_BATCHES = (
    "To fit it in batches, give the fit dyadreg.scan(paths) (--stream), of Parquet, Feather or "
    "text files."
)


class Uses(TypedDict, total=False):
    """What the wanted columns are for. Any other is a number, unless it is plainly words."""

    ids: Collection[str]
    labels: Collection[str]  # these may be text, however much they look like numbers
    couples: Couples  # each two name the same things; so do all the ids that are in no couple


@dataclass(frozen=True)
class Loaded:
    """Columns in memory, and what the summary should say about how they were read."""

    table: pa.Table
    notes: tuple[str, ...]


class _Wanted(NamedTuple):
    name: str
    role: Role
    domain: str | None


def open_files(paths: PathName | Iterable[PathName], options: ReadOptions | None = None) -> FileSet:
    """Open files and detect each one's format and layout."""
    found = expand(paths)
    files = [open_file(path, options or ReadOptions()) for path in found]
    add_folder_columns(files, found)
    return FileSet(files)


class FileSet:
    """Files with the same columns, in any order and any mix of formats.

    `names` are the first file's headers. `notes` belong to the latest `load` or `batches`.
    """

    def __init__(self, files: list[DataFile]) -> None:
        self.files = files
        self.names = list(files[0].names)
        self.attrs = {key: value for file in files for key, value in file.attrs.items()}
        self.notes: tuple[str, ...] = ()
        self._called = f"The table in {listing(file.path for file in files)}"
        self._file_notes = tuple(note for file in files for note in file.notes)
        self._typed: dict[tuple[_Wanted, ...], tuple[list[Column], tuple[str, ...]]] = {}

    def load(
        self,
        columns: Sequence[str],
        *,
        ids: Collection[str] = (),
        labels: Collection[str] = (),
        couples: Couples = (),
        bipartite: bool = False,
    ) -> Loaded:
        """Read some columns into memory. Text ids come as dictionary arrays."""
        return self._load(self._find(_request(columns, ids, labels, couples)), bipartite)

    def load_all(self) -> Loaded:
        """Read every column without knowing its use, so that ids stay as they are written."""
        labelled = [
            (self.names[at], meaning.value_labels)
            for at, meaning in self.files[0].meanings.items()
            if meaning.value_labels
        ]
        couples = [
            (one, other)
            for (one, own), (other, theirs) in itertools.combinations(labelled, 2)
            if own != theirs and encoded_apart(own, theirs)
        ]
        domains = _domains(self.names, (), couples)
        columns = [Column(name, Role.UNKNOWN, domains[name], []) for name in self.names]
        for file in self.files:
            is_alike = file.names == self.names  # then a header may be repeated
            for at, column in enumerate(columns):
                column.parts.append(FilePart(file, at if is_alike else file.position(column.name)))
        return self._load(columns, False)

    def batches(
        self,
        columns: Sequence[str],
        *,
        ids: Collection[str] = (),
        labels: Collection[str] = (),
        couples: Couples = (),
    ) -> Iterator[pa.Table]:
        """The rows of `load` in batches. The first call chooses the types, and sets `notes`."""
        for file in self.files:
            if not file.streams:
                raise InputError(
                    f"{file.path} cannot be read in batches. Read it whole (pass its path, "
                    "without scan or --stream), or save it as Parquet or CSV."
                )
        request = _request(columns, ids, labels, couples)
        if request not in self._typed:
            found = self._find(request)
            for at in range(len(self.files)):
                self._count_in_batches(found, at)
            self._typed[request] = found, self._file_notes + choose_types(found)
        found, self.notes = self._typed[request]
        return regrouped(self._stream(found))

    @contextmanager
    def pointing_to_scan(self) -> Iterator[None]:
        """For work on the whole table, whose size is known beforehand only roughly."""
        try:
            yield
        except MemoryError:
            raise InputError(f"{self._called} is too large for memory. {_IN_BATCHES}") from None

    def _find(self, request: Sequence[_Wanted]) -> list[Column]:
        columns = [Column(*wanted, []) for wanted in request]
        for file, column in itertools.product(self.files, columns):
            column.parts.append(FilePart(file, file.position(column.name)))
        return columns

    def _load(self, columns: list[Column], bipartite: bool) -> Loaded:
        size = sum(file.rows for file in self.files) * (8.0 * len(columns) + _ROW_BYTES)
        require_memory(size, self._called, _IN_BATCHES)
        with self.pointing_to_scan():
            for at, file in enumerate(self.files):
                read = file.read(_roles(columns, at))
                for column in columns:
                    column.parts[at].values = read[column.parts[at].position]
            self._require_rows(sum(len(part.values) for part in columns[0].parts))
            unify_codes(columns, bipartite)
            for column in columns:
                for part in column.parts:
                    if not part.keeps_stored_type(column.role):
                        with naming_faults(part.file.path):
                            part.add(part.values)
            if not all(file.typed for file in self.files):
                _mark_codes(columns)
            self.notes = self._file_notes + choose_types(columns)
            tables = [
                self._convert(columns, at, [column.parts[at].values for column in columns])
                for at in range(len(self.files))
            ]
            return Loaded(pa.concat_tables(tables), self.notes)

    def _count_in_batches(self, columns: list[Column], at: int) -> None:
        file = self.files[at]
        unknown = [one for one in columns if not one.parts[at].keeps_stored_type(one.role)]
        try:
            with naming_faults(file.path):
                for read in file.batches(_roles(unknown, at)) if unknown else ():
                    for column in unknown:
                        column.parts[at].add(read[column.parts[at].position])
        except ReadAgain:
            self._typed.clear()  # other columns may now come in other types too
            for column in unknown:
                column.parts[at] = FilePart(file, column.parts[at].position)
            self._count_in_batches(unknown, at)

    def _stream(self, columns: list[Column]) -> Iterator[pa.Table]:
        rows = 0
        for at, file in enumerate(self.files):
            try:
                for read in file.batches(_roles(columns, at)):
                    values = [read[column.parts[at].position] for column in columns]
                    rows += len(values[0])
                    yield self._convert(columns, at, values)
            except ReadAgain:
                raise InputError(f"{file.path} changed while it was being read.") from None
        self._require_rows(rows)

    def _convert(self, columns: list[Column], at: int, read: list[pa.ChunkedArray]) -> pa.Table:
        arrays, fields = [], []
        with naming_faults(self.files[at].path):
            for column, values in zip(columns, read, strict=True):
                arrays.append(column.conversions[at].apply(values))
                fields.append(column.meaning.field(column.name, arrays[-1].type))
        return pa.table(arrays, schema=pa.schema(fields))

    def _require_rows(self, rows: int) -> None:
        if rows == 0:
            raise InputError(f"{self._called} is empty: it has a header but no rows.")


def _request(
    columns: Sequence[str], ids: Collection[str], labels: Collection[str], couples: Couples
) -> tuple[_Wanted, ...]:
    if not columns:
        raise InputError("No column was asked for.")
    roles = dict.fromkeys(labels, Role.LABEL) | dict.fromkeys(ids, Role.ID)
    domains = _domains(columns, ids, couples)
    return tuple(
        _Wanted(name, roles.get(name, Role.VALUE), domains[name]) for name in dict.fromkeys(columns)
    )


def _domains(names: Sequence[str], ids: Collection[str], couples: Couples) -> dict[str, str | None]:
    """For each column, one name for all that name the same things. None is for the other ids."""
    found = {name: None if name in ids else name for name in names}
    found |= {name: name for couple in couples for name in couple}
    for one, other in couples:
        found = {name: found[one] if own == found[other] else own for name, own in found.items()}
    return found


def _roles(columns: list[Column], at: int) -> dict[int, Role]:
    """Each column of a file once, although `GDP` and `gdp` may both have asked for it."""
    roles: dict[int, Role] = {}
    for column in columns:
        position = column.parts[at].position
        if position not in roles or column.role is Role.ID:
            roles[position] = column.role
    return roles


def _mark_codes(columns: list[Column]) -> None:
    spelled = {
        at: pa.chunked_array(list(map(cells.encoded, texts)))
        for at, column in enumerate(columns)
        if column.role is Role.UNKNOWN
        and (texts := [part.values for part in column.parts if cells.is_text(part.values.type)])
    }
    for at in cells.codes_among(spelled):
        columns[at].is_codes = True


if TYPE_CHECKING:
    import pandas as pd


def read(
    path: PathName,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Feather, Stata or Excel file, keeping ids as they are written.

    `NA` among two-letter codes is Namibia, `007` and `1.10` stay text, and integers stay exact.
    A column of numbers with stray text stays text, with a warning that names the cell.
    Dates stay as the file has them, and a fit takes them as dates where it needs to.

    Parameters
    ----------
    path : str or path
        A local file, or a folder or glob pattern whose files are stacked.
    sep : str, optional
        The character between fields. This and the other options are detected unless given.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : str, optional
        The mark between groups of digits, or "" for none.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    names : list of str, optional
        The columns of a text file or a sheet that has no header.

    Returns
    -------
    pandas.DataFrame
        Every column, less those with neither a header nor a value.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile, dyadreg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "flows.csv")
    ...     _ = file.write_text("origin;dest;flow\\nFR;NA;1,5\\nNA;DE;2,25\\n")
    ...     flows = dyadreg.read(file)
    >>> flows["dest"].tolist(), flows["flow"].tolist()
    (['NA', 'DE'], [1.5, 2.25])
    """
    options = ReadOptions(sep, decimal, thousands, encoding, sheet, names)
    return frame_of(open_files(path, options), path)


def frame_of(files: FileSet, paths: object, ids: Collection[str] = ()) -> pd.DataFrame:
    """`ids` are columns that the caller reads for itself, and which are not dates."""
    import pandas as pd

    loaded = files.load_all()
    # The folders on the way to the data are not part of it.
    outer = folder_values(Path(paths, "_")) if isinstance(paths, str | os.PathLike) else {}
    fixed = {key for key, value in outer.items() if not re.search(r"[*?[]", value or "")}
    first = files.files[0]
    table = loaded.table.drop_columns(list(fixed & {first.names[at] for at in first.folder_values}))
    meanings = {field.name: Meaning.of(field) for field in table.schema if field.name not in ids}
    warn(*loaded.notes)
    columns = [
        as_pandas(column).rename(name or f"Unnamed: {at}")
        for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True))
        if name or column.null_count < len(column)
    ]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    frame.attrs = dict(files.attrs)
    if units := {
        name: meaning.date_unit for name, meaning in meanings.items() if meaning.date_unit
    }:
        frame.attrs[STATA_DATES] = units
    return frame


def as_pandas(column: pa.ChunkedArray) -> pd.Series:
    import pandas as pd

    # Without these, one gap turns integers into floats and truth values into objects.
    nullable = {
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
    }
    return column.to_pandas(types_mapper=nullable.get if column.null_count else None)
