"""Least squares and two-stage least squares, with or without fixed effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg._data.block import Block, Layout
from dyadreg._errors import InputError, listing
from dyadreg._models import least_squares
from dyadreg._models.design import Design, ModelFit
from dyadreg._models.fitted import Fitted, require_rows, require_units
from dyadreg._models.refits import with_refits
from dyadreg._native import core
from dyadreg._sums.source import Source
from dyadreg._sums.totals import Needs
from dyadreg._types import Floats, Mask


def fit(design: Design, needs: Needs) -> ModelFit:
    if design.downdates_are_exact:
        return ModelFit(least_squares.fit(design.source, design.layout.names, needs))
    require_units(len(design.source.units))
    absorbed, norms = design.absorbed()
    rank = _effect_rank(design)
    if design.layout.instrumented:
        return _two_stages(design, absorbed, norms, rank, needs)
    return _one_stage(design, absorbed, norms, rank, needs)


def _effect_rank(design: Design) -> int:
    """Exact for the first two sets. Each further set adds its levels less one."""
    if not design.effects:
        return 0
    further = sum(levels - 1 for _, levels in design.effects[2:])
    return core.effect_rank(design.effects[:2], design.source.rows) + further


def _one_stage(
    design: Design, absorbed: Source, norms: Floats | None, rank: int, needs: Needs
) -> ModelFit:
    if design.downdates_are_exact:
        return ModelFit(least_squares.fit(absorbed, design.layout.names, needs))
    names = design.layout.names
    fitted = least_squares.fit(
        absorbed, names, replace(needs, refits=False), norms=norms, effect_rank=rank
    )
    return _finish(fitted, design, absorbed, [names.index(term) for term in fitted.terms], needs)


def _finish(
    fitted: Fitted, design: Design, absorbed: Source, kept: list[int], needs: Needs
) -> ModelFit:
    if not (design.effects or needs.refits):
        return ModelFit(fitted)
    coef = np.zeros(len(design.layout.names))
    coef[[design.layout.names.index(term) for term in fitted.terms]] = fitted.coef
    index = design.block.y - absorbed.total(lambda block, _: block.y - block.combine(coef))
    if needs.refits:
        fitted = with_refits(fitted, design.only(kept), index)
    return ModelFit(fitted, index=index)


def _two_stages(
    design: Design, absorbed: Source, norms: Floats | None, rank: int, needs: Needs
) -> ModelFit:
    layout, width = design.layout, len(design.layout.names)
    # Both stages need only the products of the columns, and their root has the same ones.
    root = absorbed.root(width)
    require_rows(absorbed.rows, width - len(layout.instrumented), rank)
    sizes = least_squares.column_norms(root[:, :-1]) if norms is None else norms

    def regress(response: Floats, places: list[int], columns: Floats = root) -> tuple[Floats, Mask]:
        stacked = np.column_stack([columns[:, places], response])
        *_, solution, collinear, _ = core.factor_columns(stacked, sizes[places])
        return solution, collinear

    def independent(places: list[int]) -> list[int]:
        return np.array(places, dtype=int)[~regress(root[:, -1], places)[1]].tolist()  # type: ignore[no-any-return]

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
        first_stage[row, spanning] = regress(root[:, place], spanning)[0]
    projected = root.copy()
    projected[:, instrumented] = root[:, :-1] @ first_stage.T
    coef, lost = regress(root[:, -1], regressors, projected)
    if lost.any():
        raise InputError(
            f"The instruments do not identify {listing(layout.instrumented)}: they explain no part "
            "of it that the other terms do not."
        )

    def second_stage(block: Block, _: int) -> Block:
        """Least squares on this has the coefficients, the residuals and the scores of 2SLS."""
        columns, y = block.columns, block.y
        for place, loadings in zip(instrumented, first_stage, strict=True):
            explained = block.combine(loadings)
            y = y - coef[regressors.index(place)] * (columns[place] - explained)
            columns[place] = explained
        return replace(block, y=y, x=[columns[place] for place in regressors])

    names = [layout.names[place] for place in regressors]
    fitted = least_squares.fit(
        absorbed.mapped(second_stage),
        names,
        replace(needs, refits=False),
        norms=sizes[regressors],
        effect_rank=rank,
    )
    result = _finish(fitted, design, absorbed, spanning + instrumented, needs)

    stage_layout = Layout(tuple(layout.names[place] for place in spanning))
    stages = {}
    for place in instrumented:

        def to_first_stage(block: Block, _: int, outcome: int = place) -> Block:
            return replace(block.select(spanning), y=block.columns[outcome])

        stage = replace(design, source=design.source.mapped(to_first_stage), layout=stage_layout)
        stages[layout.names[place]] = _one_stage(
            stage, absorbed.mapped(to_first_stage), sizes[spanning], rank, needs
        ).fitted
    return replace(result, first_stages=stages, instruments=stage_layout.names[len(exogenous) :])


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
