"""Ids, read by value, so that 7, 7.0 and "7" are one; and the units that they name."""

from __future__ import annotations

import contextlib
import datetime
import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError, listing
from dyadreg._rows.block import Selection
from dyadreg._rows.texts import SortedTexts, TextColumn, as_text_column, code_texts
from dyadreg._types import Codes, Integers, Labels, Mask

Id: TypeAlias = int | str

# "NA" is absent because it may be Namibia, which only the reader of a text file can judge.
MISSING_MARKERS = frozenset({"", "N/A", "#N/A", "NaN", "NULL", ".", ".."})
_INTEGER_TEXT = re.compile(r"(-?(?:0|[1-9][0-9]{0,999}))(?:\.0+)?")
# As R and numpy write doubles. Without its sign, 1e5 could be a code.
_SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE]\+[0-9]{2}")
_MOMENT = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9:.]+(Z|[-+][0-9:]+)?")
_LEADING_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9])")
_ENDING_ZEROS = re.compile(r"^(-?[0-9]*[.,][0-9]*[1-9])0+$")
_FRACTION = re.compile(r"(-?[0-9]*)([.,][0-9]+)")


class SpelledIds(Sequence[Id]):
    """Ids that are each written in the one way that we would write them."""

    def __init__(self, texts: SortedTexts) -> None:
        self.texts = texts

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, place: Any) -> Any:
        return self._values[place]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    @cached_property
    def _values(self) -> list[Id | None]:
        return [_by_value(text, "") for text in self.texts.strings()]


def holds_text(ids: Iterable[Id | None]) -> bool:
    """Whether some id is no integer."""
    if (
        isinstance(ids, SpelledIds)
        and len(ids) > 2
        and holds_text(SpelledIds(ids.texts.only([0, -1])))
    ):
        return True
    return any(isinstance(one, str) for one in ids)


@dataclass(frozen=True)
class IdColumn:
    """Each row's id is `keys` itself, or its entry in `ids`. Missing rows have a valid key too."""

    keys: Integers
    ids: Sequence[Id | None] | None = None
    missing: Mask | None = None

    def take(self, rows: Selection) -> IdColumn:
        missing = None if self.missing is None else rows.of(self.missing)
        return IdColumn(rows.of(self.keys), self.ids, missing)

    def distinct(self, threads: int) -> tuple[list[Id | None], Integers]:
        """The ids that occur, and each row's place among them."""
        values, (places,) = native.code_integers([self.keys], threads)
        keys = values.tolist()
        ids = keys if self.ids is None else [self.ids[key] for key in keys]
        if self.missing is None or not self.missing.any():
            return ids, places
        occurs = np.bincount(places[~self.missing], minlength=len(ids)) > 0
        ids = [value if seen else None for value, seen in zip(ids, occurs, strict=True)]
        return [*ids, None], np.where(self.missing, len(ids), places)


# All that rows are coded by, under the names of a `Block`'s fields. Clusters and periods may lack.
RowIds: TypeAlias = dict[str, IdColumn]


def read_dyad(
    columns: Sequence[Any], names: Sequence[str], bipartite: bool, threads: int
) -> tuple[IdColumn, IdColumn]:
    """As `read_ids`. Text is coded in the core, both columns together unless they are bipartite."""
    if holds_numbers(columns[0]) and holds_numbers(columns[1]):
        return read_ids(columns[0], names[0]), read_ids(columns[1], names[1])
    texts = [as_text_column(values) for values in columns]
    if texts[0] and texts[1] and not bipartite:
        first, second = _from_texts([texts[0], texts[1]], threads)
    else:
        first, second = (
            _from_texts([text], threads)[0] if text else read_ids(values, name)
            for text, values, name in zip(texts, columns, names, strict=True)
        )
    return first, second


