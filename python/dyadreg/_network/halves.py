"""Matrices with one cell for each pair. They may be half of a symmetric one, or have no cycles."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dyadreg._errors import InputError
from dyadreg._types import Integers

_MANY_CELLS = 10  # fewer can lie on one side by chance


def completed(name: str, values: Any, places: Integers, directed: bool | None, leads: bool) -> Any:
    """Mirrored, if it is a half. `places` are those that the units had in the matrix as it came.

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
