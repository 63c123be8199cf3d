"""A LaTeX fragment that needs only booktabs."""

from __future__ import annotations

import re
import unicodedata

from dyadreg._report.document import Document, Grid, span

CHARACTERS_A_LINE = 80  # of \small figures, in the narrow page of the plain article class
_LONGEST_RUN = 12
ROWS_A_TABULAR = 40  # a tabular cannot break across pages
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_ESCAPES = {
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


def escape(text: str) -> str:
    pieces, run, previous = [], 0, " "
    for char in unicodedata.normalize("NFC", text):
        run = 0 if char == " " else run + 1
        if run > _LONGEST_RUN:
            pieces.append(r"\penalty500{}" if previous.isalnum() else r"\allowbreak{}")
        if char == previous and char in " -,":
            pieces.append("{}")
        pieces.append(_ESCAPES.get(char, char))
        previous = char
    return "".join(pieces)


def as_latex(document: Document) -> str:
    blocks = [
        rf"\textbf{{{escape(document.title)}}}",
        "\\par\n".join(f"{label}: {escape(fact)}" for label, fact in document.facts),
        *(_table(panel) for grid in document.grids for panel in grid.panels(_line(grid))),
        *map(escape, document.notes),
    ]
    return fragment(blocks)


def fragment(blocks: list[str], *settings: str) -> str:
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            r"\begingroup\small\raggedright\setlength{\tabcolsep}{3.5pt}",
            *settings,
            "\\par\\medskip\n".join(blocks) + r"\par",
            r"\endgroup",
        ]
    )


def _line(grid: Grid) -> int:
    """The characters that fit. A power of ten is set wider than it is typed, and so is a minus."""
    powers = sum(any(re.search(r"\de", cell) for cell in one.cells) for one in grid.columns)
    return CHARACTERS_A_LINE - 1 - 2 * powers


def typeset(cell: str) -> str:
    if not re.search(r"\d", cell):
        return cell
    power = re.sub(r"e\+?(-?)0*(\d+)$", r"{\\cdot}10^{\1\2}", cell)
    return f"${power.replace('<', '{<}').replace(',', '{,}')}$"


def row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _table(grid: Grid) -> str:
    room = _line(grid) - span(grid.columns)
    names = list(map(escape, grid.names))
    if grid.name_width > room:
        box = rf"\parbox[t]{{{room / CHARACTERS_A_LINE:.2f}\linewidth}}"
        names = [rf"{box}{{\raggedright\hangindent1em {name}\strut}}" for name in names]
    head = [rf"\begin{{tabular}}{{@{{}}l{'r' * len(grid.columns)}@{{}}}}", r"\toprule"]
    if any(column.group for column in grid.columns):
        spanners, rules, start = [""], "", 2
        for group, columns in grid.groups():
            spanners.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{escape(group)}}}")
            rules += rf"\cmidrule(l){{{start}-{start + len(columns) - 1}}}" if group else ""
            start += len(columns)
        head += [row(spanners), rules]
    head += [row([grid.corner, *(escape(column.head) for column in grid.columns)]), r"\midrule"]
    body = [
        row([name, *(typeset(column.cells[place]) for column in grid.columns)])
        for place, name in enumerate(names)
    ]
    tabulars = [
        "\n".join([*head, *body[start : start + ROWS_A_TABULAR], r"\bottomrule", r"\end{tabular}"])
        for start in range(0, len(body), ROWS_A_TABULAR)
    ]
    caption = f"{escape(grid.caption)}\\par\\nopagebreak\\smallskip\n" if grid.caption else ""
    return caption + "\\par\\medskip\n".join(tabulars)
