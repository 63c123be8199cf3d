"""Averages of the mean or its slope over the rows, as a `Fitted` whose coefficients they are.

docs/methods.md has the formulas. A row whose index is infinite counts at its limit, with no slope.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import clusters, deletions, given_scores, least_squares
from dyadreg._engine.design import Design, Need, Request
from dyadreg._engine.fitted import ByRow, Fitted, are_carried
from dyadreg._engine.likelihood import working_rows
from dyadreg._errors import InputError
from dyadreg._native.records import (
    AveragePart,
    Averages,
    Effect,
    Family,
    LinearForm,
    PairDeletions,
    Refits,
)
from dyadreg._postfit.counterfactuals import Counterfactuals, scaled
from dyadreg._rows.block import Block, ones
from dyadreg._rows.source import MemorySource
from dyadreg._types import Floats, Integers, Mask

_SLIGHT = 2.0**-36  # the share of its weight that a separated row has in a refit


class _RowTerms(NamedTuple):
    """Each fitted row's term m_n in each average, times its weight; and how their sums move."""

    terms: Floats  # row by average
    by_index: Floats  # the derivative in the row's own index
    by_coefficient: Floats  # the sums' other derivatives, average by coefficient
    bias: Floats  # of each sum, from the errors in the effects, if those are known


