"""Averages of the mean or its slope over the rows, as a `Fitted` whose coefficients they are.

docs/methods.md has the formulas. Separated rows count, at their outcome and with no slope.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import Block, ones
from dyadreg._engine import clusters, given_scores, refits
from dyadreg._engine.design import Design, GivenFit
from dyadreg._engine.fitted import EffectErrors, Fitted
from dyadreg._engine.request import Need, Request
from dyadreg._errors import InputError
from dyadreg._native.records import AveragePart, Averages, Effect, Refits
from dyadreg._sources.memory import MemorySource
from dyadreg._types import Floats, Integers, Mask


@dataclass(frozen=True)
class RowTerms:
    """Each fitted row's term m_n in each average, times its weight; and how their sums move."""

    terms: Floats  # row by average
    by_index: Floats  # the derivative in the row's own index
    by_coefficient: Floats  # the sums' other derivatives, average by coefficient
    bias: Floats  # of each sum, from the errors in the effects, if those are known


def fit(
    given: Design,
    design: Design,
    fitted: Fitted,
    request: Request,
    parts: Sequence[AveragePart],
    names: tuple[str, ...],
) -> Fitted:
    """`given` has the separated rows too."""
    errors = fitted.by_row.errors if fitted.by_row else None
    is_corrected = fitted.linearised is not None
    if fitted.linearised:
        kept = {name: getattr(fitted, name) for name in ("by_row", "dispersion", "shares")}
        fitted = replace(fitted.linearised, **kept)
    assert given.used is not None and design.used is not None and fitted.scores is not None
    given = _with_blocks_of(design, given)
    everything, used = given.block, design.used[given.used]
    block = design.only(list(map(design.layout.names.index, fitted.terms))).block
    weights, total = everything.prior_weights, everything.prior_weights.sum()
    own = _row_terms(design, block, fitted, parts, len(names), errors)

    terms = np.zeros((len(everything), len(names)))
    terms[used] = own.terms
    for part in parts:
        if not part.order and not used.all():
            terms[~used, part.average] += (
                part.factor.at_estimate[0] * (weights * everything.y)[~used]
            )
    values = terms.sum(axis=0) / total
    if not np.isfinite(values).all():
        raise InputError("An average is not finite: some row's mean is too large at these values.")
    deviations = terms - np.outer(weights, values)

    assert isinstance(fitted.scores.source, MemorySource)
    working = fitted.scores.source.block
    columns = np.column_stack(working.columns)
    columns = columns if fitted.scores.basis is None else columns @ fitted.scores.basis
    residuals = working.y - columns @ fitted.scores.coef
    through_effects = _through_effects(design, fitted, working, own.by_index)
    unexplained = own.by_index - through_effects * working.prior_weights[:, None]
    gradients = own.by_coefficient + np.column_stack([x @ unexplained for x in block.columns])
    further = deviations.copy()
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
        involves=np.array([_moved(parts, q, len(fitted.terms)) for q in range(len(names))]),
    )
    if errors and fitted.remainder is not None:
        remainder = gradients @ fitted.remainder + errors.left * own.bias
        result = replace(result, remainder=remainder / total)
    if Need.PAIR_DELETIONS in request.needs:
        rows = replace(working, x=[columns], y=residuals)
        effects = [_with_separated(effect, used) for effect in design.effects.distinct]
        source = MemorySource(
            _among(everything, used, rows), given.source.units, given.source.threads
        )
        deletions = source.pair_deletions(None, np.zeros(width), fitted.gram, effects, further)
        result = replace(result, meats=replace(result.meats, pair_deletions=deletions))

    if fitted.shares is not None:
        assert result.involves is not None
        shares = np.column_stack([(fitted.shares * row).max(axis=1) for row in result.involves])
        result = replace(result, shares=_spread(block, everything, used, shares))
    if Need.REFITS not in request.needs:
        return result
    reaches = np.maximum(np.sqrt(((bread @ gram) * bread).sum(axis=1)), 1e-150)

    def without_each(whole: Design, part: Design, shifts: Floats | None) -> Refits:
        """The averages' shifts, given the coefficients' where those are all that it takes."""
        outer, inner = whole.block, replace(part.block, x=block.x)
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
            changes = _linear_changes(design, inner, fitted.coef, shifts, parts, values)
        else:
            influences = _by_unit(inner, further[used])
            averages = Averages(list(parts), values, gradients, influences, reaches)
            found = refits.run(fitted, part, request, averages)
            changes = _spread(inner, outer, used, found.shifts[:, len(fitted.terms) :])
            changes -= _by_unit(outer, deviations * ~used[:, None])
            found = found._replace(failed=_places(inner, outer, used)[found.failed].tolist())
        return found._replace(shifts=changes / left * (np.nan if found.failed else 1))

    found = without_each(given, design, fitted.refits)
    result = refits.holding(result, found, found.shifts)
    if design.blocks is None or given.blocks is None:
        return result
    given = replace(given, source=clusters.by_block(given.source, given.blocks))
    blocked = replace(design, source=clusters.by_block(design.source, design.blocks))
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
    design: Design,
    block: Block,
    fitted: Fitted,
    parts: Sequence[AveragePart],
    count: int,
    errors: EffectErrors | None,
) -> RowTerms:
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
                by_coefficient[average, place] += (values * column).sum()
    return RowTerms(terms.T, by_index.T, by_coefficient, bias)


def _through_effects(design: Design, fitted: Fitted, working: Block, by_index: Floats) -> Floats:
    """How far each row's score moves the sums, by way of the effects alone."""
    if not design.effects or not by_index.any():
        return np.zeros_like(by_index)
    assert fitted.by_row is not None
    pull = by_index / working.prior_weights[:, None]
    rows, threads = replace(working, x=[pull]).rows(), design.source.threads
    rest = native.partial_out(rows, design.sorted_effects, fitted.by_row.stiff, threads)
    return pull - rest[:, : pull.shape[1]]


def _with_scores(given: Design, scores: list[Floats], needs: Need) -> Fitted:
    source = given.source.mapped(lambda b, _: replace(b, x=scores, y=ones(len(b)), weights=None))
    width = sum(part.shape[1] for part in scores)
    found = given_scores.fit(source, [""] * width, GivenFit(np.zeros(width), np.eye(width)), needs)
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


def _moved(parts: Sequence[AveragePart], average: int, width: int) -> Mask:
    own = [part for part in parts if part.average == average]
    return np.isin(
        range(width), [k for part in own for k in part.move.columns | part.factor.columns]
    )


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
    weights, changes = block.prior_weights, np.zeros((block.units, len(values)))
    index = block.y if design.effects else block.combine(coef)
    for average, value in enumerate(values):
        terms, columns = np.full(len(block), -value), dict[int, Floats]()
        for part in (part for part in parts if part.average == average):
            form, sign = (
                (part.factor, 1.0) if part.order else (part.move, part.factor.at_estimate[0])
            )
            terms += sign * (form.at_estimate + (0 if part.order else index))
            plain = {} if part.order or design.effects else dict(enumerate(block.columns))
            for place, column in (*form.columns.items(), *plain.items()):
                columns[place] = columns.get(place, 0) + sign * column
        changes[:, average] = -_by_unit(block, (weights * terms)[:, None])[:, 0]
        for place, column in columns.items():
            if (weighted := weights * column).any():
                left = weighted.sum() - _by_unit(block, weighted[:, None])[:, 0]
                changes[:, average] += left * shifts[:, place]
    return changes
