"""One view of pandas, polars and Arrow tables and dicts. Rows are matched by position."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Set, Sized
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from dyadreg._errors import InputError, unknown
from dyadreg._rows.block import Selection
from dyadreg._types import Floats, Mask

if TYPE_CHECKING:
    from dyadreg._formula.other_rows import OtherRows
    from dyadreg._read.arrow_columns import Meaning

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_MOST_SHARED = 5

Made = TypeVar("Made")


@dataclass(eq=False, repr=False)
class Table:
    names: list[Any]
    _fetch: Callable[[str], Any]
    rows: int
    index: pd.Index | None = None  # pandas' labels of the rows given
    _meaning: Callable[[str], Meaning | None] = lambda _: None
    _taken: tuple[Mask, ...] = ()  # the masks that led here from the rows given
    # The dates of a table with more rows, which may tell day from month.
    _find_dates: Callable[[str], pd.Series | None] | None = None
    shared: dict[object, Any] | None = None  # between the models of one call

    def __post_init__(self) -> None:
        self.other_rows: OtherRows | None = None  # of the rows given, for lag() and reverse()
        self.changed = frozenset[str]()  # columns, and parts such as same(a), with other values
        self.evaluated: dict[object, Any] = {}  # values of expressions, so each is computed once
        self._given: Table | None = None
        self._dates: dict[str, pd.Series | None] = {}
        self._series: dict[str, pd.Series] = {}

    @classmethod
    def of(cls, data: Any) -> Table:
        if isinstance(data, pd.DataFrame):
            noted = _noted_dates(data) if data.attrs else {}
            return cls(list(data.columns), data.__getitem__, len(data), data.index, noted.get)
        if isinstance(data, pa.Table | pa.RecordBatch):
            from dyadreg._read.arrow_columns import Meaning

            names, rows = data.column_names, data.num_rows
            return cls(names, data.column, rows, None, lambda name: Meaning.of(data.field(name)))
        if isinstance(data, Mapping):
            rows, index = _common_length(data), _common_index(data)
            return cls(list(data), lambda name: by_index(data[name], index, name), rows, index)
        if hasattr(data, "get_column"):
            return cls(list(data.columns), data.get_column, len(data))
        if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "dtype"):
            return cls.of(pa.table(data))
        hint = " Call .collect() on it first." if hasattr(data, "collect") else ""
        raise InputError(
            "data must be a pandas, polars or Arrow table, a dict of arrays, a file's path, "
            f"dyadreg.scan(paths) or a Dask DataFrame, not {type(data).__name__}.{hint}"
        )

    @property
    def given(self) -> Table:
        """The table with all the rows."""
        return self._given or self

    def once(self, key: object, make: Callable[[], Made]) -> Made:
        """What the last few models made is kept for the next."""
        if self.shared is None:
            return make()
        made: Made = self.shared.pop(key) if key in self.shared else make()
        self.shared[key] = made
        if len(self.shared) > _MOST_SHARED:
            del self.shared[next(iter(self.shared))]
        return made

    def stored(self, name: str) -> Any:
        require_one_column(name, self.names)
        return self._fetch(name)

    def raw(self, name: str) -> Any:
        return _in_common_type(self.stored(name))

    def series(self, name: str) -> pd.Series:
        if name not in self._series:
            self._series[name] = _as_series(self.raw(name))
        return self._series[name]

    def value_labels(self, name: str) -> dict[int, str] | None:
        """The label of each code, if the column was read from Stata's files."""
        meaning = self._meaning(name)
        return meaning.value_labels if meaning else None

    def date_unit(self, name: str) -> str | None:
        """What the column counts, if it is one of Stata's dates: the d of %td."""
        meaning = self._meaning(name)
        return meaning.date_unit if meaning else None

    def dates(self, name: str) -> pd.Series | None:
        """The column as dates, whether it holds them, spells them or counts them as Stata does."""
        if name not in self._dates:
            self._dates[name] = (self._find_dates or self._own_dates)(name)
        return self._dates[name]

    def _own_dates(self, name: str) -> pd.Series | None:
        from dyadreg._read.arrow_columns import Meaning, stata_moments
        from dyadreg._read.dates import as_dates

        values, meaning = self.series(name), self._meaning(name) or Meaning()
        if meaning.date_unit and is_numeric(values):
            return pd.Series(stata_moments(as_floats(values), meaning.date_unit), copy=False)
        return as_dates(values, name, meaning.date_proofs)

    def with_columns(self, makers: Mapping[str, Callable[[], Any]]) -> Table:
        """Add or replace columns, each made only if it is used."""
        names = self.names + [name for name in makers if name not in self.names]

        def fetch(name: str) -> Any:
            return makers[name]() if name in makers else self._fetch(name)

        return replace(self, names=names, _fetch=fetch, _find_dates=self.dates)

    def take(self, rows: Selection) -> Table:
        kept = rows.kept

        def column(name: str) -> Any:
            values = self.series(name)
            return rows.of(
                values.to_numpy()
                if values.dtype.kind in "fiu" and isinstance(values.dtype, np.dtype)
                else values.array
            )

        def dates(name: str) -> pd.Series | None:
            whole = self.dates(name)
            return None if whole is None else pd.Series(whole.array[kept], copy=False)

        count = int(np.count_nonzero(kept))
        part = Table(self.names, column, count, None, self._meaning, (*self._taken, kept), dates)
        part.other_rows, part.changed, part._given = self.other_rows, self.changed, self.given
        return part

    def with_values(self, columns: Mapping[str, pd.Series]) -> Table:
        """All the rows given, as if these columns had other values. Lags follow them."""
        plain = self.with_columns({name: one.copy for name, one in columns.items()})
        other = replace(  # two tables, since one that refers to itself is freed late
            plain, _find_dates=lambda one: (plain._own_dates if one in columns else self.dates)(one)
        )
        other.other_rows = self.other_rows and replace(self.other_rows, table=other)
        other.changed = self.changed.union(columns)
        return other

    def aligned(self, values: Any, name: str) -> pd.Series:
        """These rows' entries of a column that has one for each row given."""
        if len(values) != (given := self.given.rows):
            raise InputError(f"The data has {given:,} rows, but {name} has {len(values):,}.")
        series = _as_series(values)
        for kept in self._taken:
            series = pd.Series(series.array[kept], copy=False)
        return series


