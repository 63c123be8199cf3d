"""Rows that are ready for the kernels, and what their columns are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError
from dyadreg._types import Codes, Floats, Mask

_ONE = np.float64(1).tobytes()


# The fields of a `Block` that are one column.
ROW_FIELDS = (
    *("y", "weights", "offset", "index"),
    *("first", "second", "first_cluster", "second_cluster", "periods"),
)
MOST_PLACES = 2**31 - 1


@dataclass(frozen=True)
class Block:
    """Float64 rows with positive weights and unit codes in [0, units). The arrays are borrowed."""

    y: Floats
    x: Sequence[Floats]  # each is one column, or a matrix of them
    first: Codes
    second: Codes
    units: int
    weights: Floats | None = None
    offset: Floats | None = None
    places: Codes | None = None  # of the rows in `x`, if it has others too; only for plain sums
    periods: Codes | None = None
    first_cluster: Codes | None = None
    second_cluster: Codes | None = None
    index: Floats | None = None  # of a likelihood at its maximum, with the effects and the offset

    def __len__(self) -> int:
        return len(self.y)

    @property
    def columns(self) -> list[Floats]:
        return columns_of(self.x)

    @property
    def prior_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def linear_index(self) -> Floats:
        assert self.index is not None
        return self.index

    def rows(self, basis: Floats | None = None) -> native.Rows:
        return native.Rows(self.x, self.y, self.weights, basis, self.places)

    def dyads(self) -> native.Dyads:
        return native.Dyads(self.first, self.second, self.units)

    def packed(self, threads: int) -> Block:
        """A copy in which each row is in one piece."""
        rows = native.pack_rows(self.rows(), threads)
        return replace(self, x=[rows[:, :-1]], y=rows[:, -1], places=None)

    def select(self, places: Sequence[int]) -> Block:
        columns = self.columns
        return replace(self, x=[columns[place] for place in places])

    def combine(self, coef: Floats, threads: int = 1) -> Floats:
        """X @ coef, without building X."""
        if not self.x:
            return np.zeros(len(self))
        return native.combine_columns(self.rows(), np.ascontiguousarray(coef), threads)


class TermColumns(NamedTuple):
    """A term as it was written, and its columns, of which some may then be dropped."""

    name: str
    columns: tuple[str, ...]
    # For i(): its category, and each level in order, with its column or None for a reference.
    category: str | None = None
    levels: tuple[tuple[float | str, str | None], ...] = ()
    cells: tuple[tuple[float, float], ...] = ()  # for sunab(): each column's age and cohort


def spelt_number(value: float) -> str:
    """As R would print it."""
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    is_single = abs(value) < 2**24 and float(np.float32(value)) == value
    return str(np.float32(value) if is_single else value).removesuffix(".0")


@dataclass(frozen=True)
class Layout:
    """The names of a block's columns, which come in this order."""

    exogenous: tuple[str, ...]
    instruments: tuple[str, ...] = ()
    instrumented: tuple[str, ...] = ()
    # Those that carry the rounding of a float32 column.
    single: frozenset[str] = field(default=frozenset(), kw_only=True)
    terms: tuple[TermColumns, ...] = field(default=(), kw_only=True)  # if there was a formula

    @property
    def names(self) -> tuple[str, ...]:
        return self.exogenous + self.instruments + self.instrumented

    @property
    def regressors(self) -> list[int]:
        """The places of the columns that get coefficients, in the order that these are shown."""
        exogenous = list(range(len(self.exogenous)))
        lead = int(self.exogenous[:1] == ("Intercept",))
        instrumented = range(len(self.names) - len(self.instrumented), len(self.names))
        return [*exogenous[:lead], *instrumented, *exogenous[lead:]]

    def only(self, places: Sequence[int]) -> Layout:
        kept = {self.names[place] for place in places}
        parts = (self.exogenous, self.instruments, self.instrumented)
        names = (tuple(name for name in part if name in kept) for part in parts)
        return Layout(*names, single=self.single & kept, terms=self.terms)


def columns_of(parts: Sequence[Floats]) -> list[Floats]:
    return [column for part in parts for column in (part.T if part.ndim == 2 else (part,))]


def has_fractions(column: Floats) -> bool:
    """The first rows nearly always show one, which saves a pass."""
    with np.errstate(invalid="ignore"):
        return any((part % 1 > 0).any() for part in (column[:1024], column))


def ones(count: int) -> Floats:
    """A column of ones that takes no memory."""
    return np.ndarray(count, np.float64, _ONE, strides=(0,))


def every_row(count: int) -> Mask:
    """A mask that takes no memory."""
    return np.ndarray(count, np.bool_, b"\x01", strides=(0,))


@dataclass(frozen=True, eq=False)
class Selection:
    kept: Mask
    threads: int = 1

    @cached_property
    def places(self) -> Codes:
        return native.places_of(np.ascontiguousarray(self.kept), self.threads)

    def of(self, values: Any) -> Any:
        """`values` is an array of numpy's or of pandas'."""
        if not (
            type(values) is np.ndarray
            and values.shape == self.kept.shape
            and values.dtype.kind in "fiu"
            and values.itemsize >= 4
            and values.itemsize <= 8
            and values.flags.aligned
            and 0 < len(values) <= MOST_PLACES
        ):
            return values[self.kept]
        bits: Any = values.view(np.int64 if values.itemsize == 8 else np.int32)
        return native.take(bits, self.places, self.threads).view(values.dtype)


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
