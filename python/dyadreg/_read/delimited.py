"""CSV, TSV and their gzip forms.

Arrow parses the columns whose first rows are plain numbers, and hands over the rest as text.
Rows are walked in Python only to say on which line a fault lies.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dyadreg._errors import InputError
from dyadreg._read import cells
from dyadreg._read.cells import CODED_TEXT
from dyadreg._read.datafile import (
    DataFile,
    FilePath,
    ReadAgain,
    ReadOptions,
    Role,
    encoding_of,
    is_separator,
    naming_faults,
    open_bytes,
    regrouped,
)

_HEAD_BYTES = 1 << 20
_BLANK = " \t\r\n\xa0\x1a"  # the last is the end-of-file mark of old Windows programs
_SNIFFED_CHARACTERS = 20_000
_COMMENT = re.compile(r"[#%]+(?: |[-=]*\s*$)")
_COMMENT_MARK = re.compile(r"^#+ *(?=\S)(?!#|of )")  # "# of trips" is a name
_TOO_LONG = "has a line or a value past the limit of about 1 MB. Shorten it, or save it as Parquet."
# Each wrong guess at a type costs a read, so after this many all columns are read as text.
_MOST_RETRIES = 4


@dataclass(frozen=True)
class Record:
    """The trimmed cells of one row, and the lines (from 1) on which it begins and ends."""

    cells: list[str]
    first_line: int
    last_line: int


@dataclass(frozen=True)
class _Layout:
    """Where a text file's table is, and how its fields are set apart."""

    encoding: str | None  # None while only ASCII has been seen
    sep: str
    lines_before_data: int
    header: list[str]
    sample: list[list[str]]  # the first rows, by column
    has_rows: bool
    wrapped: bool  # values come as ` "text"` or `="007"`, whose quotes Arrow would keep
    quotes_text: bool  # every word is in quotes, as R writes them
    has_bare_numbers: bool


class _Bytes(NamedTuple):
    """What one quick pass over all the bytes shows."""

    encoding: str
    lines: int
    has_quotes: bool
    quotes_na: bool  # so that a bare NA is a gap, and never Namibia