class Influences:
    """Some averages, and each row's influence on their sums: through β, and directly.

    `limits` has, for each row given and each average, what its infinite indices add, and `members`
    whether it counts; or that is None, if all do. `family` turns an index into a row's term.
    """

    def __init__(
        self,
        rows: Counterfactuals,
        parts: Sequence[AveragePart],
        limits: Floats,
        members: Mask | None,
        family: Family,
    ) -> None:
        design, fitted, used, finite = rows.design, rows.fitted, rows.used, rows.finite
        if fitted.linearised:
            kept = {name: getattr(fitted, name) for name in ("by_row", "dispersion", "shares")}
            fitted = replace(fitted.linearised, **kept)
        self._rows, self._fitted, self._given = rows, fitted, _with_blocks_of(design, rows.given)
        estimated = design.only(list(map(design.layout.names.index, fitted.terms)))
        # The design and the fit of the rows that have a finite index in some average.
        wide: Design = design.with_columns(x=estimated.block.x)
        wide_fit = fitted
        if (finite > used).any():
            wide, wide_fit, parts = _with_finite_rows(rows, self._given, fitted, parts)
        self._wide, self._wide_fit, self._parts = wide, wide_fit, parts
        self._involves = _involved(parts, limits.shape[1], len(fitted.terms))
        self._own = own = _row_terms(replace(wide, family=family), wide_fit, parts, limits.shape[1])

        self._family, self._is_whole = family, members is None
        self._members = np.ones((len(used), 1), bool) if members is None else members
        self._weights = self._given.block.prior_weights[:, None] * self._members
        terms, self._total = limits * self._weights, self._weights.sum(axis=0)
        terms[finite] += own.terms
        self._values = terms.sum(axis=0) / self._total
        if not np.isfinite(self._values).all():
            raise InputError(
                "An average is not finite: some row's mean is too large at these values."
            )
        self._deviations = terms - self._weights * self._values

        self._working = working = _working_fit(fitted)
        row_scores = (working.prior_weights * working.y)[:, None]
        curvatures = np.full(len(wide.block), _SLIGHT * working.prior_weights.mean())
        curvatures[used[finite]] = working.prior_weights
        through_effects = _through_effects(wide, wide_fit, curvatures, own.by_index)
        unexplained = own.by_index - through_effects * curvatures[:, None]
        by_columns = unexplained.T @ np.column_stack(wide.block.columns)
        self._gradients = own.by_coefficient + by_columns
        through_effects = through_effects[used[finite]]
        self._direct = self._deviations.copy()
        self._direct[used] += through_effects * row_scores
        self._scores = _padded(working.x[0] * row_scores, used)
        self._unspanned = None  # each row's influence on the sum of a group's residuals
        if design.family.linear and design.effects and members is not None:
            through_terms = self._scores @ (by_columns @ fitted.bread).T
            self._unspanned = unexplained * working.y[:, None] - through_terms

        # The working coordinates are those of the scores, and then the direct influences.
        width, count = self._scores.shape[1], len(self._values)
        self._bread = np.hstack([self._gradients @ fitted.bread, np.eye(count)])
        self._gram = np.zeros((width + count,) * 2)
        self._gram[:width, :width] = fitted.gram
        self._gram[width:, width:] = (through_effects.T * working.prior_weights) @ through_effects

    def as_fitted(self, names: tuple[str, ...], request: Request) -> Fitted:
        fitted, given, rows, bias = self._fitted, self._given, self._rows, self._own.bias
        result = replace(
            _with_scores(given, [self._scores, self._direct], request.needs),
            terms=names,
            coef=self._values - bias / self._total,
            bread=self._bread / self._total[:, None],
            gram=self._gram,
            dispersion=fitted.dispersion,
            involves=self._involves,
        )
        if fitted.by_row and (errors := fitted.by_row.errors) and fitted.remainder is not None:
            remainder = self._gradients @ fitted.remainder + errors.left * bias
            result = replace(result, remainder=remainder / self._total)
        if Need.PAIR_DELETIONS in request.needs:
            result = replace(result, meats=replace(result.meats, pair_deletions=self._by_pair()))
        if (shares := fitted.shares_of(self._gradients * self._involves)) is not None:
            result = replace(
                result, shares=_spread(rows.design.block, given.block, rows.used, shares)
            )
        if not self._is_whole:  # a group may be the rows of a few units
            shares = _by_unit(given.block, self._weights) / self._total
            shares *= are_carried(shares)
            result = replace(
                result,
                shares=shares if result.shares is None else np.maximum(shares, result.shares),
            )
        if Need.REFITS not in request.needs:
            return result
        is_wide = (rows.finite > rows.used).any() and not rows.fitted.linearised
        refitted = self._wide if is_wide else rows.design
        found = self._without_each(given, refitted, fitted.refits, request)
        result = deletions.holding(result, found, found.shifts)
        if refitted.blocks is None or given.blocks is None:
            return result
        given = replace(given, source=clusters.by_block(given.source, given.blocks))
        refitted = replace(refitted, source=clusters.by_block(refitted.source, refitted.blocks))
        found = self._without_each(given, refitted, fitted.block_refits, request)
        return replace(result, block_refits=found.shifts)

    def _by_pair(self) -> PairDeletions:
        """The separated rows are rows of zeros, in a level of their own."""
        given, used, working = self._given, self._rows.used, self._working
        x, y = _padded(working.x[0], used), _padded(working.y, used)
        block = replace(given.block, x=[x], y=y, weights=_padded(working.prior_weights, used, 1))

        def padded(effect: Effect) -> Effect:
            codes = np.full((len(effect.codes), len(used)), effect.levels, dtype=np.int32)
            codes[:, used] = effect.codes
            values = ones(len(working)) if effect.values is None else effect.values
            values = _padded(values, used, 1)
            return Effect(effect.name, codes, effect.levels + 1, values, None, effect.is_signed)

        effects = list(map(padded, self._rows.design.effects.distinct))
        source, gram = (
            MemorySource(block, given.source.units, given.source.threads),
            self._fitted.gram,
        )
        assert gram is not None
        return source.pair_deletions(None, np.zeros(len(gram)), gram, effects, self._direct)

    def _without_each(
        self, given: Design, refitted: Design, shifts: Floats | None, request: Request
    ) -> Refits:
        """The averages' shifts for each unit of `given`. `shifts` are those of β."""
        fitted, values, outer, inner = self._fitted, self._values, given.block, refitted.block
        left = self._total - _by_unit(outer, self._weights)
        left[left < 1e-12 * self._total] = np.nan
        failed, errors = list(fitted.failed_refits), (fitted.tolerance, fitted.jackknife_error)
        found = Refits(values, failed, *errors, fitted.refit_count, values)
        if self._rows.fitted.linearised:
            assert shifts is not None
            changes = self._corrected_changes(outer, inner, shifts, left)
        elif self._family.linear:
            assert shifts is not None
            block, used = replace(inner, x=self._wide.block.x), self._rows.used
            centres = self._members[used] * values
            changes = _linear_changes(refitted, block, fitted.coef, shifts, self._parts, centres)
            if self._unspanned is not None:
                changes += _by_unit(inner, self._unspanned)
            changes = _spread(inner, outer, used, changes)
        else:
            changes, found = self._refitted_changes(outer, refitted, request)
        return found._replace(shifts=changes / left * (np.nan if found.failed else 1))

    def _corrected_changes(
        self, outer: Block, inner: Block, shifts: Floats, left: Floats
    ) -> Floats:
        """After a correction, the sums move with the linearised fit."""
        used, gradients = self._rows.used, self._gradients
        changes = shifts @ gradients.T * left[_places(inner, outer, used)] / self._total
        # Without a unit, its own dummy has no shift. All the terms then move to first order.
        first_order = -_by_unit(inner, self._scores[used]) @ self._fitted.bread.T @ gradients.T
        changes = np.where(np.isnan(changes), first_order, changes)
        changes[np.isnan(shifts) @ self._involves.T] = np.nan
        return _spread(inner, outer, used, changes) - _by_unit(outer, self._direct)

    def _refitted_changes(
        self, outer: Block, refitted: Design, request: Request
    ) -> tuple[Floats, Refits]:
        """In a likelihood, each refit takes the sums again."""
        inner, finite, values = refitted.block, self._rows.finite, self._values
        apart = self._deviations.copy()  # what no refit sees
        centres, parts = self._members[finite] * values, list(self._parts)
        apart[finite] -= self._own.terms - self._wide.block.prior_weights[:, None] * centres
        if not self._is_whole:
            still, values = LinearForm(np.broadcast_to(0.0, len(inner)), {}), 0 * values
            parts += [
                AveragePart(k, -1, still, LinearForm(-c, {})) for k, c in enumerate(centres.T)
            ]
        influences = _by_unit(inner, (self._direct - apart)[finite])
        sizes = np.maximum(np.sqrt(((self._bread @ self._gram) * self._bread).sum(axis=1)), 1e-150)
        averages = Averages(parts, values, self._gradients, influences, sizes)
        found = deletions.run(self._wide_fit, refitted, request, averages)
        changes = _spread(inner, outer, finite, found.shifts[:, len(self._fitted.terms) :])
        failed = _places(inner, outer, finite)[found.failed].tolist()
        return changes - _by_unit(outer, apart), found._replace(failed=failed)


