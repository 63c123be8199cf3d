"""Plain text, within 80 columns. Nothing is shortened: a long name takes lines of its own."""

from __future__ import annotations

from collections.abc import Iterable

from dyadreg._report.columns import cut, width, wrap
from dyadreg._report.document import GAP, Document, Grid, span

WIDTH = 80


def as_text(document: Document) -> str:
    indent = max(len(label) for label, _ in document.facts) + GAP
    facts = [line for label, fact in document.facts for line in _hanging(label.ljust(indent), fact)]
    blocks = [
        wrap(document.title, WIDTH),
        facts,
        *(_lines(panel) for grid in document.grids for panel in grid.panels(WIDTH)),
        [line for note in document.notes for line in _hanging("* ", note)],
    ]
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if block)


def _hanging(lead: str, text: str) -> list[str]:
    first, *rest = wrap(text, WIDTH - len(lead))
    return [lead + first, *(" " * len(lead) + line for line in rest)]


def _lines(grid: Grid) -> list[str]:
    room = WIDTH - span(grid.columns)
    stub = max(width(name) for name in (grid.corner, *grid.names) if width(name) <= room)
    widths, spanners = [], " " * stub
    for group, columns in grid.groups():
        own = [GAP + column.width for column in columns]
        own[0] += span(columns) - sum(own)
        widths += own
        rule = sum(own) - GAP
        head = f" {group} ".center(rule, "-") if group and len(group) + 4 <= rule else group
        spanners += " " * GAP + head.center(rule)

    def row(name: str, cells: Iterable[str]) -> list[str]:
        figures = "".join(map(str.rjust, cells, widths))
        if width(name) <= stub:
            return [name + " " * (stub - width(name)) + figures]
        return [*cut(name, WIDTH), " " * stub + figures]

    lines = wrap(grid.caption, WIDTH) if grid.caption else []
    lines += [spanners] if spanners.strip() else []
    lines += row(grid.corner, (column.head for column in grid.columns))
    for place, name in enumerate(grid.names):
        lines += row(name, (column.cells[place] for column in grid.columns))
    return lines
