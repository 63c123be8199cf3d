"""CSV, TSV and their gzip forms.

Arrow parses the columns whose first rows are plain numbers, and hands over the rest as text.
Rows are walked in Python only to say on which line a fault lies.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dyadreg._errors import InputError
from dyadreg._read import cells
from dyadreg._read.conversion import CODED_TEXT
from dyadreg._read.datafile import DataFile, FilePath, ReadAgain, Role, naming_faults, regrouped
from dyadreg._read.encoding import encoding_of, open_bytes
from dyadreg._read.layout import BLANK, HEAD_BYTES, LONG_LINE, Record, detect_layout, records
from dyadreg._read.options import ReadOptions
from dyadreg._read.spelling import may_be_codes

# Each wrong guess at a type costs a read, so after this many all columns are read as text.
_MOST_RETRIES = 4


class _Scan(NamedTuple):
    encoding: str
    lines: int
    has_quotes: bool
    quotes_na: bool  # so that a bare NA is a gap, and never Namibia


class DelimitedFile(DataFile):
    """A text file with one row a line."""

    typed = False

    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        with naming_faults(path), open_bytes(path) as stream:
            self._layout = detect_layout(stream.read(HEAD_BYTES), options, str(path))
        super().__init__(path, self._layout.names)
        # Semicolons and UTF-16 are how spreadsheets save where 1.234 can be over a thousand.
        wide = (self._layout.encoding or "").startswith("utf-16")
        self.point_is_usual = self._layout.sep != ";" and not wide
        self.former_names = self._layout.former_names
        self.quotes_only_text = self._layout.quotes_text and self._layout.has_bare_numbers
        self._options = options
        self._failed: set[tuple[int, pa.DataType]] = set()  # what first rows wrongly promised
        self._blank_rows = False

    def rows(self) -> int:
        with naming_faults(self.path, [csv.Error]):
            return self._scanned.lines

    def decimal_marks(self) -> set[str]:
        return self._marks

    def place(self, row: int) -> str:
        with naming_faults(self.path, [csv.Error]):
            record = next(islice(self._records(), row, None), None)
        return f"line {record.first_line}" if record else super().place(row)

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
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
    def _marks(self) -> set[str]:
        marks = cells.decimal_marks(self._layout.sample)
        # Between commas, a quoted "1,2" may be a list of codes, so it never rules out the point.
        return marks | {"."} if marks and self._layout.sep == "," else marks

    @cached_property
    def _plain_mark(self) -> str | None:
        """The decimal mark with which Arrow may parse numbers unaided."""
        if self._options.decimal_mark:
            return self._options.decimal_mark
        marks = self._marks or ({"."} if self._layout.sep == "," else set())
        return next(iter(marks)) if len(marks) == 1 else None

    def _type(self, position: int, role: Role) -> pa.DataType:
        """The narrowest type that the column's first rows promise and that has not failed."""
        if role in (Role.ID, Role.LABEL) or self._blank_rows or len(self._failed) > _MOST_RETRIES:
            return CODED_TEXT
        sample = [c for c in self._layout.sample[position] if c not in cells.MISSING_NUMBER]
        whole = all(re.fullmatch(r"[-+]?[0-9]+([.,]0+)?", cell) for cell in sample)
        padded = any(re.match("0[0-9]", cell) for cell in sample)
        if role is Role.UNKNOWN and (whole or padded or may_be_codes(sample)):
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
        encoding, _, quoted, quotes_na = self._scanned
        every = [str(at) for at in range(len(self.names))]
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
        return "error" if row.text.strip(BLANK + self._layout.sep + '"') else "skip"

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
            return InputError(f"{self.path} {LONG_LINE}")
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
            if len(row.cells) != len(self.names):
                return self._ragged(row)
        return InputError(f"{self.path} cannot be read as a table ({message[:200]}).")

    def _ragged(self, row: Record) -> InputError:
        advice = (
            "The file may be cut off there; complete the line, or remove it if it is a note."
            if len(row.cells) < len(self.names)
            else f"Put quotes around values that hold {self._layout.sep!r}, or give `sep` (--sep)."
        )
        return InputError(
            f"{self.path}, line {row.first_line}: the file is ragged. The header has "
            f"{len(self.names)} fields, but {self._layout.sep.join(row.cells)[:60]!r} has "
            f"{len(row.cells)}. {advice}"
        )

    @cached_property
    def _scanned(self) -> _Scan:
        """From one quick pass over the bytes."""
        encoding, quotes_na = self._layout.encoding, self._layout.quotes_text
        quotes, size, lines, end = 0, 0, 0, b""
        # Arrow checks UTF-8 itself, and only in the columns that are wanted.
        decoder = None
        if encoding not in (None, "utf-8"):
            decoder = codecs.getincrementaldecoder(encoding or "")()
        with open_bytes(self.path) as stream:
            while block := stream.read(HEAD_BYTES):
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
        if quotes % 2 or (quotes and size <= HEAD_BYTES):
            self._check_quotes(encoding)
        return _Scan(encoding or "utf-8", lines, quotes > 0, quotes_na)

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
        with self._text(self._scanned.encoding) as lines:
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
        blank = pc.equal(pc.utf8_trim(chunk.dictionary, BLANK), "")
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
