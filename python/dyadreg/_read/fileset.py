"""Several files read as one table, whole or in batches."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypedDict

import pyarrow as pa

from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._read.cells import encoded, is_text
from dyadreg._read.datafile import DataFile, ReadAgain, Role, naming_faults, regrouped
from dyadreg._read.formats import open_source
from dyadreg._read.labels import encoded_apart
from dyadreg._read.options import ReadOptions
from dyadreg._read.partitions import with_folder_columns
from dyadreg._read.paths import PathName, expand
from dyadreg._read.reconcile import ReadColumn, reconcile
from dyadreg._read.settle import FileColumn, Plan, is_kept_as_stored, settle
from dyadreg._read.spelling import codes_among
from dyadreg._read.survey import CellKind, Survey

Request = tuple[tuple[str, Role], ...]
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


def open_files(paths: PathName | Iterable[PathName], options: ReadOptions | None = None) -> FileSet:
    """Open files and detect each one's format and layout."""
    options = options or ReadOptions()
    files = expand(paths)
    sources = [open_source(path, options) for path in files]
    return FileSet(with_folder_columns(sources, files), options)


class FileSet:
    """Files with the same columns, in any order and any mix of formats.

    `names` are the first file's headers. `notes` belong to the latest `load` or `batches`.
    """

    def __init__(self, sources: list[DataFile], options: ReadOptions) -> None:
        self.sources = sources
        self.names = list(sources[0].names)
        self.attrs = {key: value for source in sources for key, value in source.attrs.items()}
        self.notes: tuple[str, ...] = ()
        self._options = options
        self._plans: dict[Request, Plan] = {}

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
        request = _request(columns, ids, labels)
        return self._load(request, self._positions(request), _kin(request, couples), bipartite)

    def load_all(self) -> Loaded:
        """Read every column without knowing its use, so that ids stay as they are written."""
        request = tuple((name, Role.UNKNOWN) for name in self.names)
        positions = [
            list(range(len(self.names)))
            if source.names == self.names
            else [source.position(name) for name in self.names]
            for source in self.sources
        ]
        first = self.sources[0]
        labelled = [(name, first.meaning(at).value_labels) for at, name in enumerate(self.names)]
        couples = [
            (one, other)
            for (one, own), (other, theirs) in itertools.combinations(labelled, 2)
            if own and theirs and own != theirs and encoded_apart(own, theirs)
        ]
        return self._load(request, positions, _kin(request, couples), False)

    def batches(
        self,
        columns: Sequence[str],
        *,
        ids: Collection[str] = (),
        labels: Collection[str] = (),
        couples: Couples = (),
    ) -> Iterator[pa.Table]:
        """The rows of `load` in batches. The first call settles the types, and sets `notes`."""
        for source in self.sources:
            if not source.streams:
                raise InputError(
                    f"{source.path} cannot be read in batches. Read it whole (pass its path, "
                    "without scan or --stream), or save it as Parquet or CSV."
                )
        request = _request(columns, ids, labels)
        positions = self._positions(request)
        if request not in self._plans:
            surveys = [
                self._survey_in_batches(source, _wanted(request, at))
                for source, at in zip(self.sources, positions, strict=True)
            ]
            in_order = [
                [own[at] for at in ats] for own, ats in zip(surveys, positions, strict=True)
            ]
            self._plans[request] = self._settle(request, in_order, _kin(request, couples), ())
        plan = self._plans[request]
        self.notes = plan.notes
        return regrouped(self._stream(request, positions, plan))

    @contextmanager
    def pointing_to_scan(self) -> Iterator[None]:
        """For work on the whole table, whose size is known beforehand only roughly."""
        try:
            yield
        except MemoryError:
            files = listing(source.path for source in self.sources)
            raise InputError(
                f"The table in {files} is too large for memory. {_IN_BATCHES}"
            ) from None

    def _positions(self, request: Request) -> list[list[int]]:
        if not request:
            raise InputError("No column was asked for.")
        return [[source.position(name) for name, _ in request] for source in self.sources]

    def _load(
        self, request: Request, positions: list[list[int]], kin: list[str | None], bipartite: bool
    ) -> Loaded:
        files = listing(source.path for source in self.sources)
        size = sum(source.rows() for source in self.sources) * (8.0 * len(request) + _ROW_BYTES)
        require_memory(size, f"The table in {files}", _IN_BATCHES)
        with self.pointing_to_scan():
            return self._loaded(request, positions, kin, bipartite)

    def _loaded(
        self, request: Request, positions: list[list[int]], kin: list[str | None], bipartite: bool
    ) -> Loaded:
        columns = [
            ReadColumn(*wanted, own, [], []) for wanted, own in zip(request, kin, strict=True)
        ]
        for source, ats in zip(self.sources, positions, strict=True):
            wanted = _wanted(request, ats)
            read = dict(zip(wanted, _read_whole(source, wanted).columns, strict=True))
            for column, at in zip(columns, ats, strict=True):
                column.parts.append(read[at])
                column.meanings.append(source.meaning(at))
        if not any(map(len, columns[0].parts)):
            raise self._no_rows()
        meanings = reconcile(columns, bipartite)
        surveys = [
            [
                self._survey(source, at, c.role, c.parts[file])
                for c, at in zip(columns, ats, strict=True)
            ]
            for file, (source, ats) in enumerate(zip(self.sources, positions, strict=True))
        ]
        spelled = {
            at: pa.chunked_array([encoded(part) for part in texts])
            for at, column in enumerate(columns)
            if column.role is Role.UNKNOWN
            and (texts := [p for p in column.parts if is_text(p.type)])
            if not all(source.typed for source in self.sources)
        }
        plan = replace(self._settle(request, surveys, kin, codes_among(spelled)), meanings=meanings)
        self.notes = plan.notes
        converted = [
            self._convert([column.parts[file] for column in columns], request, plan, file)
            for file in range(len(self.sources))
        ]
        return Loaded(pa.concat_tables(converted), self.notes)

    def _survey(self, source: DataFile, at: int, role: Role, column: pa.ChunkedArray) -> Survey:
        survey, stored = Survey(self._options), source.stored_type(at) or column.type
        if source.typed and is_kept_as_stored(role, stored):
            survey.types.add(stored)
        else:
            with naming_faults(source.path):
                survey.add(column)
        return survey

    def _stream(
        self, request: Request, positions: list[list[int]], plan: Plan
    ) -> Iterator[pa.Table]:
        rows = 0
        for file, source in enumerate(self.sources):
            wanted = _wanted(request, positions[file])
            try:
                for table in source.tables(wanted, whole=False):
                    rows += table.num_rows
                    read = dict(zip(wanted, table.columns, strict=True))
                    yield self._convert([read[at] for at in positions[file]], request, plan, file)
            except ReadAgain:
                raise InputError(f"{source.path} changed while it was being read.") from None
        if rows == 0:
            raise self._no_rows()

    def _survey_in_batches(self, source: DataFile, wanted: dict[int, Role]) -> dict[int, Survey]:
        surveys = {position: Survey(self._options, in_batches=True) for position in wanted}
        unsettled = {}
        for position, role in wanted.items():
            stored = source.stored_type(position)
            if stored is not None and is_kept_as_stored(role, stored):
                surveys[position].types.add(stored)
            else:
                unsettled[position] = role
        try:
            with naming_faults(source.path):
                for table in source.tables(unsettled, whole=False) if unsettled else ():
                    for position, column in zip(unsettled, table.columns, strict=True):
                        surveys[position].add(column)
        except ReadAgain:
            self._plans.clear()  # other columns may now come in other types too
            return self._survey_in_batches(source, wanted)
        return surveys

    def _settle(
        self,
        request: Request,
        surveys: list[list[Survey]],
        kin: list[str | None],
        codes: Collection[int],
    ) -> Plan:
        files = list(zip(self.sources, surveys, strict=True))
        columns = [
            FileColumn(
                name,
                role,
                kin[index],
                [(source, found[index]) for source, found in files],
                index in codes,
            )
            for index, (name, role) in enumerate(request)
        ]

        def marks_in(source: DataFile) -> set[str]:
            if source.decimal_marks() or not source.one_style_a_column:
                return source.decimal_marks()
            own = [s for c in columns if c.role is not Role.ID for f, s in c.parts if f is source]
            needs = {".": CellKind.NEEDS_POINT, ",": CellKind.NEEDS_COMMA}
            numeric = [s for s in own if s.counts[CellKind.NUMBER] > s.counts[CellKind.WORD]]
            return {mark for mark, kind in needs.items() if any(s.counts[kind] for s in numeric)}

        plan = settle(columns, marks_in)
        about_files = tuple(note for source in self.sources for note in source.notes)
        return replace(plan, notes=about_files + plan.notes)

    def _convert(
        self, read: list[pa.ChunkedArray], request: Request, plan: Plan, file: int
    ) -> pa.Table:
        with naming_faults(self.sources[file].path):
            columns = [
                conversions[file].apply(column)
                for conversions, column in zip(plan.conversions, read, strict=True)
            ]
        fields = [
            meaning.field(name, column.type)
            for meaning, (name, _), column in zip(plan.meanings, request, columns, strict=True)
        ]
        return pa.table(columns, schema=pa.schema(fields))

    def _no_rows(self) -> InputError:
        files = listing(source.path for source in self.sources)
        return InputError(f"The table in {files} is empty: it has a header but no rows.")


def _request(columns: Sequence[str], ids: Collection[str], labels: Collection[str]) -> Request:
    return tuple(
        (name, Role.ID if name in ids else Role.LABEL if name in labels else Role.VALUE)
        for name in dict.fromkeys(columns)
    )


def _kin(request: Request, couples: Couples) -> list[str | None]:
    """For each column, one name for all that name the same things. None is for the other ids."""
    kin = {name: None if role is Role.ID else name for name, role in request}
    kin |= {name: name for couple in couples for name in couple}
    for one, other in couples:
        kin = {name: kin[one] if own == kin[other] else own for name, own in kin.items()}
    return [kin[name] for name, _ in request]


def _wanted(request: Request, positions: list[int]) -> dict[int, Role]:
    """Each column of a file once, although `GDP` and `gdp` may both have asked for it."""
    wanted: dict[int, Role] = {}
    for (_, role), position in zip(request, positions, strict=True):
        if position not in wanted or role is Role.ID:
            wanted[position] = role
    return wanted


def _read_whole(source: DataFile, wanted: dict[int, Role]) -> pa.Table:
    while True:
        try:
            (table,) = source.tables(wanted, whole=True)
        except ReadAgain:
            continue
        return table
