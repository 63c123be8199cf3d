"""Checks the arrays that another package hands to the array layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg._data.block import Block, ones
from dyadreg._data.ids import IdColumn, read_ids
from dyadreg._data.units import Units, code_units
from dyadreg._errors import InputError
from dyadreg._limits import require_columns
from dyadreg._types import Floats

ONES = object()  # in place of y, for columns that have no outcome


@dataclass(frozen=True)
class RawArrays:
    y: Floats
    x: list[Floats]
    first: IdColumn
    second: IdColumn
    weights: Floats | None
    width: int
    x_name: str = "X"

    def coded(self, bipartite: bool, threads: int) -> tuple[Units, Block]:
        units, first, second = code_units(self.first, self.second, bipartite, threads)
        return units, Block(self.y, self.x, first, second, len(units), self.weights)

    def require_finite(self) -> None:
        """Slow, so it is called only once a sum has come out wrong, or before rows are dropped."""
        columns = (column for part in self.x for column in (part.T if part.ndim == 2 else (part,)))
        for place, column in enumerate(columns):
            require_finite(column, f"column {place} of {self.x_name}")
        require_finite(self.y, "y")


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
            "rows: remove them first, or use dyadreg.ols, which drops and counts them."
        )


def read_arrays(
    y: Any, x: Any, i: Any, j: Any, weights: Any = None, x_name: str = "X"
) -> RawArrays:
    """Check shapes, ids and weights, and leave out the rows of weight zero."""
    parts = _as_parts(x, x_name)
    outcome = ones(len(parts[0])) if y is ONES else _as_vector(y, "y")
    first, second = read_ids(i, "i"), read_ids(j, "j")
    scale = None if weights is None else _as_vector(weights, "weights")
    lengths = {
        "y": len(outcome),
        x_name: len(parts[0]),
        "i": len(first.keys),
        "j": len(second.keys),
    }
    if y is ONES:
        del lengths["y"]
    if scale is not None:
        lengths["weights"] = len(scale)
    if len(set(lengths.values())) > 1:
        told = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The arrays must have the same number of rows, but {told}.")
    for name, ids in (("i", first), ("j", second)):
        if ids.missing is not None:
            raise InputError(f"Row {ids.missing.argmax()} (counting from 0) of {name} has no id.")

    width = sum(part.shape[1] if part.ndim == 2 else 1 for part in parts)
    require_columns(width, "Absorb dummies as fixed effects, behind | in dyadreg.ols.")
    raw = RawArrays(outcome, parts, first, second, scale, width, x_name)
    if scale is None or (scale.min(initial=1) > 0 and scale.max(initial=1) < np.inf):
        return raw
    require_finite(scale, "weights")
    if scale.min() < 0:
        row = int((scale < 0).argmax())
        raise InputError(f"Row {row} (counting from 0) has a negative weight, {scale[row]}.")
    raw.require_finite()
    kept = scale > 0
    parts = [part[kept] for part in parts]
    return RawArrays(
        outcome[kept], parts, first.take(kept), second.take(kept), scale[kept], width, x_name
    )


def _as_vector(values: Any, name: str) -> Floats:
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} must have one entry for each row, but its shape is {array.shape}."
        )
    return array


def _as_parts(x: Any, name: str) -> list[Floats]:
    """A data frame goes column by column, so that it is never copied into one matrix."""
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
    return parts
