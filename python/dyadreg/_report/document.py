"""Tables in words and rounded figures, before any format's markup, and how they fit a page."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

UNDEFINED = "undefined"
_MOST_DECIMALS = 9
STATISTICS = {
    "r2": "R2",
    "within_r2": "within R2",
    "rmse": "RMSE",
    "log_likelihood": "log-likelihood",
    "deviance": "deviance",
    "pseudo_r2": "pseudo R2",
}
_LEAST_FOR_NAMES, _MOST_FOR_NAMES = 12, 30
_NARROWEST, _WIDEST = 13, 20  # for the words in a model's column

Cell: TypeAlias = tuple[str, ...]  # its lines
Row: TypeAlias = tuple[Cell, ...]  # its name, and then the other cells


class Figure(str):
    """A line of ours that LaTeX sets as mathematics: a number with its marks, or the name of an R2.

    It is never broken. Any other line may be the user's text.
    """

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """A table of figures, or else `of_models`: set as in a journal, with a column for each model.

    That has words and stars among its figures, so it wraps its cells and keeps a margin for marks.
    """

    head: Row
    blocks: tuple[tuple[Row, ...], ...]  # with a rule between them
    caption: str = ""
    groups: tuple[str, ...] = ()  # a heading for each cell of the head, shared by neighbours
    of_models: bool = False

    @property
    def rows(self) -> list[Row]:
        return [self.head, *itertools.chain(*self.blocks)]

    @cached_property
    def widths(self) -> list[int]:
        """Of the columns, the names first, once they are wrapped."""
        columns = zip(*self.wrapped.rows, strict=True)
        return [widest(list(itertools.chain(*column))) for column in columns]

    @cached_property
    def wrapped(self) -> Grid:
        if not self.of_models:
            return self
        _, *columns = zip(*self.rows, strict=True)
        rooms = [_MOST_FOR_NAMES, *map(_room_for_words, columns)]
        return self.with_rows(lambda row: tuple(map(_wrapped, row, rooms)))

    def with_rows(self, change: Callable[[Row], Row]) -> Grid:
        """The table with each row changed, and without those that this leaves empty."""
        blocks = (tuple(row for row in map(change, rows) if any(row[1:])) for rows in self.blocks)
        return replace(self, head=change(self.head), blocks=tuple(filter(None, blocks)))

    def grouped(self, columns: Sequence[int] = ()) -> list[tuple[str, list[int]]]:
        """Each heading, with its columns among these; by default, among all but the names."""
        groups = self.groups or ("",) * len(self.head)
        runs = itertools.groupby(columns or range(1, len(self.head)), groups.__getitem__)
        return [(group, list(run)) for group, run in runs]

    def span(self, gap: int, columns: Sequence[int] = ()) -> int:
        """The width of some columns, with a gap before each and room for their groups' headings."""
        return sum(
            max(gap + len(group), sum(gap + self.widths[column] for column in run))
            for group, run in self.grouped(columns)
        )

    def panels(self, room: int, gap: int) -> list[Grid]:
        """Tables that fit, each with the names and some columns. A group stays whole if it can."""
        room -= self.widths[0] if self.of_models else min(self.widths[0], _LEAST_FOR_NAMES)
        panels: list[list[int]] = [[]]
        for _, run in self.grouped():
            for part in [run] if self.span(gap, run) <= room else [[column] for column in run]:
                if panels[-1] and self.span(gap, panels[-1] + part) > room:
                    panels.append([])
                panels[-1] += part
        return [self] if len(panels) == 1 else [self._only([0, *panel]) for panel in panels]

    def _only(self, columns: list[int]) -> Grid:
        return replace(
            self.with_rows(lambda row: tuple(row[column] for column in columns)),
            caption=self.caption if 1 in columns else "",
            groups=self.groups and tuple(self.groups[column] for column in columns),
        )


@dataclass(frozen=True)
class Document:
    """What every format writes. Any text in it may be the user's, and none is escaped yet."""

    tables: tuple[Grid, ...]
    notes: tuple[str, ...]
    title: str = ""
    facts: tuple[tuple[str, str], ...] = ()  # each after its label
    bullet: str = ""  # before each note, in plain text


def lines_of(row: Row) -> list[tuple[str, ...]]:
    return list(itertools.zip_longest(*row, fillvalue=""))


def _room_for_words(column: Sequence[Cell]) -> int:
    """Enough for its longest word, within limits."""
    words = [word for cell in column for line in cell for word in line.split(" ")]
    return min(max(_NARROWEST, widest(words)), _WIDEST)


def _wrapped(cell: Cell, room: int) -> Cell:
    return tuple(
        part for line in cell for part in ([line] if isinstance(line, Figure) else wrap(line, room))
    )


def visible(text: str) -> str:
    """Spell out what would not show, or would break a line, so that names stay distinct."""
    if text.isprintable() and not text.endswith(" "):
        return text
    body = text.rstrip(" ")
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in body)
    return shown + r"\x20" * (len(text) - len(body))


def width(text: str) -> int:
    """The columns that it takes on a terminal."""
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return max(wcswidth(text), 0)


def widest(texts: Sequence[str]) -> int:
    return max(map(len if "".join(texts).isascii() else width, texts), default=0)


def cut(text: str, room: int) -> list[str]:
    """Break anywhere, and lose no character."""
    if text.isascii() and len(text) <= room:
        return [text]
    lines, used = [""], 0
    for char in text:
        if used + width(char) > room:
            lines.append("")
            used = 0
        lines[-1] += char
        used += width(char)
    return lines


def wrap(text: str, room: int) -> list[str]:
    """Break at spaces, and within a word only if it is longer than a line."""
    lines: list[str] = []
    for word in text.split(" "):
        if lines and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += f" {word}"
        else:
            lines += cut(word, room)
    return lines


def figure(value: float, error: float = math.nan) -> str:
    """A number with enough digits to show two or more of its standard error's."""
    if math.isnan(value):
        return UNDEFINED
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    size = abs(value)
    error = error if 0 < error < math.inf else size
    decimals = 4 if error < 100 else 1
    if error >= 1e-3 and 10**-decimals <= size < 1e7:
        return f"{value:.{decimals}f}"
    if error >= 1e-6 and 1e-6 <= size < 1e7:
        return f"{value:.{max(1 - math.floor(math.log10(min(error, size))), decimals)}f}"
    gap = math.floor(math.log10(size)) - math.floor(math.log10(error))
    decimals = min(max(gap + 1, 2), _MOST_DECIMALS)
    return f"{value:.{decimals}f}" if 1 <= size < 10 and gap > 0 else f"{value:.{decimals}e}"


def goodness(name: str, value: float) -> str:
    if name.endswith("r2"):
        return f"{value:.3f}"
    return f"{value:,.1f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"


def wald_or_f(value: float) -> str:
    if math.isnan(value):
        return UNDEFINED
    return f"{value:.2f}" if value == 0 or 0.01 <= value < 1e7 else f"{value:.2e}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
