"""Averages of the mean or its slope over the rows, as a `Fitted` whose coefficients they are.

docs/methods.md has the formulas. A row whose index is infinite counts at its limit, with no slope.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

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
from dyadreg._postfit.averaged_rows import Changed
from dyadreg._postfit.counterfactuals import scaled
from dyadreg._rows.block import Block, Layout, ones
from dyadreg._rows.source import KeptSource, MemorySource, add_each
from dyadreg._stream.parted import derived, kept, summed
from dyadreg._types import Floats, Integers, Mask

_SLIGHT = 2.0**-36  # the share of its weight that a separated row has in a refit


class _RowTerms(NamedTuple):
    """Each fitted row's term m_n in each average, times its weight; and how their sums move."""

    terms: Floats  # row by average
    by_index: Floats  # the derivative in the row's own index
    by_coefficient: Floats  # the sums' other derivatives, average by coefficient
    bias: Floats  # of each sum, from the errors in the effects, if those are known


@dataclass(frozen=True)
class _InfluenceRows:
    """All the rows, or one part. Every sum that it gives adds up over the parts."""

    changed: Changed
    given: Block
    finite: Block  # the rows that have a finite index in some average, with the estimated columns
    working: Block  # the rows used
    own: _RowTerms
    through_effects: Floats  # how far each finite row's score moves the sums, by the effects alone
    values: Floats

    @cached_property
    def weights(self) -> Floats:
        return self.given.prior_weights[:, None] * self.changed.members

    @property
    def deviations(self) -> Floats:
        found = (self.changed.limits - self.values) * self.weights
        found[self.changed.finite] += self.own.terms
        return found

    @cached_property
    def direct(self) -> Floats:
        """Each row's influence on the sums, apart from that through β."""
        found = self.deviations
        found[self.changed.used] += self._through_used * self._row_scores
        return found

    @cached_property
    def scores(self) -> Floats:
        return _padded(self.working.x[0] * self._row_scores, self.changed.used)

    @property
    def unexplained(self) -> Floats:
        curvatures = _curvatures(self.changed, self.working)
        return self.own.by_index - self.through_effects * curvatures[:, None]

    @property
    def _through_used(self) -> Floats:
        return self.through_effects[self.changed.used[self.changed.finite]]

    @property
    def _row_scores(self) -> Floats:
        return (self.working.prior_weights * self.working.y)[:, None]

    def moments(self) -> tuple[Floats, Floats]:
        """What the columns add to the gradients, and the Gram of the direct influences."""
        through = self._through_used
        by_columns = self.unexplained.T @ np.column_stack(self.finite.columns)
        return by_columns, (through.T * self.working.prior_weights) @ through

    def by_pair(self, used: Design, gram: Floats, total: Floats | None) -> PairDeletions:
        """The separated rows are rows of zeros, in a level of their own."""
        mask, working = self.changed.used, self.working
        x, y = _padded(working.x[0], mask), _padded(working.y, mask)
        rows = native.Rows([x], y, _padded(working.prior_weights, mask, 1))

        def padded(effect: Effect) -> Effect:
            codes = np.full((len(effect.codes), len(mask)), effect.levels, dtype=np.int32)
            codes[:, mask] = effect.codes
            values = _padded(
                ones(len(working)) if effect.values is None else effect.values, mask, 1
            )
            return Effect(effect.name, codes, effect.levels + 1, values, None, effect.is_signed)

        model = rows, self.given.dyads(), np.zeros(len(gram)), gram, list(map(padded, used.effects))
        return native.delete_pairs(*model, self.direct, used.source.threads, None, total)

    def for_refits(self, is_whole: bool) -> list[AveragePart]:
        if is_whole:
            return self.changed.parts
        still = LinearForm(np.broadcast_to(0.0, len(self.finite)), {})
        centring = enumerate(self.centres.T)
        return self.changed.parts + [
            AveragePart(k, -1, still, LinearForm(-centres, {})) for k, centres in centring
        ]

    @property
    def centres(self) -> Floats:
        return self.changed.members[self.changed.finite] * self.values

    def around_refits(self) -> tuple[Floats, Floats]:
        """By unit: what no refit sees of the deviations, and the rest of the direct influences."""
        apart, finite = self.deviations, self.changed.finite
        apart[finite] -= self.own.terms - self.finite.prior_weights[:, None] * self.centres
        rest = (self.direct - apart) * finite[:, None]
        return _by_unit(self.given, apart), _by_unit(self.given, rest)


