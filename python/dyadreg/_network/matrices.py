"""Pairs from matrices, each of which becomes a column. Totals are dropped and halves mirrored."""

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
from scipy.sparse.csgraph import connected_components

from dyadreg._errors import InputError, listing, warn
from dyadreg._native.records import PairList
from dyadreg._network.join import INDEX, InputTable, KeyColumn, attributes_of, match_ids
from dyadreg._network.matrix_file import has_dashes, read_matrix, without_dashes
from dyadreg._network.ties import Nodes, Pairing, pair_table, warn_of_self_pairs
from dyadreg._read.paths import Files
from dyadreg._rows.ids import Units
from dyadreg._types import Integers

_AXES = ("row", "column")
_TOTALS = re.compile(r"\b(totals?|totale|gesamt|insgesamt|summe)\b|^(sum|all|world)$", re.I)
_ROUNDING = 1e-3
_LEAST_SUMS = 3  # of several cells, and of as many rows, before a match is no accident
_MANY_CELLS = 10  # fewer can lie on one side by chance


@dataclass(frozen=True)
class Matrix:
    name: str
    values: Any  # numpy's, or scipy's sparse rows
    labels: Sequence[pd.Index] | None = None  # of its rows and its columns
    has_dashes: bool = False  # among its blanks

    @classmethod
    def of(cls, name: Any, given: Any, bipartite: bool) -> Matrix:
        if not isinstance(name, str):
            raise InputError(
                f"A matrix needs a name, and not {name!r}. For several networks or years, add by=."
            )
        is_dashed = False
        if isinstance(given, str | os.PathLike | Files):
            given, is_dashed = read_matrix(given, bipartite)
        if isinstance(given, pd.DataFrame):
            if has_dashes(given):
                given, is_dashed = without_dashes(given), True
            if levels := next((axis.nlevels for axis in given.axes if axis.nlevels > 1), 0):
                raise InputError(f"The labels of {name} have {levels} levels. Keep only the ids.")
            return cls(name, _values(name, given), given.axes, is_dashed)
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

    def asymmetry(self) -> tuple[int, int] | None:
        """A cell that differs from its mirror by more than rounding."""
        values, kind = self.values, self.values.dtype.kind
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
        matrices = self.matrices
        for one in () if pairing.bipartite else matrices:
            self._check_square(one, pairing)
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

        return pair_table(self.sides, (first, second), values, pairing)

    def _check_square(self, matrix: Matrix, pairing: Pairing) -> None:
        diagonal = pd.Series(matrix.values.diagonal()).dropna()
        if not pairing.self_pairs and not _is_filler(diagonal, len(self.sides[0].ids)):
            count = int((diagonal != 0).sum())
            warn_of_self_pairs(count, f"values on the diagonal of {matrix.name}")
        if not pairing.directed and (cell := matrix.asymmetry()):
            one, other = self.sides[0].ids.iloc[list(cell)]
            there, back = matrix.at(np.array(cell), np.array(cell[::-1]))
            raise InputError(
                f"The pairs are undirected, but {matrix.name} is not symmetric: from {one} to "
                f"{other} it has {there}, and back {back}. Make it so, or pass directed=True."
            )


def _is_filler(diagonal: pd.Series, size: int) -> bool:
    rounding = 16 * np.finfo(diagonal.dtype).eps if diagonal.dtype.kind == "f" else 0

    def is_all(value: int) -> bool:
        near = (
            diagonal.between(value - rounding, value + rounding) if rounding else diagonal == value
        )
        return bool(near.all())

    return is_all(0) or (len(diagonal) == size and is_all(1))


def _without_margins(matrix: Matrix) -> Matrix:
    name, values, labels = matrix.name, matrix.values, matrix.labels
    texts = [list(map(str, own)) for own in labels] if labels else [[], []]
    places = [_margin_row(name, *own) for own in zip((values, values.T), texts, strict=True)]
    if places == [None, None]:
        return matrix
    found = [f"{axis} {at}" for axis, at in zip(_AXES, places, strict=True) if at is not None]
    warn(f"Left out the totals of {name}: {' and '.join(found)} (counting from 0).")
    kept = [np.arange(size) != at for size, at in zip(values.shape, places, strict=True)]
    if labels:
        labels = [own[rows] for own, rows in zip(labels, kept, strict=True)]
    return replace(matrix, values=values[np.ix_(*kept)], labels=labels)


