"""Turning a column as it was read into the type that was settled for it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._read import cells
from dyadreg._read.arrow_types import decimals_as_floats

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class Conversion:
    """How one file's column is converted, which is the same for every batch."""

    target: pa.DataType
    decimal: str = "."
    missing: tuple[str, ...] | None = cells.MISSING  # None keeps text as it is stored
    exponents: bool = False  # whether ids are all numbers, so that 1e5 is 100000

    def apply(self, column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
        """The converted column."""
        if not cells.is_text(column.type):
            return self._from_typed(column)
        if self.missing is None:
            return _cast(column, self.target)
        coded = cells.encoded(column)
        if not cells.is_text(self.target):
            return self._parsed(coded.dictionary).take(coded.indices)
        text = cells.blanked(coded.dictionary, self.missing)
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
        if cells.is_text(self.target):
            return _cast(as_text(column), self.target)
        # Beside another file's doubles, a single-precision 0.1 must be their 0.1.
        inexact = pa.types.is_decimal(column.type) or column.type == pa.float32()
        if inexact and self.target == pa.float64():
            return decimals_as_floats(column)
        return column.cast(self.target, safe=not pa.types.is_floating(self.target))

    def _parsed(self, text: pa.Array) -> pa.Array:
        text = cells.blanked(text, cells.MISSING_NUMBER)
        if self.target == pa.bool_():
            return pc.if_else(text.is_null(), None, cells.is_among(text, cells.TRUE))
        for words, digit in ((cells.TRUE, "1"), (cells.FALSE, "0")):
            text = pc.if_else(cells.is_among(text, words), digit, text)
        # A stored dictionary can have entries that no row uses, which were never surveyed.
        text = pc.if_else(
            pc.match_substring_regex(text, cells.number_pattern(self.decimal)), text, None
        )
        text = cells.plain_digits(text, self.decimal)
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
    scientific = pc.match_substring_regex(text, cells.EXPONENT).fill_null(False)
    digits = [f"{Decimal(one).normalize():f}" for one in text.filter(scientific).to_pylist()]
    return pc.replace_with_mask(text, scientific, pa.array(digits, text.type))


def _cast(text: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    if text.type == target:
        return text
    if pa.types.is_dictionary(target) and not pa.types.is_dictionary(text.type):
        text = text.cast(pa.string()).dictionary_encode()
    return text.cast(target)
