"""Counting what one file's column holds, batch by batch, before any type is chosen."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._read import cells
from dyadreg._read.dates import OrderProofs, order_proofs
from dyadreg._read.options import ReadOptions

DISTINCT_KEPT = 50
_INTEGER = r"^-?[0-9]+(\.0+)?$"


class CellKind(Enum):
    """What a cell of text looks like. A cell can be of several kinds."""

    NUMBER = auto()
    NEEDS_POINT = auto()  # 1.59
    NEEDS_COMMA = auto()  # 1,59
    UNCLEAR_POINT = auto()  # 1.234
    UNCLEAR_COMMA = auto()  # 1,234
    PADDED = auto()  # 007
    TRUTH = auto()
    WORD = auto()  # none of the above, and not missing
    DECORATED = auto()  # $12
    NA = auto()
    BARE_GAP = auto()  # in a file that puts its texts in quotes
    MARKER = auto()  # any text that can stand for a gap
    TWO_LETTERS = auto()
    COUNTRY_CODE = auto()


@dataclass(frozen=True)
class Cell:
    """A value and its row, for a message."""

    row: int
    text: str


@dataclass
class Digits:
    """What a column's numbers need from their type, under one decimal mark."""

    fractional: bool = False  # some are written with a mark or an exponent
    only_whole: bool = True  # all are whole, if perhaps written as 7.0
    past_float: bool = False
    past_int64: bool = False

    def add(self, text: pa.Array) -> None:
        """Take in numbers in plain digits."""
        whole = text.filter(pc.match_substring_regex(text, _INTEGER))
        self.only_whole &= len(whole) == len(text)
        self.fractional |= len(whole) < len(text) or pc.match_substring(whole, ".").true_count > 0
        long = whole.filter(pc.greater(pc.binary_length(whole), 15))
        if len(long):
            self.past_float |= pc.max(pc.abs(long.cast(pa.float64()))).as_py() >= 2**53
            try:
                pc.replace_substring_regex(long, r"\.0+$", "").cast(pa.int64())
            except pa.ArrowInvalid:
                self.past_int64 = True


@dataclass
class Survey:
    """The running counts for one column of one file."""

    options: ReadOptions
    in_batches: bool = False  # then no one batch can be trusted to tell day from month
    date_proofs: OrderProofs | None = None
    rows: int = 0
    has_text: bool = False
    types: set[pa.DataType] = field(default_factory=set)  # of what did not come as text
    counts: Counter[CellKind] = field(default_factory=Counter)
    first: dict[CellKind, Cell] = field(default_factory=dict)
    digits: dict[str, Digits] = field(default_factory=lambda: {".": Digits(), ",": Digits()})
    distinct: dict[CellKind, set[str]] = field(
        default_factory=lambda: {CellKind.NUMBER: set(), CellKind.WORD: set()}
    )

    def add(self, column: pa.ChunkedArray) -> None:
        """Take in the next rows."""
        if cells.is_text(column.type):
            self.has_text = True
            self.counts[CellKind.BARE_GAP] += column.null_count
            self._add_text(cells.encoded(column))
        else:
            self.types.add(column.type)
            kind = CellKind.TRUTH if pa.types.is_boolean(column.type) else CellKind.NUMBER
            if not pa.types.is_temporal(column.type):
                self.counts[kind] += len(column) - column.null_count
        self.rows += len(column)

    def _add_text(self, column: pa.DictionaryArray) -> None:
        text = pc.utf8_trim_whitespace(column.dictionary).fill_null("")
        codes = column.indices.fill_null(len(text)).to_numpy()
        repeats = np.bincount(codes, minlength=len(text) + 1)[:-1]
        for kind, mask in self._kinds(text, repeats > 0).items():
            if not mask.any():
                continue
            self.counts[kind] += int(repeats[mask].sum())
            if kind is CellKind.WORD and self.in_batches:
                self._add_dates(text.filter(mask))
            if kind not in self.first:
                row = int(np.append(mask, False)[codes].argmax())
                self.first[kind] = Cell(self.rows + row, text[codes[row]].as_py())
            if kind in self.distinct and len(self.distinct[kind]) < DISTINCT_KEPT:
                self.distinct[kind].update(text.filter(mask)[:DISTINCT_KEPT].to_pylist())

    def _add_dates(self, words: pa.Array) -> None:
        if (proofs := order_proofs(words)) is not None:
            self.date_proofs = proofs | (self.date_proofs or {})

    def _kinds(self, text: pa.Array, used: np.ndarray) -> dict[CellKind, np.ndarray]:
        def where(mask: pa.Array) -> np.ndarray:
            return np.asarray(used & mask.to_numpy(zero_copy_only=False))

        def matches(pattern: str) -> np.ndarray:
            return where(pc.match_substring_regex(text, pattern))

        fits = {mark: np.zeros(len(text), bool) for mark in ".,"}
        for mark in self.options.decimal_mark or ".,":
            fits[mark] = matches(cells.number_pattern(mark, self.options.thousands))
            self.digits[mark].add(cells.plain_digits(text.filter(fits[mark]), mark))
        point, comma = fits["."], fits[","]
        truth = where(cells.is_among(text, cells.TRUE + cells.FALSE))
        marker = where(cells.is_among(text, cells.MISSING_NUMBER))
        word = used & ~(point | comma | truth | marker)
        kinds = {
            CellKind.NUMBER: point | comma,
            CellKind.NEEDS_POINT: point & ~comma,
            CellKind.NEEDS_COMMA: comma & ~point,
            CellKind.UNCLEAR_POINT: point & comma & where(pc.match_substring(text, ".")),
            CellKind.UNCLEAR_COMMA: point & comma & where(pc.match_substring(text, ",")),
            CellKind.PADDED: (point | comma) & matches("^-?0[0-9]"),
            CellKind.TRUTH: truth,
            CellKind.WORD: word,
            CellKind.MARKER: marker,
            CellKind.NA: where(pc.equal(text, "NA")),
        }
        if word.any():
            kinds[CellKind.DECORATED] = word & matches(cells.DECORATED) & ~matches(cells.DATE)
            kinds[CellKind.TWO_LETTERS] = word & matches("^[A-Za-z]{2}$")
            # A column of YES, NO and NA is not about Norway and Namibia.
            kinds[CellKind.COUNTRY_CODE] = word & matches("^[A-Z]{2}$") & ~matches("^NO$")
        return kinds


def distinct_count(surveys: list[Survey], kind: CellKind) -> int:
    """How many different numbers or words there are, up to a cap."""
    return min(len(set().union(*(survey.distinct[kind] for survey in surveys))), DISTINCT_KEPT)
