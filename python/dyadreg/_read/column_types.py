"""Choosing each column's type, decimal mark and meaning of NA, over all the files at once.

The cells of each `FilePart` are counted, whole or batch by batch. `choose_types` then gives each
part a `Conversion`, so that every batch of every file comes out in the same type.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError, warn
from dyadreg._read import cells
from dyadreg._read.arrow_columns import Meaning
from dyadreg._read.cells import Conversion
from dyadreg._read.datafile import DataFile, Role
from dyadreg._read.dates import OrderProofs, order_proofs

_DISTINCT_KEPT = 50
_INTEGER = r"^-?[0-9]+(\.0+)?$"
_MISSING_BUT_NA = tuple(marker for marker in cells.MISSING if marker != "NA")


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


_NEEDS = {",": CellKind.NEEDS_COMMA, ".": CellKind.NEEDS_POINT}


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


@dataclass(eq=False)
class FilePart:
    """One file's share of a wanted column, and the running counts of what it holds."""

    file: DataFile
    position: int
    values: pa.ChunkedArray = None  # unless it is read in batches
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

    @property
    def meaning(self) -> Meaning:
        return self.file.meanings.get(self.position) or Meaning()

    def keeps_stored_type(self, role: Role) -> bool:
        """Take in the type that the file stores, if that spares a look at the values."""
        if not self.file.typed:
            return False
        if self.position in self.file.folder_values:
            kind = self.file.folder_values[self.position].type
        else:
            kind = self.file.stored_type(self.position) or self.values.type
        is_plain_text = cells.is_text(kind) and not pa.types.is_dictionary(kind)
        if is_plain_text and role in (Role.VALUE, Role.LABEL):
            return False
        self.types.add(kind)
        return True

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
            # No one batch can be trusted to tell the day from the month.
            if kind is CellKind.WORD and self.values is None:
                self._add_dates(text.filter(mask))
            if kind not in self.first:
                row = int(np.append(mask, False)[codes].argmax())
                self.first[kind] = Cell(self.rows + row, text[codes[row]].as_py())
            if kind in self.distinct and len(self.distinct[kind]) < _DISTINCT_KEPT:
                self.distinct[kind].update(text.filter(mask)[:_DISTINCT_KEPT].to_pylist())

    def _add_dates(self, words: pa.Array) -> None:
        if (proofs := order_proofs(words)) is not None:
            self.date_proofs = proofs | (self.date_proofs or {})

    def _kinds(self, text: pa.Array, used: np.ndarray) -> dict[CellKind, np.ndarray]:
        def where(mask: pa.Array) -> np.ndarray:
            return np.asarray(used & mask.to_numpy(zero_copy_only=False))

        def matches(pattern: str) -> np.ndarray:
            return where(pc.match_substring_regex(text, pattern))

        fits = {mark: np.zeros(len(text), bool) for mark in ".,"}
        for mark in self.file.options.decimal_mark or ".,":
            fits[mark] = matches(cells.number_pattern(mark, self.file.options.thousands))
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


@dataclass(eq=False)
class Column:
    """A wanted column, with its part in each file."""

    name: str
    role: Role
    domain: str | None  # the same for columns that name the same things, as the two ids do
    parts: list[FilePart]
    is_codes: bool = False  # whether its numbers need their spelling
    meaning: Meaning = field(default_factory=Meaning)
    conversions: list[Conversion] = field(default_factory=list)  # one for each part

    def count(self, kind: CellKind) -> int:
        return sum(part.counts[kind] for part in self.parts)

    def distinct(self, kind: CellKind) -> set[str]:
        """Some of the different numbers or words."""
        return {text for part in self.parts for text in part.distinct[kind]}

    def variety(self, kind: CellKind) -> int:
        return min(len(self.distinct(kind)), _DISTINCT_KEPT)

    @property
    def types(self) -> set[pa.DataType]:
        return {kind for part in self.parts for kind in part.types} - {pa.null()}

    @property
    def has_text(self) -> bool:
        return any(part.has_text for part in self.parts)

    def locate(self, part: FilePart, cell: Cell) -> str:
        place = f"{part.file.path}, {part.file.place(cell.row)}"
        return f"{place}: the column {self.name!r} holds {cell.text[:80]!r}"