def holds_numbers(values: Any) -> bool:
    """Of one of numpy's types."""
    dtype = getattr(values, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _from_texts(columns: list[TextColumn], threads: int) -> list[IdColumn]:
    coding = code_texts(columns, threads)
    texts = SortedTexts.of(coding, threads)
    # The core does not count exponents, times and loose accents among the irregular.
    joined = texts.data.decode(errors="replace")
    is_plain = "+" not in joined and ":" not in joined and unicodedata.is_normalized("NFC", joined)
    irregular = texts.only(coding.irregular if is_plain else slice(None)).strings()
    if not len(texts) or any(_is_rewritten(text) for text in irregular):
        return [_from_distinct(codes, texts.strings(), "") for codes in coding.codes]
    ids, coded = SpelledIds(texts), []
    for codes, column in zip(coding.codes, columns, strict=True):
        may_lack = column.texts.null_count or column.keys is not None
        missing = codes < 0 if may_lack and codes.min(initial=0) < 0 else None
        keys = codes if missing is None else np.maximum(codes, 0)
        if coding.integers is None:
            coded.append(IdColumn(keys, ids, missing))
        else:
            coded.append(IdColumn(native.take(coding.integers, keys, threads), None, missing))
    return coded


def _is_rewritten(text: str) -> bool:
    value = _by_value(text, "")
    return value is None or str(value) != text


def read_ids(values: Any, name: str) -> IdColumn:
    """Read a numpy, pandas, polars or Arrow column, or a list."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    elif type(values).__module__.partition(".")[0] in ("polars", "pyarrow"):
        return _from_arrow(values, name)
    elif hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):
        return _from_arrow(getattr(values, "array", values).__arrow_array__(), name)
    elif hasattr(values, "factorize") and not isinstance(values.dtype, np.dtype):
        keys, distinct = values.factorize()
        single = np.asarray(distinct).dtype == np.float32  # which tolist would widen
        return _from_distinct(
            keys, list(np.asarray(distinct)) if single else distinct.tolist(), name
        )
    # A list goes through objects, since numpy would round its large integers or quote its NaNs.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of ids, but its shape is {array.shape}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind in "ib" or (array.dtype.kind == "u" and array.max(initial=0) < 2**63):
        direct = array.dtype in (np.int32, np.int64) and array.flags.aligned
        return IdColumn(array if direct else array.astype(np.int64))
    if array.dtype.kind == "f":
        return _from_floats(array, name)
    if array.dtype.kind in "USVu":
        distinct, keys = np.unique(array, return_inverse=True)
        return _from_distinct(keys, distinct.tolist(), name)
    import pandas as pd

    try:
        # Through an index, since numpy gives some of its dates as integers.
        keys, distinct = pd.factorize(pd.Index(array) if array.dtype.kind in "Mm" else array)
    except TypeError as error:
        raise InputError(f"{name} holds values that cannot be ids ({error}).") from None
    return _from_distinct(keys, distinct.tolist(), name)


def _from_arrow(values: Any, name: str) -> IdColumn:
    import pyarrow as pa

    if hasattr(values, "to_arrow") and str(values.dtype) in ("Int128", "UInt128", "Object"):
        return read_ids(values.to_list(), name)  # Arrow has no such type
    column = values.to_arrow() if hasattr(values, "to_arrow") else values
    if not isinstance(column, pa.ChunkedArray):
        column = pa.chunked_array([column])
    if pa.types.is_dictionary(column.type) and pa.types.is_floating(column.type.value_type):
        column = column.cast(column.type.value_type)
    if pa.types.is_floating(column.type) or (
        pa.types.is_integer(column.type) and not column.null_count
    ):
        return read_ids(column.to_numpy(), name)
    try:
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        coded = coded.combine_chunks()
    except pa.ArrowException:
        return read_ids(column.to_pylist(), name)
    keys = coded.indices.cast(pa.int32())
    keys = keys.fill_null(-1) if keys.null_count else keys
    return _from_distinct(keys.to_numpy(), coded.dictionary.to_pylist(), name)


def _from_floats(array: Any, name: str) -> IdColumn:
    missing = np.isnan(array)
    present = np.where(missing, 0, array)
    exact = 2.0 ** min(np.finfo(array.dtype).nmant + 1, 53)
    if (bad := np.abs(present) > exact).any():
        raise _not_an_id(float(array[bad.argmax()]), name, int(bad.argmax()))
    if (present != np.rint(present)).any():
        distinct, keys = np.unique(array, return_inverse=True)
        return _from_distinct(keys, list(distinct), name)
    return IdColumn(present.astype(np.int64), None, missing if missing.any() else None)


def _from_distinct(keys: Integers, distinct: list[Any], name: str) -> IdColumn:
    """A key of -1 is a missing id."""
    ids = [_by_value(value, name) for value in distinct]
    if keys.dtype not in (np.int32, np.int64):
        keys = keys.astype(np.int32)
    if None not in ids and keys.min(initial=0) >= 0:
        return IdColumn(keys, ids)
    ids.append(None)
    missing = np.array([value is None for value in ids])[keys]
    return IdColumn(keys % len(ids), ids, missing if missing.any() else None)


def _by_value(value: object, name: str) -> Id | None:
    if isinstance(value, bytes):
        return _from_bytes(value)
    if isinstance(value, Decimal) and value.is_finite():
        digits = format(value, "f")
        value = digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value.strip())
        if _SCIENTIFIC.fullmatch(text):
            return _by_value(Decimal(text), name)
        if _MOMENT.fullmatch(text):
            return _from_moment(text)
        if whole := _INTEGER_TEXT.fullmatch(text):
            return int(whole[1])
        return None if text in MISSING_MARKERS else text
    if isinstance(value, datetime.timedelta):
        return value // datetime.timedelta(microseconds=1) * 1000 + getattr(value, "nanoseconds", 0)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        if math.isnan(value):
            return None
        if abs(float(value)) > 2**53:
            raise _not_an_id(float(value), name)
        # The shortest digits that give this float, which are those that a text file has.
        return int(float(value)) if float(value).is_integer() else str(value)
    return None if value is None else _by_value(str(value), name)


def _from_moment(text: str) -> str:
    """One spelling for each moment, whatever its resolution or its offset."""
    import pandas as pd

    with contextlib.suppress(ValueError):
        moment = pd.Timestamp(text)
        return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")
    return text


def _from_bytes(value: bytes) -> Id | None:
    """As text where that keeps any two apart, and otherwise in hexadecimal."""
    text = value.decode(errors="surrogateescape")
    if text.isprintable() and not text.startswith("\\x"):
        plain = _by_value(text, "")
        if not text or (plain is not None and str(plain) == text):
            return plain
    return f"\\x{value.hex()}"


def _not_an_id(value: float, name: str, row: int | None = None) -> InputError:
    place = "" if row is None else f" in row {row} (counting from 0)"
    cause = (
        "is too large for a float to hold exactly, so two ids may have been merged"
        if value.is_integer()
        else "is not finite"
    )
    return InputError(
        f"The id {value!r} of {name}{place} {cause}. Store the ids as integers or as text."
    )


def _sorted_ids(ids: Iterable[Id | None]) -> Labels:
    distinct = {value for value in ids if value is not None}
    if any(isinstance(value, str) for value in distinct):
        return np.array(sorted(distinct, key=str), dtype=object)
    small = all(-(2**63) <= int(value) < 2**63 for value in distinct)
    return np.array(sorted(distinct), dtype=np.int64 if small else object)


def _unpadded(text: str) -> str:
    if text.startswith("\\x"):  # bytes in hexadecimal, in which every zero counts
        return text
    fraction = _FRACTION.fullmatch(text)
    start, decimals = fraction.groups() if fraction else (text, "")
    return _LEADING_ZEROS.sub("", start) + ("" if decimals == ".0" else decimals)


def _outline(text: str) -> str:
    """Without case, padding zeros, special spaces and letters, and a last stop."""
    plain = unicodedata.normalize("NFKC", text).replace("’", "'").strip().rstrip(".,;").casefold()
    return _unpadded(plain) if "0" in plain else plain


def _as_number(text: str) -> str:
    return _ENDING_ZEROS.sub(r"\1", _outline(text))


def _twins(texts: Iterable[str], key: Callable[[str], str]) -> list[str]:
    groups: dict[str, list[str]] = defaultdict(list)
    for text in sorted(texts):
        groups[key(text)].append(text)
    return [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]


def lookalikes(values: Iterable[object]) -> list[str]:
    """Each group that differs only in case, padding zeros, punctuation or encoding, in words."""
    return _twins(map(str, values), _outline)


def _require_one_spelling(*columns: Iterable[Id | None]) -> None:
    """A last zero may tell ids apart, as in 1.1 and 1.10, if some column itself has such twins."""
    texts = [{str(one) for one in ids if one is not None} for ids in columns]
    every = set().union(*texts)
    twins = lookalikes(every)
    if not twins and len(texts) == 2 and not any(_twins(own, _as_number) for own in texts):
        twins = _twins(every, _as_number)
    if twins:
        raise InputError(
            f"Some ids are spelled in two ways, and would each count as two: {listing(twins)}. "
            "Give each one spelling, or if they do differ, code the ids as integers."
        )


@dataclass(frozen=True)
class Units:
    """A unit's code is its place in the sets, taken one after the other."""

    stored: tuple[Labels | SortedTexts, ...]
    noun: str = "unit"  # in messages

    @classmethod
    def of(cls, first: Iterable[Id | None], second: Iterable[Id | None], bipartite: bool) -> Units:
        if bipartite:
            return cls(tuple(cls.of(ids, (), False).stored[0] for ids in (first, second)))
        first, second = list(first), list(second)
        ids = _sorted_ids([*first, *second])
        if ids.dtype == object:
            _require_one_spelling(first, second)
        return cls((ids,))

    def __len__(self) -> int:
        return sum(map(len, self.stored))

    def __reduce__(self) -> tuple[type[Units], tuple[tuple[Labels | SortedTexts, ...], str]]:
        return Units, (self.stored, self.noun)

    @cached_property
    def sets(self) -> tuple[Labels, ...]:
        return tuple(
            np.array(list(SpelledIds(ids)), dtype=object) if isinstance(ids, SortedTexts) else ids
            for ids in self.stored
        )

    @property
    def bipartite(self) -> bool:
        return len(self.stored) == 2

    @property
    def may_mix_types(self) -> bool:
        """Whether the first set may have both integers and text."""
        ids = self.stored[0]
        if isinstance(ids, SortedTexts):  # in which digits come before letters
            return ids.only([0]).strings()[0] < ":"
        return bool(ids.dtype == object)

    @cached_property
    def labels(self) -> Labels:
        """The ids as users see them: a set with any text in it is all text."""
        shown = [
            np.array([str(value) for value in ids], dtype=object)
            if ids.dtype == object and any(isinstance(value, str) for value in ids)
            else ids
            for ids in self.sets
        ]
        return np.concatenate(shown)

    @property
    def sides(self) -> Integers | None:
        return np.repeat([0, 1], [len(ids) for ids in self.stored]) if self.bipartite else None

    def name(self, code: int) -> str:
        if not self.bipartite:
            return str(self.labels[code])
        return f"{self.labels[code]} ({'first' if code < len(self.sets[0]) else 'second'} column)"

    @cached_property
    def _codes(self) -> list[dict[Id | None, int]]:
        starts = (0, len(self.sets[0]))
        return [
            dict(zip(ids.tolist(), range(start, start + len(ids)), strict=True))
            for ids, start in zip(self.sets, starts, strict=False)
        ]

    def look_up(self, ids: Sequence[Id | None], side: int) -> Codes:
        """The code of each id in the first (0) or second (1) column, or -1 if it has none."""
        known = self._codes[side if self.bipartite else 0]
        return np.array([known.get(value, -1) for value in ids], dtype=np.int32)

    def encode(self, column: IdColumn, side: int, threads: int) -> Codes:
        ids, places = column.distinct(threads)
        codes = self.look_up(ids, side)
        unchanged = places.dtype == np.int32 and np.array_equal(codes, np.arange(len(codes)))
        return places.astype(np.int32, copy=False) if unchanged else codes.take(places)

    def only(self, kept: Mask) -> tuple[Units, Integers]:
        """The units that are kept, and the old code of each."""
        parts = np.split(kept, [len(self.sets[0])])
        sets = tuple(
            _sorted_ids(ids[part].tolist()) for ids, part in zip(self.sets, parts, strict=False)
        )
        old = [self.look_up(ids.tolist(), side) for side, ids in enumerate(sets)]
        return Units(sets, self.noun), np.concatenate(old)


@dataclass(frozen=True)
class KnownIds:
    """What the codes of a block stand for."""

    units: Units
    clusters: Units | None = None
    periods: Units | None = None

    @classmethod
    def of(cls, ids: Mapping[str, Iterable[Id | None]], bipartite: bool) -> KnownIds:
        """`ids` are those seen in each of `RowIds`."""
        known = cls(Units.of(ids["first"], ids["second"], bipartite))
        if "first_cluster" in ids:
            clusters = Units.of(ids["first_cluster"], ids["second_cluster"], False)
            known = replace(known, clusters=replace(clusters, noun="cluster"))
        if "periods" in ids:
            periods = Units.of(ids["periods"], (), False)
            known = replace(known, periods=replace(periods, noun="period"))
        return known


def code_ids(ids: RowIds, bipartite: bool, threads: int) -> tuple[KnownIds, dict[str, Any]]:
    """For whole columns, none with a missing id. The codes have the columns' keys."""
    codes: dict[str, Codes] = {}
    clusters = periods = None
    units, codes["first"], codes["second"] = code_units(
        ids["first"], ids["second"], bipartite, threads
    )
    if "first_cluster" in ids:
        clusters, codes["first_cluster"], codes["second_cluster"] = code_units(
            ids["first_cluster"], ids["second_cluster"], False, threads
        )
        clusters = replace(clusters, noun="cluster")
    if "periods" in ids:
        labels, (codes["periods"],) = _code_one_set([ids["periods"]], threads)
        periods = Units((labels,), "period")
    return KnownIds(units, clusters, periods), codes


def code_units(
    first: IdColumn, second: IdColumn, bipartite: bool, threads: int
) -> tuple[Units, Codes, Codes]:
    """Code two whole columns, neither with a missing id."""
    if bipartite:
        (senders, (sender_codes,)), (receivers, (receiver_codes,)) = (
            _code_one_set([column], threads) for column in (first, second)
        )
        receiver_codes += len(senders)
        return Units((senders, receivers)), sender_codes, receiver_codes
    ids, (first_codes, second_codes) = _code_one_set([first, second], threads)
    return Units((ids,)), first_codes, second_codes


def _code_one_set(columns: list[IdColumn], threads: int) -> tuple[Labels | SortedTexts, Any]:
    ids = columns[0].ids
    if columns[-1].ids is ids and (ids is None or isinstance(ids, SpelledIds)):
        values, codes = native.code_integers([column.keys for column in columns], threads)
        if ids is None:
            return values, codes
        # Ids that are all integers go by value, and not by their text.
        if holds_text(SpelledIds(texts := ids.texts.only(values))):
            if texts.similar.any():
                used = (np.bincount(own, minlength=len(texts)) > 0 for own in codes)
                _require_one_spelling(*(texts.only(own & texts.similar).strings() for own in used))
            return texts, codes
    distinct = [column.distinct(threads) for column in columns]
    units = Units.of(distinct[0][0], distinct[1][0] if len(columns) == 2 else (), False)
    return units.sets[0], [units.look_up(own, 0)[places] for own, places in distinct]
