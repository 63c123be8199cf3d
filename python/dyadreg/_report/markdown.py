"""Markdown with pipe tables, as GitHub, Jupyter and Pandoc read it."""

from __future__ import annotations

import re

from dyadreg._report.columns import width
from dyadreg._report.document import Column, Document, Grid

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


def _head(column: Column) -> str:
    """A pipe table has one row of heads, so each carries its group."""
    return f"{column.head} ({column.group})" if column.group else column.head


def _table(grid: Grid) -> str:
    names = [grid.corner, *map(escape, grid.names)]
    stub = max(map(width, names))
    columns = [[name + " " * (stub - width(name)) for name in names]]
    rules = [":".ljust(stub, "-")]
    for column in grid.columns:
        cells = [_head(column).replace("standard error", "s.e."), *map(escape, column.cells)]
        room = max(3, *map(len, cells))
        columns.append([cell.rjust(room) for cell in cells])
        rules.append(":".rjust(room, "-"))
    head, *body = zip(*columns, strict=True)
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rules, *body))
    return f"{escape(grid.caption)}\n\n{table}" if grid.caption else table
