"""What the text of a cell can mean: a gap, a truth value, or a number in some style."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from string import ascii_lowercase

import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".", "..")
# Stata writes its extended missing codes as .a to .z.
MISSING_NUMBER = (*MISSING, *(f".{letter}" for letter in ascii_lowercase))
TRUE = ("True", "TRUE", "true")
FALSE = ("False", "FALSE", "false")

_SPACERS = " '’\xa0\u202f\u2009"
# A number with a currency, a percent sign, brackets, a bound or a footnote mark: not a category.
DECORATED = r"^[-+−(<>~ ]*[$€£¥]?[-+−( ]*[0-9.,][0-9.,' \xa0]*[$€£¥%*)]*-?$"
EXPONENT = r"^-?[0-9]+(\.[0-9]+)?[eE]\+?[0-9]{1,2}$"
DATE = r"^[0-9]{1,4}\.[0-9]{1,2}\.[0-9]{1,4}$"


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
