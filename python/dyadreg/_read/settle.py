"""Choosing each column's type, decimal mark and meaning of NA, over all the files at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from dyadreg._errors import InputError, warn
from dyadreg._read import cells
from dyadreg._read.conversion import CODED_TEXT, Conversion
from dyadreg._read.datafile import DataFile, Role
from dyadreg._read.meaning import Meaning
from dyadreg._read.spelling import has_twins
from dyadreg._read.survey import DISTINCT_KEPT, Cell, CellKind, Survey, distinct_count

_MISSING_BUT_NA = tuple(marker for marker in cells.MISSING if marker != "NA")


@dataclass(frozen=True)
class FileColumn:
    """A wanted column, with its survey in each file."""

    name: str
    role: Role
    kin: str | None  # the same for columns that name the same things
    parts: list[tuple[DataFile, Survey]]
    is_codes: bool = False  # whether its numbers need their spelling

    def count(self, kind: CellKind) -> int:
        """How many cells are of a kind."""
        return sum(survey.counts[kind] for _, survey in self.parts)

    @property
    def types(self) -> set[pa.DataType]:
        """The types of the parts that were not surveyed as text."""
        return {kind for _, survey in self.parts for kind in survey.types} - {pa.null()}

    @property
    def has_text(self) -> bool:
        """Whether any part was surveyed as text."""
        return any(survey.has_text for _, survey in self.parts)

    @property
    def words(self) -> set[str]:
        """Some of the different words."""
        return {word for _, survey in self.parts for word in survey.distinct[CellKind.WORD]}

    @property
    def meaning(self) -> Meaning:
        """What the surveys found out about dates."""
        found = [s.date_proofs for _, s in self.parts if s.date_proofs is not None]
        merged = {key: date for proofs in found for key, date in proofs.items()}
        return Meaning(date_proofs=merged if found else None)


@dataclass(frozen=True)
class Plan:
    """A conversion for each column and file, and what the user should be told."""

    conversions: list[list[Conversion]]
    meanings: list[Meaning]
    notes: tuple[str, ...]


def is_kept_as_stored(role: Role, kind: pa.DataType) -> bool:
    """Whether a column of a format with types needs no look at its values."""
    return (
        role in (Role.ID, Role.UNKNOWN) or not cells.is_text(kind) or pa.types.is_dictionary(kind)
    )


def settle(columns: Sequence[FileColumn], marks_in: Callable[[DataFile], set[str]]) -> Plan:
    """The plan for surveyed columns. `marks_in` gives the decimal marks that a file proves."""
    conversions, notes = [], []
    for column in columns:
        namibia = _na_is_namibia(column, columns)
        if column.role is Role.ID:
            words = any(one.count(CellKind.WORD) for one in columns if one.kin == column.kin)
            conversions.append([replace(c, exponents=not words) for c in _ids(column, namibia)])
            note = "The id NA was read as a unit (Namibia), not as missing."
        else:
            conversions.append(_values(column, marks_in, namibia))
            note = f"NA in {column.name} was read as a category (Namibia), not as missing."
        if namibia and column.role is not Role.UNKNOWN:
            notes.append(note)
    return Plan(conversions, [column.meaning for column in columns], tuple(dict.fromkeys(notes)))


def _na_is_namibia(column: FileColumn, columns: Sequence[FileColumn]) -> bool:
    """The one rule for NA in text files and workbooks. Elsewhere it is always a value."""
    if not any(survey.counts[CellKind.NA] and not file.typed for file, survey in column.parts):
        return False
    if column.role is Role.ID:
        ids = [other for other in columns if other.kin == column.kin]
    else:
        # Two columns of unknown use may be the ids if they share more words than yes and no.
        ids = [other for other in columns if other.role is column.role is Role.UNKNOWN]
        ids = [other for other in ids if len(other.words & column.words) > 2]
    texts = [part for one in [column, *ids] for part in one.parts if not part[0].typed]
    if any(file.quotes_only_text or survey.counts[CellKind.BARE_GAP] for file, survey in texts):
        return True  # it was in quotes, and the gaps were not
    among_ids = len(ids) > (column.role is not Role.ID)
    if among_ids and any(other.count(CellKind.TWO_LETTERS) for other in ids):
        return True
    return column.count(CellKind.COUNTRY_CODE) > 0


def _ids(column: FileColumn, namibia: bool) -> list[Conversion]:
    target = CODED_TEXT
    if not column.has_text and not any(map(cells.is_text, column.types)):
        if len(column.types) == 1:
            (target,) = column.types
        elif all(map(pa.types.is_signed_integer, column.types)):
            target = pa.int64()
    return _as_text(column, target, namibia)


def _as_text(column: FileColumn, target: pa.DataType, namibia: bool) -> list[Conversion]:
    missing = _MISSING_BUT_NA if namibia else cells.MISSING
    return [
        Conversion(target, missing=missing if survey.has_text and not source.typed else None)
        for source, survey in column.parts
    ]


def _values(
    column: FileColumn, marks_in: Callable[[DataFile], set[str]], namibia: bool
) -> list[Conversion]:
    stored = _stored_target(column)
    if not column.has_text:
        return [Conversion(stored, missing=None)] * len(column.parts)
    # In a file with types, NA among categories is one of them, as it is in a data frame.
    marked = any(source.typed and survey.counts[CellKind.MARKER] for source, survey in column.parts)
    if column.is_codes or (marked and column.role is Role.LABEL):
        return _as_text(column, pa.string(), namibia)
    numbers = (pa.bool_(), pa.int64(), pa.float32(), pa.float64())
    if column.count(CellKind.WORD) == 0 and stored in numbers:
        try:
            if (numeric := _as_numbers(column, marks_in)) is not None:
                return numeric
        except _MixedMarks as error:
            _refuse(column, str(error))
        except InputError:
            if column.role is not Role.LABEL:
                raise
    elif column.role is not Role.LABEL and _is_meant_as_numbers(column):
        source, survey = next(part for part in column.parts if CellKind.WORD in part[1].first)
        _refuse(
            column,
            f"{_locate(column, source, survey.first[CellKind.WORD])}, which is not a number. "
            f"Correct it or leave the cell empty; for categories, write C({column.name}).",
        )
    return _as_text(column, pa.string(), namibia)


class _MixedMarks(InputError):
    """One column has both decimal points and decimal commas."""


def _refuse(column: FileColumn, message: str) -> None:
    if column.role is Role.VALUE:
        raise InputError(message) from None
    if column.role is Role.UNKNOWN:
        warn(f"{message} The column was kept as text.")


def _locate(column: FileColumn, source: DataFile, cell: Cell) -> str:
    place = f"{source.path}, {source.place(cell.row)}"
    return f"{place}: the column {column.name!r} holds {cell.text[:80]!r}"


def _stored_target(column: FileColumn) -> pa.DataType:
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


def _is_meant_as_numbers(column: FileColumn) -> bool:
    """Whether words are the exception: by cells, or by variety when one word fills many cells."""
    words = column.count(CellKind.WORD)
    if words == 0:
        return False
    decorated = column.count(CellKind.DECORATED)
    numbers = column.count(CellKind.NUMBER) + column.count(CellKind.TRUTH) + decorated
    surveys = [survey for _, survey in column.parts]
    varied = distinct_count(surveys, CellKind.NUMBER) > distinct_count(surveys, CellKind.WORD)
    return numbers >= words - decorated or varied


def _as_numbers(
    column: FileColumn, marks_in: Callable[[DataFile], set[str]]
) -> list[Conversion] | None:
    """Conversions to numbers, or None if they would lose something that may tell ids apart."""
    if column.role is not Role.VALUE and column.count(CellKind.PADDED):
        return None
    if column.count(CellKind.NUMBER) == 0:
        target = pa.bool_() if column.count(CellKind.TRUTH) else pa.float64()
        return [Conversion(target)] * len(column.parts)
    marks = [_decimal_mark(column, *part, marks_in) for part in column.parts]
    digits = [survey.digits[mark] for (_, survey), mark in zip(column.parts, marks, strict=True)]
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


def _would_merge(column: FileColumn) -> bool:
    """Whether codes such as 1.1 and 1.10 may both occur."""
    surveys = [survey for _, survey in column.parts]
    if distinct_count(surveys, CellKind.NUMBER) >= DISTINCT_KEPT:
        return True
    texts = {text for survey in surveys for text in survey.distinct[CellKind.NUMBER]}
    return has_twins(pa.array(texts, pa.string()))


def _decimal_mark(
    column: FileColumn,
    source: DataFile,
    survey: Survey,
    marks_in: Callable[[DataFile], set[str]],
) -> str:
    """The mark of one file's column: given, proved by the column, or proved by the others."""
    if survey.options.decimal_mark:
        return survey.options.decimal_mark
    first = survey.first
    if CellKind.NEEDS_POINT in first and CellKind.NEEDS_COMMA in first:
        rare, usual = sorted(
            (CellKind.NEEDS_COMMA, CellKind.NEEDS_POINT), key=lambda k: survey.counts[k]
        )
        raise _MixedMarks(
            f"{_locate(column, source, first[rare])}, but also {first[usual].text!r}. "
            "Write all its numbers with one decimal mark."
        )
    own = "." if CellKind.NEEDS_POINT in first else "," if CellKind.NEEDS_COMMA in first else None
    unclear = first.get(CellKind.UNCLEAR_COMMA) or first.get(CellKind.UNCLEAR_POINT)
    if unclear is None or (own and source.one_style_a_column):
        return own or "."
    marks = marks_in(source)
    if len(marks) == 1:
        return next(iter(marks))
    if CellKind.UNCLEAR_COMMA not in first and own != "," and source.point_is_usual:
        return "."
    mark = "comma" if "," in unclear.text else "point"
    raise InputError(
        f"{_locate(column, source, unclear)}, which is ambiguous: nothing in the file settles "
        f"whether the {mark} marks decimals or thousands. Give decimal=',' or decimal='.' "
        "(--decimal), or `thousands` (--thousands)."
    )
