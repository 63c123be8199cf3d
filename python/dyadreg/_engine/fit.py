"""The one fit, for formulas, arrays, the command line and other libraries' results."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from dyadreg import _native as native
from dyadreg._engine import (
    bias,
    effects_alone,
    given_scores,
    least_squares,
    likelihood,
    linear,
    statistics,
    streamed_likelihood,
)
from dyadreg._engine.collinearity import collinear_in_float32, collinear_names
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.refits import with_refits
from dyadreg._engine.request import Need, Request
from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._types import Mask

AnyDesign = TypeVar("AnyDesign", bound=Design)


def fit(design: AnyDesign, request: Request, refit: bool = True) -> tuple[AnyDesign, Fitted]:
    """Also returns the design of the rows that were used, which separation can make fewer.

    Unless `refit`, any refits are left for the caller to run.
    """
    needs_refits = refit and not design.downdates_are_exact and Need.REFITS in request.needs
    # A jackknife shows a term that rests on one unit, which is all that the array layer asks.
    shares = Need.NOTHING if design.strict and Need.REFITS in request.needs else Need.SHARES
    given, rounded = design, frozenset[str]()
    try:
        while True:
            fitted = _estimate(design.without_columns(rounded), request.needs | shares)
            if not isinstance(fitted, Fitted):
                design.effects.release()
                design = design.without_separated(fitted)
            elif more := collinear_in_float32(design.without_columns(rounded), fitted):
                rounded |= more
            else:
                break
        if len(fitted.terms + fitted.instruments) < len(design.layout.names):
            fitted = _with_dropped_terms(fitted, design, given, rounded)
        if not fitted.terms:
            return design, fitted
        # Before the refits, so that a refusal costs no wait.
        correction = bias.estimate(design, fitted) if request.debias else None
        if needs_refits:
            fitted = with_refits(fitted, design, request)
        if correction:
            fitted = bias.subtracted(design, fitted, correction)
        elif design.effects:
            fitted = bias.with_reminder(design, fitted)
    except native.NotConverged:
        raise InputError(
            "The fixed effects do not converge. Their groups are barely connected, or the weights "
            "are extreme: use fewer sets of effects, or coarser ones."
        ) from None
    if not design.is_held:
        return design, fitted.without_absent_units()
    if not (design.strict or design.members):
        fitted = replace(fitted, separate_parts=native.separate_parts(design.block.dyads()))
    return design, fitted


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
