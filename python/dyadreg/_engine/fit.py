"""The one fit, for formulas, arrays, the command line and other libraries' results."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import (
    bias,
    clusters,
    deletions,
    given_scores,
    least_squares,
    likelihood,
    linear,
    moments,
)
from dyadreg._engine.design import Design, Need, Request, amended
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._types import Mask

AnyDesign = TypeVar("AnyDesign", bound=Design)

_LEAST_UNITS = 40  # for the paper's jackknife to lead
_BEYOND_DOWNDATES = Need.PAIR_DELETIONS | Need.UNIT_SCORES
# About four times the typical error of one rounding, since a stored column may have had several.
_FLOAT32_ERROR = 2.0**-23


def fit(design: AnyDesign, request: Request) -> tuple[AnyDesign, Fitted, Request]:
    """Also returns the design of the rows that were used, which separation can make fewer, and the
    request with the choices that it left open.
    """
    design, fitted = estimated(design, request.needs)
    return design, *inferred(design, fitted, request)


@contextlib.contextmanager
def _converging() -> Iterator[None]:
    try:
        yield
    except native.NotConverged:
        raise InputError(
            "The fixed effects do not converge. Their groups are barely connected, or the weights "
            "are extreme: use fewer sets of effects, or coarser ones."
        ) from None


def inferred(design: Design, fitted: Fitted, request: Request) -> tuple[Fitted, Request]:
    require_one_type(design, fitted)
    if request.on_papers_model and _is_papers_model(design, fitted):
        request = request.on_papers_model
    if fitted.terms and not _is_finished(design, request):
        with _converging():
            fitted, request = _with_inference(design, fitted, request)
    if not design.is_kept:
        fitted = fitted.without_absent_units()
    elif fitted.terms and not (design.strict or design.members or design.shared):
        fitted = replace(fitted, separate_parts=native.separate_parts(design.kept.links()))
    tolerance = request.tolerance or fitted.tolerance
    return fitted, amended(request, tolerance=tolerance, debias=fitted.bias is not None)


@_converging()
def estimated(design: AnyDesign, needs: Need) -> tuple[AnyDesign, Fitted]:
    """Without the rows that are separated, and the columns that are collinear."""
    refits = Need.REFITS in needs
    # A jackknife shows a term that rests on one unit, which is all that the array layer asks.
    needs |= Need.NOTHING if design.strict and refits else Need.SHARES
    given = design = clusters.applied(design, refits) if design.clusters else design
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
    if not design.downdates_are_exact or design.members or design.shared or design.given:
        return False
    degrees = fitted.meats.pairs.degrees  # a stream may have units with no row
    units = len(degrees) if design.is_held else np.count_nonzero(degrees.any(axis=1))
    return bool(units >= max(_LEAST_UNITS, 2 * len(fitted.terms)))


def _is_finished(design: Design, request: Request) -> bool:
    """Whether the passes of plain least squares have given all that is asked."""
    is_plain = design.downdates_are_exact and not (design.given or design.shared)
    return is_plain and not (request.debias or request.needs & _BEYOND_DOWNDATES)


def _with_inference(design: Design, fitted: Fitted, request: Request) -> tuple[Fitted, Request]:
    # Before the refits, so that a refusal costs no wait.
    correction = bias.estimate(design, fitted, request.debias)
    is_corrected = bool(correction and correction.bias.credit and not fitted.instruments)
    needs, is_for_averages = request.needs, Need.SCORES in request.needs
    if is_corrected:  # the pairs' deletions are then those of the corrected fit
        needs &= ~Need.PAIR_DELETIONS
        is_wanted = "jackknife" in request.asked or request.tolerance or deletions.are_cheap(fitted)
        if not is_wanted:  # no other kind then uses the plain fit's refits
            needs &= ~Need.REFITS
            request = replace(request, kinds=tuple(k for k in request.kinds if k != "jackknife"))
    if is_for_averages and (is_corrected or not design.family.linear):  # they run their own
        needs &= ~Need.REFITS
    fitted = deletions.completed(fitted, design, replace(request, needs=needs))
    if fitted.instruments and not is_for_averages:
        stages = design
        if not design.family.linear:
            assert fitted.by_row is not None
            stages = moments.linearised(design, fitted.by_row.linear_index)
        fitted = linear.with_first_stages(fitted, stages, request)
    if correction:
        fitted = bias.subtracted(design, fitted, correction, request)
    elif design.effects and request.debias is None:
        fitted = bias.allowed_for(design, fitted)
    return fitted, request


def _estimate(design: Design, needs: Need) -> Fitted | Mask:
    """The estimate with its sums; or the rows that are separated, if there are any."""
    if design.given:
        return given_scores.fit(design.source, design.layout.names, design.given, needs)
    if not design.layout.names:
        return given_scores.fit_effects_alone(design, needs)
    if design.downdates_are_exact:
        fitted = least_squares.fit(design.source, design.layout.names, needs)
        return least_squares.with_statistics(design, fitted)
    if design.is_held and not design.held.disk:
        require_memory(
            16.0 * design.source.rows * (len(design.layout.names) + 8),
            f"This model, with {design.source.rows:,} rows,",
            "Use fewer rows or terms, or read the data in batches, with dyadreg.scan.",
        )
    if design.family.linear:
        return least_squares.with_statistics(design, linear.fit(design, needs))
    return (moments.fit if design.layout.instrumented else likelihood.fit)(design, needs)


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


def require_one_type(design: Design, fitted: Fitted) -> None:
    units, call = fitted.units, design.description
    if units.bipartite or not units.may_mix_types:
        return
    as_first, as_second, as_both = fitted.meats.pairs.degrees.T
    if as_both.any() or ((as_first > 0) & (as_second > 0)).any():
        return
    is_text, is_used = (
        np.array([isinstance(one, str) for one in units.sets[0]]),
        as_first + as_second > 0,
    )
    names = call.cluster or call.dyad
    for rows, (text, numbers) in ((as_first, names), (as_second, names[::-1])):
        if (is_text == (rows > 0))[is_used].all():
            sides = " If the two sides are different units, pass bipartite=True (--bipartite)."
            raise InputError(
                f"No id is in both columns: {text} holds text, and {numbers} holds numbers. If one "
                f"was encoded, each {units.noun} would count as two: give both the same ids."
                f"{'' if call.cluster else sides}"
            )


def collinear_names(design: Design) -> frozenset[str]:
    absorbed, norms = design.absorbed()
    names = design.layout.names
    kept = least_squares.solve(absorbed.source, names, norms=norms).kept
    return frozenset(names) - {names[place] for place in kept}


def collinear_in_float32(design: Design, fitted: Fitted) -> frozenset[str]:
    """The fit shows at no cost whether there can be any, so only then are the rows read again."""
    layout = design.layout
    # It shows nothing of a first stage, and those are fitted later.
    in_first_stage = layout.exogenous + layout.instruments if layout.instruments else ()
    if not layout.single or (
        layout.single.isdisjoint(in_first_stage) and not _may_be_rounding(fitted, layout.single)
    ):
        return frozenset()
    absorbed, norms = design.absorbed()
    root = absorbed.source.root()[:, :-1]
    norms = least_squares.column_norms(root) if norms is None else norms
    noise = _FLOAT32_ERROR * norms * [name in layout.single for name in layout.names]
    found: set[int] = set()
    stages = [layout.regressors, list(range(len(layout.exogenous + layout.instruments)))]
    for places in stages if layout.instruments else stages[:1]:
        floors = native.COLLINEAR * norms[places]
        while True:
            # Each column of the basis mixes the columns into a residual of norm one.
            basis = native.factor_columns(root[:, places], floors).basis
            lost = np.flatnonzero(least_squares.column_norms(noise[places, None] * basis) >= 1)
            if not len(lost):
                break
            floors[lost[0]] = np.inf
            found.add(places[lost[0]])
    least_squares.require_a_column(layout.names, np.isin(range(len(norms)), list(found)))
    return frozenset(layout.names[place] for place in found)


def _may_be_rounding(fitted: Fitted, single: frozenset[str]) -> bool:
    if fitted.norms is None or fitted.gram is None:
        return False
    inverse_diagonal = (fitted.bread * (fitted.bread @ fitted.gram)).sum(axis=1)
    inflation = (fitted.norms**2 * inverse_diagonal)[[term in single for term in fitted.terms]]
    # The margin allows for a likelihood's working weights.
    return bool(inflation.sum() * _FLOAT32_ERROR**2 > 1e-3)
