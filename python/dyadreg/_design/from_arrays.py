"""The design of plain arrays, whole or in batches: the array layer's, and other libraries'."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import NO_EFFECTS, Description, Design, Effects
from dyadreg._errors import InputError
from dyadreg._limits import require_columns
from dyadreg._native.records import Effect, Family
from dyadreg._rows.block import (
    Block,
    Layout,
    Selection,
    as_floats,
    columns_of,
    every_row,
    has_fractions,
    ones,
)
from dyadreg._rows.ids import IdColumn, KnownIds, RowIds, code_ids, code_units, read_dyad, read_ids
from dyadreg._rows.sample import narrowed, require_outcomes, why_no_rows
from dyadreg._rows.source import MemorySource
from dyadreg._stream.batches import ROWS_CHANGED, LocalSource, known_codes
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

    @property
    def ids(self) -> RowIds:
        ids = {"first": self.first, "second": self.second}
        if self.clusters:
            ids |= {"first_cluster": self.clusters[0], "second_cluster": self.clusters[-1]}
        return ids | ({"periods": self.periods} if self.periods else {})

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


@dataclass(frozen=True, kw_only=True)
class ArrayDesign(Design):
    raw: RawArrays

    def without_separated(self, rows: Mask) -> ArrayDesign:
        raw = self.raw.without("separated", rows)
        fields = {name: getattr(self, name) for name in ("layout", "description", "strict")}
        bipartite = self.real_units.bipartite
        return array_design(raw, self.family, bipartite, self.source.threads, **fields)


def array_design(
    raw: RawArrays, family: Family, bipartite: bool, threads: int, **fields: Any
) -> ArrayDesign:
    """`fields` are the design's layout, its description, and any others that are not the rows'."""
    if raw.dropped and not len(raw.y):
        raise InputError(why_no_rows(raw.dropped))
    y, offset = raw.y, raw.offset
    if raw.effects or offset is not None or not family.linear:
        raw.require_finite(threads)  # plain least squares finds a NaN in its sums, at no cost
    if family.linear and offset is not None:
        y, offset = y - offset, None
    if not family.linear:
        require_outcomes(family, y, raw.used)
    ids, codes = code_ids(raw.ids, bipartite, threads)
    block = Block(y, raw.x, units=len(ids.units), weights=raw.weights, offset=offset, **codes)
    if raw.clusters or raw.periods:
        fields["description"] = _with_groups(fields["description"], block)
    sets = tuple(_effect(name, ids, threads) for name, ids in raw.effects)
    return ArrayDesign(
        family=family,
        source=MemorySource(block, ids.units, threads, raw.require_finite),
        effects=Effects(sets, threads) if sets else NO_EFFECTS,
        dropped=raw.dropped,
        used=raw.used,
        clusters=ids.clusters,
        periods=ids.periods,
        raw=raw,
        **fields,
    )


def _with_groups(description: Description, block: Block) -> Description:
    """Arrays have no names, so their values show whether the clusters are the periods."""
    first, second, names = block.first_cluster, block.second_cluster, None
    if first is not None and second is not None:
        is_time = block.periods is not None and np.array_equal(first, block.periods)
        name = "time" if is_time else "cluster"
        names = (name, name) if np.array_equal(first, second) else ("cluster[0]", "cluster[1]")
    time = None if block.periods is None else "time"
    return replace(description, cluster=names, shared=None, time=time)


def _effect(name: str, ids: IdColumn, threads: int) -> Effect:
    """Ids are matched by value, as the units' are."""
    levels, codes, _ = code_units(ids, ids, False, threads)
    return Effect(name, np.ascontiguousarray(codes)[None], len(levels))


@functools.lru_cache(maxsize=16)
def numbered_columns(width: int, single: tuple[int, ...] = ()) -> Layout:
    names = tuple(f"column {place}" for place in range(width))
    return Layout(names, single=frozenset(names[place] for place in single))


def batch_design(
    batches: Callable[[], Iterable[Any]], description: Description, bipartite: bool, threads: int
) -> Design:
    """Checks every batch and settles the ids, in one pass."""
    if not callable(batches):
        raise InputError(
            "batches must be a function that returns a new iterator of batches at each call, "
            "because the rows are read several times. For a list, pass lambda: the_list."
        )
    shapes: set[tuple[int, bool]] = set()
    single: set[int] = set()

    def checked_ids(batch: Any, threads: int) -> RowIds:
        raw = _read_batch(batch)
        shapes.add((raw.width, raw.weights is not None))
        single.update(raw.single)
        if len(shapes) > 1:
            raise InputError(
                "It does not match the earlier batches: all must have the same number of columns, "
                "and all or none must have weights."
            )
        sums = native.normal_equations(native.Rows(raw.x, raw.y), threads)
        if not all(np.isfinite(part).all() for part in sums):
            raw.require_finite()
        return raw.ids

    source = LocalSource(batches, threads)
    seen = source.find_ids(checked_ids)
    if not seen.rows:
        raise InputError("The batches hold no rows. If they come from an iterator, it is used up.")
    ids = KnownIds.of(seen.ids, bipartite)
    ((width, _),) = shapes

    def prepare(batch: Any, threads: int) -> tuple[list[Block], Counter[str]]:
        raw = _read_batch(batch)
        if (raw.width, raw.weights is not None) not in shapes:
            raise InputError(ROWS_CHANGED)
        codes = known_codes(ids, raw.ids, threads)
        return [Block(raw.y, raw.x, units=len(ids.units), weights=raw.weights, **codes)], Counter()

    return Design(
        family=native.FAMILIES[description.model],
        source=source.of_blocks(prepare, ids.units, seen.rows),
        layout=numbered_columns(width, tuple(sorted(single))),
        description=description,
        strict=True,
    )


def _read_batch(batch: Any) -> RawArrays:
    if not isinstance(batch, tuple | list) or len(batch) not in (4, 5):
        raise InputError("A batch must be the tuple (y, X, i, j) or (y, X, i, j, w).")
    return read_arrays(*batch)
