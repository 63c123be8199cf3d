"""Markdown with pipe tables, as GitHub, Jupyter and Pandoc read it."""

from __future__ import annotations

import re

from dyadreg._report.columns import width
from dyadreg._report.document import Document, Grid

# Dialects disagree on a backslash before these, and all of them read an entity.
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {c: f"&#{ord(c)};" for c in "|$~^@`\\"}
_ESCAPES = str.maketrans(_ENTITIES | {char: f"\\{char}" for char in "*_[]#"})


def escape(text: str) -> str:
    return re.sub(r"^ |(?<= ) ", "&nbsp;", text.translate(_ESCAPES))


def as_markdown(document: Document) -> str:
    blocks = [
        f"**{escape(document.title)}**",
        "\n".join(f"- {label}: {escape(fact)}" for label, fact in document.facts),
        *map(_table, document.grids),
        *map(escape, document.notes),
    ]
    return "\n\n".join(blocks)


def _key(grid: Grid) -> str:
    """A pipe table has only one row of heads, so their groups are given below it."""
    return " ".join(
        f"Columns {', '.join(column.head for column in columns)}: {group}."
        for group, columns in grid.groups()
        if group
    )


def _table(grid: Grid) -> str:
    names = [grid.corner, *map(escape, grid.names)]
    stub = max(map(width, names))
    columns = [[name + " " * (stub - width(name)) for name in names]]
    rules = [":".ljust(stub, "-")]
    for column in grid.columns:
        cells = [column.head, *column.cells]
        room = max(3, *map(len, cells))
        columns.append([cell.rjust(room) for cell in cells])
        rules.append(":".rjust(room, "-"))
    head, *body = zip(*columns, strict=True)
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rules, *body))
    return "\n\n".join(filter(None, [escape(grid.caption), table, _key(grid)]))