def _filled(
    matrix: Matrix, places: Integers, sides: list[Nodes], pairing: Pairing, leads: bool
) -> Matrix:
    """With values for the blanks that have one meaning."""
    values = matrix.values
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        gaps, ones = np.isnan(values), values == 1
        if not pairing.bipartite:
            np.fill_diagonal(gaps, False)
            np.fill_diagonal(ones, True)
        if gaps.any() and (values == 1).any() and (gaps | ones).all():  # only the ties are marked
            values = np.where(gaps, 0, values)
    if not pairing.bipartite:
        values = _mirrored_if_half(matrix.name, values, places, pairing.directed, leads)
    if matrix.has_dashes:
        first, second = pd.isna(values).nonzero()
        if len(left := np.flatnonzero((first != second) | pairing.bipartite)):
            raise InputError(
                f"{matrix.name} has dashes, which may be zeros or unknown, and no value from "
                f"{sides[0].ids.iloc[first[left[0]]]} to {sides[-1].ids.iloc[second[left[0]]]}. "
                "Write 0 or leave a blank for each dash."
            )
    return replace(matrix, values=values)


def aligned(given: Mapping[Any, Any], units: Sequence[KeyColumn], pairing: Pairing) -> Aligned:
    bipartite = pairing.bipartite
    matrices = [_without_margins(Matrix.of(*named, bipartite)) for named in given.items()]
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
    filled = [
        _filled(_reordered(one, own), own[0], sides, pairing, one is lead)
        for one, own in zip(matrices, orders, strict=True)
    ]
    return Aligned(filled, sides)


def _side(
    matrices: list[Matrix], axes: tuple[int, ...], units: KeyColumn | None
) -> tuple[Nodes, list[list[Integers]]]:
    """Also, for each matrix and each of these axes, the place of each node."""
    size = matrices[0].values.shape[axes[0]]
    if matrices[0].labels is None and units and len(units[0].frame) != size:
        raise InputError(
            f"The matrices have no labels, so their {size:,} {_AXES[axes[0]]}s are the units in "
            f"order, but there are {len(units[0].frame):,} units."
        )
    by_position = units or _as_column(pd.RangeIndex(size))
    columns = [_as_column(m.labels[a]) if m.labels else by_position for m in matrices for a in axes]
    names = [f"{_AXES[axis]}s of {one.name}" for one in matrices for axis in axes]
    ids, found = match_ids([*columns, *filter(None, [units])])
    for name, own in zip([*names, "units"], found, strict=False):
        if (own < 0).any():
            raise InputError(f"Number {own.argmin()} (counting from 0) of the {name} has no id.")
        if name != "units" and (twice := np.bincount(own) > 1).any():
            raise InputError(f"The {name} repeat {listing(ids.labels[: len(twice)][twice])}.")
    for name, own in zip(names, found, strict=False):
        _require_same_labels(ids, (names[0], found[0]), (name, own))
    present = np.sort(found[0])
    labels = pd.Series(ids.labels[present])
    nothing = pd.DataFrame(index=range(size))
    attributes = attributes_of(ids, present, units, found[-1], "matrices") if units else nothing
    orders = iter(map(np.argsort, found))
    nodes = Nodes(labels, attributes, np.zeros(size, dtype=np.int32), nothing)
    return nodes, [[next(orders) for _ in axes] for _ in matrices]


def _require_same_labels(ids: Units, *axes: tuple[str, Integers]) -> None:
    faults = [
        f"only the {name} have {listing(ids.labels[alone])}"
        for (name, own), (_, other) in (axes, axes[::-1])
        if len(alone := np.setdiff1d(own, other))
    ]
    if faults:
        raise InputError(
            f"The labels disagree: {'; and '.join(faults)}. R changes a header's unless "
            "check.names=FALSE, and prints a dist without its first row and last column: save "
            "as.matrix of it. If rows and columns are different units, pass bipartite=True."
        )


def _reordered(matrix: Matrix, orders: list[Integers]) -> Matrix:
    if all((np.diff(order) == 1).all() for order in orders):
        return matrix
    return replace(matrix, values=matrix.values[orders[0]][:, orders[1]])


def _unmatched(matrix: Matrix) -> str:
    if matrix.labels is None:
        return ""
    ids, (rows, columns) = match_ids(list(map(_as_column, matrix.labels)))
    alone = np.setxor1d(rows[rows >= 0], columns[columns >= 0])
    return f" Only one of them has {listing(ids.labels[alone])}." if len(alone) else ""


def _shape(matrix: Matrix) -> str:
    return "{:,} rows and {:,} columns".format(*matrix.values.shape)


def _as_column(labels: pd.Index) -> KeyColumn:
    return InputTable.of(pd.DataFrame({INDEX: labels}), (), "labels"), INDEX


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


