"""A model that someone else estimated, known only by its scores and Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import GivenFit, Need
from dyadreg._engine.fitted import Fitted, Scores, require_rows, require_units
from dyadreg._errors import InputError, listing
from dyadreg._rows.source import Source
from dyadreg._types import Floats


def fit(source: Source, names: Sequence[str], given: GivenFit, needs: Need) -> Fitted:
    """The source's columns are the scores and its outcome is 1, so x(y - x'0) is the score."""
    require_units(source.units)
    require_rows(source.rows, len(names))
    return summed(source, names, given.coef, _invert(given.hessian, names), needs)


def summed(
    source: Source, names: Sequence[str], coef: Floats, bread: Floats, needs: Need
) -> Fitted:
    width = len(names)
    # Summing in the coordinates of the estimate keeps an ill-conditioned bread out of the squares.
    basis, zero = np.ascontiguousarray(bread.T), np.zeros(width)
    meats, _ = source.meats(basis, zero, Need.DIRECTED in needs)
    if not np.isfinite(meats.unit_meat).all():
        source.explain_non_finite()
        raise InputError("The scores are too large to square safely. Rescale the parameters.")
    if Need.ROW_MEAT in needs:
        meats = replace(meats, row_meat=source.row_meat(basis, zero))
    parts = tuple(names), coef.copy(), source.units, source.rows, meats, np.eye(width), basis
    return Fitted(*parts, scores=Scores(source, basis, zero))


def _invert(hessian: Floats, names: Sequence[str]) -> Floats:
    # Balanced first, so that the verdict does not depend on the parameters' scales.
    balanced, row_scale, column_scale = hessian, np.ones(len(hessian)), np.ones(len(hessian))
    for _ in range(16):
        by_row, by_column = (np.sqrt(np.abs(balanced).max(axis=axis)) for axis in (1, 0))
        row_scale /= np.where(by_row > 0, by_row, 1)
        column_scale /= np.where(by_column > 0, by_column, 1)
        balanced = hessian * np.outer(row_scale, column_scale)
    # A Hessian has the square of the design's condition number, so its threshold is near rounding.
    singular = native.factor_columns(balanced, np.full(len(hessian), 1e-14)).collinear
    if singular.any():
        raise InputError(
            f"The Hessian is singular: {listing(np.array(names)[singular])} cannot be told apart "
            "from earlier parameters. Remove them from the model."
        )
    return np.asarray(np.linalg.inv(balanced) * np.outer(column_scale, row_scale))
