"""The table as text within 80 columns, and as Markdown. maketables writes neither."""

from __future__ import annotations

from collections.abc import Sequence

from dyadreg._etable.table import Comparison, Figure, Line, lines_of
from dyadreg._report.columns import width, wrap
from dyadreg._report.markdown import escape
from dyadreg._report.text import WIDTH

_MARGIN = 3  # for the stars


def as_text(table: Comparison) -> str:
    notes = [line for note in table.notes for line in wrap(note, WIDTH)]
    blocks = [*map(_panel, table.wrapped().panels(WIDTH, _MARGIN + 1)), notes]
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if block)


def as_markdown(table: Comparison) -> str:
    # A pipe table has one row of heads, so the outcomes open its body.
    head, *body = (
        [escape(str(one)) for one in line] for row in table.rows for line in lines_of(row)
    )
    widths = _widths([head, *body])
    rules = [":".ljust(widths[0], "-"), *(":".rjust(room, "-") for room in widths[1:])]
    lines = (f"| {' | '.join(_padded(line, widths))} |" for line in (head, rules, *body))
    return "\n\n".join(["\n".join(lines), *map(escape, table.notes)])


def _hung(line: Line) -> str:
    """Marks hang in a margin on the right, so that the last digits are in line."""
    marks = line.brackets[1:] + line.stars if isinstance(line, Figure) else ""
    return str(line) + " " * (_MARGIN - len(marks))


def _widths(lines: list[list[str]]) -> list[int]:
    return [max(3, *map(width, column)) for column in zip(*lines, strict=True)]


def _padded(texts: Sequence[str], widths: list[int]) -> list[str]:
    spaces = [" " * (room - width(text)) for text, room in zip(texts, widths, strict=True)]
    return [texts[0] + spaces[0], *map(str.__add__, spaces[1:], texts[1:])]


def _panel(table: Comparison) -> list[str]:
    blocks = [
        [[str(name), *map(_hung, cells)] for row in rows for name, *cells in lines_of(row)]
        for rows in ([table.head], *table.blocks)
    ]
    widths = _widths([line for block in blocks for line in block])
    rule = "-" * (sum(widths) + len(widths) - 1)
    return [
        text
        for block in blocks
        for text in (*(" ".join(_padded(line, widths)) for line in block), rule)
    ]
