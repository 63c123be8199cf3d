"""Finds the terms whose information comes from so few units that no variance can be trusted."""

from __future__ import annotations

import numpy as np

from dyadreg import _native as native
from dyadreg._sources.source import Meats, Source
from dyadreg._types import Floats

ONE_UNIT_SHARE = 0.8
# A row counts for both its units, so the shares add up to two. Six units can be three pairs.
_FEW_UNITS, _FEW_UNITS_SHARE = 6, 1.7


def scores_cancel(meats: Meats, gram: Floats, rows: int, refitted: bool) -> bool:
    """Whether in some direction the dyadic variance is zero, or the pairs' is far below iid.

    The first holds exactly for a term that rests on one unit, which refits would show anyway. The
    second holds for one that rests on a few pairs whenever its standard errors are too small.
    """
    pairs = meats.pairs
    typical = pairs.residual_squares / rows * gram
    dyadic = meats.unit_meat - pairs.pair_meat - 1e-8 * (typical + meats.unit_meat)
    by_pair = pairs.pair_meat + pairs.self_meat - 0.3 * typical
    tested = [by_pair] if refitted else [by_pair, dyadic]
    return any(native.invert_gram(meat).inverse is None for meat in tested)


def shares(source: Source, basis: Floats | None, gram: Floats, bread: Floats) -> Floats | None:
    """As `Fitted.shares`. A row's part in term k is w (x'A⁻¹)_k², and these add up to (A⁻¹)_kk."""
    loadings = np.ascontiguousarray(bread if basis is None else basis @ bread)
    parts = source.total(
        lambda block, threads: native.unit_squares(block.rows(loadings), block.dyads(), threads)
    )
    parts /= (bread * (gram @ bread)).sum(axis=0)
    carried = parts.max(axis=0) > ONE_UNIT_SHARE
    if len(parts) >= 2 * _FEW_UNITS and parts.max() > _FEW_UNITS_SHARE / _FEW_UNITS:
        largest = np.partition(parts, -_FEW_UNITS, axis=0)[-_FEW_UNITS:]
        carried |= largest.sum(axis=0) > _FEW_UNITS_SHARE
    return parts * carried if carried.any() else None
