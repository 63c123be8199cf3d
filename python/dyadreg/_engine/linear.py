"""Least squares with fixed effects or instruments, and the regressions on the instruments."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import deletions, least_squares
from dyadreg._engine.design import Design, Need, Request, require_units
from dyadreg._engine.fitted import ByRow, Fitted, ReducedForms, scales_of
from dyadreg._engine.least_squares import require_rows
from dyadreg._errors import InputError, listing
from dyadreg._native.records import ColumnFactor
from dyadreg._rows.block import Block, Layout
from dyadreg._types import Floats


def fit(design: Design, needs: Need) -> Fitted:
    require_units(design.source.units)
    absorbed, norms = design.absorbed(keeps_effects=True)
    stages = _two_stages if design.layout.instrumented else one_stage
    rank, notes = design.effect_rank()
    return replace(stages(design, absorbed, norms, rank, needs), notes=notes)


def one_stage(
    design: Design, absorbed: Design, norms: Floats | None, rank: int, needs: Need
) -> Fitted:
    if design.downdates_are_exact:
        return least_squares.fit(design.source, design.layout.names, needs)
    fitted = least_squares.fit(
        absorbed.source,
        design.layout.names,
        needs & ~Need.REFITS,
        norms=norms,
        effect_rank=rank,
    )
    return _with_index(fitted, design, absorbed, needs)


def _with_index(fitted: Fitted, design: Design, absorbed: Design, needs: Need) -> Fitted:
    if not design.effects and Need.REFITS not in needs:
        return fitted
    names = design.layout.names
    coef = np.zeros(len(names))
    coef[list(map(names.index, fitted.terms))] = fitted.coef
    if design.skeleton:
        residuals = absorbed.kept.column(lambda block, _: block.y - block.combine(coef))
        index = design.with_columns(index=residuals).kept.column(lambda b, _: b.y - b.linear_index)
        return replace(fitted, by_row=ByRow(index))
    index = absorbed.kept.combine(coef)
    index -= absorbed.block.y
    index += design.block.y
    kept = sorted(map(names.index, fitted.terms + fitted.instruments))
    working = absorbed.block.select(kept) if Need.REFITS in needs else None
    return replace(fitted, by_row=ByRow(index, working, removed=absorbed.removed))


def _two_stages(
    design: Design, absorbed: Design, norms: Floats | None, rank: int, needs: Need
) -> Fitted:
    layout, width = design.layout, len(design.layout.names)
    # Both stages need only the products of the columns, and their root has the same ones.
    root = absorbed.source.root()
    require_rows(absorbed.source.rows, width - len(layout.instrumented), rank)
    sizes = least_squares.column_norms(root[:, :-1]) if norms is None else norms

    def regress(response: Floats, places: list[int], columns: Floats = root) -> ColumnFactor:
        stacked = np.column_stack([columns[:, places], response])
        return native.factor_columns(stacked, native.COLLINEAR * sizes[places])

    def independent(places: list[int]) -> list[int]:
        collinear = regress(root[:, -1], places).collinear
        return [place for place, lost in zip(places, collinear, strict=True) if not lost]

    regressors = independent(layout.regressors)
    first_instrumented = width - len(layout.instrumented)
    instrumented = [place for place in regressors if place >= first_instrumented]
    exogenous = [place for place in regressors if place < first_instrumented]
    spanning = independent(exogenous + list(range(len(layout.exogenous), first_instrumented)))
    excluded = spanning[len(exogenous) :]
    if not instrumented or len(excluded) < len(instrumented):
        raise InputError(_too_few_instruments(layout, len(instrumented), len(excluded)))

    first_stage = np.zeros((len(instrumented), width))
    for row, place in enumerate(instrumented):
        first_stage[row, spanning] = regress(root[:, place], spanning).solution
    projected = root.copy()
    projected[:, instrumented] = root[:, :-1] @ first_stage.T
    second = regress(root[:, -1], regressors, projected)
    if second.collinear.any():
        raise InputError(
            f"The instruments do not identify {listing(layout.instrumented)}: they explain no part "
            "of it that the other terms do not."
        )

    def second_stage(block: Block, _: int) -> Block:
        """Least squares on this has the coefficients, the residuals and the scores of 2SLS."""
        columns, y = block.columns, block.y
        for place, loadings in zip(instrumented, first_stage, strict=True):
            explained = block.combine(loadings)
            y = y - second.solution[regressors.index(place)] * (columns[place] - explained)
            columns[place] = explained
        return replace(block, y=y, x=[columns[place] for place in regressors])

    names = [layout.names[place] for place in regressors]
    fitted = least_squares.fit(
        absorbed.source.mapped(second_stage),
        names,
        needs & ~Need.REFITS,
        norms=sizes[regressors],
        effect_rank=rank,
    )
    assert fitted.scores is not None
    fitted = replace(
        fitted,
        instruments=tuple(layout.names[place] for place in excluded),
        scores=replace(fitted.scores, unprojected=(absorbed, sizes, rank)),
    )
    return _with_index(fitted, design, absorbed, needs)


def _too_few_instruments(layout: Layout, instrumented: int, excluded: int) -> str:
    if not instrumented:
        return (
            f"Nothing is left to instrument: {listing(layout.instrumented)} is constant, or is "
            "absorbed by the fixed effects."
        )
    return (
        f"There are {instrumented} instrumented columns but only {excluded} excluded instruments "
        "that are not collinear with the other terms or the effects. Each needs at least one."
    )


def with_first_stages(fitted: Fitted, design: Design, request: Request) -> Fitted:
    assert fitted.scores is not None and fitted.scores.unprojected is not None
    absorbed, norms, rank = fitted.scores.unprojected
    design = design.without_columns(fitted.rounded_terms)  # as it was fitted
    names, instrumented = design.layout.names, design.layout.instrumented
    terms = tuple(term for term in fitted.terms if term in instrumented)
    kept = set(fitted.terms + fitted.instruments).difference(terms)
    spanning = [place for place, name in enumerate(names) if name in kept]

    def regression(outcome: Floats, needs: Need) -> Fitted:
        own, rest = (one.regressing(outcome, spanning) for one in (design, absorbed))
        found = one_stage(own, rest, norms[spanning], rank, needs)
        found = deletions.completed(found, own, replace(request, needs=needs))
        return replace(found, by_row=None, scores=None)

    # Each outcome is a mix of the design's columns and then of y. The first is the residual.
    outcomes = np.eye(len(names) + 1)[[-1, *map(names.index, terms)]]
    outcomes[0, list(map(names.index, fitted.terms))] = -fitted.coef
    own = tuple(regression(outcome, request.needs | Need.SHARES) for outcome in outcomes)
    scaled = outcomes * scales_of(own)[:, None]
    sums = tuple(
        regression(one + other, request.needs & ~Need.REFITS)
        for one, other in itertools.combinations(scaled, 2)
    )
    estimates = fitted.coef[list(map(fitted.terms.index, terms))]
    forms = ReducedForms(terms, fitted.instruments, estimates, own, sums)
    return replace(
        fitted,
        reduced_forms=forms,
        first_stages={term: forms.first_stage(term)[0] for term in terms},
        tolerance=max(one.tolerance for one in (fitted, *own)),
    )
