"""Arrow's rarer types as common ones, and what a file says of a column beyond its values."""

from __future__ import annotations

import contextlib
import json
import uuid
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dyadreg._types import Floats

_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def common_type(kind: pa.DataType) -> pa.DataType:
    """The type that `common_column` gives."""
    if isinstance(kind, pa.BaseExtensionType):
        named = {"arrow.uuid": pa.string(), "arrow.bool8": pa.bool_()}
        return named.get(kind.extension_name, kind)
    if pa.types.is_run_end_encoded(kind):
        return common_type(kind.value_type)
    if pa.types.is_dictionary(kind) and kind.value_type in _VIEWS:
        return pa.dictionary(pa.int32(), _VIEWS[kind.value_type], kind.ordered)
    if pa.types.is_dictionary(kind) and pa.types.is_signed_integer(kind.value_type):
        return pa.dictionary(pa.int32(), pa.int64(), kind.ordered)
    return _VIEWS.get(kind, kind)


def common_column(values: Any) -> pa.ChunkedArray:
    """An Arrow or polars column in a type for which Arrow has all its functions."""
    column = _from_polars(values) if hasattr(values, "to_arrow") else values
    if not isinstance(column, pa.ChunkedArray):
        column = pa.chunked_array([column])
    target = common_type(column.type)
    if target == column.type:
        return column
    return pa.chunked_array([_common_chunk(chunk, target) for chunk in column.chunks], target)


def decimals_as_floats(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Through text, because the direct cast does not round correctly."""
    return column.cast(pa.string()).cast(pa.float64())


def _common_chunk(chunk: pa.Array, target: pa.DataType) -> pa.Array:
    if isinstance(chunk, pa.RunEndEncodedArray):
        import pyarrow.compute as pc

        return _common_chunk(pc.run_end_decode(chunk), target)
    if isinstance(chunk, pa.DictionaryArray):
        codes, entries = chunk.indices.cast(pa.int32()), chunk.dictionary.cast(target.value_type)
        return pa.DictionaryArray.from_arrays(codes, entries, ordered=target.ordered)
    if isinstance(chunk, pa.ExtensionArray) and target == pa.string():
        coded = chunk.storage.dictionary_encode()
        spelled = [str(uuid.UUID(bytes=one)) for one in coded.dictionary.to_pylist()]
        return pa.array(spelled, target).take(coded.indices)
    return (chunk.storage if isinstance(chunk, pa.ExtensionArray) else chunk).cast(target)


def _from_polars(series: Any) -> Any:
    if str(series.dtype) == "Object":  # which Arrow would see as addresses in memory
        return pa.array([None if one is None else str(one) for one in series], pa.string())
    if str(series.dtype) not in ("Int128", "UInt128"):
        return series.to_arrow()
    digits = series.cast(str).to_arrow()
    with contextlib.suppress(pa.ArrowInvalid):
        return digits.cast(pa.int64())
    return digits.cast(pa.decimal256(39, 0))


# Where `read` notes, in a DataFrame's attrs, which columns are Stata's dates.
STATA_DATES = "stata_dates"
_KEY = b"dyadreg"
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "y": 12}


@dataclass(frozen=True)
class Meaning:
    value_labels: dict[int, str] | None = None
    date_unit: str | None = None  # the letter of Stata's format: the d of %td
    date_proofs: dict[str, str] | None = None  # for dates in text, from all the rows

    @classmethod
    def of(cls, field: pa.Field) -> Meaning:
        stored = json.loads((field.metadata or {}).get(_KEY, "{}"))
        if labels := stored.get("value_labels"):
            stored["value_labels"] = {int(code): label for code, label in labels.items()}
        return cls(**stored)

    def field(self, name: str, kind: pa.DataType) -> pa.Field:
        metadata = None if self == Meaning() else {_KEY: json.dumps(asdict(self))}
        return pa.field(name, kind, metadata=metadata)


def stata_moments(counts: Floats, unit: str) -> Any:
    """The moments at which Stata's periods begin. It counts from 1960, with 52 weeks a year."""
    absent = ~np.isfinite(counts)
    whole = np.floor(np.where(absent, 0, counts)).astype(np.int64)
    if unit in _MONTHS_IN:
        months = (whole - 1960 * (unit == "y")) * _MONTHS_IN[unit]
        moments = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    elif unit == "w":
        years = np.datetime64("1960") + (whole // 52).astype("timedelta64[Y]")
        moments = years + (whole % 52 * 7).astype("timedelta64[D]")
    else:
        step = "timedelta64[D]" if unit == "d" else "timedelta64[ms]"
        moments = np.datetime64("1960-01-01") + whole.astype(step)
    return np.where(absent, np.datetime64("NaT", "us"), moments.astype("datetime64[us]"))
