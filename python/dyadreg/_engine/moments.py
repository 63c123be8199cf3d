"""Poisson with instruments. At its solution, it is two-stage least squares on the working rows."""

from __future__ import annotations

from dataclasses import replace

from dyadreg import _native as native
from dyadreg._engine import likelihood, linear
from dyadreg._engine.design import Design, Need, require_units
from dyadreg._engine.fitted import ByRow, Fitted
from dyadreg._engine.least_squares import require_rows
from dyadreg._errors import InputError
from dyadreg._rows.block import Block
from dyadreg._types import Floats, Mask


def fit(design: Design, needs: Need) -> Fitted | Mask:
    """The estimate; or the rows that the exogenous terms and the effects separate."""
    layout, block = design.layout, design.block
    require_units(design.source.units)
    require_rows(design.source.rows, len(layout.names))
    found = likelihood.maximise(design.without_columns(layout.instruments))
    if found.separated.any():
        found = likelihood.maximise(design.only(range(len(layout.exogenous))))
    start = found.linear_index
    if not found.separated.any() and len(layout.instruments) >= len(layout.instrumented):
        counts = len(layout.instruments), len(layout.instrumented)
        model = design.family, block.rows(), design.sorted_effects
        found = native.fit_likelihood(*model, start, design.source.threads, None, True, *counts)
    if found.separated.any():
        return found.separated

    # Without a solution, this may still name a fault in the instruments.
    index = found.linear_index if found.converged else start
    fitted = linear.fit(linearised(design, index), needs)
    if not found.converged:
        raise InputError(
            "The moment conditions have no solution that Newton's method finds, so there is no "
            "estimate. That is common with weak instruments. Look at the first stage, by ols."
        )
    working = fitted.by_row.working if fitted.by_row else None
    fitted = replace(fitted, dispersion=1.0, notes=(), by_row=ByRow(index, working))
    fitted = likelihood.with_likelihood(design.with_columns(index=index), fitted)
    statistics = replace(fitted.statistics, log_likelihood=None, pseudo_r2=None)
    return replace(fitted, statistics=statistics)


def linearised(design: Design, index: Floats) -> Design:
    """Least squares with the same coefficients, scores and first stages."""

    def working(block: Block, threads: int) -> Block:
        rows = likelihood.working_rows(design.family, block, block.linear_index, threads)
        return likelihood.with_working_outcome(rows)

    source = design.held.with_columns(index=index).mapped(working)
    return replace(design, family=native.FAMILIES["ols"], source=source)