class DelimitedFile(DataFile):
    """A text file with one row a line."""

    typed = False

    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        with naming_faults(path), open_bytes(path) as stream:
            self._layout = _detect_layout(stream.read(_HEAD_BYTES), options, str(path))
        super().__init__(path, options, self._layout.header)
        # Semicolons and UTF-16 are how spreadsheets save where 1.234 can be over a thousand.
        wide = (self._layout.encoding or "").startswith("utf-16")
        self.point_is_usual = self._layout.sep != ";" and not wide
        self.quotes_only_text = self._layout.quotes_text and self._layout.has_bare_numbers
        self._fields = len(self._layout.header)
        self._failed: set[tuple[int, pa.DataType]] = set()  # what first rows wrongly promised
        self._blank_rows = False

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        with naming_faults(self.path, [csv.Error]):
            return self._bytes.lines

    @cached_property
    def decimal_marks(self) -> set[str]:  # type: ignore[override]
        marks = cells.decimal_marks(self._layout.sample)
        # Between commas, a quoted "1,2" may be a list of codes, so it never rules out the point.
        return marks | {"."} if marks and self._layout.sep == "," else marks

    def place(self, row: int) -> str:
        with naming_faults(self.path, [csv.Error]):
            record = next(islice(self._records(), row, None), None)
        return f"line {record.first_line}" if record else super().place(row)

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        types = {str(at): self._type(at, role) for at, role in wanted.items()}
        if not self._layout.has_rows:
            yield pa.schema(types).empty_table()
            return
        with naming_faults(self.path, [csv.Error]):
            try:
                for table in self._parse(types, whole):
                    yield self._tidied(table, list(types))
            except pa.ArrowInvalid as error:
                raise self._explained(error, types) from error

    @cached_property
    def _plain_mark(self) -> str | None:
        """The decimal mark with which Arrow may parse numbers unaided."""
        if self.options.decimal_mark:
            return self.options.decimal_mark
        marks = self.decimal_marks or ({"."} if self._layout.sep == "," else set())
        return next(iter(marks)) if len(marks) == 1 else None

    def _type(self, position: int, role: Role) -> pa.DataType:
        """The narrowest type that the column's first rows promise and that has not failed."""
        if role in (Role.ID, Role.LABEL) or self._blank_rows or len(self._failed) > _MOST_RETRIES:
            return CODED_TEXT
        sample = [c for c in self._layout.sample[position] if c not in cells.MISSING_NUMBER]
        whole = all(re.fullmatch(r"[-+]?[0-9]+([.,]0+)?", cell) for cell in sample)
        padded = any(re.match("0[0-9]", cell) for cell in sample)
        if role is Role.UNKNOWN and (whole or padded or cells.may_be_codes(sample)):
            return CODED_TEXT  # these could be ids, whose zeros and digits all count
        promised = []
        if sample and all(re.fullmatch("-?[0-9]{1,18}", cell) for cell in sample):
            promised.append(pa.int64())
        if self._plain_mark and sample and (role is Role.VALUE or not whole):
            plain = re.compile(cells.number_pattern(self._plain_mark, ""))
            if all(map(plain.match, sample)):
                promised.append(pa.float64())
        return next((kind for kind in promised if (position, kind) not in self._failed), CODED_TEXT)

    def _parse(self, types: dict[str, pa.DataType], whole: bool) -> Iterator[pa.Table]:
        encoding, _, quoted, quotes_na = self._bytes
        every = [str(at) for at in range(self._fields)]
        if self._blank_rows:  # only the whole row shows whether it is blank
            types = dict.fromkeys(every, pa.binary()) | types
        settings = {
            "read_options": arrow_csv.ReadOptions(
                column_names=every,
                skip_rows=self._layout.lines_before_data,
                encoding="utf8" if encoding == "utf-8" else encoding,
                # Arrow's workers must not call into Python, which can hang at exit.
                use_threads=encoding == "utf-8" and not self._blank_rows,
            ),
            "parse_options": arrow_csv.ParseOptions(
                delimiter=self._layout.sep,
                newlines_in_values=quoted,
                invalid_row_handler=self._skip_if_blank if self._blank_rows else None,
            ),
            "convert_options": arrow_csv.ConvertOptions(
                include_columns=list(types),
                column_types=types,
                null_values=["NA"] if self._blank_rows else list(cells.MISSING_NUMBER),
                strings_can_be_null=quotes_na,
                quoted_strings_can_be_null=not quotes_na,
                decimal_point=self._plain_mark or ".",
            ),
        }
        # Left for Arrow to close, since it may still be reading ahead when a pass ends early.
        stream = open_bytes(self.path)
        if whole:
            yield arrow_csv.read_csv(stream, **settings)
        else:
            reader = arrow_csv.open_csv(stream, **settings)
            yield from regrouped(pa.Table.from_batches([batch]) for batch in reader)

    def _skip_if_blank(self, row: Any) -> str:
        return "error" if row.text.strip(_BLANK + self._layout.sep + '"') else "skip"

    def _tidied(self, table: pa.Table, keys: list[str]) -> pa.Table:
        blank = _blank_rows(table, null_is_blank=not self._blank_rows)
        if blank is not None:
            if not self._blank_rows:
                self._blank_rows = True
                raise ReadAgain
            table = table.filter(pc.invert(blank))
        table = table.select(keys)
        if not self._layout.wrapped:
            return table
        return pa.table([_unwrapped(column) for column in table.columns], names=keys)

    def _explained(self, error: Exception, types: dict[str, pa.DataType]) -> Exception:
        """What to raise for Arrow's complaint: `ReadAgain` if a slower way may succeed."""
        message = str(error)
        if "straddl" in message:
            return InputError(f"{self.path} {_TOO_LONG}")
        if column := re.match(r"In CSV column #(\d+)", message):
            at = int(column[1])
            if types[str(at)] != CODED_TEXT:
                self._failed.add((at, types[str(at)]))
                return ReadAgain()
            rows = (row for row in self._records() if "\ufffd" in "".join(row.cells[at : at + 1]))
            where = next((f", line {row.first_line}" for row in rows), "")
            return InputError(
                f"{self.path}{where}: the column {self.names[at]!r} has text that is not UTF-8. "
                "Save the file as UTF-8, or give `encoding` (--encoding)."
            )
        if not self._blank_rows and re.search(r"columns, got \d+: [\s,;|\x1a\"]*$", message):
            self._blank_rows = True
            return ReadAgain()
        for row in self._records():
            if len(row.cells) != self._fields:
                return self._ragged(row)
        return InputError(f"{self.path} cannot be read as a table ({message[:200]}).")

    def _ragged(self, row: Record) -> InputError:
        advice = (
            "The file may be cut off there; complete the line, or remove it if it is a note."
            if len(row.cells) < self._fields
            else f"Put quotes around values that hold {self._layout.sep!r}, or give `sep` (--sep)."
        )
        return InputError(
            f"{self.path}, line {row.first_line}: the file is ragged. The header has "
            f"{self._fields} fields, but {self._layout.sep.join(row.cells)[:60]!r} has "
            f"{len(row.cells)}. {advice}"
        )

    @cached_property
    def _bytes(self) -> _Bytes:
        encoding, quotes_na = self._layout.encoding, self._layout.quotes_text
        quotes, size, lines, end = 0, 0, 0, b""
        # Arrow checks UTF-8 itself, and only in the columns that are wanted.
        decoder = None
        if encoding not in (None, "utf-8"):
            decoder = codecs.getincrementaldecoder(encoding or "")()
        with open_bytes(self.path) as stream:
            while block := stream.read(_HEAD_BYTES):
                size += len(block)
                encoding = encoding or encoding_of(block)
                block = decoder.decode(block).encode() if decoder else block
                lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
                if b'"' in block:
                    quotes += block.count(b'"')
                    quotes_na = quotes_na or (not self._layout.wrapped and b'"NA"' in end + block)
                end = block[-3:]
        if decoder:
            decoder.decode(b"", final=True)
        if quotes % 2 or (quotes and size <= _HEAD_BYTES):
            self._check_quotes(encoding)
        return _Bytes(encoding or "utf-8", lines, quotes > 0, quotes_na)

    def _check_quotes(self, encoding: str | None) -> None:
        """Refuse a quote that never closes: Arrow would take the rows after it for one value."""
        with self._text(encoding) as lines:
            skipped = self._layout.lines_before_data
            reader = csv.reader(
                islice(lines, skipped, None), delimiter=self._layout.sep, strict=True
            )
            while True:
                first = reader.line_num + 1
                try:
                    if next(reader, None) is None:
                        return
                except csv.Error as error:
                    if reader.line_num > first or "end of data" in str(error):
                        raise InputError(
                            f"{self.path}, line {skipped + first}: a quote opens and is not "
                            "closed. The file may be cut off; close or remove the quote."
                        ) from None

    def _text(self, encoding: str | None) -> io.TextIOWrapper:
        name = "utf-8-sig" if encoding in (None, "utf-8") else encoding
        return io.TextIOWrapper(open_bytes(self.path), name, errors="replace", newline="")

    def _records(self) -> Iterator[Record]:
        with self._text(self._bytes.encoding) as lines:
            for record in records(lines, self._layout.sep):
                if record.first_line > self._layout.lines_before_data:
                    yield record