def _working_fit(fitted: Fitted) -> Block:
    """The rows that gave the meats, in working coordinates and with the residual as y."""
    scores = fitted.scores
    assert scores is not None and isinstance(scores.source, MemorySource)
    block = scores.source.block
    columns = np.column_stack(block.columns)
    columns = columns if scores.basis is None else columns @ scores.basis
    return replace(block, x=[columns], y=block.y - columns @ scores.coef)


def _padded(values: Floats, used: Mask, filler: float = 0) -> Floats:
    """From the rows used to all the rows."""
    whole = np.full((len(used), *values.shape[1:]), float(filler))
    whole[used] = values
    return whole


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
) -> _RowTerms:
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
    return _RowTerms(terms.T, by_index.T, by_coefficient, bias)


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


def _with_finite_rows(
    changed: Counterfactuals, given: Design, fitted: Fitted, parts: Sequence[AveragePart]
) -> tuple[Design, Fitted, list[AveragePart]]:
    """The separated rows whose changed index is finite join the fit, at their own predictions.

    With a slight weight they move nothing, and every refit carries their indices along. Their
    factors make up for that weight.
    """
    assert fitted.by_row is not None
    rows, everything, threads = changed.finite, given.block, given.source.threads
    used, known, layout = changed.used[rows], fitted.by_row, changed.design.layout
    ends = np.stack([everything.first[rows], everything.second[rows]])
    units, old = given.source.units.only(np.bincount(ends.ravel(), minlength=everything.units) > 0)
    codes = np.zeros(everything.units, np.int32)
    codes[old] = np.arange(len(old))
    shares = np.where(used, 1, _SLIGHT)
    block = Block(everything.y[rows], changed.columns, *codes[ends], len(old), shares)  # type: ignore[call-arg]
    if everything.first_cluster is not None:
        block = replace(block, first_cluster=everything.first_cluster[rows])
    wide = replace(
        given,
        source=MemorySource(block, units, threads),
        layout=layout.only(list(map(layout.names.index, fitted.terms))),
        effects=given.effects.of_rows(rows),
    )

    def extended(values: Floats) -> Floats:
        """From the rows used to the others, along the columns and effects."""
        padded = _padded(values, used)
        rest = wide.with_columns(y=padded).absorbed(False)[0]
        coef = least_squares.fit(rest.source, fitted.terms, Need.NOTHING).coef
        return np.where(used, padded, rest.block.combine(coef) - rest.block.y)

    offset = np.zeros(len(used)) if everything.offset is None else everything.offset[rows]
    index = extended(known.linear_index - offset[used]) + offset
    errors = known.errors and replace(
        known.errors, mean=extended(known.errors.mean), variance=extended(known.errors.variance)
    )
    y = np.where(used, block.y, native.means(given.family, index))
    wide = wide.with_columns(y=y, weights=shares * everything.prior_weights[rows])
    working = working_rows(given.family, wide.block, index, threads)
    absorbed = wide.with_columns(y=working.y, weights=working.weights).absorbed(known.stiff)[0]

    fitted = replace(fitted, by_row=ByRow(index, absorbed.block, known.stiff, errors))
    return wide, fitted, [part._replace(factor=scaled(part.factor, 1 / shares)) for part in parts]