def require_one_column(name: str, names: list[Any]) -> None:
    count = names.count(name)
    if count == 0:
        raise unknown("column", name, (known for known in names if isinstance(known, str)))
    if count > 1:
        raise InputError(f"The column {name!r} appears {count} times. Rename or drop the others.")


def is_column(values: Any) -> bool:
    """Without converting it, which would copy every column of a dict, used or not."""
    sized = isinstance(values, Sized) and not isinstance(values, str | bytes | Mapping | Set)
    return sized and getattr(values, "ndim", 1) > 0


def _noted_dates(frame: pd.DataFrame) -> dict[str, Meaning]:
    """The columns that `read` marked as Stata's dates."""
    from dyadreg._read.arrow_columns import STATA_DATES, Meaning

    return {
        name: Meaning(date_unit=unit) for name, unit in frame.attrs.get(STATA_DATES, {}).items()
    }


def _common_length(data: Mapping[Any, Any]) -> int:
    lengths = {name: len(values) if is_column(values) else None for name, values in data.items()}
    if None in lengths.values() or len(set(lengths.values())) > 1:
        told = ", ".join(f"{name} has {length or 'no'} rows" for name, length in lengths.items())
        raise InputError(f"The columns must be arrays of one length, but {told}.")
    return next(iter(lengths.values()), 0) or 0


def _common_index(data: Mapping[Any, Any]) -> pd.Index | None:
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if len(indexes) < len(data) and not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "The Series in data have different indexes, so it is not clear which rows the other "
            "columns belong to. Make them one DataFrame first."
        )
    return next(iter(indexes), None)


def by_index(values: Any, index: pd.Index | None, name: str) -> Any:
    """A Series in the order of the data's rows. Anything else is in that order already."""
    if not isinstance(values, pd.Series):
        return values
    if values.index.equals(pd.RangeIndex(len(values)) if index is None else index):
        return values
    if index is None:
        fault = "the data has none"
    elif not (values.index.is_unique and index.is_unique):
        fault = "labels repeat"
    elif index.nlevels > 1 and values.index.names != index.names:
        fault = "their levels differ"
    elif (places := values.index.get_indexer(index)).min(initial=0) < 0:
        fault = "it lacks some of the data's labels"
    else:
        return values.take(places)
    raise InputError(
        f"The index of {name} is not the data's, and cannot be matched with it: {fault}. Make it "
        "a column of the data. If it is in the order of the rows, pass its .to_numpy()."
    )


