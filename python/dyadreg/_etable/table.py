"""The table in words and rounded figures, and how it is broken to suit a page."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from dyadreg._report.columns import width, wrap

_NAME_WIDTH = 30
_NARROWEST, _WIDEST = 13, 20  # for the words in a fit's column


class Figure(NamedTuple):
    """A number, kept apart from its marks for the formats that set it as mathematics."""

    number: str
    brackets: str = ""
    stars: str = ""

    def __str__(self) -> str:
        return f"{self.brackets[:1]}{self.number}{self.brackets[1:]}{self.stars}"


Line: TypeAlias = str | Figure
Cell: TypeAlias = tuple[Line, ...]
Row: TypeAlias = tuple[Cell, ...]  # its name, and then a cell for each fit


@dataclass(frozen=True)
class Comparison:
    """Any text in it may be the user's, and none is escaped yet."""

    head: Row
    blocks: tuple[tuple[Row, ...], ...]  # with a rule between them
    notes: tuple[str, ...]

    @property
    def rows(self) -> list[Row]:
        return [self.head, *itertools.chain(*self.blocks)]

    @property
    def widths(self) -> list[int]:
        """Of the columns, once they are wrapped."""
        return [
            max((width(str(line)) for cell in column for line in cell), default=0)
            for column in zip(*self.wrapped().rows, strict=True)
        ]

    def wrapped(self) -> Comparison:
        rooms = [_NAME_WIDTH, *map(_room, list(zip(*self.rows, strict=True))[1:])]

        def narrow(row: Row) -> Row:
            return tuple(map(_wrapped, row, rooms))

        blocks = tuple(tuple(map(narrow, rows)) for rows in self.blocks)
        return Comparison(narrow(self.head), blocks, self.notes)

    def panels(self, room: int, gap: int) -> list[Comparison]:
        """Tables that wrap to so many characters, each with the names and some of the fits."""
        widths, groups = self.widths, [[0]]
        for column in range(1, len(widths)):
            used = sum(widths[one] + gap for one in groups[-1])
            if len(groups[-1]) > 1 and used + widths[column] > room:
                groups.append([0])
            groups[-1].append(column)
        return list(map(self._only, groups))

    def _only(self, columns: list[int]) -> Comparison:
        def part(row: Row) -> Row:
            return tuple(row[one] for one in columns)

        blocks = (tuple(row for row in map(part, rows) if any(row[1:])) for rows in self.blocks)
        return Comparison(part(self.head), tuple(filter(None, blocks)), self.notes)


def lines_of(row: Row) -> list[tuple[Line, ...]]:
    return list(itertools.zip_longest(*row, fillvalue=""))


def _room(column: tuple[Cell, ...]) -> int:
    """Enough for its longest word, within limits."""
    words = [word for cell in column for line in cell for word in str(line).split(" ")]
    return min(max(_NARROWEST, *map(width, words)), _WIDEST)


def _wrapped(cell: Cell, room: int) -> Cell:
    return tuple(
        part for line in cell for part in (wrap(line, room) if isinstance(line, str) else [line])
    )
