"""The table as HTML and as a Word file, which maketables writes."""

from __future__ import annotations

import importlib
import io
from typing import Any

import pandas as pd

from dyadreg._errors import InputError
from dyadreg._etable.table import Comparison, Row

_WORD_ROOM, _WORD_GAP = 80, 2  # in characters of 10 points


def as_html(table: Comparison) -> str:
    style = {"source_notes_font_size": "12px", "data_row_padding_horizontal": "10px"}
    html: str = _made(table, table.notes).make("html", gt_style=style)
    # Notebooks look for mathematics between dollars, and a fragment cannot declare its encoding.
    quiet = f'<div class="mathjax_ignore">{html.replace("$", "<span>$</span>")}</div>'
    return quiet.encode("ascii", "xmlcharrefreplace").decode()


def as_docx(table: Comparison) -> bytes:
    *earlier, last = table.panels(_WORD_ROOM, _WORD_GAP)
    document = _word(last, table.notes)
    final = document.tables[0]._element
    for panel in earlier:
        final.addprevious(_word(panel, ()).tables[0]._element)
        final.addprevious(document.add_paragraph()._element)  # else Word joins the tables
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _word(table: Comparison, notes: tuple[str, ...]) -> Any:
    style = {"font_size_pt": 10, "notes_align": "left"}
    document = _made(table, notes).make("docx", docx_style=style)
    # maketables gives the names no more room than a figure, and only the first page a head.
    (grid,) = document.tables
    shares = [width + _WORD_GAP for width in table.widths]
    page = sum(column.width for column in grid.columns)
    for column, share in zip(grid.columns, shares, strict=True):
        column.width = page * share // sum(shares)
        for cell in column.cells[:-1]:  # the notes span the last row
            cell.width = column.width
    for place, row in enumerate(grid.rows):
        settings = row._tr.get_or_add_trPr()
        for name in ["cantSplit", "tblHeader"][: 1 + (place == 0)]:
            settings.append(settings.makeelement(f"{{{settings.nsmap['w']}}}{name}"))
    return document


def _made(table: Comparison, notes: tuple[str, ...]) -> Any:
    try:
        maketables = importlib.import_module("maketables")
    except ImportError as error:
        raise InputError(
            "HTML and Word tables need maketables, which cannot be imported. "
            "Run: pip install maketables"
        ) from error

    def texts(row: Row) -> list[str]:
        return ["\n".join(map(str, cell)) for cell in row]

    # Its groups of rows need names, even hidden ones.
    rows = [(" " * n, *texts(row)) for n, block in enumerate(table.blocks, 1) for row in block]
    frame = pd.DataFrame(rows, dtype=object).set_index([0, 1]).rename_axis([None, None])
    frame.columns = texts(table.head)[1:]
    return maketables.MTable(frame, notes="\n".join(notes), rgroup_display=False)
