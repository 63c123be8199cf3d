"""The command's outputs as records, by name, so that columns and rows may be added."""

import csv
import html
import io
import json
import re

_PRINTED = ("estimate", "dyadic", "jackknife")


def _cell(head, text):
    if head in ("term", "kind", "type", "note"):
        return text
    return (int if head == "df" else float)(text) if text else None


def from_csv(text):
    record = {"coefficients": [], "tests": []}
    for line in csv.DictReader(io.StringIO(text)):
        row = {head: _cell(head, cell) for head, cell in line.items()}
        errors = {head[3:]: row.pop(head) for head in line if head.startswith("se_")}
        if row["type"] == "coefficient":
            record["coefficients"].append(row | {"se": errors})
        else:
            record["tests"].append(row)
    return record


def _text_rows(text):
    return [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]


def _markdown_rows(text):
    lines = [html.unescape(line).replace("\\", "") for line in text.splitlines()]
    return [line.strip("|").split("|") for line in lines if not re.fullmatch(r"[-:| ]+", line)]


def _latex_rows(text):
    lines = [line for line in text.splitlines() if line != r"\midrule"]
    return [re.sub(r"\\penalty\d+|\\allowbreak|[\\${}]", "", line).split("&") for line in lines]


def _html_rows(text):
    rows = re.findall(r"<tr.*?</tr>", text, re.S)
    cells = [re.findall(r"<t[hd]\b.*?</t[hd]>", row, re.S) for row in rows]
    return [[html.unescape(re.sub(r"<.*?>", "", cell)) for cell in row] for row in cells]


def _printed(split):
    """Each term's estimate and main errors, as text. A wide table continues under new heads."""

    def read(text):
        terms, heads = {}, []
        for row in split(text):
            cells = [cell.strip() for cell in row]
            if cells[:1] == ["term"]:
                heads = cells
            elif heads and len(cells) == len(heads):
                shown = {h: cell for h, cell in zip(heads, cells, strict=True) if h in _PRINTED}
                terms.setdefault(cells[0], {}).update(shown)
            else:
                heads = []
        assert terms, f"No table of coefficients in:\n{text}"
        return {"terms": list(terms), "printed": terms}

    return read


def _beside_the_paper(text):
    """Our estimate and errors in `gravity_coefficients`, where each is followed by the paper's."""
    rows = [line.split() for line in text.splitlines()]
    rows = [row for row in rows if len(row) == 9 and re.fullmatch(r"-?\d+\.\d+", row[1])]
    ours = {row[0]: dict(zip(_PRINTED, (row[1], row[5], row[7]), strict=True)) for row in rows}
    return {"printed": ours}


READERS = {
    "json": json.loads,
    "csv": from_csv,
    "text": _printed(_text_rows),
    "markdown": _printed(_markdown_rows),
    "latex": _printed(_latex_rows),
    "html": _printed(_html_rows),
    "gravity": _beside_the_paper,
    "any": lambda text: bool(text.strip()),
}