def _in_common_type(values: Any) -> Any:
    """A column of Arrow or polars, as Arrow's chunks of a common type. Any other is as it was."""
    if not isinstance(values, pa.Array | pa.ChunkedArray) and not hasattr(values, "to_arrow"):
        return values
    from dyadreg._read.arrow_columns import common_column

    return common_column(values)


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.ArrowDtype):
        values = pa.array(values)
    if isinstance(values := _in_common_type(values), pa.ChunkedArray):
        return _from_arrow(values)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(
            f"A column must have one value for each row, not shape {np.shape(values)}."
        )
    if isinstance(values, list | tuple) and any(value is None for value in values):
        return _as_series(pd.Series(values, dtype=object))  # else long integers become floats
    series = pd.Series(values.array if isinstance(values, pd.Series) else values, copy=False)
    if isinstance(series.dtype, np.dtype) and not series.dtype.isnative:
        series = series.astype(series.dtype.newbyteorder("="))
    held = pd.api.types.infer_dtype(series) if series.dtype == object else None
    if held in ("mixed", "mixed-integer") and not all(map(pd.api.types.is_hashable, series)):
        raise InputError("A column must have one value for each row, not lists or arrays.")
    if held not in _NUMBER_OBJECTS:
        return series
    if held == "decimal":
        from dyadreg._read.arrow_columns import decimals_as_floats

        try:
            return _as_series(pa.array(series, from_pandas=True))
        except (TypeError, pa.ArrowException):  # infinite, or too long for Arrow's decimals
            return _from_arrow(decimals_as_floats(pa.array(series.astype("string"))))
    if held == "integer":
        return pd.Series(exact_integers(series.to_numpy()))
    return series.astype("boolean" if held == "boolean" else "Float64")


def exact_integers(values: Any) -> Any:
    """Python's integers, with gaps. Never as floats, in which two labels could become one."""
    try:
        column = pa.array(values, pa.int64(), from_pandas=True)
    except (OverflowError, pa.ArrowException):
        return pd.array(values, dtype=object)
    return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype()).array


def _from_arrow(column: Any) -> pd.Series:
    from dyadreg._read.arrow_columns import decimals_as_floats

    kind = column.type
    if pa.types.is_nested(kind):
        raise InputError(f"A column must have one value for each row, not {kind}.")
    if pa.types.is_dictionary(kind):
        # The order of an unordered dictionary is an accident of how the data was read.
        if not kind.ordered:
            return _as_series(column.cast(kind.value_type)).astype("category")
        signed = pa.dictionary(pa.int32(), kind.value_type, ordered=True)  # as older Arrow needs
        return column.cast(signed).to_pandas()
    if pa.types.is_decimal(kind) and kind.scale == 0:
        with contextlib.suppress(pa.ArrowInvalid):
            return _from_arrow(column.cast(pa.int64()))
    if pa.types.is_decimal(kind):
        floats = decimals_as_floats(column)
        if kind.scale == 0 and len(floats.unique()) < len(column.unique()):
            return pd.Series(column.to_pandas().map(int, na_action="ignore"), dtype=object)
        column = floats
    elif pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif column.null_count and pa.types.is_integer(kind):
        nullable = pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        return column.cast(nullable.name.lower()).to_pandas(types_mapper=lambda _: nullable)
    elif column.null_count and pa.types.is_boolean(kind):
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return pd.Series(column.to_numpy(zero_copy_only=False), copy=False)
    return column.to_pandas(date_as_object=False)


def is_numeric(values: pd.Series) -> bool:
    return bool(values.dtype.kind in "fiub")


def is_single(values: pd.Series) -> bool:
    """Whether it is float32."""
    return bool(values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4)


def as_floats(values: pd.Series) -> Floats:
    """With NaN for a gap, and without a copy if the core can read the column as it is."""
    plain = values.dtype == np.float64
    array = values.to_numpy() if plain else values.to_numpy(dtype=np.float64, na_value=np.nan)
    floats: Floats = np.require(array, requirements="A")
    return floats


def require_no_stray_text(name: str, values: pd.Series) -> None:
    if not is_numeric(values) and not isinstance(values.dtype, pd.CategoricalDtype):
        require_mostly_words(name, values.value_counts())


def require_mostly_words(name: str, counts: pd.Series) -> None:
    """Refuse text that is mostly numbers, which would otherwise become categories by accident."""
    texts = counts.index.astype(str)
    numbers = texts.str.fullmatch(r"\s*[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?\s*")
    if 2 * counts[numbers].sum() <= counts.sum():
        return
    stray = counts.index[~numbers]
    cause = (
        f"is mostly numbers, but holds the text {stray[0]!r}"
        if len(stray)
        else "holds numbers as text"
    )
    raise InputError(
        f"The column {name!r} {cause}. Make it numeric, or write C({name}) if it is categories."
    )
