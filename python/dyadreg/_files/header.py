"""Finding the header among the first rows of a text file or a sheet."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

from dyadreg._errors import InputError
from dyadreg._files.cells import MISSING_NUMBER, is_number

HEAD_ROWS = 300


def find_header(rows: Sequence[Sequence[str]], file: str) -> int:
    """The position of the header among trimmed rows, none of which is blank.

    It is the fullest row above the first row of data, so titles and notes are passed over.
    """
    if not rows:
        raise InputError(f"{file} is empty.")
    body = list(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    used = sum(any(column) for column in body)
    numeric = [at for at, column in enumerate(body) if _mostly_numbers(column)]
    full = [at for at, row in enumerate(rows) if 2 * sum(map(bool, row)) > used] or [0]
    data = next((at for at in full if _holds_data(rows[at], numeric)), 0)
    above = [at for at in full if at < data]
    if above:
        # The first cell does not count, because R and pandas leave it empty above row names.
        return max(above, key=lambda at: sum(c not in MISSING_NUMBER for c in rows[at][1:]))
    first = rows[full[0]]
    # Years can head columns; fractions cannot.
    if all(map(is_number, first)) or any(is_number(c) and not c.isdigit() for c in first):
        if full[0] > 0 and sum(map(bool, rows[full[0] - 1])) > 1:
            return full[0] - 1
        raise InputError(
            f"{file} has no header: its table begins with {', '.join(first)[:60]!r}. "
            "Add a line that names the columns."
        )
    return full[0]


def _mostly_numbers(column: Sequence[str]) -> bool:
    cells = [cell for cell in column if cell not in MISSING_NUMBER]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _holds_data(row: Sequence[str], numeric: Sequence[int]) -> bool:
    cells = [row[at] for at in numeric if at < len(row) and row[at]]
    return 2 * sum(is_number(cell) or cell in MISSING_NUMBER for cell in cells) >= len(numeric)


def column_names(header: Sequence[str]) -> list[str]:
    """Names without the line breaks and special spaces that spreadsheets put in them."""
    return [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
