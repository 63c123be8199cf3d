"""Excel's .xlsx files, whose cells are read as text and then typed like those of a CSV file."""

from __future__ import annotations

import datetime
import io
import os
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from itertools import islice, zip_longest
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa

from dyadreg._errors import InputError, listing, unknown
from dyadreg._read.cells import HEAD_ROWS, decimal_marks, find_header, is_number
from dyadreg._read.datafile import DataFile, FilePath, ReadOptions, Role, naming_faults

_UNCALCULATED = object()  # in place of a formula's value


class WorkbookFile(DataFile):
    """One sheet of a workbook."""

    typed = False
    streams = False
    # We write true numbers as text ourselves, so their mark says nothing about typed-in text.
    one_style_a_column = False

    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        # Not through pandas, which would turn errors such as #DIV/0! into gaps.
        import openpyxl

        # openpyxl raises errors of many classes on a damaged file, and warns about styles.
        with naming_faults(path, [Exception]), open(path, "rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet, self.notes = _chosen_sheet(book.worksheets, options.sheet, path)
            merged, uncalculated = _merged_and_uncalculated(path, sheet)
            rows = list(_filled_rows(sheet, uncalculated))
        head = [[_text(value, ".") for value in row] for _, row in rows[:HEAD_ROWS]]
        header, start = find_header(head, f"The sheet {sheet.title!r} of {path}", options.names)
        self._sheet = sheet.title
        self._row_numbers = [number for number, _ in rows[start:]]
        columns = list(zip_longest(header, *(row for _, row in rows[start:])))
        self._columns = [list(column[1:]) for column in columns]
        self._fill_down(merged)
        super().__init__(path, options, [_text(column[0], ".") for column in columns])
        if start and any(value is _UNCALCULATED for value in rows[start - 1][1]):
            raise self._uncalculated(f"sheet {self._sheet!r}: the header")
        self.decimal_marks = decimal_marks(
            [value.strip() for value in column if isinstance(value, str)]
            for column in self._columns
        )
        self._mark = options.decimal_mark or ("," if self.decimal_marks == {","} else ".")

    def _fill_down(self, merged: list[tuple[int, int, int]]) -> None:
        """A merged cell shows in all its rows, but is saved only in the first."""
        for column, top, bottom in merged:
            first, end = (bisect_left(self._row_numbers, row) for row in (top, bottom + 1))
            if first < end and self._row_numbers[first] == top and column < len(self._columns):
                self._columns[column][first:end] = [self._columns[column][first]] * (end - first)

    def _uncalculated(self, where: str) -> InputError:
        return InputError(
            f"{self.path}, {where} holds a formula that was never calculated. Open the workbook "
            "in a spreadsheet program, recalculate it, and save it."
        )

    def place(self, row: int) -> str:
        return f"sheet {self._sheet!r}, row {self._row_numbers[row]}"

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        for at in wanted:
            if _UNCALCULATED in self._columns[at]:
                place = self.place(self._columns[at].index(_UNCALCULATED))
                raise self._uncalculated(f"{place}: the column {self.names[at]!r}")
        texts = {str(at): [_text(v, self._mark) for v in self._columns[at]] for at in wanted}
        yield pa.table({key: pa.array(text, pa.string()) for key, text in texts.items()})


def _text(value: object, decimal: str) -> str:
    if value is _UNCALCULATED:
        return "0"  # so that its row counts as data
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 2**63
        return str(int(value)) if whole else repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _filled_rows(
    sheet: Any, uncalculated: Mapping[int, list[int]]
) -> Iterator[tuple[int, tuple[object, ...]]]:
    sheet.reset_dimensions()  # some programs record the wrong size
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        if stale := uncalculated.get(number):
            row = tuple(_UNCALCULATED if at in stale else value for at, value in enumerate(row))
        if any(_text(value, ".") for value in row):
            yield number, row


def _holds_table(sheet: Any) -> bool:
    rows = ([_text(v, ".") for v in row] for _, row in islice(_filled_rows(sheet, {}), HEAD_ROWS))
    return sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in rows) > 1


def _chosen_sheet(
    sheets: list[Any], wish: str | int | None, path: FilePath
) -> tuple[Any, tuple[str, ...]]:
    titles = [sheet.title for sheet in sheets]
    if wish is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        first, *others = [sheet for sheet in visible if _holds_table(sheet)] or visible[:1]
        note = (
            f"The sheet {first.title!r} of {os.path.basename(str(path))} was read, not "
            f"{listing(repr(sheet.title) for sheet in others)}; `sheet` (--sheet) chooses."
        )
        return first, (note,) if others else ()
    if isinstance(wish, str):
        for sheet in sheets:
            if sheet.title.strip().casefold() == wish.strip().casefold():
                return sheet, ()
        if not wish.isdecimal():
            raise InputError(f"{path}: {unknown('sheet', wish, titles)}")
    if not 0 <= int(wish) < len(sheets):
        raise InputError(
            f"{path} has no sheet {wish}. Give a position from 0, or a name: {listing(titles)}."
        )
    return sheets[int(wish)], ()


def _merged_and_uncalculated(
    path: FilePath, sheet: Any
) -> tuple[list[tuple[int, int, int]], dict[int, list[int]]]:
    """What openpyxl's quick reader does not tell. Rows count from 1, and columns from 0.

    The column, top and bottom of each merged cell; and by row, the columns of stale formulas.
    """
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with zipfile.ZipFile(path) as book:
        content = book.read(sheet._worksheet_path)
        settings = b"".join(book.read(n) for n in book.namelist() if n.endswith("workbook.xml"))
    merged = []
    uncalculated: dict[int, list[int]] = {}
    for cells in re.findall(rb"""mergeCell\s+ref=["']([A-Z0-9:]+)""", content):
        left, top, _, bottom = range_boundaries(cells.decode())
        if bottom > top:
            merged.append((left - 1, top, bottom))
    if not re.search(rb"<(?:\w+:)?f[ >/]", content):
        return merged, uncalculated
    # A program that cannot calculate saves 0 or nothing, and asks Excel to do it on opening.
    stale = re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", settings)
    number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(content)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        number, column = int(row.get("r", number + 1)), 0
        for cell in row:
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            saved = cell.findtext("{*}v") or cell.get("t") in ("str", "inlineStr")
            if cell.find("{*}f") is not None and (stale or not saved):
                uncalculated.setdefault(number, []).append(column - 1)
        row.clear()
    return merged, uncalculated
