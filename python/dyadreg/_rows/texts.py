"""Text ids as the core codes them: from Arrow's buffers, with no Python object for each."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._native.records import TextBuffers, TextCoding
from dyadreg._types import Integers, Mask

_ENTRY_SIZES = {"string": 4, "large_string": 8, "string_view": 16}


@dataclass(frozen=True, eq=False)
class SortedTexts:
    """Distinct texts in order. Their strings are made only when they are asked for."""

    data: bytes
    starts: Integers
    ends: Integers
    similar: Mask  # those that may differ from another only in case, zeros or punctuation

    @classmethod
    def of(cls, coding: TextCoding, threads: int = 1) -> SortedTexts:
        data, count = coding.bytes.tobytes(), len(coding.starts) - 1
        plain, starts = (data, coding.starts) if data.isascii() else _folded(coding)
        if coding.integers is not None or len(starts) != count + 1:  # a text may hold a NUL
            similar = np.full(count, coding.integers is None)
        else:
            similar = native.similar_texts(plain, starts, threads)
        if b"." in plain:  # for 1.1 and 1.10
            similar[coding.irregular] = True
        return cls(data, coding.starts[:-1], coding.starts[1:], similar)

    def __len__(self) -> int:
        return len(self.starts)

    def only(self, places: Any) -> SortedTexts:
        starts, ends, similar = (part[places] for part in (self.starts, self.ends, self.similar))
        return replace(self, starts=starts, ends=ends, similar=similar)

    def strings(self) -> list[str]:
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [self.data[start:end].decode() for start, end in spans]


def _folded(coding: TextCoding) -> tuple[bytes, Integers]:
    """All at once, without the differences that the core cannot see beyond ASCII."""
    joined = np.insert(coding.bytes, coding.starts, 0).tobytes().decode(errors="replace")
    joined = unicodedata.normalize("NFKC", joined).casefold()
    for mark in "’\x85\u1680\u2028\u2029":  # the spaces that normalising leaves
        joined = joined.replace(mark, " ")
    plain = joined.encode()
    return plain, np.flatnonzero(np.frombuffer(plain, np.uint8) == 0)


class TextColumn(NamedTuple):
    texts: Any  # an Arrow ChunkedArray
    keys: Integers | None = None  # each row's entry, or -1, if the texts are a dictionary


def is_plain_text(values: Any) -> bool:
    """Of polars' or Arrow's columns."""
    return str(getattr(values, "dtype", getattr(values, "type", ""))) in ("String", *_ENTRY_SIZES)


def as_text_column(values: Any) -> TextColumn | None:
    """None unless it is a column of text from pandas, polars or Arrow."""
    dtype, library = getattr(values, "dtype", None), type(values).__module__.partition(".")[0]
    if library == "pandas" and hasattr(dtype, "categories"):
        inner = as_text_column(dtype.categories)  # type: ignore[union-attr]
        # A category's entry is its own place, since they are distinct and none is missing.
        return inner and TextColumn(inner.texts, getattr(values, "array", values).codes)
    if library == "pandas" and (
        dtype == np.dtype(object) or getattr(dtype, "storage", "") == "python"
    ):
        return _from_objects(values)
    if getattr(dtype, "storage", None) == "pyarrow":
        values = getattr(values, "array", values).__arrow_array__()
    elif library != "pyarrow" and not (
        library == "polars" and str(dtype).startswith(("String", "Categorical", "Enum"))
    ):
        return None
    import pyarrow as pa

    if library == "polars" and str(dtype) != "String":
        values = values.to_arrow()
    column = pa.chunked_array([values] if isinstance(values, pa.Array) else values)
    if str(column.type) in _ENTRY_SIZES:
        return TextColumn(column)
    if not pa.types.is_dictionary(column.type) or "view" in (held := str(column.type.value_type)):
        return None
    if held not in _ENTRY_SIZES:
        return None
    # Arrow cannot combine an empty slice.
    whole = pa.chunked_array(
        [one for one in column.chunks if len(one)], column.type
    ).combine_chunks()
    keys = whole.indices.cast(pa.int32())
    keys = keys.fill_null(-1) if keys.null_count else keys
    return TextColumn(pa.chunked_array([whole.dictionary]), keys.to_numpy())


def _from_objects(values: Any) -> TextColumn | None:
    import pyarrow as pa

    if not len(values) or not isinstance(values.array[0], str):
        return None
    try:
        keys, distinct = values.factorize()
        texts = pa.array(distinct.to_numpy(object))
    except (TypeError, ValueError, pa.ArrowException):  # not all of them are text
        return None
    return TextColumn(pa.chunked_array([texts]), keys) if pa.types.is_string(texts.type) else None


def code_texts(columns: Sequence[TextColumn], threads: int) -> TextCoding:
    """With a code for each row, also where the texts are a dictionary."""
    columns = [_in_use(column, threads) for column in columns]
    coding = native.code_texts([_buffers(column.texts) for column in columns], threads)
    by_row: list[Any] = [
        codes if keys is None else native.take(codes, np.asarray(keys, np.int32), threads)
        for codes, (_, keys) in zip(coding.codes, columns, strict=True)
    ]
    return coding._replace(codes=by_row)


def _in_use(column: TextColumn, threads: int) -> TextColumn:
    """An entry that no row has is no id, and must not make the others text."""
    if column.keys is None:
        return column
    import pyarrow as pa

    keys = column.keys if column.keys.itemsize >= 4 else column.keys.astype(np.int32)
    used, (places,) = native.code_integers([keys], threads)
    return TextColumn(column.texts.take(pa.array(used, mask=used < 0)), places)


def _buffers(texts: Any) -> list[TextBuffers]:
    size = _ENTRY_SIZES[str(texts.type)]
    return [
        TextBuffers(
            size,
            chunk.offset,
            len(chunk),
            validity if chunk.null_count else None,
            entries,
            [buffer or b"" for buffer in data],
        )
        for chunk in texts.chunks
        if len(chunk)
        for validity, entries, *data in [chunk.buffers()]
    ]
