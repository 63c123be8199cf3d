"""An HTML fragment. Styles are inline and set no colour, so that it suits any notebook theme."""

from __future__ import annotations

import html

from dyadreg._report.document import Document, Grid

_TABLE = "border-collapse:collapse;margin:0.4em 0 0.9em;font-variant-numeric:tabular-nums"
_NAME = "text-align:left;padding:0.15em 1em 0.15em 0;font-weight:normal;vertical-align:top"
_FIGURE = "text-align:right;padding:0.15em 0.6em;white-space:nowrap;vertical-align:top"
_RULE = "border-bottom:1px solid"


def _text(text: str) -> str:
    # Notebooks look for mathematics between dollars, but not across elements.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<span style="white-space:pre-wrap;overflow-wrap:anywhere">{escaped}</span>'


def as_html(document: Document) -> str:
    facts = "".join(
        f'<tr><th scope="row" style="{_NAME};white-space:nowrap">{label}</th>'
        f'<td style="{_NAME}">{_text(fact)}</td></tr>'
        for label, fact in document.facts
    )
    notes = "".join(f"<li>{_text(note)}</li>" for note in document.notes)
    parts = [
        '<div class="dyadreg mathjax_ignore" style="overflow-x:auto">',
        f"<p><strong>{_text(document.title)}</strong></p>",
        f'<table style="{_TABLE}">{facts}</table>',
        *map(_table, document.grids),
        f'<ul style="padding-left:1.2em">{notes}</ul>' if notes else "",
        "</div>",
    ]
    # Entities, because a fragment cannot declare its encoding.
    return "\n".join(filter(None, parts)).encode("ascii", "xmlcharrefreplace").decode()


def _table(grid: Grid) -> str:
    lines = [f'<p style="margin-bottom:0">{_text(grid.caption)}</p>'] if grid.caption else []
    lines.append(f'<table style="{_TABLE};border-top:2px solid;border-bottom:2px solid"><thead>')
    if any(column.group for column in grid.columns):
        spanners = "".join(
            f'<th colspan="{len(columns)}" style="text-align:center;padding:0.15em 0.6em">'
            f'<div style="{_RULE if group else ""}">{group}</div></th>'
            for group, columns in grid.groups()
        )
        lines.append(f"<tr><td></td>{spanners}</tr>")
    heads = "".join(f'<th scope="col" style="{_FIGURE}">{one.head}</th>' for one in grid.columns)
    corner = f'<th scope="col" style="{_NAME};font-weight:bold">{grid.corner}</th>'
    lines.append(f'<tr style="{_RULE}">{corner}{heads}</tr></thead><tbody>')
    room = min(grid.name_width, 30)
    for place, name in enumerate(grid.names):
        cells = "".join(
            f'<td style="{_FIGURE}">{html.escape(one.cells[place])}</td>' for one in grid.columns
        )
        stub = f'<th scope="row" style="{_NAME};min-width:{room}ch">{_text(name)}</th>'
        lines.append(f"<tr>{stub}{cells}</tr>")
    return "\n".join([*lines, "</tbody></table>"])
