"""What openpyxl's quick reader does not tell of a sheet: merged cells, and stale formulas."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from dyadreg._read.datafile import FilePath


@dataclass
class SheetMarks:
    """Rows count from 1, as the sheet's do, and columns from 0."""

    uncalculated: dict[int, list[int]] = field(default_factory=dict)  # the columns, by row
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, top and bottom


def sheet_marks(path: FilePath, sheet: Any) -> SheetMarks:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with zipfile.ZipFile(path) as book:
        content = book.read(sheet._worksheet_path)
        settings = b"".join(book.read(n) for n in book.namelist() if n.endswith("workbook.xml"))
    marks = SheetMarks()
    for cells in re.findall(rb"""mergeCell\s+ref=["']([A-Z0-9:]+)""", content):
        left, top, _, bottom = range_boundaries(cells.decode())
        if bottom > top:
            marks.merged.append((left - 1, top, bottom))
    if not re.search(rb"<(?:\w+:)?f[ >/]", content):
        return marks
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
                marks.uncalculated.setdefault(number, []).append(column - 1)
        row.clear()
    return marks
