"""Poisson and logit. At the maximum, both are weighted least squares on a working residual."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dyadreg._data.block import Block
from dyadreg._errors import InputError, listing
from dyadreg._models import least_squares
from dyadreg._models.design import Design, ModelFit, Separated
from dyadreg._models.fitted import Fitted, require_rows, require_units
from dyadreg._models.refits import with_refits
from dyadreg._native import core
from dyadreg._sums.totals import Needs
from dyadreg._types import Floats

DIVERGED = (
    "The fit does not converge, so there is no estimate to report. Look for an offset that should "
    "be a log, a term with extreme values, or one that nearly decides the outcome by itself."
)


def fit(design: Design, needs: Needs) -> ModelFit | Separated:
    """For rows in memory, where the core runs Newton's method and finds any separation."""
    block, source = design.block, design.source
    require_units(len(source.units))
    require_rows(len(block), len(design.layout.names))
    separated, converged, coef, collinear, index = core.fit_likelihood(
        design.family, block.rows(), design.effects, block.offset, source.threads
    )
    if separated.any():
        return Separated(separated)
    if not converged:
        raise InputError(DIVERGED)
    least_squares.require_a_column(design.layout.names, collinear)
    kept = design.only(np.flatnonzero(~collinear).tolist())

    working = kept.source.mapped(lambda b, threads: working_rows(design.family, b, index, threads))
    fitted = at_maximum(replace(kept, source=working), coef[~collinear], needs)
    if needs.refits:
        fitted = with_refits(fitted, kept, index)
    return ModelFit(fitted, index=index)


def working_rows(family: str, block: Block, index: Floats, threads: int) -> Block:
    weights, residuals = core.working_values(family, block.y, prior_weights(block), index, threads)
    return replace(block, y=residuals, weights=weights)


def prior_weights(block: Block) -> Floats:
    return np.ones(len(block)) if block.weights is None else block.weights


def at_maximum(working: Design, coef: Floats, needs: Needs) -> Fitted:
    """Regressing the working residual gives the sums, and a last tiny Newton step."""
    absorbed, norms = working.absorbed()
    names = working.layout.names
    fitted = least_squares.fit(absorbed, names, replace(needs, refits=False), norms=norms)
    if fitted.terms != names:
        lost = listing(name for name in names if name not in fitted.terms)
        raise InputError(f"At the fitted weights, {lost} cannot be estimated. {DIVERGED}")
    return replace(fitted, coef=coef + fitted.coef, dispersion=1.0)


def incidental_parameter_warning(design: Design) -> str | None:
    """The bias, in standard errors, grows as the number of effects over the root of the rows."""
    levels = sum(levels for _, levels in design.effects)
    if design.family != "logit" or levels < max(10, math.sqrt(design.source.rows) / 2):
        return None
    return (
        f"This logit has {levels:,} fixed effects for {design.source.rows:,} rows. Estimating so "
        "many biases the coefficients away from zero (the incidental-parameter problem), and no "
        "standard error corrects for that."
    )
