"""Writes a `Document` as text, Markdown, HTML, LaTeX or Word. In each, a name stays text."""

from __future__ import annotations

import html
import importlib
import io
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import pandas as pd

from dyadreg._errors import InputError
from dyadreg._report.document import (
    Document,
    Figure,
    Grid,
    Row,
    cut,
    lines_of,
    widest,
    width,
    wrap,
)
from dyadreg._report.report import Report
from dyadreg._report.stored import as_csv
from dyadreg._report.summary import summarise

Format: TypeAlias = Literal["text", "markdown", "csv", "latex", "html"]

_GAP = 2  # characters between columns


def render(report: Report, name: str) -> str:
    """A fit's summary, in the format of that name."""
    if name == "csv":
        return as_csv(report)
    if not isinstance(name, str) or name not in WRITERS:
        raise InputError(
            f"Unknown format {name!r}. The choices are: {', '.join(WRITERS)}, csv. "
            "For JSON, call to_json()."
        )
    return WRITERS[name](summarise(report))


# Plain text

_LINE = 80
_MARGIN = 3  # for the stars


def as_text(document: Document) -> str:
    """Within 80 columns. Nothing is shortened: a long name is wrapped, or has lines of its own."""
    indent = max((len(label) for label, _ in document.facts), default=0) + _GAP
    panels = [
        panel.wrapped
        for table in document.tables
        for panel in table.panels(_LINE, _MARGIN + 1 if table.of_models else _GAP)
    ]
    blocks = [
        _hanging("", document.title),
        [line for label, fact in document.facts for line in _hanging(label.ljust(indent), fact)],
        *map(_text_table, panels),
        [line for note in document.notes for line in _hanging(document.bullet, note)],
    ]
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if block)


def _hanging(lead: str, text: str) -> list[str]:
    lines = wrap(text, _LINE - len(lead)) if text else []
    return [(" " * len(lead) if place else lead) + line for place, line in enumerate(lines)]


def _text_table(table: Grid) -> list[str]:
    blocks = [
        [line for row in rows for line in lines_of(row)] for rows in ([table.head], *table.blocks)
    ]
    if table.of_models:
        blocks = [[(name, *map(_hung, cells)) for name, *cells in block] for block in blocks]
    gap = 1 if table.of_models else _GAP
    names, *columns = zip(*itertools.chain(*blocks), strict=True)
    widths = [0, *(gap + widest(column) for column in columns)]
    headings = ""
    for group, run in table.grouped():
        used = sum(widths[column] for column in run) - gap
        room = max(used, len(group))
        widths[run[0]] += room - used
        heading = f" {group} ".center(room, "-") if group and len(group) + 4 <= room else group
        headings += " " * gap + heading.center(room)
    widths[0] = max(room for room in map(width, names) if room <= _LINE - sum(widths))

    lines = _hanging("", table.caption)
    lines += [" " * widths[0] + headings] if headings.strip() else []
    for block in blocks:
        for name, *cells in block:
            has_own_lines = width(name) > widths[0]
            lines += cut(name, _LINE) if has_own_lines else []
            lines.append("".join(_padded(["" if has_own_lines else name, *cells], widths)))
        lines += ["-" * sum(widths)] if table.of_models else []
    return lines


def _hung(line: str) -> str:
    """Marks hang in a margin on the right, so that the last digits are in line."""
    marks = len(line) - len(line.rstrip(")]}>*")) if isinstance(line, Figure) else 0
    return line + " " * (_MARGIN - marks)


def _padded(line: Sequence[str], widths: list[int]) -> list[str]:
    """The name to the left of its column, and the others to the right."""
    if not "".join(line).isascii():  # justifying counts characters, and not their columns
        widths = [room + len(text) - width(text) for text, room in zip(line, widths, strict=True)]
    return [line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]


# Markdown

# Dialects disagree on a backslash before these, and all of them read an entity.
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {c: f"&#{ord(c)};" for c in "|$~^@`\\"}
_IN_MARKDOWN = str.maketrans(_ENTITIES | {char: f"\\{char}" for char in "*_[]#"})


