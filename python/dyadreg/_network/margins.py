"""A matrix's row and column of totals."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from dyadreg._errors import InputError, listing

_TOTALS = re.compile(r"\b(totals?|totale|gesamt|insgesamt|summe)\b|^(sum|all|world)$", re.I)
_ROUNDING = 1e-3
_LEAST_SUMS = 3  # of several cells, and of as many rows, before a match is no accident


def margin_row(name: str, values: Any, labels: list[str]) -> int | None:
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