class Influences:
    """Some averages, and each row's influence on their sums: through β, and directly.

    `given` has the separated rows too. `family` turns an index into a row's term.
    """

    def __init__(
        self,
        given: Design,
        design: Design,
        fitted: Fitted,
        changed: Changed,
        is_whole: bool,
        family: Family,
    ) -> None:
        self._design, self._plain, self._family, self._is_whole = design, fitted, family, is_whole
        if fitted.linearised:
            same = {name: getattr(fitted, name) for name in ("by_row", "dispersion", "shares")}
            fitted = replace(fitted.linearised, **same)
        self._fitted, self._given = fitted, _with_blocks_of(design, given)
        # The design and the fit of the rows that have a finite index in some average.
        wide, wide_fit = design.only(list(map(design.layout.names.index, fitted.terms))), fitted
        self._refitted = fitted, design
        if summed(len, changed.columns):
            wide, wide_fit, changed = _with_finite_rows(changed, self._given, design, fitted)
            self._refitted = wide_fit, wide

        known, outer, inner = wide_fit.by_row, given.kept.blocks, wide.kept.blocks
        index = known.linear_index if known else derived(Block.combine, inner, fitted.coef)
        errors = (known.errors.mean, known.errors.variance) if known and known.errors else ()
        own = kept(_row_terms, family, inner, index, changed, *errors)
        total, sums, by_coefficient, self._bias, self._involves, has_pull = summed(
            _totals, changed, outer, own, merge=add_each
        )
        self._total, self._values = total, sums / total
        if not np.isfinite(self._values).all():
            raise InputError(
                "An average is not finite: some row's mean is too large at these values."
            )

        scores, count = fitted.scores, len(self._values)
        assert scores is not None and isinstance(scores.source, KeptSource)
        working = derived(_working_fit, scores.source.blocks, scores.basis, scores.coef)
        through = derived(np.zeros_like, own.by_index)
        if design.effects and has_pull:
            assert known is not None
            curvatures = kept(_curvatures, changed, working)
            through = _through_effects(wide, curvatures, own.by_index, count, known.stiff)
        parts = changed, outer, inner, working, own, through
        self._rows = derived(_InfluenceRows, *parts, self._values)
        self._by_columns, gram = summed(_InfluenceRows.moments, self._rows, merge=add_each)
        self._gradients = by_coefficient + self._by_columns
        # The working coordinates are those of the scores, and then the direct influences.
        self._bread = np.hstack([self._gradients @ fitted.bread, np.eye(count)])
        self._gram = block_diag(fitted.gram, gram)

    def as_fitted(self, names: tuple[str, ...], request: Request) -> Fitted:
        fitted, given, refitted = self._fitted, self._given, self._refitted[1]
        result = replace(
            self._of_scores(request.needs),
            terms=names,
            coef=self._values - self._bias / self._total,
            bread=self._bread / self._total[:, None],
            gram=self._gram,
            dispersion=fitted.dispersion,
            involves=self._involves,
        )
        if fitted.by_row and (errors := fitted.by_row.errors) and fitted.remainder is not None:
            remainder = self._gradients @ fitted.remainder + errors.left * self._bias
            result = replace(result, remainder=remainder / self._total)
        if Need.PAIR_DELETIONS in request.needs:
            result = replace(result, meats=replace(result.meats, pair_deletions=self._by_pair()))
        if (shares := fitted.shares_of(self._gradients * self._involves)) is not None:
            result = replace(
                result, shares=_spread(shares, self._places(given, self._design), given)
            )
        if not self._is_whole:  # a group may be the rows of a few units
            shares = summed(_by_unit, given.kept.blocks, self._rows.weights) / self._total
            shares *= are_carried(shares)
            result = replace(
                result,
                shares=shares if result.shares is None else np.maximum(shares, result.shares),
            )
        if Need.REFITS not in request.needs:
            return result
        refitted = self._design if self._plain.linearised else refitted
        found = self._without_each(given, refitted, fitted.refits, request)
        result = deletions.holding(result, found, found.shifts)
        if refitted.blocks is None or given.blocks is None:
            return result
        given = replace(given, source=clusters.by_block(given.source, given.blocks))
        refitted = replace(refitted, source=clusters.by_block(refitted.source, refitted.blocks))
        found = self._without_each(given, refitted, fitted.block_refits, request)
        return replace(result, block_refits=found.shifts)

    def _of_scores(self, needs: Need) -> Fitted:
        both, width = kept(lambda rows: (rows.scores, rows.direct), self._rows), len(self._gram)
        source = self._given.kept.with_columns(x=[both[0], both[1]], weights=None)
        source = source.mapped(lambda block, _: replace(block, y=ones(len(block))))
        found = given_scores.summed(source, [""] * width, np.zeros(width), np.eye(width), needs)
        assert found.scores is not None
        meats = clusters.with_shared_sums(found.meats, found.scores, self._given)
        return replace(found, meats=meats)

    def _by_pair(self) -> PairDeletions:
        design = replace(self._design, effects=self._design.effects.only_distinct())
        call, total = (_InfluenceRows.by_pair, self._rows, design.parts, self._fitted.gram), None
        if design.skeleton and design.effects:  # as in cpp/core/base/shared_sums.hpp
            total = summed(*call, np.empty(0))
        return PairDeletions(*summed(*call, total, merge=add_each))

    def _places(self, given: Design, design: Design) -> Integers:
        """Of its units among those given, of which some may have only separated rows."""
        is_wide = design.source.rows > self._design.source.rows
        rows = self._rows.changed.finite if is_wide else self._rows.changed.used
        return summed(_places, design.kept.blocks, given.kept.blocks, rows, merge=np.maximum)

    def _without_each(
        self, given: Design, refitted: Design, shifts: Floats | None, request: Request
    ) -> Refits:
        """The averages' shifts for each unit of `given`. `shifts` are those of β."""
        fitted, values, outer = self._fitted, self._values, given.kept.blocks
        rows = self._rows
        if given is not self._given:
            rows = derived(lambda own, block: replace(own, given=block), rows, outer)
        places = self._places(given, refitted)
        left = self._total - summed(_by_unit, outer, rows.weights)
        left[left < 1e-12 * self._total] = np.nan
        failed, errors = list(fitted.failed_refits), (fitted.tolerance, fitted.jackknife_error)
        found = Refits(values, failed, *errors, fitted.refit_count, values)
        if not (self._plain.linearised or self._family.linear):
            changes, found = self._refitted_changes(rows, refitted, places, request)
        elif self._plain.linearised:
            changes = self._corrected_changes(rows, _spread(shifts, places, given), left)
        else:
            changes = self._linear_changes(rows, _spread(shifts, places, given))
        return found._replace(shifts=changes / left * (np.nan if found.failed else 1))

    def _linear_changes(self, rows: _InfluenceRows, shifts: Floats) -> Floats:
        design, fitted = self._design, self._fitted
        changes = summed(_changes_of_lines, rows, bool(design.effects), fitted.coef, shifts)
        if self._is_whole or not (design.family.linear and design.effects):
            return changes
        loadings = (self._by_columns @ fitted.bread).T

        def of_residuals(rows: _InfluenceRows) -> Floats:
            """Each unit's influence on the sum of a group's residuals."""
            own = rows.unexplained * rows.working.y[:, None] - rows.scores @ loadings
            return _by_unit(rows.given, own)

        return changes + summed(of_residuals, rows)

    def _corrected_changes(self, rows: _InfluenceRows, shifts: Floats, left: Floats) -> Floats:
        """After a correction, the sums move with the linearised fit."""
        scores, direct = summed(
            lambda own: (_by_unit(own.given, own.scores), _by_unit(own.given, own.direct)),
            rows,
            merge=add_each,
        )
        changes = shifts @ self._gradients.T * left / self._total
        # Without a unit, its own dummy has no shift. All the terms then move to first order.
        first_order = -scores @ self._fitted.bread.T @ self._gradients.T
        changes = np.where(np.isnan(changes), first_order, changes)
        changes[np.isnan(shifts) @ self._involves.T] = np.nan
        return np.asarray(changes - direct)

    def _refitted_changes(
        self, rows: _InfluenceRows, refitted: Design, places: Integers, request: Request
    ) -> tuple[Floats, Refits]:
        """In a likelihood, each refit takes the sums again."""
        apart, influences = summed(_InfluenceRows.around_refits, rows, merge=add_each)
        parts = derived(_InfluenceRows.for_refits, rows, self._is_whole)
        sizes = np.maximum(np.sqrt(((self._bread @ self._gram) * self._bread).sum(axis=1)), 1e-150)
        values = self._values * self._is_whole
        averages = Averages(parts, values, self._gradients, influences[places], sizes)
        found = deletions.run(self._refitted[0], refitted, request, averages)
        changes = -apart
        changes[places] += found.shifts[:, len(self._fitted.terms) :]
        return changes, found._replace(failed=places[found.failed].tolist())


