"""The layout of a delimited text file, detected from its head."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from dyadreg._errors import InputError
from dyadreg._read.cells import FALSE, MISSING, TRUE, is_number
from dyadreg._read.encoding import encoding_of
from dyadreg._read.header import HEAD_ROWS, column_names, find_header, header_above_numbers
from dyadreg._read.options import ReadOptions, is_separator

HEAD_BYTES = 1 << 20
BLANK = " \t\r\n\xa0\x1a"  # the last is the end-of-file mark of old Windows programs
_SNIFFED_CHARACTERS = 20_000
_COMMENT = re.compile(r"[#%]+(?: |[-=]*\s*$)")
_COMMENT_MARK = re.compile(r"^#+ *(?=\S)(?!#|of )")  # "# of trips" is a name
LONG_LINE = "has a line or a value past the limit of about 1 MB. Shorten it, or save it as Parquet."


@dataclass(frozen=True)
class Record:
    """The trimmed cells of one row, and the lines (from 1) on which it begins and ends."""

    cells: list[str]
    first_line: int
    last_line: int


@dataclass(frozen=True)
class TextLayout:
    """Where a text file's table is, and how its fields are set apart."""

    encoding: str | None  # None while only ASCII has been seen
    sep: str
    lines_before_data: int
    names: list[str]
    former_names: tuple[str, ...]  # with the mark of a comment, if the header has one
    sample: list[list[str]]  # the first rows, by column
    has_rows: bool
    wrapped: bool  # values come as ` "text"` or `="007"`, whose quotes Arrow would keep
    quotes_text: bool  # every word is in quotes, as R writes them
    has_bare_numbers: bool


def records(lines: Iterable[str], sep: str) -> Iterator[Record]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=sep)
    first = 1
    for row in reader:
        cells = [cell.strip(BLANK) for cell in row]
        if any(cells):
            yield Record(cells, first, reader.line_num)
        first = reader.line_num + 1


def detect_layout(head: bytes, options: ReadOptions, file: str) -> TextLayout:
    """The layout of a file that begins with `head`, which is all of it if under `HEAD_BYTES`."""
    encoding = options.encoding or encoding_of(head)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace")
    text = decoder.decode(head).removeprefix("\ufeff")
    if (nul := text.find("\0", 0, 4096)) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise InputError(
            f"{file} is not a table in a known format, or is not in the encoding "
            f"{encoding or 'utf-8'}: line {line} has a NUL character. Remove it, save the file as "
            "CSV or Parquet, or give `encoding` (--encoding)."
        )
    lines = list(io.StringIO(text, newline=""))
    if len(head) >= HEAD_BYTES:
        lines.pop()  # it may be cut short
        if len(lines) < 2:
            raise InputError(f"{file} {LONG_LINE}")
    sep = options.sep
    if lines and (hint := re.match(r'"?sep=(.)"?[,;\t]*\s*$', lines[0], re.IGNORECASE)):
        sep = sep or (hint[1] if is_separator(hint[1]) else None)
        lines[0] = "\n"
    comments = _leading_comments(lines)
    lines[: len(comments)] = ["\n"] * len(comments)
    sep = sep or _separator(lines)
    rows = _head_records(lines, sep)
    table = [row.cells for row in rows]
    commented = None if options.names else _commented_header(comments, table, sep)
    written, start = (commented, 0) if commented else find_header(table, file, options.names)
    body = table[start:]
    before_data = rows[start - 1].last_line if start else rows[0].first_line - 1
    header = _fitted_to_body(list(written), body)
    former_names = tuple(column_names(header))
    if commented or (header[0].startswith("#") and not options.names):
        header[0] = _COMMENT_MARK.sub("", header[0])
    if sep == " " and len(header) != _usual_width(body or [header]):
        raise InputError(
            f"{file} has no commas, semicolons, tabs or bars between its columns, and single "
            "spaces do not line up. Give `sep` (--sep), or save it as CSV."
        )
    wrapped = any(re.fullmatch('=?".*"', cell) for row in [header, *body] for cell in row)
    if wrapped:
        header = [re.sub('^=?"(.*)"$', r"\1", cell) for cell in header]
    regular = [row for row in body if len(row) == len(header)]
    parts = "".join(lines[before_data : rows[-1].last_line]).split('"')
    bare = [cell.strip() for cell in re.split(f"[\r\n{re.escape(sep)}]", sep.join(parts[::2]))]
    words = {cell for cell in bare if cell[:1].isalpha() and not is_number(cell)}
    quotes_by_choice = not wrapped and any(part.isalnum() for part in parts[1::2])
    return TextLayout(
        encoding=encoding,
        sep=sep,
        lines_before_data=before_data,
        names=column_names(header),
        former_names=former_names,
        sample=[[row[column] for row in regular] for column in range(len(header))],
        has_rows=len(head) >= HEAD_BYTES or bool("".join(lines[before_data:]).strip()),
        wrapped=wrapped,
        quotes_text=quotes_by_choice and words <= {*MISSING, *TRUE, *FALSE},
        has_bare_numbers=any(cell[-1:].isdigit() for cell in bare),
    )


def _leading_comments(lines: list[str]) -> list[str]:
    """With the blank lines among them."""
    rest = (at for at, line in enumerate(lines) if line.strip() and not _COMMENT.match(line))
    return lines[: next(rest, 0)]


def _commented_header(comments: list[str], rows: list[list[str]], sep: str) -> list[str] | None:
    """The last comment, if it has a name for each column of a table that has no other header."""
    worded = [line.strip() for line in comments if re.search(r"\w", line)]
    if not worded or not rows or header_above_numbers(rows) is not None:
        return None
    bare = worded[-1].lstrip("#% ")
    fields = [
        cell
        for row in _head_records([bare if sep == " " else worded[-1]], sep)
        for cell in row.cells
    ]
    for cells in fields, bare.replace(",", " ").split():
        fitted = _fitted_to_body(cells, rows)
        if len(fitted) == _usual_width(rows) and not all(map(is_number, cells)):
            return fitted
    return None


def _head_records(lines: list[str], sep: str) -> list[Record]:
    rows = []
    try:
        for row in islice(records(lines, sep), HEAD_ROWS):
            rows.append(row)
    except csv.Error:
        pass  # A quote that never closes. The full read finds it and names its line.
    return rows


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _separator(lines: list[str]) -> str:
    """From the last lines of the head, which are below any title."""
    import clevercsv

    unquoted = re.sub('"[^"]*"', "a", "".join(islice(filter(str.strip, lines), HEAD_ROWS)))
    sample = unquoted[-_SNIFFED_CHARACTERS:].splitlines()
    usual = [sep for sep in "\t;|," if 2 * sum(sep in line for line in sample) >= len(sample)]
    # Spaces also stand within values, and so are the last resort.
    dialect = clevercsv.Detector().detect("\n".join(sample), delimiters=usual or " ")
    return (dialect and dialect.delimiter) or next(iter(usual), ",")


def _fitted_to_body(header: list[str], body: list[list[str]]) -> list[str]:
    """Allow for separators that trail only the header or only the rows, and for R's row names."""
    width = _usual_width(body)
    if not body or width == len(header):
        return header
    if width < len(header):
        return header if any(header[width:]) else header[:width]
    rows = [row for row in body if len(row) == width]
    labels = [row[0] for row in rows]
    numbered = all(label.isdigit() for label in labels) and len(set(labels)) == len(labels)
    if not any(cell for row in rows for cell in row[len(header) :]):
        return header + [""] * (width - len(header))
    if width == len(header) + 1 and numbered and len(rows) == len(body) > 1:
        return ["", *header]
    return header
