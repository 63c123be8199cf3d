"""Folders such as year=2020, which hold a column that their files leave out."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from dyadreg._read.datafile import DataFile, Role
from dyadreg._read.meaning import Meaning

_ABSENT = "__HIVE_DEFAULT_PARTITION__"


def folder_values(path: Path) -> dict[str, str | None]:
    found = (re.fullmatch("([^=]+)=(.*)", part) for part in path.parent.parts)
    return {unquote(m[1]): None if m[2] == _ABSENT else unquote(m[2]) for m in found if m}


def with_folder_columns(sources: list[DataFile], paths: Sequence[Path]) -> list[DataFile]:
    """Add the columns that the folders of all the files give, unless a file has its own."""
    values = [folder_values(path) for path in paths]
    columns = {
        key: _typed([own[key] for own in values])
        for key in values[0]
        if all(key in own for own in values)
    }
    widened: list[DataFile] = []
    for file, source in enumerate(sources):
        own = {name.casefold() for name in source.names}
        added = {key: column[file] for key, column in columns.items() if key.casefold() not in own}
        widened.append(PartitionFile(source, added) if added else source)
    return widened


def _typed(texts: list[str | None]) -> pa.Array:
    whole = all(text is None or re.fullmatch("0|-?[1-9][0-9]{0,17}", text) for text in texts)
    return pa.array(texts, pa.string()).cast(pa.int64() if whole else pa.string())


class PartitionFile(DataFile):
    """A file, and after its columns those of its folders."""

    def __init__(self, file: DataFile, added: dict[str, pa.Scalar]) -> None:
        super().__init__(file.path, [*file.names, *added])
        self._file = file
        self._added = dict(enumerate(added.values(), len(file.names)))
        self.folder_columns, self.attrs = tuple(added), file.attrs
        self.typed, self.streams, self.notes = file.typed, file.streams, file.notes
        self.quotes_only_text = file.quotes_only_text
        self.one_style_a_column, self.point_is_usual = file.one_style_a_column, file.point_is_usual
        self.former_names = file.former_names

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
        # Some column must be read, to count the rows.
        own = {at: role for at, role in wanted.items() if at not in self._added} or {0: Role.LABEL}
        for table in self._file.tables(own, whole=whole):
            read = dict(zip(own, table.columns, strict=True))
            columns = [
                pa.repeat(self._added[at], table.num_rows) if at in self._added else read[at]
                for at in wanted
            ]
            yield pa.table(columns, names=list(map(str, wanted)))

    def stored_type(self, position: int) -> pa.DataType | None:
        if position not in self._added:
            return self._file.stored_type(position)
        return self._added[position].type if self.typed else None

    def meaning(self, position: int) -> Meaning:
        return Meaning() if position in self._added else self._file.meaning(position)

    def rows(self) -> int:
        return self._file.rows()

    def decimal_marks(self) -> set[str]:
        return self._file.decimal_marks()

    def place(self, row: int) -> str:
        return self._file.place(row)
