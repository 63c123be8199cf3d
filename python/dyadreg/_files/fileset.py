"""Several files read as one table, whole or in batches."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dyadreg._errors import InputError, listing
from dyadreg._files.datafile import DataFile, ReadAgain, Role, naming_faults, regrouped
from dyadreg._files.formats import open_source
from dyadreg._files.options import ReadOptions
from dyadreg._files.paths import PathName, expand
from dyadreg._files.settle import FileColumn, Plan, is_kept_as_stored, settle
from dyadreg._files.survey import CellKind, Survey

Request = tuple[tuple[str, Role], ...]


@dataclass(frozen=True)
class Loaded:
    """Columns in memory, and what the summary should say about how they were read."""

    table: pa.Table
    notes: tuple[str, ...]


def open_files(paths: PathName | Iterable[PathName], options: ReadOptions | None = None) -> FileSet:
    """Open files and detect each one's format and layout."""
    options = options or ReadOptions()
    return FileSet([open_source(path, options) for path in expand(paths)], options)


class FileSet:
    """Files with the same columns, in any order and any mix of formats.

    `names` are the first file's headers. `notes` belong to the latest `load` or `batches`.
    """

    def __init__(self, sources: list[DataFile], options: ReadOptions) -> None:
        self.sources = sources
        self.names = list(sources[0].names)
        self.notes: tuple[str, ...] = ()
        self._options = options
        self._plans: dict[Request, Plan] = {}

    def load(
        self, columns: Sequence[str], *, ids: Collection[str] = (), labels: Collection[str] = ()
    ) -> Loaded:
        """Read some columns into memory. Text ids come as dictionary arrays."""
        request = _request(columns, ids, labels)
        return self._load(request, self._positions(request))

    def load_all(self) -> Loaded:
        """Read every column without knowing its use, so that ids stay as they are written."""
        request = tuple((name, Role.UNKNOWN) for name in self.names)
        positions = [
            list(range(len(self.names)))
            if source.names == self.names
            else [source.position(name) for name in self.names]
            for source in self.sources
        ]
        return self._load(request, positions)

    def batches(
        self, columns: Sequence[str], *, ids: Collection[str] = (), labels: Collection[str] = ()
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
            self._plans[request] = self._settle(request, positions, surveys)
        plan = self._plans[request]
        self.notes = plan.notes
        return regrouped(self._stream(request, positions, plan))

    def _positions(self, request: Request) -> list[list[int]]:
        if not request:
            raise InputError("No column was asked for.")
        return [[source.position(name) for name, _ in request] for source in self.sources]

    def _load(self, request: Request, positions: list[list[int]]) -> Loaded:
        tables, surveys = [], []
        for source, at in zip(self.sources, positions, strict=True):
            wanted = _wanted(request, at)
            tables.append(_read_whole(source, wanted))
            surveys.append({position: Survey(self._options) for position in wanted})
            for (position, role), column in zip(wanted.items(), tables[-1].columns, strict=True):
                stored = source.stored_type(position) or column.type
                if source.typed and is_kept_as_stored(role, stored):
                    surveys[-1][position].types.add(stored)
                else:
                    with naming_faults(source.path):
                        surveys[-1][position].add(column)
        if not any(table.num_rows for table in tables):
            raise self._no_rows()
        plan = self._settle(request, positions, surveys)
        self.notes = plan.notes
        converted = [
            self._convert(table, request, positions[file], plan, file)
            for file, table in enumerate(tables)
        ]
        return Loaded(pa.concat_tables(converted), self.notes)

    def _stream(
        self, request: Request, positions: list[list[int]], plan: Plan
    ) -> Iterator[pa.Table]:
        rows = 0
        for file, source in enumerate(self.sources):
            try:
                for table in source.tables(_wanted(request, positions[file]), whole=False):
                    rows += table.num_rows
                    yield self._convert(table, request, positions[file], plan, file)
            except ReadAgain:
                raise InputError(f"{source.path} changed while it was being read.") from None
        if rows == 0:
            raise self._no_rows()

    def _survey_in_batches(self, source: DataFile, wanted: dict[int, Role]) -> dict[int, Survey]:
        surveys = {position: Survey(self._options) for position in wanted}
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
            return self._survey_in_batches(source, wanted)
        return surveys

    def _settle(
        self, request: Request, positions: list[list[int]], surveys: list[dict[int, Survey]]
    ) -> Plan:
        files = list(zip(self.sources, positions, surveys, strict=True))
        columns = [
            FileColumn(name, role, [(source, found[at[index]]) for source, at, found in files])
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
        return Plan(plan.conversions, about_files + plan.notes)

    def _convert(
        self, table: pa.Table, request: Request, positions: list[int], plan: Plan, file: int
    ) -> pa.Table:
        read = dict(zip(_wanted(request, positions), table.columns, strict=True))
        with naming_faults(self.sources[file].path):
            columns = [
                conversions[file].apply(read[position])
                for conversions, position in zip(plan.conversions, positions, strict=True)
            ]
        return pa.table(columns, names=[name for name, _ in request])

    def _no_rows(self) -> InputError:
        files = listing(source.path for source in self.sources)
        return InputError(f"The table in {files} is empty: it has a header but no rows.")


def _request(columns: Sequence[str], ids: Collection[str], labels: Collection[str]) -> Request:
    return tuple(
        (name, Role.ID if name in ids else Role.LABEL if name in labels else Role.VALUE)
        for name in dict.fromkeys(columns)
    )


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
