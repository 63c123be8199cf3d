"""A model with fixed effects and no term. It has no coefficient, and so no variance to speak of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import given_scores, likelihood, statistics
from dyadreg._engine.design import Design, GivenFit, Need
from dyadreg._engine.fitted import ByRow, Fitted, require_units
from dyadreg._native.records import PairDeletions
from dyadreg._rows.block import ones
from dyadreg._types import Mask


def fit(design: Design, needs: Need) -> Fitted | Mask:
    require_units(design.source.units)
    # The core needs a column, and passes over one of zeros.
    padded = design.with_columns(x=[np.broadcast_to(0.0, design.source.rows)])
    if design.family.linear:
        rest = native.partial_out(
            padded.block.rows(), design.sorted_effects, None, design.source.threads
        )
        residuals = rest[:, 1]
        index = design.held.with_columns(x=[residuals]).column(lambda b, _: b.y - b.x[0])
        design = design.with_columns(index=index)
    else:
        found = likelihood.maximise(padded)
        if found.separated.any():
            return found.separated
        design = design.with_columns(index=found.linear_index)
        residuals = design.held.column(
            lambda b, _: b.y - native.means(design.family, b.linear_index)
        )

    # The sums of the residuals count the pairs. No coefficient loads on them.
    source = design.held.with_columns(x=[ones(len(residuals))], y=residuals)
    counted = given_scores.fit(source, [""], GivenFit(np.zeros(1), np.eye(1)), needs)
    no_shifts = np.empty((len(source.units), 0))
    fitted = replace(
        counted,
        terms=(),
        coef=np.empty(0),
        meats=replace(counted.meats, pair_deletions=PairDeletions(np.eye(1), np.eye(1))),
        bread=np.empty((0, 1)),
        basis=None,
        gram=np.eye(1),
        refits=no_shifts if Need.REFITS in needs else None,
        by_row=ByRow(design.block.linear_index),
    )
    if design.family.linear:
        return statistics.of_least_squares(design, fitted)
    return statistics.of_likelihood(design, fitted)