def _blank_rows(table: pa.Table, null_is_blank: bool) -> pa.ChunkedArray | None:
    """Which rows have nothing in any column, or None if there are none."""
    masks = []
    for column in table.columns:
        blank = pa.chunked_array(map(_blank_cells, column.chunks), pa.bool_())
        masks.append(blank.fill_null(null_is_blank))
        if not pc.any(masks[-1]).as_py():
            return None
    blank = reduce(pc.and_, masks)
    return blank if pc.any(blank).as_py() else None


def _blank_cells(chunk: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(chunk.type):
        blank = pc.equal(pc.utf8_trim(chunk.dictionary, _BLANK), "")
        if blank.true_count or chunk.null_count:
            return blank.take(chunk.indices)
        return pa.repeat(False, len(chunk))
    if pa.types.is_binary(chunk.type):
        return pc.match_substring_regex(chunk, r"^(?:[ \t\r\n\x1a]|\xc2\xa0)*$")
    return chunk.is_null()


def _unwrapped(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not cells.is_text(column.type):
        return column
    text = pc.replace_substring_regex(column.cast(pa.string()), r'^(?: +|=)"(.*)" *$', r"\1")
    return text.dictionary_encode()


def records(lines: Iterable[str], sep: str) -> Iterator[Record]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=sep)
    first = 1
    for row in reader:
        trimmed = [cell.strip(_BLANK) for cell in row]
        if any(trimmed):
            yield Record(trimmed, first, reader.line_num)
        first = reader.line_num + 1


def _detect_layout(head: bytes, options: ReadOptions, file: str) -> _Layout:
    """The layout of a file that begins with `head`, which is all of it if under `_HEAD_BYTES`."""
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
    if len(head) >= _HEAD_BYTES:
        lines.pop()  # it may be cut short
        if len(lines) < 2:
            raise InputError(f"{file} {_TOO_LONG}")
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
    written, start = (commented, 0) if commented else cells.find_header(table, file, options.names)
    body = table[start:]
    before_data = rows[start - 1].last_line if start else rows[0].first_line - 1
    header = _fitted_to_body(list(written), body)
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
    words = {cell for cell in bare if cell[:1].isalpha() and not cells.is_number(cell)}
    quotes_by_choice = not wrapped and any(part.isalnum() for part in parts[1::2])
    return _Layout(
        encoding=encoding,
        sep=sep,
        lines_before_data=before_data,
        header=header,
        sample=[[row[column] for row in regular] for column in range(len(header))],
        has_rows=len(head) >= _HEAD_BYTES or bool("".join(lines[before_data:]).strip()),
        wrapped=wrapped,
        quotes_text=quotes_by_choice and words <= {*cells.MISSING, *cells.TRUE, *cells.FALSE},
        has_bare_numbers=any(cell[-1:].isdigit() for cell in bare),
    )


def _leading_comments(lines: list[str]) -> list[str]:
    """With the blank lines among them."""
    rest = (at for at, line in enumerate(lines) if line.strip() and not _COMMENT.match(line))
    return lines[: next(rest, 0)]


def _commented_header(comments: list[str], rows: list[list[str]], sep: str) -> list[str] | None:
    """The last comment, if it has a name for each column of a table that has no other header."""
    worded = [line.strip() for line in comments if re.search(r"\w", line)]
    if not worded or not rows or cells.header_above_numbers(rows) is not None:
        return None
    bare = worded[-1].lstrip("#% ")
    fields = [
        cell
        for row in _head_records([bare if sep == " " else worded[-1]], sep)
        for cell in row.cells
    ]
    for names in fields, bare.replace(",", " ").split():
        fitted = _fitted_to_body(names, rows)
        if len(fitted) == _usual_width(rows) and not all(map(cells.is_number, names)):
            return fitted
    return None


def _head_records(lines: list[str], sep: str) -> list[Record]:
    rows = []
    try:
        for row in islice(records(lines, sep), cells.HEAD_ROWS):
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

    unquoted = re.sub('"[^"]*"', "a", "".join(islice(filter(str.strip, lines), cells.HEAD_ROWS)))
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
