"""The one fit, for formulas, arrays, the command line and other libraries' results."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import (
    bias,
    clusters,
    deletions,
    effects_alone,
    first_stages,
    given_scores,
    ids,
    least_squares,
    likelihood,
    linear,
    statistics,
    streamed_likelihood,
)
from dyadreg._engine.collinearity import collinear_in_float32, collinear_names
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Need, Request
from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._types import Mask

AnyDesign = TypeVar("AnyDesign", bound=Design)

_LEAST_UNITS = 40  # for the paper's jackknife to lead


def fit(design: AnyDesign, request: Request) -> tuple[AnyDesign, Fitted, Request]:
    """Also returns the design of the rows that were used, which separation can make fewer, and the
    request with the choices that it left open.
    """
    try:
        design, fitted = _estimated(design, request.needs)
        ids.require_one_type(design, fitted)
        if request.on_papers_model and _is_papers_model(design, fitted):
            request = request.on_papers_model
        if fitted.terms:
            fitted = _with_inference(design, fitted, request)
    except native.NotConverged:
        raise InputError(
            "The fixed effects do not converge. Their groups are barely connected, or the weights "
            "are extreme: use fewer sets of effects, or coarser ones."
        ) from None
    if not design.is_held:
        fitted = fitted.without_absent_units()
    elif fitted.terms and not (design.strict or design.members or design.shared):
        fitted = replace(fitted, separate_parts=native.separate_parts(design.block.dyads()))
    tolerance = request.tolerance or fitted.tolerance
    return design, fitted, replace(request, tolerance=tolerance, debias=fitted.bias is not None)


def _estimated(design: AnyDesign, needs: Need) -> tuple[AnyDesign, Fitted]:
    """Without the rows that are separated, and the columns that are collinear."""
    refits = Need.REFITS in needs
    # A jackknife shows a term that rests on one unit, which is all that the array layer asks.
    needs |= Need.NOTHING if design.strict and refits else Need.SHARES
    given = design = clusters.applied(design, refits)
    rounded = frozenset[str]()
    while True:
        fitted = _estimate(design.without_columns(rounded), needs)
        if not isinstance(fitted, Fitted):
            design.effects.release()
            separations = (*design.separations, (design, fitted))
            design = replace(design.without_separated(fitted), separations=separations)
            design = clusters.applied(design, refits, not given.shared)
        elif more := collinear_in_float32(design.without_columns(rounded), fitted):
            rounded |= more
        else:
            break
    if len(fitted.terms + fitted.instruments) < len(design.layout.names):
        fitted = _with_dropped_terms(fitted, design, given, rounded)
    return design, fitted


def _is_papers_model(design: Design, fitted: Fitted) -> bool:
    if not design.downdates_are_exact or design.members or design.shared:
        return False
    units = np.count_nonzero(fitted.meats.pairs.degrees.any(axis=1))
    return bool(units >= max(_LEAST_UNITS, 2 * len(fitted.terms)))


def _with_inference(design: Design, fitted: Fitted, request: Request) -> Fitted:
    # Before the refits, so that a refusal costs no wait.
    correction = bias.estimate(design, fitted, request.debias)
    is_corrected = bool(correction and correction.bias.credit)
    needs, is_for_averages = request.needs, Need.SCORES in request.needs
    if is_corrected:  # the pairs' deletions are then those of the corrected fit
        needs &= ~Need.PAIR_DELETIONS
    if is_for_averages and (is_corrected or not design.family.linear):  # they run their own
        needs &= ~Need.REFITS
    fitted = deletions.completed(fitted, design, replace(request, needs=needs))
    if fitted.instruments and not is_for_averages:
        fitted = first_stages.with_first_stages(fitted, design, request)
    if correction:
        fitted = bias.subtracted(design, fitted, correction, request)
    elif design.effects and request.debias is None:
        fitted = bias.allowed_for(design, fitted)
    return fitted


def _estimate(design: Design, needs: Need) -> Fitted | Mask:
    """The estimate with its sums; or the rows that are separated, if there are any."""
    if design.given:
        return given_scores.fit(design.source, design.layout.names, design.given, needs)
    if not design.layout.names:
        return effects_alone.fit(design, needs)
    if design.downdates_are_exact:
        fitted = least_squares.fit(design.source, design.layout.names, needs)
        return statistics.of_least_squares(design, fitted)
    if design.is_held and not design.held.disk:
        require_memory(
            16.0 * design.source.rows * (len(design.layout.names) + 8),
            f"This model, with {design.source.rows:,} rows,",
            "Use fewer rows or terms, or read the data in batches, with dyadreg.scan.",
        )
    if design.family.linear:
        return statistics.of_least_squares(design, linear.fit(design, needs))
    if design.is_held:
        return likelihood.fit(design, needs)
    return streamed_likelihood.fit(design, needs)


def _with_dropped_terms(
    fitted: Fitted, design: Design, given: Design, rounded: frozenset[str]
) -> Fitted:
    """`given` has the separated rows too."""
    kept = fitted.terms + fitted.instruments
    dropped = tuple(name for name in design.layout.names if name not in kept)
    if design.strict:
        raise _collinear_error(design, dropped, bool(rounded))
    anyway = dropped if design is given else collinear_names(given) | rounded
    return replace(
        fitted,
        dropped_terms=dropped,
        separating_terms=tuple(name for name in dropped if name not in anyway),
        rounded_terms=tuple(name for name in dropped if name in rounded),
    )


def _collinear_error(design: Design, names: tuple[str, ...], in_float32: bool) -> InputError:
    spanning = "earlier columns or the effects" if design.effects else "earlier columns"
    if separated := design.dropped.get("separated"):
        spanning += f", once {separated:,} separated rows are dropped"
    if in_float32:
        spanning += ", within the rounding of float32"
    return InputError(
        f"Collinear with {spanning}: {listing(names)}. Remove them, or use the formula layer, "
        "which drops and names them."
    )