def as_markdown(document: Document) -> str:
    """With pipe tables, as GitHub, Jupyter and Pandoc read it."""
    blocks = [
        document.title and f"**{_markdown(document.title)}**",
        "\n".join(f"- {label}: {_markdown(fact)}" for label, fact in document.facts),
        *(block for table in document.tables for block in _markdown_table(table)),
        *map(_markdown, document.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _markdown(text: str) -> str:
    if isinstance(text, Figure) and text[-1:].isdigit():  # without marks, it cannot be markup
        return text
    return re.sub(r"^ |(?<= ) ", "&nbsp;", text.translate(_IN_MARKDOWN))


def _markdown_table(table: Grid) -> list[str]:
    """A pipe table has one line of heads. So any more open its body, and groups are given below."""
    head, *body = (list(map(_markdown, line)) for row in table.rows for line in lines_of(row))
    widths = [max(3, widest(column)) for column in zip(head, *body, strict=True)]
    rules = [":".ljust(widths[0], "-"), *(":".rjust(room, "-") for room in widths[1:])]
    lines = (f"| {' | '.join(_padded(line, widths))} |" for line in (head, rules, *body))
    key = (
        f"Columns {', '.join(head[column] for column in run)}: {group}."
        for group, run in table.grouped()
        if group
    )
    return [_markdown(table.caption), "\n".join(lines), " ".join(key)]


# HTML

_TABLE = "border-collapse:collapse;margin:0.4em 0 0.9em;font-variant-numeric:tabular-nums"
_NAME = "text-align:left;padding:0.15em 1em 0.15em 0;font-weight:normal;vertical-align:top"
_FIGURE = "text-align:right;padding:0.15em 0.6em;white-space:nowrap;vertical-align:top"
_MODEL = "text-align:center;padding:0.15em 0.6em;white-space:pre-wrap;vertical-align:top"
_RULE = "border-bottom:1px solid"


def as_html(document: Document) -> str:
    """A fragment. Styles are inline and set no colour, so that it suits any notebook theme."""
    facts = "".join(
        f'<tr><th scope="row" style="{_NAME};white-space:nowrap">{label}</th>'
        f'<td style="{_NAME}">{_html_words(fact)}</td></tr>'
        for label, fact in document.facts
    )
    notes = "".join(f"<li>{_html_words(note)}</li>" for note in document.notes)
    parts = [
        '<div class="dyadreg mathjax_ignore" style="overflow-x:auto">',
        f"<p><strong>{_html_words(document.title)}</strong></p>" if document.title else "",
        f'<table style="{_TABLE}">{facts}</table>' if facts else "",
        *map(_html_table, document.tables),
        f'<ul style="padding-left:1.2em">{notes}</ul>' if notes else "",
        "</div>",
    ]
    # Entities, because a fragment cannot declare its encoding.
    return "\n".join(filter(None, parts)).encode("ascii", "xmlcharrefreplace").decode()


def _html(text: str) -> str:
    # Notebooks look for mathematics between dollars, but not across elements.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_words(text: str) -> str:
    return f'<span style="white-space:pre-wrap;overflow-wrap:anywhere">{_html(text)}</span>'


def _html_table(table: Grid) -> str:
    style = _MODEL if table.of_models else _FIGURE
    lines = (
        [f'<p style="margin-bottom:0">{_html_words(table.caption)}</p>'] if table.caption else []
    )
    lines.append(f'<table style="{_TABLE};border-top:2px solid;border-bottom:2px solid"><thead>')
    if any(table.groups):
        headings = "".join(
            f'<th colspan="{len(run)}" style="text-align:center;padding:0.15em 0.6em">'
            f'<div style="{_RULE if group else ""}">{group}</div></th>'
            for group, run in table.grouped()
        )
        lines.append(f"<tr><td></td>{headings}</tr>")
    corner, *heads = ("<br>".join(map(_html, cell)) for cell in table.head)
    head = f'<th scope="col" style="{_NAME};font-weight:bold">{corner}</th>'
    head += "".join(f'<th scope="col" style="{style}">{text}</th>' for text in heads)
    lines.append(f'<tr style="{_RULE}">{head}</tr></thead>')
    opening = f'<tr><th scope="row" style="{_NAME};min-width:{min(table.widths[0], 30)}ch">'
    for block in table.blocks:
        lines.append(f'<tbody style="{_RULE}">')
        for (name,), *cells in block:
            texts = ("<br>".join(map(_html, cell)) for cell in cells)
            rest = "".join(f'<td style="{style}">{text}</td>' for text in texts)
            lines.append(f"{opening}{_html_words(name)}</th>{rest}</tr>")
        lines.append("</tbody>")
    return "\n".join([*lines, "</table>"])


# LaTeX. It is not left to maketables, which escapes nothing, and lets a table run off the page.

_SMALL_LINE = 80  # of \small figures, in the narrow page of the plain article class
_SMALL_LINE_OF_WORDS = _SMALL_LINE - 8  # letters are wider than figures
_SMALLER_LINE = 104  # in a smaller size, between margins of an inch
_LINES_A_TABULAR = 40
_LONGEST_RUN = 12  # of characters without a place to break
_BEYOND_PDFLATEX = re.compile("[^\x00-\u017fΑ-ω]")
_CODE_POINT = 6  # characters that such a one takes beyond its own, when shown as [U+4E2D]
_STRAY = 2
_FIGURE_PARTS = re.compile(r"([(\[{<]?)(-?[\d,.]+)(?:e\+?(-?)0*(\d+))?([)\]}>]?)(\**)")
_OGONEK = "\u0328"
_ONLY_IN_T1 = set("ÐðÞþĐđŊŋ«»‹›„‚" + _OGONEK)
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_IN_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    # Braced so that they are not read as an option of \\, or joined in a ligature.
    **{char: f"{{{char}}}" for char in "[]*"},
    **{chr(ord("α") + n): rf"$\{name}$" for n, name in enumerate(_GREEK.split()) if name != "o"},
    **{char: rf"$\{name}$" for char, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split(), strict=True)},
    "ο": "$o$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
}


