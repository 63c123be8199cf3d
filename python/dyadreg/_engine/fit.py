"""The one fit, for formulas, arrays, the command line and other libraries' results."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from dyadreg import _native as native
from dyadreg._engine import given_scores, least_squares, likelihood, linear, streamed_likelihood
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.refits import slow_warning, with_refits
from dyadreg._engine.request import Need, Request
from dyadreg._errors import InputError, listing, warn
from dyadreg._limits import require_memory
from dyadreg._types import Mask

AnyDesign = TypeVar("AnyDesign", bound=Design)


def fit(design: AnyDesign, request: Request) -> tuple[AnyDesign, Fitted]:
    """Also returns the design of the rows that were used, which separation can make fewer."""
    needs_refits = not design.downdates_are_exact and Need.REFITS in request.needs
    if needs_refits:
        warn(slow_warning(design))
    try:
        while not isinstance(fitted := _estimate(design, request.needs), Fitted):
            design = design.without_separated(fitted)
        kept, names = fitted.terms + fitted.instruments, design.layout.names
        if len(kept) < len(names):
            collinear = tuple(name for name in names if name not in kept)
            if design.strict:
                raise _collinear_error(design, collinear)
            fitted = replace(fitted, dropped_terms=collinear)
        if needs_refits:
            fitted = with_refits(fitted, design, request)
    except native.NotConverged:
        raise InputError(
            "The fixed effects do not converge. Their groups are barely connected, or the weights "
            "are extreme: use fewer sets of effects, or coarser ones."
        ) from None
    return design, fitted if design.in_memory else fitted.without_absent_units()


def _estimate(design: Design, needs: Need) -> Fitted | Mask:
    """The estimate with its sums; or the rows that are separated, if there are any."""
    if design.given:
        return given_scores.fit(design.source, design.layout.names, design.given, needs)
    if design.downdates_are_exact:
        return least_squares.fit(design.source, design.layout.names, needs)
    if design.in_memory:
        require_memory(
            16.0 * design.source.rows * (len(design.layout.names) + 8),
            f"This model, with {design.source.rows:,} rows,",
            "Use fewer rows or terms. A model without fixed effects can use dyadreg.scan.",
        )
    if design.family.linear:
        return linear.fit(design, needs)
    if design.in_memory:
        return likelihood.fit(design, needs)
    return streamed_likelihood.fit(design, needs)


def _collinear_error(design: Design, names: tuple[str, ...]) -> InputError:
    spanning = "earlier columns or the effects" if design.effects else "earlier columns"
    if separated := design.dropped.get("separated"):
        spanning += f", once {separated:,} separated rows are dropped"
    return InputError(
        f"Collinear with {spanning}: {listing(names)}. Remove them, or use the formula layer, "
        "which drops and names them."
    )
