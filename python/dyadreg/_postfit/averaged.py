"""Averages of the mean or its slope over the rows, as a `Fitted` whose coefficients they are.

docs/methods.md has the formulas. A row whose index is infinite counts at its limit, with no slope.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import clusters, deletions, given_scores
from dyadreg._engine.design import Design, Need, Request
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError
from dyadreg._native.records import AveragePart, Averages, Effect, Refits
from dyadreg._postfit import lifting
from dyadreg._rows.block import Block, ones
from dyadreg._rows.source import MemorySource
from dyadreg._types import Floats, Integers, Mask


@dataclass(frozen=True)
class Quantities:
    """The averages that are wanted."""

    names: tuple[str, ...]
    parts: Sequence[AveragePart]  # on the rows used, and those that are `lifted`
    limits: Floats  # for each row given and each average, what its infinite indices add
    lifted: lifting.Lifted | None


@dataclass(frozen=True)
class RowTerms:
    """Each fitted row's term m_n in each average, times its weight; and how their sums move."""

    terms: Floats  # row by average
    by_index: Floats  # the derivative in the row's own index
    by_coefficient: Floats  # the sums' other derivatives, average by coefficient
    bias: Floats  # of each sum, from the errors in the effects, if those are known


def fit(
    given: Design, design: Design, fitted: Fitted, request: Request, wanted: Quantities
) -> Fitted:
    """`given` has the separated rows too."""
    is_corrected = fitted.linearised is not None
    if fitted.linearised:
        kept = {name: getattr(fitted, name) for name in ("by_row", "dispersion", "shares")}
        fitted = replace(fitted.linearised, **kept)
    assert given.used is not None and design.used is not None and fitted.scores is not None
    given = _with_blocks_of(design, given)
    everything, used, names, parts = (
        given.block,
        design.used[given.used],
        wanted.names,
        wanted.parts,
    )
    block = design.only(list(map(design.layout.names.index, fitted.terms))).block
    weights, total = everything.prior_weights, everything.prior_weights.sum()
    # The rows that have a finite index in some average, with their design and their fit.
    finite, wide, widely = used, design.with_columns(x=block.x), fitted
    if wanted.lifted:
        finite = wanted.lifted.rows
        wide, widely, parts = lifting.carried(given, design, fitted, wanted.lifted, parts)
    own = _row_terms(wide, widely, parts, len(names))

    terms = wanted.limits * weights[:, None]
    terms[finite] += own.terms
    values = terms.sum(axis=0) / total
    if not np.isfinite(values).all():
        raise InputError("An average is not finite: some row's mean is too large at these values.")
    deviations = terms - np.outer(weights, values)

    assert isinstance(fitted.scores.source, MemorySource)
    working = fitted.scores.source.block
    columns = np.column_stack(working.columns)
    columns = columns if fitted.scores.basis is None else columns @ fitted.scores.basis
    residuals = working.y - columns @ fitted.scores.coef
    curvatures = np.full(len(wide.block), lifting.SLIGHT * working.prior_weights.mean())
    curvatures[used[finite]] = working.prior_weights
    through_effects = _through_effects(wide, widely, curvatures, own.by_index)
    unexplained = own.by_index - through_effects * curvatures[:, None]
    gradients = own.by_coefficient + unexplained.T @ np.column_stack(wide.block.columns)
    further, through_effects = deviations.copy(), through_effects[used[finite]]
    further[used] += through_effects * (working.prior_weights * residuals)[:, None]

    scores = np.zeros((len(everything), columns.shape[1]))
    scores[used] = columns * (working.prior_weights * residuals)[:, None]
    result = _with_scores(given, [scores, further], request.needs)
    assert fitted.gram is not None
    width = columns.shape[1]
    gram = np.zeros((width + len(names),) * 2)
    gram[:width, :width] = fitted.gram
    gram[width:, width:] = (through_effects.T * working.prior_weights) @ through_effects
    bread = np.hstack([gradients @ fitted.bread, np.eye(len(names))])
    result = replace(
        result,
        terms=names,
        coef=values - own.bias / total,
        bread=bread / total,
        gram=gram,
        dispersion=fitted.dispersion,
        involves=_moved(parts, len(names), len(fitted.terms)),
    )
    if fitted.by_row and (errors := fitted.by_row.errors) and fitted.remainder is not None:
        remainder = gradients @ fitted.remainder + errors.left * own.bias
        result = replace(result, remainder=remainder / total)
    if Need.PAIR_DELETIONS in request.needs:
        rows = replace(working, x=[columns], y=residuals)
        effects = [_with_separated(effect, used) for effect in design.effects.distinct]
        source = MemorySource(
            _among(everything, used, rows), given.source.units, given.source.threads
        )
        by_pair = source.pair_deletions(None, np.zeros(width), fitted.gram, effects, further)
        result = replace(result, meats=replace(result.meats, pair_deletions=by_pair))

    if fitted.shares is not None:
        assert result.involves is not None
        shares = np.column_stack([(fitted.shares * row).max(axis=1) for row in result.involves])
        result = replace(result, shares=_spread(block, everything, used, shares))
    if Need.REFITS not in request.needs:
        return result
    reaches = np.maximum(np.sqrt(((bread @ gram) * bread).sum(axis=1)), 1e-150)

    def without_each(whole: Design, part: Design, shifts: Floats | None) -> Refits:
        """The averages' shifts, given the coefficients' where those are all that it takes."""
        outer, inner = whole.block, part.block
        left = total - _by_unit(outer, weights[:, None])
        left[left < 1e-12 * total] = np.nan
        failed, errors = list(fitted.failed_refits), (fitted.tolerance, fitted.jackknife_error)
        found = Refits(values, failed, *errors, fitted.refit_count, values)
        if is_corrected:
            assert shifts is not None and result.involves is not None
            changes = shifts @ gradients.T * left[_places(inner, outer, used)] / total
            # Without a unit, its own dummy has no shift. All the terms then move to first order.
            first_order = -_by_unit(inner, scores[used]) @ fitted.bread.T @ gradients.T
            changes = np.where(np.isnan(changes), first_order, changes)
            changes[np.isnan(shifts) @ result.involves.T] = np.nan
            changes = _spread(inner, outer, used, changes) - _by_unit(outer, further)
        elif design.family.linear:
            assert shifts is not None
            changes = _linear_changes(
                design, replace(inner, x=block.x), fitted.coef, shifts, parts, values
            )
        else:
            apart = deviations.copy()  # what no refit sees
            apart[finite] -= own.terms - np.outer(wide.block.prior_weights, values)
            influences = _by_unit(inner, (further - apart)[finite])
            averages = Averages(list(parts), values, gradients, influences, reaches)
            found = deletions.run(widely, part, request, averages)
            changes = _spread(inner, outer, finite, found.shifts[:, len(fitted.terms) :])
            changes -= _by_unit(outer, apart)
            found = found._replace(failed=_places(inner, outer, finite)[found.failed].tolist())
        return found._replace(shifts=changes / left * (np.nan if found.failed else 1))

    refitted = wide if wanted.lifted and not is_corrected else design
    found = without_each(given, refitted, fitted.refits)
    result = deletions.holding(result, found, found.shifts)
    if refitted.blocks is None or given.blocks is None:
        return result
    given = replace(given, source=clusters.by_block(given.source, given.blocks))
    blocked = replace(refitted, source=clusters.by_block(refitted.source, refitted.blocks))
    return replace(result, block_refits=without_each(given, blocked, fitted.block_refits).shifts)