def as_latex(document: Document) -> str:
    """A fragment that needs only booktabs."""
    is_wide = any(
        table.of_models and len(table.panels(_SMALL_LINE_OF_WORDS, _GAP)) > 1
        for table in document.tables
    )
    notes = "\\par\\smallskip\n".join(map(_latex, document.notes))
    blocks = [
        document.title and rf"\textbf{{{_latex(document.title)}}}",
        "\\par\n".join(f"{label}: {_latex(fact)}" for label, fact in document.facts),
        *(
            tabular
            for table in document.tables
            for panel in table.panels(_latex_line(table), _GAP)
            for tabular in _tabulars(panel.wrapped)
        ),
        notes and rf"\footnotesize {notes}",
    ]
    body = "\\par\\medskip\n".join(filter(None, blocks))
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begingroup\small\raggedright\setlength{\tabcolsep}{3.5pt}",
        *([r"\footnotesize"] if is_wide else []),
        *_for_pdflatex(body),
        body + r"\par",
        r"\endgroup",
    ]
    return "\n".join(lines)


def _for_pdflatex(text: str) -> list[str]:
    """It stops at a character that it lacks, so such a one is shown by its code point."""
    needs_t1 = not _ONLY_IN_T1.isdisjoint(unicodedata.normalize("NFD", text))
    settings = [r"\fontencoding{T1}\selectfont"] * needs_t1
    for char in sorted({char for char in text if ord(char) > 0xFF}):
        name = rf"u8:\detokenize{{{char}}}\endcsname"
        code = rf"{{\tiny[U+{ord(char):04X}]}}\allowbreak{{}}"
        settings.append(rf"\ifcsname {name}\else\expandafter\def\csname {name}{{{code}}}\fi")
    return [r"\ifdefined\Umathchar\else", *settings, r"\fi"] if settings else []


def _latex(text: str) -> str:
    if isinstance(text, Figure):
        return _mathematics(text)
    pieces, run, previous = [], 0, " "
    for char in unicodedata.normalize("NFC", text):
        run = 0 if char == " " else run + 1
        if run > _LONGEST_RUN:
            pieces.append(r"\penalty500{}" if previous.isalnum() else r"\allowbreak{}")
        if char == previous and char in " -,":
            pieces.append("{}")
        pieces.append(_IN_LATEX.get(char, char))
        previous = char
    return "".join(pieces)


def _mathematics(figure: Figure) -> str:
    if figure.endswith("R2"):
        return figure.removesuffix("R2") + "$R^2$"
    if not (parts := _FIGURE_PARTS.fullmatch(figure)):
        return _latex(str(figure))  # such as "undefined"
    opening, digits, sign, power, closing, stars = parts.groups()
    number = digits.replace(",", "{,}") + (rf"{{\cdot}}10^{{{sign}{power}}}" if power else "")
    if not closing:  # so "<" is a bound
        return f"${opening and '{<}'}{number}$" + (stars and rf"\rlap{{$^{{{stars}}}$}}")
    return f"{_IN_LATEX.get(opening, opening)}${number}${_IN_LATEX.get(closing, closing)}"


def _latex_line(table: Grid) -> int:
    """The characters that fit. A power of ten is set wider than it is typed, and so is a minus."""
    names, *columns = zip(*table.wrapped.rows, strict=True)
    if table.of_models:
        codes = max(len(_BEYOND_PDFLATEX.findall(line)) for name in names for line in name)
        # Only for a stray few: names in another script are for XeLaTeX, which needs no room.
        return _SMALLER_LINE - (_CODE_POINT * codes if codes <= _STRAY else 0)
    powers = sum(bool(re.search(r"\de", " ".join(itertools.chain(*one)))) for one in columns)
    return _SMALL_LINE - 1 - 2 * powers


