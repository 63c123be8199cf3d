"""Arrow's and polars' rarer types as common ones, for files and tables alike."""

from __future__ import annotations

import contextlib
import uuid
from typing import Any

import pyarrow as pa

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