def _totals(changed: Changed, given: Block, own: _RowTerms) -> tuple[Any, ...]:
    """The last two are flags, whose sum says whether any part has them."""
    weights = given.prior_weights[:, None] * changed.members
    sums = (changed.limits * weights).sum(axis=0) + own.terms.sum(axis=0)
    involves = np.zeros(own.by_coefficient.shape, bool)  # the columns that each average changes
    for part in changed.parts:
        involves[part.average, [*part.move.columns, *part.factor.columns]] = True
    return weights.sum(axis=0), sums, own.by_coefficient, own.bias, involves, own.by_index.any()


def _working_fit(block: Block, basis: Floats | None, coef: Floats) -> Block:
    """The rows that gave the meats, in working coordinates and with the residual as y."""
    columns = np.column_stack(block.columns)
    columns = columns if basis is None else columns @ basis
    return replace(block, x=[columns], y=block.y - columns @ coef)


def _curvatures(changed: Changed, working: Block) -> Floats:
    weights = working.prior_weights
    return _padded(weights, changed.used[changed.finite], _SLIGHT * weights.mean())


def _padded(values: Floats, used: Mask, filler: float = 0) -> Floats:
    """From the rows used to all the rows."""
    whole = np.full((len(used), *values.shape[1:]), float(filler))
    whole[used] = values
    return whole