def _tabulars(table: Grid) -> list[str]:
    """A tabular cannot break across pages, so a long table is several, each with the head."""
    room = _latex_line(table) - table.span(_GAP)
    box = rf"\parbox[t]{{{room / _SMALL_LINE:.2f}\linewidth}}"
    is_boxed = table.widths[0] > room and not table.of_models  # whose names are wrapped already

    def lines(row: Row, is_boxed: bool = False) -> list[str]:
        found = []
        for name, *cells in (map(_latex, line) for line in lines_of(row)):
            first = rf"{box}{{\raggedright\hangindent1em {name}\strut}}" if is_boxed else name
            found.append(" & ".join([first, *cells]) + r" \\")
        return found

    head = [*_latex_headings(table), *lines(table.head)]
    pages: list[list[str]] = [[]]
    used = len(head)
    for block in table.blocks:
        for place, row in enumerate(lines(row, is_boxed) for row in block):
            if pages[-1] and used + len(row) > _LINES_A_TABULAR:
                pages.append([])
                used = len(head)
            if not place or not pages[-1]:
                pages[-1].append(r"\midrule")
            elif len(row) > 1:
                pages[-1].append(r"\addlinespace[2pt]")
            pages[-1] += row
            used += len(row)

    count = len(table.head) - 1
    # The stars hang in the gap after a model's column.
    columns = r"c@{\hspace{1.5em}}" * count if table.of_models else "r" * count + "@{}"
    opening = [rf"\begin{{tabular}}{{@{{}}l{columns}}}", r"\toprule", *head]
    first, *rest = (
        "\n".join([*opening, *page, r"\bottomrule", r"\end{tabular}"]) for page in pages
    )
    caption = table.caption and f"{_latex(table.caption)}\\par\\nopagebreak\\smallskip\n"
    return [caption + first, *rest]


def _latex_headings(table: Grid) -> list[str]:
    if not any(table.groups):
        return []
    headings, rules = "", ""
    for group, run in table.grouped():
        headings += rf" & \multicolumn{{{len(run)}}}{{c}}{{{_latex(group)}}}"
        rules += rf"\cmidrule(l){{{run[0] + 1}-{run[-1] + 1}}}" if group else ""
    return [headings + r" \\", rules]


# Word

_WORD_LINE = 80  # in characters of 10 points


def as_docx(document: Document) -> bytes:
    """Its tables and notes, which maketables writes."""
    *earlier, last = (
        panel for table in document.tables for panel in table.panels(_WORD_LINE, _GAP)
    )
    word = _word_table(last, document.notes)
    final = word.tables[0]._element
    for panel in earlier:
        final.addprevious(_word_table(panel, ()).tables[0]._element)
        final.addprevious(word.add_paragraph()._element)  # else Word joins the tables
    file = io.BytesIO()
    word.save(file)
    return file.getvalue()


def _word_table(table: Grid, notes: tuple[str, ...]) -> Any:
    try:
        maketables = importlib.import_module("maketables")
    except ImportError as error:
        raise InputError(
            "Word tables need maketables, which cannot be imported. Run: pip install maketables"
        ) from error

    # Its groups of rows need names, even hidden ones.
    rows = [
        (" " * n, *map("\n".join, row)) for n, block in enumerate(table.blocks, 1) for row in block
    ]
    frame = pd.DataFrame(rows, dtype=object).set_index([0, 1]).rename_axis([None, None])
    frame.columns = ["\n".join(cell) for cell in table.head[1:]]
    made = maketables.MTable(frame, notes="\n".join(notes), rgroup_display=False)
    word = made.make("docx", docx_style={"font_size_pt": 10, "notes_align": "left"})
    # maketables gives the names no more room than a figure, and only the first page a head.
    (grid,) = word.tables
    shares = [room + _GAP for room in table.widths]
    page = sum(column.width for column in grid.columns)
    for column, share in zip(grid.columns, shares, strict=True):
        column.width = page * share // sum(shares)
        for cell in column.cells[:-1]:  # the notes span the last row
            cell.width = column.width
    for place, row in enumerate(grid.rows):
        settings = row._tr.get_or_add_trPr()
        for name in ["cantSplit", "tblHeader"][: 1 + (place == 0)]:
            settings.append(settings.makeelement(f"{{{settings.nsmap['w']}}}{name}"))
    return word


WRITERS = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "html": as_html}