def choose_types(columns: Sequence[Column]) -> tuple[str, ...]:
    """Give counted columns their conversions. Returns what the user should be told."""
    notes = []
    for column in columns:
        namibia = _na_is_namibia(column, columns)
        if column.role is Role.ID:
            words = any(one.count(CellKind.WORD) for one in columns if one.domain == column.domain)
            column.conversions = _as_written(column, _id_type(column), namibia, exponents=not words)
            note = "The id NA was read as a unit (Namibia), not as missing."
        else:
            column.conversions = _as_values(column, columns) or _as_written(
                column, pa.string(), namibia
            )
            note = f"NA in {column.name} was read as a category (Namibia), not as missing."
        if namibia and column.role is not Role.UNKNOWN:
            notes.append(note)
        if found := [part.date_proofs for part in column.parts if part.date_proofs is not None]:
            column.meaning = Meaning(date_proofs={key: own[key] for own in found for key in own})
    return tuple(dict.fromkeys(notes))


def _na_is_namibia(column: Column, columns: Sequence[Column]) -> bool:
    """The one rule for NA in text files and workbooks. Elsewhere it is always a value."""
    if not any(part.counts[CellKind.NA] and not part.file.typed for part in column.parts):
        return False
    if column.role is Role.ID:
        ids = [other for other in columns if other.domain == column.domain]
    else:
        # Two columns of unknown use may be the ids if they share more words than yes and no.
        words = column.distinct(CellKind.WORD)
        ids = [other for other in columns if other.role is column.role is Role.UNKNOWN]
        ids = [other for other in ids if len(other.distinct(CellKind.WORD) & words) > 2]
    texts = [part for one in [column, *ids] for part in one.parts if not part.file.typed]
    if any(part.file.quotes_only_text or part.counts[CellKind.BARE_GAP] for part in texts):
        return True  # it was in quotes, and the gaps were not
    among_ids = len(ids) > (column.role is not Role.ID)
    if among_ids and any(other.count(CellKind.TWO_LETTERS) for other in ids):
        return True
    return column.count(CellKind.COUNTRY_CODE) > 0


def _id_type(column: Column) -> pa.DataType:
    types = column.types
    if column.has_text or any(map(cells.is_text, types)):
        return cells.CODED_TEXT
    if len(types) == 1:
        return next(iter(types))
    return pa.int64() if all(map(pa.types.is_signed_integer, types)) else cells.CODED_TEXT


def _as_written(
    column: Column, target: pa.DataType, namibia: bool, exponents: bool = False
) -> list[Conversion]:
    missing = _MISSING_BUT_NA if namibia else cells.MISSING
    return [
        Conversion(
            target, ".", missing if part.has_text and not part.file.typed else None, exponents
        )
        for part in column.parts
    ]


def _as_values(column: Column, columns: Sequence[Column]) -> list[Conversion] | None:
    """Conversions to the stored type or to numbers, or None if the column stays text."""
    stored = _stored_target(column)
    if not column.has_text:
        return [Conversion(stored, missing=None)] * len(column.parts)
    # In a file with types, NA among categories is one of them, as it is in a data frame.
    marked = any(part.file.typed and part.counts[CellKind.MARKER] for part in column.parts)
    if column.is_codes or (marked and column.role is Role.LABEL):
        return None
    numbers = (pa.bool_(), pa.int64(), pa.float32(), pa.float64())
    if column.count(CellKind.WORD) == 0 and stored in numbers:
        try:
            return _as_numbers(column, columns)
        except _MixedMarks as error:
            _refuse(column, str(error))
        except InputError:
            if column.role is not Role.LABEL:
                raise
    elif column.role is not Role.LABEL and _is_meant_as_numbers(column):
        part = next(part for part in column.parts if CellKind.WORD in part.first)
        _refuse(
            column,
            f"{column.locate(part, part.first[CellKind.WORD])}, which is not a number. "
            f"Correct it or leave the cell empty; for categories, write C({column.name}).",
        )
    return None


class _MixedMarks(InputError):
    """One column has both decimal points and decimal commas."""


def _refuse(column: Column, message: str) -> None:
    if column.role is Role.VALUE:
        raise InputError(message) from None
    if column.role is Role.UNKNOWN:
        warn(f"{message} The column was kept as text.")


