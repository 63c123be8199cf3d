"""Pairs from matrices, each of which becomes a column."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dyadreg._data.units import Units
from dyadreg._errors import InputError, listing, warn
from dyadreg._native.records import PairList
from dyadreg._network import rows
from dyadreg._network.matrix_file import read_matrix
from dyadreg._network.rows import Nodes, Pairing
from dyadreg._network.sheets import INDEX, Sheet, coded, require_one_row_each, taken
from dyadreg._sample.inputs import Files
from dyadreg._types import Integers

_AXES = ("row", "column")
_TOTALS = re.compile(r"\b(totals?|totale|gesamt|insgesamt|summe)\b|^(sum|all|world)$", re.I)


@dataclass(frozen=True)
class Matrix:
    name: str
    values: Any  # numpy's, or scipy's sparse rows
    labels: tuple[Sheet, Sheet] | None = None

    @classmethod
    def of(cls, name: Any, given: Any) -> Matrix:
        if not isinstance(name, str):
            raise InputError(
                f"A matrix needs a name, and not {name!r}. For several networks or years, add by=."
            )
        if isinstance(given, str | os.PathLike | Files):
            given = read_matrix(given)
        if isinstance(given, pd.DataFrame):
            labels = tuple(_labels(axis, name) for axis in given.axes)
            return cls(name, _values(name, given), labels)  # type: ignore[arg-type]
        if hasattr(given, "schema"):
            raise InputError(
                f"{name} is a table without labels for its rows. For a matrix, make it a pandas "
                "DataFrame with the ids as its index. For a list of ties, give dyad=."
            )
        if isinstance(given, list) and any(isinstance(one, tuple) for one in given):
            raise InputError('For a list of ties, name its two ends, as in dyad=("from", "to").')
        if isinstance(given, np.ma.MaskedArray):
            given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
        try:
            values = sparse.csr_array(given) if sparse.issparse(given) else np.asarray(given)
        except ValueError:
            raise InputError(f"The rows of the matrix {name} differ in length.") from None
        if values.ndim != 2:
            raise InputError(
                f"{name} is not a matrix: it is a {type(given).__name__} of shape {values.shape}. "
                "For a list of ties, name its two id columns with dyad=. For the result of scipy's "
                "pdist, use squareform."
            )
        return cls(name, values)

    def at(self, first: Integers, second: Integers) -> Any:
        if sparse.issparse(self.values):  # scipy needs index arrays that own their memory
            first, second = first.copy(), second.copy()
        found = self.values[first, second] if len(first) else np.empty(0, self.values.dtype)
        return np.asarray(found).ravel()

    @property
    def is_triangle(self) -> bool:
        """Whether one side of the diagonal is blank, as distances are often printed."""
        if sparse.issparse(self.values) or not (gaps := pd.isna(self.values)).any():
            return False
        is_one_sided = not (np.triu(~gaps, 1).any() and np.tril(~gaps, -1).any())
        return is_one_sided and not self.is_ones_and_blanks

    @property
    def is_ones_and_blanks(self) -> bool:
        if sparse.issparse(self.values) or self.values.dtype.kind != "f":
            return False
        gaps = np.isnan(self.values)
        return bool(gaps.sum() > len(gaps) and (self.values[~gaps] == 1).all())

    def asymmetry(self) -> tuple[int, int] | None:
        """A cell that differs from its mirror by more than rounding."""
        values, kind = self.values, self.values.dtype.kind
        if self.is_triangle:
            return None
        first, second = (values != values.T).nonzero()
        there, back = self.at(first, second), self.at(second, first)
        alike = pd.isna(there) & pd.isna(back)
        if kind == "f":
            alike |= np.isclose(there, back, 16 * np.finfo(values.dtype).eps, 0)
        return None if alike.all() else (int(first[alike.argmin()]), int(second[alike.argmin()]))


@dataclass(frozen=True)
class Aligned:
    """Matrices whose rows and columns are in the order of the nodes."""

    matrices: list[Matrix]
    sides: list[Nodes]

    @property
    def is_directed(self) -> bool:
        return len(self.sides) == 1 and any(one.asymmetry() for one in self.matrices)

    def table(self, pairing: Pairing) -> pd.DataFrame:
        for one in self.matrices:
            _warn_of_blanks(one, self.sides)
        matrices = (
            self.matrices
            if pairing.bipartite
            else [self._square(m, pairing) for m in self.matrices]
        )
        first = second = np.empty(0, dtype=np.int32)
        if pairing.non_ties is not None:
            if matrices[0].values.dtype.kind not in "biuf":
                raise InputError("With non_ties, the first matrix holds the ties, as numbers.")
            first, second = matrices[0].values.nonzero()
            kept = (first < second) | ((first > second) & (not pairing.is_unordered))
            kept |= (first == second) & (pairing.self_pairs or pairing.bipartite)
            first, second = first[kept], second[kept]

        def values(listed: PairList) -> pd.DataFrame:
            columns = {one.name: one.at(listed.first, listed.second) for one in matrices}
            return pd.DataFrame(columns, copy=False)

        return rows.table(self.sides, (first, second), values, pairing)

    def _square(self, matrix: Matrix, pairing: Pairing) -> Matrix:
        diagonal = pd.Series(matrix.values.diagonal()).dropna()
        if not pairing.self_pairs and not _is_filler(diagonal, len(self.sides[0].ids)):
            count = int((diagonal != 0).sum())
            rows.warn_of_self_pairs(count, f"values on the diagonal of {matrix.name}")
        if matrix.is_triangle:
            if pairing.directed:
                warn(f"Half of {matrix.name} is blank, so it is taken to be symmetric.")
            values = matrix.values
            return replace(matrix, values=np.where(pd.isna(values), values.T, values))
        if pairing.directed and _is_half_zero(matrix):
            warn(
                f"{matrix.name} has values on only one side of its diagonal, and the pairs are "
                "directed. If it is half of a symmetric matrix, fill in the other half."
            )
        if not pairing.directed and (cell := matrix.asymmetry()):
            one, other = self.sides[0].ids.iloc[list(cell)]
            there, back = matrix.at(np.array(cell), np.array(cell[::-1]))
            raise InputError(
                f"The pairs are undirected, but {matrix.name} is not symmetric: from {one} to "
                f"{other} it has {there}, and back {back}. Make it so, or pass directed=True."
            )
        return matrix


def _warn_of_blanks(matrix: Matrix, sides: list[Nodes]) -> None:
    if matrix.is_ones_and_blanks:
        warn(f"The blanks of {matrix.name} are missing values. If they mean no tie, make them 0.")
    elif len(sides) == 2 and not sparse.issparse(matrix.values):
        for axis, side in zip((1, 0), sides, strict=True):
            if len(empty := side.ids[pd.isna(matrix.values).all(axis=axis)]):
                warn(f"{listing(empty)} has no value in {matrix.name}, but is taken as a unit.")


def _is_filler(diagonal: pd.Series, size: int) -> bool:
    return bool((diagonal == 0).all() or (len(diagonal) == size and (diagonal == 1).all()))


def _is_half_zero(matrix: Matrix) -> bool:
    if matrix.values.dtype.kind not in "biuf":
        return False
    first, second = matrix.values.nonzero()
    above, below = int((first < second).sum()), int((first > second).sum())
    is_full = max(above, below) == math.comb(matrix.values.shape[0], 2) > 1
    return min(above, below) == 0 and (is_full or max(above, below) > 10)


def aligned(
    given: Mapping[Any, Any], units: Sequence[tuple[Sheet, str]], bipartite: bool
) -> Aligned:
    matrices = [Matrix.of(*named) for named in given.items()]
    if not matrices:
        raise InputError("There is no matrix.")
    lead = matrices[0]
    for one in matrices:
        if (one.labels is None) != (lead.labels is None):
            raise InputError(
                f"Only one of {lead.name} and {one.name} has labels, so they cannot be aligned. "
                "Make both DataFrames with the ids as index and columns, or both arrays."
            )
        if not bipartite and one.values.shape[0] != one.values.shape[1]:
            raise InputError(
                f"{one.name} has {_shape(one)}.{_unmatched(one)} Remove any totals and notes. If a "
                "column holds the rows' labels, make it the index. If rows and columns are "
                "different units, pass bipartite=True. For a list of ties, give dyad= (--dyad)."
            )
        if one.labels is None and one.values.shape != lead.values.shape:
            raise InputError(f"{lead.name} has {_shape(lead)}, but {one.name} has {_shape(one)}.")
    orders: list[list[Integers]] = [[] for _ in matrices]
    sides = []
    for at, axes in enumerate([(0,), (1,)] if bipartite else [(0, 1)]):
        nodes, found = _side(matrices, axes, units[at] if units else None)
        sides.append(nodes)
        for own, more in zip(orders, found, strict=True):
            own += more
    return Aligned([_reordered(*one) for one in zip(matrices, orders, strict=True)], sides)


def _side(
    matrices: list[Matrix], axes: tuple[int, ...], units: tuple[Sheet, str] | None
) -> tuple[Nodes, list[list[Integers]]]:
    """Also, for each matrix and each of these axes, the place of each node."""
    size = matrices[0].values.shape[axes[0]]
    if matrices[0].labels is None and units and len(units[0].frame) != size:
        raise InputError(
            f"The matrices have no labels, so their {size:,} {_AXES[axes[0]]}s are the units in "
            f"order, but there are {len(units[0].frame):,} units."
        )
    by_position = units or (_labels(pd.RangeIndex(size), ""), INDEX)
    columns = [(m.labels[a], INDEX) if m.labels else by_position for m in matrices for a in axes]
    names = [f"{_AXES[axis]}s of {one.name}" for one in matrices for axis in axes]
    ids, found = coded([*columns, *filter(None, [units])])
    for name, own in zip([*names, "units"], found, strict=False):
        if (own < 0).any():
            raise InputError(f"Number {own.argmin()} (counting from 0) of the {name} has no id.")
        if name != "units" and (twice := np.bincount(own) > 1).any():
            raise InputError(f"The {name} repeat {listing(ids.labels[: len(twice)][twice])}.")
    for name, own in zip(names, found, strict=False):
        _require_same_labels(ids, (names[0], found[0]), (name, own))
    present = np.sort(found[0])
    labels = pd.Series(ids.labels[present])
    warn(ids.lookalike_warning())
    if totals := [one for one in map(str, labels) if _TOTALS.search(one)]:
        warn(f"{listing(totals)} is taken as a unit. If it is a total, remove it from the matrix.")
    nothing = pd.DataFrame(index=range(size))
    attributes = attributes_of(ids, present, units, found[-1], "matrices") if units else nothing
    orders = iter(map(np.argsort, found))
    nodes = Nodes(labels, attributes, np.zeros(size, dtype=np.int32), nothing)
    return nodes, [[next(orders) for _ in axes] for _ in matrices]


def attributes_of(
    ids: Units, wanted: Integers, units: tuple[Sheet, str], codes: Integers, network: str
) -> pd.DataFrame:
    """For a network that lists its own units, each of which must be in the table."""
    sheet, key = units
    require_one_row_each(key, [ids], [codes])
    places = pd.Index(codes).get_indexer(wanted)
    if (places < 0).any():
        raise InputError(f"The units lack {listing(ids.labels[wanted[places < 0]], 12)}.")
    if len(extra := np.setdiff1d(codes, wanted)):
        warn(f"Left out units that are not in the {network}: {listing(ids.labels[extra], 12)}.")
    return taken(sheet.without(key), places)


def _require_same_labels(ids: Units, *axes: tuple[str, Integers]) -> None:
    faults = [
        f"only the {name} have {listing(ids.labels[alone])}"
        for (name, own), (_, other) in (axes, axes[::-1])
        if len(alone := np.setdiff1d(own, other))
    ]
    if faults:
        raise InputError(
            f"The labels disagree: {'; and '.join(faults)}. R changes a header's unless "
            "check.names=FALSE. If rows and columns are different units, pass bipartite=True."
        )


def _reordered(matrix: Matrix, orders: list[Integers]) -> Matrix:
    if all((np.diff(order) == 1).all() for order in orders):
        return matrix
    return replace(matrix, values=matrix.values[orders[0]][:, orders[1]])


def _unmatched(matrix: Matrix) -> str:
    if matrix.labels is None:
        return ""
    ids, (rows, columns) = coded([(axis, INDEX) for axis in matrix.labels])
    alone = np.setxor1d(rows[rows >= 0], columns[columns >= 0])
    return f" Only one of them has {listing(ids.labels[alone])}." if len(alone) else ""


def _shape(matrix: Matrix) -> str:
    return "{:,} rows and {:,} columns".format(*matrix.values.shape)


def _labels(axis: pd.Index, name: str) -> Sheet:
    if axis.nlevels > 1:
        raise InputError(f"The labels of {name} have {axis.nlevels} levels. Keep only the ids.")
    return Sheet.of(pd.DataFrame({INDEX: axis}), (), "labels")


def _values(name: str, frame: pd.DataFrame) -> Any:
    """pandas' own missing value becomes NaN."""
    is_number = [kind.kind in "biuf" for kind in frame.dtypes]
    if all(isinstance(kind, np.dtype) for kind in frame.dtypes) and all(is_number):
        return frame.to_numpy(np.result_type(*set(frame.dtypes)) if is_number else float)
    if all(is_number):
        return frame.to_numpy(float, na_value=np.nan)
    if any(is_number) and frame.shape[0] == frame.shape[1]:
        text = frame.columns[is_number.index(False)]
        raise InputError(f"In {name}, the column {text!r} is not numbers, as the others are.")
    return frame.to_numpy(object, na_value=np.nan)