def _places(block: Block, everything: Block, used: Mask) -> Integers:
    places = np.full(block.units, -1)
    places[block.first], places[block.second] = everything.first[used], everything.second[used]
    return places


def _spread(by_unit: Any, places: Integers, given: Design) -> Floats:
    whole = np.zeros((len(given.source.units), by_unit.shape[1]))
    whole[places] = by_unit
    return whole


def _row_terms(
    family: Family, block: Block, index: Floats, changed: Changed, *errors: Floats
) -> _RowTerms:
    """`errors` are the mean and the variance in `EffectErrors`."""
    count, weights = changed.limits.shape[1], block.prior_weights
    terms, by_index = np.zeros((2, count, len(block)))
    by_coefficient, bias = np.zeros((count, len(block.columns))), np.zeros(count)
    for average, order, move, factor in changed.parts:
        moved = index + move.at_estimate
        level, slope = (weights * native.mean_derivatives(family, order + k, moved) for k in (0, 1))
        slope *= factor.at_estimate
        terms[average] += level * factor.at_estimate
        by_index[average] += slope
        if errors:
            bend = weights * native.mean_derivatives(family, order + 2, moved)
            bias[average] += slope @ errors[0] + (bend * factor.at_estimate) @ errors[1] / 2
        for form, values in ((move, slope), (factor, level)):
            for place, column in form.columns.items():
                by_coefficient[average, place] += values @ column
    return _RowTerms(terms.T, by_index.T, by_coefficient, bias)


def _through_effects(
    design: Design, weights: Floats, by_index: Floats, count: int, stiff: bool | None
) -> Floats:
    pull = derived(lambda one, other: one / other[:, None], by_index, weights)
    design = design.with_columns(x=[pull], y=pull[:, 0], weights=weights)
    rest = replace(design, layout=Layout(("",) * count)).absorbed(stiff)[0].kept.blocks
    through: Floats = kept(np.subtract, pull, rest.x[0])
    return through


def _with_finite_rows(
    changed: Changed, given: Design, design: Design, fitted: Fitted
) -> tuple[Design, Fitted, Changed]:
    """The separated rows whose changed index is finite join the fit, at their own predictions.

    With a slight weight they move nothing, and every refit carries their indices along. Their
    factors make up for that weight.
    """
    assert fitted.by_row is not None
    rows, everything, threads = changed.finite, given.block, given.source.threads
    used, known, layout = changed.used[rows], fitted.by_row, design.layout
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
    parts = [part._replace(factor=scaled(part.factor, 1 / shares)) for part in changed.parts]
    return wide, fitted, changed._replace(parts=parts)


def _with_blocks_of(design: Design, given: Design) -> Design:
    """A value that only separated rows have is dealt to some block."""
    if design.shared is None or given.shared is None or design.blocks is None:
        return given
    places = design.shared.look_up(given.shared.sets[0].tolist(), 0)
    dealt = np.arange(len(places), dtype=np.int32) % (design.blocks.max() + 1)
    return replace(given, blocks=np.where(places < 0, dealt, design.blocks[places]))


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


def _changes_of_lines(
    rows: _InfluenceRows, has_effects: bool, coef: Floats, shifts: Floats
) -> Floats:
    """Each term is linear in β. With effects, the fitted values add up to the outcomes."""
    given, used = rows.given, rows.changed.used
    block = replace(rows.finite, first=given.first[used], second=given.second[used])
    block, parts = replace(block, units=given.units), rows.changed.parts
    weights, actual = block.prior_weights, {} if has_effects else dict(enumerate(block.columns))
    index = block.y if has_effects else block.combine(coef)
    terms, sums = -rows.centres.T, dict[int, Floats]()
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
