"""The table as a LaTeX fragment that needs only booktabs.

maketables escapes nothing here, and lets a long or a wide table run off the page.
"""

from __future__ import annotations

import re
import unicodedata

from dyadreg._etable.table import Comparison, Figure, Line, Row, lines_of
from dyadreg._report.latex import CHARACTERS_A_LINE, ROWS_A_TABULAR, escape, fragment, row, typeset

_ROOM = CHARACTERS_A_LINE - 8  # letters are wider than figures
_SMALLER_ROOM = 104  # in a smaller size, between margins of an inch
_OGONEK = "\u0328"
_ONLY_IN_T1 = set("ÐðÞþĐđŊŋ«»‹›„‚" + _OGONEK)


def as_latex(table: Comparison) -> str:
    panels = table.wrapped().panels(_SMALLER_ROOM, 2)
    tabulars = [tabular for panel in panels for tabular in _tabulars(panel)]
    notes = "\\par\n".join(map(escape, table.notes))
    blocks = [*tabulars, rf"\footnotesize {notes}"]
    is_wide = len(table.panels(_ROOM, 2)) > 1
    return fragment(blocks, *[r"\footnotesize"] * is_wide, *_for_pdflatex("".join(blocks)))


def _for_pdflatex(text: str) -> list[str]:
    """It stops at a character that it lacks, so such a one is shown by its code point."""
    needs_t1 = not _ONLY_IN_T1.isdisjoint(unicodedata.normalize("NFD", text))
    settings = [r"\fontencoding{T1}\selectfont"] * needs_t1
    for char in sorted({char for char in text if ord(char) > 0xFF}):
        name = rf"u8:\detokenize{{{char}}}\endcsname"
        code = rf"{{\tiny[U+{ord(char):04X}]}}"
        settings.append(rf"\ifcsname {name}\else\expandafter\def\csname {name}{{{code}}}\fi")
    return [r"\ifdefined\Umathchar\else", *settings, r"\fi"] if settings else []


def _text(line: Line) -> str:
    if not isinstance(line, Figure):
        return re.sub(r"\bR2$", "$R^2$", escape(line))
    stars = rf"\rlap{{$^{{{line.stars}}}$}}" if line.stars else ""
    return escape(line.brackets[:1]) + typeset(line.number) + escape(line.brackets[1:]) + stars


def _lines(cells: Row) -> list[str]:
    return [row([*map(_text, line)]) for line in lines_of(cells)]


def _tabulars(table: Comparison) -> list[str]:
    """A tabular cannot break across pages, so a long table is several, each with the head."""
    head = _lines(table.head)
    pages: list[list[str]] = [[]]
    used = len(head)
    for block in table.blocks:
        for place, lines in enumerate(map(_lines, block)):
            if pages[-1] and used + len(lines) > ROWS_A_TABULAR:
                pages.append([])
                used = len(head)
            if not place or not pages[-1]:
                pages[-1].append(r"\midrule")
            elif len(lines) > 1:
                pages[-1].append(r"\addlinespace[2pt]")
            pages[-1] += lines
            used += len(lines)
    columns = r"c@{\hspace{1.5em}}" * (len(table.head) - 1)  # the stars hang in the gap
    opening = [rf"\begin{{tabular}}{{@{{}}l{columns}}}", r"\toprule", *head]
    return ["\n".join([*opening, *page, r"\bottomrule", r"\end{tabular}"]) for page in pages]
