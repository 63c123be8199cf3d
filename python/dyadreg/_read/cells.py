"""What the text of cells can mean: a gap, a number in some style, a code, or a header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import zip_longest
from string import ascii_lowercase

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError
from dyadreg._read.arrow_columns import decimals_as_floats

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".", "..")
# Stata writes its extended missing codes as .a to .z.
MISSING_NUMBER = (*MISSING, *(f".{letter}" for letter in ascii_lowercase))
TRUE = ("True", "TRUE", "true")
FALSE = ("False", "FALSE", "false")
CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
HEAD_ROWS = 300  # among which the header and the decimal mark are sought

_SPACERS = " '’\xa0\u202f\u2009"
# A number with a currency, a percent sign, brackets, a bound or a footnote mark: not a category.
DECORATED = r"^[-+−(<>~ ]*[$€£¥]?[-+−( ]*[0-9.,][0-9.,' \xa0]*[$€£¥%*)]*-?$"
_EXPONENT = r"^-?[0-9]+(\.[0-9]+)?[eE]\+?[0-9]{1,2}$"
DATE = r"^[0-9]{1,4}\.[0-9]{1,2}\.[0-9]{1,4}$"
_ENDING_ZEROS = r"^(-?[0-9]*[.,][0-9]*[1-9])0+$"
_FEW = 50  # different values, too few to tell codes from measurements


def number_pattern(decimal: str, thousands: str | None = None) -> str:
    """A pattern for numbers with this decimal mark; None allows every usual grouping mark."""
    marks = (",." + _SPACERS).replace(decimal, "")
    if thousands is not None:
        marks = _SPACERS if thousands and thousands in _SPACERS else thousands
    whole = "[0-9]+"
    if marks:
        whole += f"|[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+"
    if "," in marks:
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+−]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|inf|Inf|INF|Infinity)$"


_POINT = re.compile(number_pattern("."))
_COMMA = re.compile(number_pattern(","))


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return bool(_POINT.match(cell) or _COMMA.match(cell))


def decimal_marks(columns: Iterable[Sequence[str]]) -> set[str]:
    """The decimal marks that some sample columns prove, as `1,59` proves the comma."""
    marks = set()
    for column in columns:
        cells = [cell for cell in column if cell not in MISSING_NUMBER]
        fits = [(bool(_POINT.match(cell)), bool(_COMMA.match(cell))) for cell in cells]
        if 2 * fits.count((False, False)) < len(fits):
            marks |= {"."} if (True, False) in fits else set()
            marks |= {","} if (False, True) in fits else set()
    return marks


def is_text(kind: pa.DataType) -> bool:
    """Whether a type holds text, coded by a dictionary or not."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_among(text: pa.Array, values: Sequence[str]) -> pa.Array:
    """Which cells are one of `values`."""
    return pc.is_in(text, pa.array(values, text.type))


