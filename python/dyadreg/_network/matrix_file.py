"""A matrix in a file: the header has the columns' labels, and the first column the rows'."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dyadreg._errors import DyadregWarning, InputError, warn
from dyadreg._network.join import InputTable, match_ids
from dyadreg._read import FileSet, cells, open_files
from dyadreg._read.datafile import (
    DataFile,
    FilePath,
    ReadOptions,
    Role,
    encoding_of,
    naming_faults,
    open_bytes,
)
from dyadreg._read.delimited import records
from dyadreg._read.paths import Files, as_files

_DASHES = ("-", "--", "–", "—", "−")
_MOST_BYTES = 1 << 27  # of text whose rows are squared in Python


class _Cells(DataFile):
    """Columns of text with blanks for their dashes, to be typed as any file's are."""

    typed = False

    def __init__(
        self, path: FilePath, options: ReadOptions, names: list[str], texts: list[Any], usual: bool
    ) -> None:
        super().__init__(path, options, names)
        self.point_is_usual = usual
        self.has_dashes = any(cells.is_among(own, _DASHES).true_count for own in texts)
        self._columns = [cells.blanked(own, _DASHES).fill_null("") for own in texts]

    @cached_property
    def decimal_marks(self) -> set[str]:  # type: ignore[override]
        return cells.decimal_marks(own[: cells.HEAD_ROWS].to_pylist() for own in self._columns)

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        yield pa.table({str(at): self._columns[at] for at in wanted})


def read_matrix(path: Any, bipartite: bool) -> tuple[pd.DataFrame, bool]:
    """Also whether some of its blanks were dashes."""
    given = as_files(path)
    assert given is not None
    try:
        files = open_files(list(given.paths), given.options)
        table, notes = _typed(files)
    except InputError:
        if (squared := _squared(given)) is None:
            raise
        table, notes = _typed(files := FileSet([squared]))
    file = files.files[0]
    if not file.typed and has_dashes(table.frame):
        read = file.read(dict.fromkeys(range(len(file.names)), Role.LABEL))
        texts = [read[at].cast(pa.string()).combine_chunks() for at in sorted(read)]
        file = _Cells(file.path, file.options, file.names, texts, file.point_is_usual)
        table, notes = _typed(FileSet([file, *files.files[1:]]))
    frame = _labelled(table, files.names[0], file.path, bipartite)
    warn(*notes)
    return frame, isinstance(file, _Cells) and file.has_dashes


def has_dashes(frame: pd.DataFrame) -> bool:
    return bool(frame.select_dtypes(exclude=["number", "bool"]).isin(_DASHES).any(axis=None))


def without_dashes(frame: pd.DataFrame) -> pd.DataFrame:
    blanked = frame.mask(frame.isin(_DASHES))
    numbers = blanked.apply(pd.to_numeric, errors="coerce")
    return numbers if numbers.isna().equals(blanked.isna()) else blanked


def _typed(files: FileSet) -> tuple[InputTable, list[str]]:
    """With its warnings held back, since those on stray text give way to an error."""
    first = files.names[0]
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", DyadregWarning)
        table = InputTable.of(files, [first] * (files.names.count(first) == 1), "matrix")
    return table, [str(note.message) for note in notes if note.category is DyadregWarning]


def _squared(given: Files) -> _Cells | None:
    """Text whose header lacks its corner, as write.table's does, or whose rows form a triangle."""
    path, options = given.paths[0], given.options
    if len(given.paths) > 1 or options.names:
        return None
    with naming_faults(path), open_bytes(path) as stream:
        content = stream.read(_MOST_BYTES)
    if len(content) == _MOST_BYTES:
        return None
    encoding = options.encoding or encoding_of(content) or "utf-8"
    try:
        text = content.decode(encoding).removeprefix("\ufeff")
        for sep in options.sep or ",\t;| ":
            rows = [row.cells for row in records(io.StringIO(text, newline=""), sep)]
            if len(rows) > 2 and (names := _names_above(rows[0], rows[1:])):
                columns = [
                    pa.array(own[1:], pa.string())
                    for own in zip_longest(names, *rows[1:], fillvalue="")
                ]
                return _Cells(path, options, names, columns, sep != ";")
    except (UnicodeError, csv.Error):
        pass  # the first error names it
    return None


def _names_above(header: list[str], rows: Sequence[list[str]]) -> list[str] | None:
    widths = np.array([len(row) for row in rows])
    steps = set(np.diff(widths))
    if steps == {0} and widths[0] == len(header) + 1 > 2:
        return ["", *header]
    if steps == {1} and widths[0] <= 2:
        names = ["", *header] if len(header) == len(rows) else header
        return names if len(names) == len(rows) + 1 else None
    return None


def _labelled(table: InputTable, first: str, name: FilePath, bipartite: bool) -> pd.DataFrame:
    if not table.has(first):  # after empty columns
        first = table.frame.columns[0]
    frame = table.frame.drop(columns=["Unnamed: 0"] * (not first), errors="ignore")
    numbers = pd.to_numeric(frame[first], errors="coerce")
    is_named = bool(first) and not first.startswith("Unnamed")
    may_be_values = is_named and numbers.notna().equals(frame[first].notna())
    is_square = len(frame) == len(frame.columns)
    if may_be_values and not bipartite and is_square:  # the header alone has the labels
        labels, frame = frame.columns.to_numpy(), frame.assign(**{first: numbers})
    else:
        are_numbered = (numbers % 1 == 0).all() and (numbers.diff().iloc[1:] > 0).all()
        if bipartite and may_be_values and not are_numbered:
            raise InputError(
                f"In {name}, the numbers under {first!r} may be values or the rows' labels. If "
                "they are labels, empty that header. If not, save the matrix with its rows' names."
            )
        ids, (codes,) = match_ids([(table, first)])
        if (codes < 0).any():
            raise InputError(f"In {name}, row {codes.argmin()} (counting from 0) has no label.")
        labels, frame = ids.labels[codes], frame.drop(columns=first)
    others = [label for label, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    for label in others:
        if len(texts := frame[label].dropna()):
            cell = texts.iloc[int(pd.to_numeric(texts, errors="coerce").isna().argmax())]
            raise InputError(
                f"In {name}, the column {label!r} holds {cell!r}. A matrix has numbers or blanks, "
                "also on its diagonal. For a list of ties, name the id columns (dyad=, --dyad)."
            )
    return frame.astype(dict.fromkeys(others, float)).set_axis(labels)