def _places(block: Block, everything: Block, used: Mask) -> Integers:
    """Of the fit's units among those given, of which some may have only separated rows."""
    places = np.empty(block.units, dtype=np.int64)
    places[block.first], places[block.second] = everything.first[used], everything.second[used]
    return places


def _spread(block: Block, everything: Block, used: Mask, by_unit: Floats) -> Floats:
    whole = np.zeros((everything.units, by_unit.shape[1]))
    whole[_places(block, everything, used)] = by_unit
    return whole


def _row_terms(
    design: Design, fitted: Fitted, parts: Sequence[AveragePart], count: int
) -> RowTerms:
    block, errors = design.block, fitted.by_row and fitted.by_row.errors
    index = block.combine(fitted.coef) if fitted.by_row is None else fitted.by_row.linear_index
    terms, by_index = np.zeros((2, count, len(block)))
    by_coefficient, weights = np.zeros((count, len(fitted.terms))), block.prior_weights
    bias = np.zeros(count)
    for average, order, move, factor in parts:
        moved = index + move.at_estimate
        level, slope = (
            weights * native.mean_derivatives(design.family, order + k, moved) for k in (0, 1)
        )
        slope *= factor.at_estimate
        terms[average] += level * factor.at_estimate
        by_index[average] += slope
        if errors:
            bend = weights * native.mean_derivatives(design.family, order + 2, moved)
            bias[average] += slope @ errors.mean + (bend * factor.at_estimate) @ errors.variance / 2
        for form, values in ((move, slope), (factor, level)):
            for place, column in form.columns.items():
                by_coefficient[average, place] += values @ column
    return RowTerms(terms.T, by_index.T, by_coefficient, bias)


