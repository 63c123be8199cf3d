"""Pairs from matrices, each of which becomes a column."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dyadreg._errors import InputError, listing, warn
from dyadreg._native.records import PairList
from dyadreg._network import halves, rows
from dyadreg._network.margins import margin_row
from dyadreg._network.matrix_file import DASHES, has_dashes, read_matrix
from dyadreg._network.rows import Nodes, Pairing
from dyadreg._network.sheets import INDEX, Sheet, coded, require_one_row_each, taken
from dyadreg._read.scan import Files
from dyadreg._rows.ids import Units
from dyadreg._types import Integers

_AXES = ("row", "column")


@dataclass(frozen=True)
class Matrix:
    name: str
    values: Any  # numpy's, or scipy's sparse rows
    labels: tuple[Sheet, Sheet] | None = None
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
                given, is_dashed = _without_dashes(given), True
            labels = tuple(_labels(axis, name) for axis in given.axes)
            return cls(name, _values(name, given), labels, is_dashed)  # type: ignore[arg-type]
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

        return rows.table(self.sides, (first, second), values, pairing)

    def _check_square(self, matrix: Matrix, pairing: Pairing) -> None:
        diagonal = pd.Series(matrix.values.diagonal()).dropna()
        if not pairing.self_pairs and not _is_filler(diagonal, len(self.sides[0].ids)):
            count = int((diagonal != 0).sum())
            rows.warn_of_self_pairs(count, f"values on the diagonal of {matrix.name}")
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
    texts = [list(map(str, own.frame[INDEX])) for own in labels] if labels else [[], []]
    places = [margin_row(name, *own) for own in zip((values, values.T), texts, strict=True)]
    if places == [None, None]:
        return matrix
    found = [f"{axis} {at}" for axis, at in zip(_AXES, places, strict=True) if at is not None]
    warn(f"Left out the totals of {name}: {' and '.join(found)} (counting from 0).")
    kept = [np.arange(size) != at for size, at in zip(values.shape, places, strict=True)]
    if labels:
        first, second = (
            _labels(pd.Index(own.frame[INDEX][rows]), name)
            for own, rows in zip(labels, kept, strict=True)
        )
        labels = first, second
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
        values = halves.completed(matrix.name, values, places, pairing.directed, leads)
    if matrix.has_dashes:
        first, second = pd.isna(values).nonzero()
        if len(left := np.flatnonzero((first != second) | pairing.bipartite)):
            raise InputError(
                f"{matrix.name} has dashes, which may be zeros or unknown, and no value from "
                f"{sides[0].ids.iloc[first[left[0]]]} to {sides[-1].ids.iloc[second[left[0]]]}. "
                "Write 0 or leave a blank for each dash."
            )
    return replace(matrix, values=values)


def aligned(
    given: Mapping[Any, Any], units: Sequence[tuple[Sheet, str]], pairing: Pairing
) -> Aligned:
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
    ids, (rows, columns) = coded([(axis, INDEX) for axis in matrix.labels])
    alone = np.setxor1d(rows[rows >= 0], columns[columns >= 0])
    return f" Only one of them has {listing(ids.labels[alone])}." if len(alone) else ""


def _shape(matrix: Matrix) -> str:
    return "{:,} rows and {:,} columns".format(*matrix.values.shape)


def _labels(axis: pd.Index, name: str) -> Sheet:
    if axis.nlevels > 1:
        raise InputError(f"The labels of {name} have {axis.nlevels} levels. Keep only the ids.")
    return Sheet.of(pd.DataFrame({INDEX: axis}), (), "labels")


def _without_dashes(frame: pd.DataFrame) -> pd.DataFrame:
    blanked = frame.mask(frame.isin(DASHES))
    numbers = blanked.apply(pd.to_numeric, errors="coerce")
    return numbers if numbers.isna().equals(blanked.isna()) else blanked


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
