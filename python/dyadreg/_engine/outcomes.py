"""Plain least squares of many outcomes on the same rows, with each factorisation made once."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design, Need, Request, amended
from dyadreg._engine.fitted import Fitted
from dyadreg._rows.source import TABLE_BYTES, Meats
from dyadreg._types import Floats

_CLOSE_FIT = 1e-8  # of the outcome's squares; residuals under that need a fit's further passes


def fit_alike(
    design: Design, first: Fitted, request: Request, outcomes: Sequence[Floats]
) -> list[Fitted | None]:
    """`first` is the fit of the design's own outcome. None for one that must be fitted alone."""
    if (maps := _shift_maps(design, first, request)) is None:
        return [None] * len(outcomes)
    block, dyads, threads = design.block, design.block.dyads(), design.source.threads
    columns = np.array(
        [one if block.places is None else one[block.places] for one in block.columns]
    )
    weighted = columns * block.prior_weights

    def summed(y: Floats) -> Fitted | None:
        coef = first.bread @ (moment := weighted @ y)
        rows = native.Rows([columns.T], y, block.weights)
        pairs, sums = native.sum_all_pairs(rows, dyads, coef, False, 1)
        squares = pairs.residual_squares
        if not _CLOSE_FIT * (coef @ moment) + 1e-100 < squares < 1e100:
            return None
        return amended(
            first,
            coef=coef,
            meats=Meats(pairs, sums.T @ sums),
            dispersion=squares / (first.rows - len(coef)),
            refits=np.einsum("gkl,gk->gl", maps, sums),
            perfect=False,
        )

    with ThreadPoolExecutor(threads) as pool:
        shares = [outcomes[at : at + 64] for at in range(0, len(outcomes), 64)]
        return [one for some in pool.map(lambda ys: list(map(summed, ys)), shares) for one in some]


def _shift_maps(design: Design, first: Fitted, request: Request) -> Floats | None:
    """For each unit, from its sum of scores to its shift. None unless the model is ordinary."""
    source, width = design.source, len(first.terms)
    is_plain = design.downdates_are_exact and not (design.members or design.shared)
    is_whole = first.basis is None and first.terms == design.layout.names and not first.refit_count
    is_asked = request.needs == Need.REFITS | Need.INFORMATION and not request.debias
    if not (is_plain and is_whole and is_asked) or 8 * len(source.units) * width**2 > TABLE_BYTES:
        return None
    assert first.gram is not None
    if least_squares.shares(source, None, first.gram, first.bread) is not None:
        return None
    table = source.unit_grams(width, None, 0, len(source.units))
    axes = (np.tile(axis, (len(source.units), 1)) for axis in np.eye(width))
    return np.stack([native.solve_units(first.gram, table, one, 1).shifts for one in axes], axis=1)