def _through_effects(design: Design, fitted: Fitted, weights: Floats, by_index: Floats) -> Floats:
    """How far each row's score moves the sums, by way of the effects alone."""
    if not design.effects or not by_index.any():
        return np.zeros_like(by_index)
    assert fitted.by_row is not None
    pull = by_index / weights[:, None]
    rows, threads = native.Rows([pull], None, weights), design.source.threads
    rest = native.partial_out(rows, design.sorted_effects, fitted.by_row.stiff, threads)
    return pull - rest[:, : pull.shape[1]]


def _with_scores(given: Design, scores: list[Floats], needs: Need) -> Fitted:
    source = given.source.mapped(lambda b, _: replace(b, x=scores, y=ones(len(b)), weights=None))
    width = sum(part.shape[1] for part in scores)
    found = given_scores.summed(source, [""] * width, np.zeros(width), np.eye(width), needs)
    assert found.scores is not None
    return replace(found, meats=clusters.with_shared_sums(found.meats, found.scores, given))


def _with_blocks_of(design: Design, given: Design) -> Design:
    """A value that only separated rows have is dealt to some block."""
    if design.shared is None or given.shared is None or design.blocks is None:
        return given
    places = design.shared.look_up(given.shared.sets[0].tolist(), 0)
    dealt = np.arange(len(places), dtype=np.int32) % (design.blocks.max() + 1)
    return replace(given, blocks=np.where(places < 0, dealt, design.blocks[places]))


def _among(everything: Block, used: Mask, rows: Block) -> Block:
    """With rows of zeros for those that are separated."""
    (columns,) = rows.x
    x, y, weights = np.zeros((len(used), columns.shape[1])), np.zeros(len(used)), np.ones(len(used))
    x[used], y[used], weights[used] = columns, rows.y, rows.prior_weights
    return replace(everything, x=[x], y=y, weights=weights)


def _with_separated(effect: Effect, used: Mask) -> Effect:
    """They get a level of their own."""
    codes = np.full((len(effect.codes), len(used)), effect.levels, dtype=np.int32)
    codes[:, used] = effect.codes
    values = np.ones(len(used))
    values[used] = 1 if effect.values is None else effect.values
    return Effect(effect.name, codes, effect.levels + 1, values)


def _moved(parts: Sequence[AveragePart], count: int, width: int) -> Mask:
    moved = np.zeros((count, width), dtype=bool)
    for part in parts:
        moved[part.average, [*part.move.columns, *part.factor.columns]] = True
    return moved


def _by_unit(block: Block, values: Floats) -> Floats:
    """The sums over the rows that touch each unit."""
    apart = block.first != block.second
    return np.column_stack(
        [
            np.bincount(block.first, column, block.units)
            + np.bincount(block.second, column * apart, block.units)
            for column in values.T
        ]
    )


def _linear_changes(
    design: Design,
    block: Block,
    coef: Floats,
    shifts: Floats,
    parts: Sequence[AveragePart],
    values: Floats,
) -> Floats:
    """Each term is linear in β. With effects, the fitted values add up to the outcomes."""
    weights, actual = block.prior_weights, {} if design.effects else dict(enumerate(block.columns))
    index = block.y if design.effects else block.combine(coef)
    terms, sums = np.tile(-values[:, None], len(block)), dict[int, Floats]()
    left = [defaultdict[int, Any](float) for _ in values]  # of each column's sum, without each unit
    for part in parts:
        form, sign = (part.factor, 1.0) if part.order else (part.move, part.factor.at_estimate[0])
        terms[part.average] += sign * (form.at_estimate + (0 if part.order else index))
        for place, column in (*form.columns.items(), *(() if part.order else actual.items())):
            if id(column) not in sums:  # parts share their columns
                weighted = weights * column
                sums[id(column)] = weighted.sum() - _by_unit(block, weighted[:, None])[:, 0]
            left[part.average][place] += sign * sums[id(column)]
    changes = -_by_unit(block, (terms * weights).T)
    for average, columns in enumerate(left):
        for place, column in columns.items():
            changes[:, average] += column * shifts[:, place] if column.any() else 0
    return changes