def blanked(text: pa.Array, markers: Sequence[str]) -> pa.Array:
    """Trimmed text, with nulls in place of the markers."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(is_among(text, markers), pa.scalar(None, text.type), text)


def encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    """Text as codes into its distinct values, so that each value is examined once."""
    if not pa.types.is_dictionary(column.type):
        column = column.cast(pa.string()).dictionary_encode()
    return column.cast(pa.dictionary(pa.int32(), pa.string())).combine_chunks()


def plain_digits(text: pa.Array, decimal: str) -> pa.Array:
    """Numbers in any style rewritten in the one style that Arrow parses."""
    grouping = (",." + _SPACERS).replace(decimal, "")
    text = pc.replace_substring_regex(text, f"^\\+|[{grouping}]", "")
    return pc.replace_substring(pc.replace_substring(text, "−", "-"), decimal, ".")


@dataclass(frozen=True)
class Conversion:
    """How one file's column gets the type that was chosen for it, the same in every batch."""

    target: pa.DataType
    decimal: str = "."
    missing: tuple[str, ...] | None = MISSING  # None keeps text as it is stored
    exponents: bool = False  # whether ids are all numbers, so that 1e5 is 100000

    def apply(self, column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
        """The converted column."""
        if not is_text(column.type):
            return self._from_typed(column)
        if self.missing is None:
            return _cast(column, self.target)
        coded = encoded(column)
        if not is_text(self.target):
            return self._parsed(coded.dictionary).take(coded.indices)
        text = blanked(coded.dictionary, self.missing)
        if self.exponents:
            text = _without_exponents(text)
        if self.target != CODED_TEXT:
            return text.take(coded.indices)
        # Trimming can make two entries equal, and a gap belongs in the codes.
        distinct = text.dictionary_encode()
        codes = coded.indices
        if not distinct.dictionary.equals(coded.dictionary):
            codes = distinct.indices.take(codes)
        return pa.DictionaryArray.from_arrays(codes, distinct.dictionary, safe=False)

    def _from_typed(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if column.type == self.target:
            return column
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if column.null_count == len(column):
            return pa.chunked_array([pa.nulls(len(column), self.target)])
        if is_text(self.target):
            return _cast(as_text(column), self.target)
        # Beside another file's doubles, a single-precision 0.1 must be their 0.1.
        inexact = pa.types.is_decimal(column.type) or column.type == pa.float32()
        if inexact and self.target == pa.float64():
            return decimals_as_floats(column)
        return column.cast(self.target, safe=not pa.types.is_floating(self.target))

    def _parsed(self, text: pa.Array) -> pa.Array:
        text = blanked(text, MISSING_NUMBER)
        if self.target == pa.bool_():
            return pc.if_else(text.is_null(), None, is_among(text, TRUE))
        for words, digit in ((TRUE, "1"), (FALSE, "0")):
            text = pc.if_else(is_among(text, words), digit, text)
        # A stored dictionary can have entries that no row uses, which were never counted.
        text = pc.if_else(pc.match_substring_regex(text, number_pattern(self.decimal)), text, None)
        text = plain_digits(text, self.decimal)
        if self.target == pa.int64():
            text = pc.replace_substring_regex(text, r"\.0+$", "")
            text = pc.if_else(pc.match_substring_regex(text, "^-?[0-9]+$"), text, None)
        return text.cast(self.target)


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Values as a text file would spell them."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        with suppress(pa.ArrowInvalid):  # whole floats are written without an exponent
            column = column.cast(pa.int64())
    text = column.cast(pa.string())
    if pa.types.is_timestamp(column.type):
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$| 00:00:00$", "")
    return text


def _without_exponents(text: pa.Array) -> pa.Array:
    scientific = pc.match_substring_regex(text, _EXPONENT).fill_null(False)
    digits = [f"{Decimal(one).normalize():f}" for one in text.filter(scientific).to_pylist()]
    return pc.replace_with_mask(text, scientific, pa.array(digits, text.type))


def _cast(text: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    if text.type == target:
        return text
    if pa.types.is_dictionary(target) and not pa.types.is_dictionary(text.type):
        text = text.cast(pa.string()).dictionary_encode()
    return text.cast(target)


def may_be_codes(first_cells: Sequence[str]) -> bool:
    """Whether numbers are short enough to be codes such as 8471.30."""
    return all(re.fullmatch(r"-?[0-9]+([.,][0-9]{1,4})?", cell) for cell in first_cells)


def has_twins(texts: pa.Array) -> bool:
    """Whether two of some different texts differ only in their last zeros, as 1.1 and 1.10 do."""
    return len(pc.replace_substring_regex(texts, _ENDING_ZEROS, r"\1").unique()) < len(texts)


def codes_among(columns: Mapping[int, pa.ChunkedArray]) -> set[int]:
    """The columns that must stay text, since as numbers two of their codes would be one.

    Codes repeat, or are mostly those of another column, as the two ends' ids are.
    """
    distinct = {
        at: blanked(encoded(column).dictionary, MISSING).drop_null().unique()
        for at, column in columns.items()
    }
    found = set()
    for at, own in distinct.items():
        if not len(padded := own.filter(pc.match_substring_regex(own, _ENDING_ZEROS))):
            continue
        kin = [key for key, other in distinct.items() if _mostly_shared(own, other)]
        if len(kin) == 1 and len(own) > max(_FEW, len(columns[at]) / 2):
            continue
        texts = pa.concat_arrays([distinct[key] for key in kin]).unique()
        if has_twins(texts) or any(_has_text_beside(padded, distinct[key]) for key in kin):
            found.update(kin)
    return found


def _mostly_shared(first: pa.Array, second: pa.Array) -> bool:
    return bool(2 * pc.is_in(first, second).true_count > min(len(first), len(second)))


def _has_text_beside(padded: pa.Array, texts: pa.Array) -> bool:
    """Whether some column that stays text has these spellings too."""
    textual = pc.match_substring_regex(texts, r"^0[0-9]|^[A-Za-z]{2}").true_count
    return bool(textual and pc.is_in(padded, texts).true_count)


def find_header(
    rows: Sequence[Sequence[str]], file: str, names: Sequence[str] | None = None
) -> tuple[Sequence[str], int]:
    """The header, and the position of the first row of data, among trimmed rows that are not blank.

    `names` stand in for a header that is absent, and replace one that is plainly there.
    """
    if not rows:
        raise InputError(f"{file} is empty.")
    at = header_above_numbers(rows)
    if names:
        repeated = [cell.casefold() for cell in rows[0]] == [name.casefold() for name in names]
        start = int(repeated) if at is None else at + 1
        _require_one_name_each(names, rows[start:], file)
        return names, start
    if at is None:
        at = _header_among_data(rows, file)
    return rows[at], at + 1


def header_above_numbers(rows: Sequence[Sequence[str]]) -> int | None:
    """The fullest row above the first row of data, so titles and notes are passed over."""
    body = list(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    numeric = [at for at, column in enumerate(body) if _mostly_numbers(column)]
    full = _full_rows(rows)
    data = next((at for at in full if _holds_data(rows[at], numeric)), 0)
    # The first cell does not count, because R and pandas leave it empty above row names.
    return max(
        (at for at in full if at < data),
        key=lambda at: sum(c not in MISSING_NUMBER for c in rows[at][1:]),
        default=None,
    )


def _full_rows(rows: Sequence[Sequence[str]]) -> list[int]:
    used = sum(any(column) for column in zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    return [at for at, row in enumerate(rows) if 2 * sum(map(bool, row)) > used] or [0]


def _header_among_data(rows: Sequence[Sequence[str]], file: str) -> int:
    at = _full_rows(rows)[0]
    first = rows[at]
    # Years can head columns; fractions cannot, nor can ids that other rows have too.
    numbers = all(map(is_number, first)) or any(is_number(c) and not c.isdigit() for c in first)
    if numbers and at > 0 and sum(map(bool, rows[at - 1])) > 1:
        return at - 1
    below = {cell for row in rows[at + 1 :] if row != first for cell in row}
    words = [cell for cell in first if cell and not is_number(cell)]
    recur = [word in below for word in words]
    is_matrix = not first[0] or sum(recur) > 3
    if numbers or (recur[:2] == [True, True] and not is_matrix):
        raise InputError(
            f"{file} has no header: its table begins with {', '.join(first)[:60]!r}. "
            "Give `names` (--names), or add a line that names the columns."
        )
    return at


def _require_one_name_each(names: Sequence[str], body: Sequence[Sequence[str]], file: str) -> None:
    if not body or len(body[0]) < len(names) or any(body[0][len(names) :]):
        found = f"begins with {', '.join(body[0])[:60]!r}" if body else "has no rows"
        raise InputError(
            f"`names` (--names) has {len(names)} names, but the table in {file} {found}. "
            "Give one for each column."
        )


def _mostly_numbers(column: Sequence[str]) -> bool:
    cells = [cell for cell in column if cell not in MISSING_NUMBER]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _holds_data(row: Sequence[str], numeric: Sequence[int]) -> bool:
    cells = [row[at] for at in numeric if at < len(row) and row[at]]
    return 2 * sum(is_number(cell) or cell in MISSING_NUMBER for cell in cells) >= len(numeric)


def column_names(header: Sequence[str]) -> list[str]:
    """Names without the line breaks and special spaces that spreadsheets put in them."""
    return [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
