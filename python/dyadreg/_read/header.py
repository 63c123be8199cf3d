"""Finding the header among the first rows of a text file or a sheet."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

from dyadreg._errors import InputError
from dyadreg._read.cells import MISSING_NUMBER, is_number

HEAD_ROWS = 300


def find_header(
    rows: Sequence[Sequence[str]], file: str, names: Sequence[str] | None = None
) -> tuple[Sequence[str], int]:
    """The header, and the position of the first row of data, among trimmed rows that are not blank.

    `names` stand in for a header that is absent, and replace one that is plainly there.
    """
    if not rows:
        raise InputError(f"{file} is empty.")
    at = header_above_numbers(rows)
    if names:
        repeated = [cell.casefold() for cell in rows[0]] == [name.casefold() for name in names]
        start = int(repeated) if at is None else at + 1
        _require_one_name_each(names, rows[start:], file)
        return names, start
    if at is None:
        at = _header_among_data(rows, file)
    return rows[at], at + 1


def header_above_numbers(rows: Sequence[Sequence[str]]) -> int | None:
    """The fullest row above the first row of data, so titles and notes are passed over."""
    body = list(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    numeric = [at for at, column in enumerate(body) if _mostly_numbers(column)]
    full = _full_rows(rows)
    data = next((at for at in full if _holds_data(rows[at], numeric)), 0)
    # The first cell does not count, because R and pandas leave it empty above row names.
    return max(
        (at for at in full if at < data),
        key=lambda at: sum(c not in MISSING_NUMBER for c in rows[at][1:]),
        default=None,
    )


def _full_rows(rows: Sequence[Sequence[str]]) -> list[int]:
    used = sum(any(column) for column in zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    return [at for at, row in enumerate(rows) if 2 * sum(map(bool, row)) > used] or [0]


def _header_among_data(rows: Sequence[Sequence[str]], file: str) -> int:
    at = _full_rows(rows)[0]
    first = rows[at]
    # Years can head columns; fractions cannot, nor can ids that other rows have too.
    numbers = all(map(is_number, first)) or any(is_number(c) and not c.isdigit() for c in first)
    if numbers and at > 0 and sum(map(bool, rows[at - 1])) > 1:
        return at - 1
    below = {cell for row in rows[at + 1 :] if row != first for cell in row}
    words = [cell for cell in first if cell and not is_number(cell)]
    recur = [word in below for word in words]
    is_matrix = not first[0] or sum(recur) > 3
    if numbers or (recur[:2] == [True, True] and not is_matrix):
        raise InputError(
            f"{file} has no header: its table begins with {', '.join(first)[:60]!r}. "
            "Give `names` (--names), or add a line that names the columns."
        )
    return at


def _require_one_name_each(names: Sequence[str], body: Sequence[Sequence[str]], file: str) -> None:
    if not body or len(body[0]) < len(names) or any(body[0][len(names) :]):
        found = f"begins with {', '.join(body[0])[:60]!r}" if body else "has no rows"
        raise InputError(
            f"`names` (--names) has {len(names)} names, but the table in {file} {found}. "
            "Give one for each column."
        )


def _mostly_numbers(column: Sequence[str]) -> bool:
    cells = [cell for cell in column if cell not in MISSING_NUMBER]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _holds_data(row: Sequence[str], numeric: Sequence[int]) -> bool:
    cells = [row[at] for at in numeric if at < len(row) and row[at]]
    return 2 * sum(is_number(cell) or cell in MISSING_NUMBER for cell in cells) >= len(numeric)


def column_names(header: Sequence[str]) -> list[str]:
    """Names without the line breaks and special spaces that spreadsheets put in them."""
    return [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