def _with_blocks_of(design: Design, given: Design) -> Design:
    """A value that only separated rows have is dealt to some block."""
    if design.shared is None or given.shared is None or design.blocks is None:
        return given
    places = design.shared.look_up(given.shared.sets[0].tolist(), 0)
    dealt = np.arange(len(places), dtype=np.int32) % (design.blocks.max() + 1)
    return replace(given, blocks=np.where(places < 0, dealt, design.blocks[places]))


def _involved(parts: Sequence[AveragePart], count: int, width: int) -> Mask:
    """By average, the coefficients that it changes the columns of."""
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
    centres: Floats,
) -> Floats:
    """Each term is linear in β. With effects, the fitted values add up to the outcomes."""
    weights, actual = block.prior_weights, {} if design.effects else dict(enumerate(block.columns))
    index = block.y if design.effects else block.combine(coef)
    terms, sums = -centres.T, dict[int, Floats]()
    left = [defaultdict[int, Any](float) for _ in terms]  # of each column's sum, without each unit

    def without_each(column: Floats) -> Floats:
        weighted = weights * column
        rest = weighted.sum() - _by_unit(block, weighted[:, None])[:, 0]
        return np.asarray(rest * (np.abs(rest) > 1e-12 * np.abs(weighted).sum()))

    for part in parts:
        form = part.factor if part.order else part.move
        factor = ones(len(block)) if part.order else part.factor.at_estimate
        terms[part.average] += factor * (form.at_estimate + (0 if part.order else index))
        for place, column in (*form.columns.items(), *(() if part.order else actual.items())):
            if factor.strides[0]:
                left[part.average][place] += without_each(factor * column)
                continue
            if id(column) not in sums:  # parts share their columns
                sums[id(column)] = without_each(column)
            left[part.average][place] += factor[0] * sums[id(column)]
    changes = -_by_unit(block, (terms * weights).T)
    for average, columns in enumerate(left):
        for place, column in columns.items():
            changes[:, average] += np.where(column != 0, column * shifts[:, place], 0)
    return changes
