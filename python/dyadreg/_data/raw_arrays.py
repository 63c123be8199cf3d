"""Checks the arrays that another package hands to the array layer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import columns_of, every_row, has_fractions, ones
from dyadreg._data.ids import IdColumn, read_dyad, read_ids
from dyadreg._data.sample import narrowed
from dyadreg._data.selection import Selection
from dyadreg._errors import InputError
from dyadreg._limits import require_columns
from dyadreg._types import Floats, Mask

ONES = object()  # in place of y, for columns that have no outcome


@dataclass(frozen=True)
class RawArrays:
    """The rows that `used` marks among those given."""

    y: Floats
    x: Sequence[Floats]
    first: IdColumn
    second: IdColumn
    used: Mask
    weights: Floats | None = None
    offset: Floats | None = None
    effects: Sequence[tuple[str, IdColumn]] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    x_name: str = "X"
    single: tuple[int, ...] = ()  # the columns that carry the rounding of float32
    clusters: Sequence[IdColumn] = ()  # one column, or one for each end
    periods: IdColumn | None = None

    @property
    def width(self) -> int:
        return sum(part.shape[1] if part.ndim == 2 else 1 for part in self.x)

    def without(self, reason: str, rows: Mask) -> RawArrays:
        if not rows.any():
            return self
        kept, rest = ~rows, Selection(~rows)
        return RawArrays(
            self.y[kept],
            [part[kept] for part in self.x],
            self.first.take(rest),
            self.second.take(rest),
            narrowed(self.used, kept),
            None if self.weights is None else self.weights[kept],
            None if self.offset is None else self.offset[kept],
            [(name, ids.take(rest)) for name, ids in self.effects],
            {**self.dropped, reason: self.dropped.get(reason, 0) + int(rows.sum())},
            self.x_name,
            self.single,
            [ids.take(rest) for ids in self.clusters],
            self.periods and self.periods.take(rest),
        )

    def with_groups(self, cluster: Any, time: Any) -> RawArrays:
        """`cluster` and `time` have an entry for each row that was given."""
        if cluster is None and time is None:
            return self

        def column(values: Any, name: str) -> IdColumn:
            if isinstance(values, str):
                raise InputError(f"Here {name} must be the column itself, and not its name.")
            ids = read_ids(values, name)
            _require_length(ids.keys, name, len(self.used), "the data")
            _require_ids(ids, name, self.used)
            return replace(ids, missing=None).take(Selection(self.used))

        has_ends = isinstance(cluster, tuple | list) and len(cluster) == 2
        ends = () if cluster is None else cluster if has_ends else [cluster]
        periods = None if time is None else column(time, "time")
        return replace(self, clusters=[column(end, "cluster") for end in ends], periods=periods)

    def require_finite(self, threads: int = 1) -> None:
        named = {f"column {at} of {self.x_name}": x for at, x in enumerate(columns_of(self.x))}
        named |= {"y": self.y} | ({} if self.offset is None else {"offset": self.offset})
        if native.find_faults(list(named.values()), len(self.y), threads) is not None:
            for name, column in named.items():
                require_finite(column, name)


def as_floats(values: Any, name: str) -> Floats:
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned:
        return values
    try:
        # pandas would convert these without complaint, and drop an imaginary part.
        for dtype in np.ravel(getattr(values, "dtypes", ())):
            if getattr(dtype, "kind", "O") in "cmM":
                raise TypeError(f"it holds {dtype}")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        if hasattr(values, "isna"):
            values = values.to_numpy(dtype=np.float64, na_value=np.nan)
        array = np.asarray(values)
        if array.dtype.kind not in "fiubO" or (array.ndim == 0 and array.dtype.kind == "O"):
            raise TypeError(f"it holds {array.dtype if array.ndim else type(values).__name__}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense array of real numbers: {error}.") from None
    return array if array.flags.aligned else array.copy()


def require_finite(column: Floats, name: str) -> None:
    bad = ~np.isfinite(column)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"Row {row} (counting from 0), {name}, is {column[row]}. The array layer drops no such "
            "rows: remove them first, or use a formula, which drops and counts them."
        )


def read_arrays(
    y: Any,
    x: Any,
    i: Any,
    j: Any,
    weights: Any = None,
    *,
    offset: Any = None,
    effects: Any = (),
    x_name: str = "X",
    bipartite: bool = False,
    threads: int = 1,
) -> RawArrays:
    """Check shapes, ids and weights, and leave out the rows of weight zero."""
    given = {"y": y, x_name: x, "i": i, "j": j, "weights": weights, "offset": offset}
    require_one_index(given, effects)
    parts, single = _as_parts(x, x_name)
    rows = len(parts[0])
    outcome = ones(rows) if y is ONES else _as_vector(y, "y")
    scale = None if weights is None else _as_vector(weights, "weights")
    shift = None if offset is None else _as_vector(offset, "offset")
    first, second = read_dyad((i, j), "ij", bipartite, threads)
    ids = [("i", first), ("j", second), *_read_effects(effects)]
    for name, values in (("y", outcome), ("weights", scale), ("offset", shift)):
        _require_length(values, name, rows, x_name)
    for name, column in ids:
        _require_length(column.keys, name, rows, x_name)
        _require_ids(column, name, True)

    raw = RawArrays(
        outcome, parts, first, second, every_row(rows), scale, shift, ids[2:], {}, x_name, single
    )
    require_columns(raw.width, "Absorb dummies as fixed effects.")
    if scale is None or (scale.min(initial=1) > 0 and scale.max(initial=1) < np.inf):
        return raw
    require_finite(scale, "weights")
    if scale.min() < 0:
        row = int((scale < 0).argmax())
        raise InputError(f"Row {row} (counting from 0) has a negative weight, {scale[row]}.")
    raw.require_finite()
    return raw.without("zero_weight", scale == 0)


def require_one_index(named: Mapping[str, Any], others: Any = ()) -> None:
    """Arrays meet by position, which is wrong if pandas labels their rows differently."""
    listed = enumerate(others if isinstance(others, list | tuple) else ())
    every = [*named.items(), *((f"effects[{at}]", one) for at, one in listed)]
    indexed = [(name, one.index) for name, one in every if hasattr(one, "iloc")]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have different pandas indexes, so their rows may be "
                "in other orders. Align them, as with .loc, or if they are in one order already, "
                "pass them with .to_numpy()."
            )


def _require_length(values: Any, name: str, rows: int, x_name: str) -> None:
    if values is not None and len(values) != rows:
        raise InputError(
            f"The arrays must have the same number of rows, but {x_name} has {rows:,} and {name} "
            f"has {len(values):,}."
        )


def _require_ids(column: IdColumn, name: str, used: Mask | bool) -> None:
    if column.missing is not None and (lacking := column.missing & used).any():
        raise InputError(f"Row {int(lacking.argmax())} (counting from 0) of {name} has no id.")


def _read_effects(effects: Any) -> Iterator[tuple[str, IdColumn]]:
    for place, ids in enumerate(effects if isinstance(effects, list | tuple) else [None]):
        if isinstance(ids, str) or not isinstance(ids, Sized):
            raise InputError(
                "effects must be a list with an array of ids for each set, as [i, j] is."
            )
        yield f"effects[{place}]", read_ids(ids, f"effects[{place}]")


def _as_vector(values: Any, name: str) -> Floats:
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} must have one entry for each row, but its shape is {array.shape}."
        )
    return array


def _as_parts(x: Any, name: str) -> tuple[list[Floats], tuple[int, ...]]:
    """A frame goes column by column, never into one matrix. Also returns `RawArrays.single`."""
    if isinstance(x, np.ndarray):
        pieces = [x]
    elif hasattr(x, "iloc") and x.ndim == 2:
        pieces = [x.iloc[:, place] for place in range(x.shape[1])]
    elif hasattr(x, "get_columns"):
        pieces = x.get_columns()
    else:
        pieces = x.columns if hasattr(x, "column_names") else [x]
    parts = [as_floats(piece, name) for piece in pieces]
    if not parts or parts[0].ndim not in (1, 2) or parts[0].shape[1:] == (0,):
        raise InputError(
            f"{name} must be a matrix with one row for each row and at least one column."
        )
    narrow = [_is_float32(piece) for piece in pieces]
    if not any(narrow):
        return parts, ()
    marked = [one for one, part in zip(narrow, parts, strict=True) for _ in columns_of([part])]
    columns = enumerate(columns_of(parts))
    return parts, tuple(at for at, column in columns if marked[at] and has_fractions(column))


def _is_float32(values: Any) -> bool:
    kind = getattr(values, "dtype", getattr(values, "type", None))
    if isinstance(kind, np.dtype):
        return kind.char == "f"
    return str(kind).lower() in ("float32", "float", "float[pyarrow]")