def _stored_target(column: Column) -> pa.DataType:
    """The type that holds all the parts that came with one."""
    types = column.types
    if all(map(pa.types.is_boolean, types)):
        return pa.bool_() if types or column.has_text else pa.float64()
    if types == {pa.uint64()} and column.role is not Role.VALUE:
        return pa.uint64()
    whole = {t for t in types if pa.types.is_integer(t) or pa.types.is_boolean(t)}
    if types == whole - {pa.uint64()}:
        return pa.int64()
    if types - whole == {pa.float32()} and all(t.bit_width <= 16 for t in whole):
        return pa.float32()
    if all(pa.types.is_floating(t) or pa.types.is_decimal(t) for t in types - whole):
        exact = all(pa.types.is_decimal(t) and t.scale == 0 for t in types)
        if not exact or column.role is Role.VALUE:
            return pa.float64()
        return pa.int64() if all(t.precision <= 18 for t in types) else pa.string()
    return next(iter(types)) if len(types) == 1 else pa.string()


def _is_meant_as_numbers(column: Column) -> bool:
    """Whether words are the exception: by cells, or by variety when one word fills many cells."""
    words = column.count(CellKind.WORD)
    if words == 0:
        return False
    decorated = column.count(CellKind.DECORATED)
    numbers = column.count(CellKind.NUMBER) + column.count(CellKind.TRUTH) + decorated
    varied = column.variety(CellKind.NUMBER) > column.variety(CellKind.WORD)
    return numbers >= words - decorated or varied


def _as_numbers(column: Column, columns: Sequence[Column]) -> list[Conversion] | None:
    """Conversions to numbers, or None if they would lose something that may tell ids apart."""
    if column.role is not Role.VALUE and column.count(CellKind.PADDED):
        return None
    if column.count(CellKind.NUMBER) == 0:
        target = pa.bool_() if column.count(CellKind.TRUTH) else pa.float64()
        return [Conversion(target)] * len(column.parts)
    marks = [_decimal_mark(column, part, columns) for part in column.parts]
    digits = [part.digits[mark] for part, mark in zip(column.parts, marks, strict=True)]
    whole = all(d.only_whole for d in digits) and not pa.types.is_floating(_stored_target(column))
    if column.role is Role.LABEL and not whole and _would_merge(column):
        return None
    exact = whole and column.role is not Role.VALUE and any(d.past_float for d in digits)
    if any(d.past_int64 for d in digits):
        if exact:
            return None
        target = pa.float64()
    elif exact or (whole and not any(d.fractional for d in digits)):
        target = pa.int64()
    else:
        target = pa.float64()
    return [Conversion(target, mark) for mark in marks]


def _would_merge(column: Column) -> bool:
    """Whether codes such as 1.1 and 1.10 may both occur."""
    if column.variety(CellKind.NUMBER) == _DISTINCT_KEPT:
        return True
    return cells.has_twins(pa.array(column.distinct(CellKind.NUMBER), pa.string()))


def _decimal_mark(column: Column, part: FilePart, columns: Sequence[Column]) -> str:
    """The mark of one file's column: given, proved by the column, or proved by the others."""
    if part.file.options.decimal_mark:
        return part.file.options.decimal_mark
    first = part.first
    needed = [mark for mark, kind in _NEEDS.items() if kind in first]
    if len(needed) == 2:
        rare, usual = sorted(_NEEDS.values(), key=part.counts.__getitem__)
        raise _MixedMarks(
            f"{column.locate(part, first[rare])}, but also {first[usual].text!r}. "
            "Write all its numbers with one decimal mark."
        )
    own = next(iter(needed), None)
    unclear = first.get(CellKind.UNCLEAR_COMMA) or first.get(CellKind.UNCLEAR_POINT)
    if unclear is None or (own and part.file.one_style_a_column):
        return own or "."
    marks = _marks_proved(part.file, columns)
    if len(marks) == 1:
        return next(iter(marks))
    if CellKind.UNCLEAR_COMMA not in first and own != "," and part.file.point_is_usual:
        return "."
    mark = "comma" if "," in unclear.text else "point"
    raise InputError(
        f"{column.locate(part, unclear)}, which is ambiguous: nothing in the file settles "
        f"whether the {mark} marks decimals or thousands. Give decimal=',' or decimal='.' "
        "(--decimal), or `thousands` (--thousands)."
    )


def _marks_proved(file: DataFile, columns: Sequence[Column]) -> Set[str]:
    """By the file's first rows, or else by the rest of its wanted columns of numbers."""
    if file.decimal_marks or not file.one_style_a_column:
        return file.decimal_marks
    parts = (part for one in columns if one.role is not Role.ID for part in one.parts)
    counts = (part.counts for part in parts if part.file is file)
    numeric = [own for own in counts if own[CellKind.NUMBER] > own[CellKind.WORD]]
    return {mark for mark, kind in _NEEDS.items() if any(own[kind] for own in numeric)}