def _margin_row(name: str, values: Any, labels: list[str]) -> int | None:
    """The place of the row that is the sum of the others. Give the transpose for a column."""
    named = [at for at, label in enumerate(labels) if _TOTALS.search(label)]
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.size:
        with np.errstate(all="ignore"):
            sums = np.nansum(values, axis=0, dtype=float)
            largest = int(np.nansum(values, axis=1, dtype=float).argmax())
            for at in dict.fromkeys([*named, len(values) - 1, largest]):
                if _is_sum(values, at, sums, at in named):
                    named = [one for one in named if one != at]
                    break
            else:
                at = -1
        if at >= 0 and not named:
            return at
    if named:
        raise InputError(
            f"{listing(labels[at] for at in named)} looks like a total of {name}, but is not the "
            "sum of the others. Remove it from the matrix or, if it is a unit, rename it."
        )
    return None


def _is_sum(values: Any, at: int, sums: Any, is_named: bool) -> bool:
    row = values[at].astype(float)
    known = ~np.isnan(row)
    if not known.any() or not np.allclose(row[known], (sums - row)[known], _ROUNDING, 0):
        return False
    parts = (np.abs(values[:, known]) > 0).sum(axis=0) - 1
    return is_named or (len(values) > _LEAST_SUMS and int((parts > 1).sum()) >= _LEAST_SUMS)


def _mirrored_if_half(
    name: str, values: Any, places: Integers, directed: bool | None, leads: bool
) -> Any:
    """A matrix with one cell for each pair may be half of a symmetric one, or have no cycles.

    `places` are those that the units had in the matrix as it came.
    `directed=True` says that the first matrix is no half, and says nothing of the others.
    """
    is_numbers = values.dtype.kind in "biuf"
    blank = None if sparse.issparse(values) else pd.isna(values)
    cells = None if blank is None or not blank.any() else _one_way_cells(~blank)
    is_over_blanks = cells is not None
    if cells is None and is_numbers:
        cells = _one_way_cells(values != 0 if blank is None else (values != 0) & ~blank)
    if cells is None:
        return values
    size, held = len(places), np.asarray(values[cells]).ravel()
    share = len(held) / math.comb(size, 2)
    orders = places, np.arange(size)
    is_triangle = any(len(np.unique(own[cells[0]] < own[cells[1]])) == 1 for own in orders)
    # Wins in a strict hierarchy, and citations by date, lie on one side too. But they are counts.
    is_measured = is_numbers and is_triangle and size > 2 and bool((held % 1.0).any())
    is_surely_half = share > 0.5 and (is_over_blanks or is_measured)
    is_no_accident = len(held) > _MANY_CELLS and (is_triangle or len(held) > 2 * size)
    is_no_accident |= is_triangle and size > 2 and share == 1
    if not (is_surely_half or is_no_accident or directed is False):
        return values
    if not (is_triangle or _has_no_cycle(cells, size)):  # a triangle's labels may have been sorted
        return values
    if directed is False or (is_surely_half and not (directed and leads)):
        return _mirrored(values, cells, held)
    if directed and not (is_surely_half and is_over_blanks):
        is_like_distances = share > 0.5 and len(pd.unique(held)) > 1
        if leads or not is_like_distances:
            return values
    way_out = (
        "If it is half of a symmetric matrix, fill in the other half. If the other cells are true "
        "zeros, write them as 0, and give this matrix first."
        if directed
        else "If it is half of a symmetric matrix, pass directed=False (--undirected), or fill in "
        "the other half. If its ties all run one way, pass directed=True (--directed)."
    )
    raise InputError(f"{name} has values on one side of its diagonal only. {way_out}")


def _one_way_cells(filled: Any) -> tuple[Integers, Integers] | None:
    """Those off the diagonal, if there are some and the mirror of each is empty."""
    if (filled * filled.T).sum() > filled.diagonal().sum():
        return None
    first, second = filled.nonzero()
    apart = first != second
    return (first[apart], second[apart]) if apart.any() else None


def _has_no_cycle(cells: tuple[Integers, Integers], size: int) -> bool:
    graph = sparse.csr_array((np.ones(len(cells[0]), bool), cells), (size, size))
    return bool(connected_components(graph, connection="strong", return_labels=False) == size)


def _mirrored(values: Any, cells: tuple[Integers, Integers], held: Any) -> Any:
    if sparse.issparse(values):
        return values + sparse.csr_array((held, cells[::-1]), values.shape)
    whole = values.copy()
    whole[cells[::-1]] = held
    if values.dtype.kind == "f":  # a gap in the half is one in its mirror, and no zero
        gaps = np.isnan(whole) & (whole.T == 0)
        whole[gaps.T] = np.nan
    return whole
