"""Several files read as one table, whole or in batches."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import pyarrow as pa

from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._read import cells
from dyadreg._read.column_types import Column, Part, choose_types
from dyadreg._read.columnar import open_file
from dyadreg._read.datafile import DataFile, ReadAgain, ReadOptions, Role, naming_faults, regrouped
from dyadreg._read.labels import encoded_apart, unify_codes
from dyadreg._read.paths import PathName, add_folder_columns, expand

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
                column.parts.append(Part(file, at if is_alike else file.position(column.name)))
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
            column.parts.append(Part(file, file.position(column.name)))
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
                column.parts[at] = Part(file, column.parts[at].position)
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
