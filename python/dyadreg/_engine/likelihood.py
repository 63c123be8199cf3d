"""Likelihoods. At its maximum, each is weighted least squares on a working residual."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares, statistics
from dyadreg._engine.design import Design, Need
from dyadreg._engine.fitted import ByRow, Fitted, require_rows, require_units
from dyadreg._errors import InputError, listing
from dyadreg._native.records import Family, LikelihoodFit
from dyadreg._progress import progress_bar
from dyadreg._rows.block import Block
from dyadreg._types import Floats, Mask

DIVERGED = (
    "The fit does not converge, so there is no estimate to report. Look for an offset that should "
    "be a log, a term with extreme values, one that nearly decides the outcome by itself, or "
    "weights so uneven that double precision cannot hold the answer."
)


def fit(design: Design, needs: Need) -> Fitted | Mask:
    """For rows that are held, where the core runs Newton's method and finds any separated rows."""
    require_units(design.source.units)
    require_rows(design.source.rows, len(design.layout.names))
    found = maximise(design)
    if found.separated.any():
        return found.separated
    least_squares.require_a_column(design.layout.names, found.collinear)
    kept = design.only(np.flatnonzero(~found.collinear).tolist())
    kept = kept.with_columns(index=found.linear_index)
    return at_maximum(kept, found.coef[~found.collinear], needs, found.stiff)


def maximise(design: Design) -> LikelihoodFit:
    """It has converged, unless some rows are separated."""
    block, source = design.block, design.held
    with progress_bar(source.progress, "Fitting", "steps") as show:
        found = native.fit_likelihood(
            design.family, block.rows(), design.sorted_effects, block.offset, source.threads, show
        )
    if found.separated.any():
        if np.ptp(block.y) == 0:
            raise constant_outcome_error(design, block.y[0])
    elif not found.converged:
        raise InputError(DIVERGED)
    return found


def constant_outcome_error(design: Design, value: float) -> InputError:
    ties_alone = " A list of ties needs rows with 0 for the pairs that have none." * bool(value)
    return InputError(
        f"The outcome {design.description.outcome} is {value:g} in every row that is used, so a "
        f"{design.family.title} model has nothing to explain.{ties_alone}"
    )


def working_rows(family: Family, block: Block, index: Floats, threads: int) -> Block:
    working = native.working_values(family, block.y, block.prior_weights, index, threads)
    return replace(block, y=working.response, weights=working.weights)


def at_maximum(design: Design, coef: Floats, needs: Need, stiff: bool = False) -> Fitted:
    """Regressing the working residual gives the sums, and a last tiny Newton step."""
    family, names = design.family, design.layout.names
    working = design.source.mapped(
        lambda b, threads: working_rows(family, b, b.linear_index, threads)
    )
    absorbed, norms = replace(design, source=working).absorbed(stiff)
    fitted = least_squares.fit(absorbed.source, names, needs & ~Need.REFITS, norms=norms)
    if fitted.terms != names:
        lost = listing(name for name in names if name not in fitted.terms)
        raise InputError(f"At the fitted weights, {lost} cannot be estimated. {DIVERGED}")
    # After a stiff fit, which had 32 digits, this step is only the rounding of double precision.
    # The standard errors have rounding of a like size.
    if (
        stiff
        and (np.abs(fitted.coef) > 5e-6 * fitted.pair_errors() + 1e-11 * (1 + abs(coef))).any()
    ):
        raise InputError(DIVERGED)
    coef = coef if stiff else coef + fitted.coef
    fitted = replace(fitted, coef=coef, dispersion=1.0, perfect=False)
    fitted = statistics.of_likelihood(design, fitted)
    if design.is_held:
        block = absorbed.block
        by_row = ByRow(block.linear_index, block if Need.REFITS in needs else None, stiff)
        fitted = replace(fitted, perfect=_is_perfect(block, fitted), by_row=by_row)
    if family.has_dispersion:
        rank, notes = design.effect_rank()
        require_rows(fitted.rows, len(names), rank)
        pearson = design.source.total(
            lambda block, _: native.pearson(
                family, block.y, block.prior_weights, block.linear_index
            )
        )
        return replace(fitted, dispersion=pearson / (fitted.rows - len(names) - rank), notes=notes)
    return fitted


def _is_perfect(working: Block, fitted: Fitted) -> bool:
    """A working residual is a relative error."""
    return bool(fitted.meats.pairs.residual_squares < 1e-24 * working.prior_weights.sum())
