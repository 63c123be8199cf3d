"""The jackknife. The core chooses the units to refit, and many of them advance in each pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.linalg import block_diag

from dyadreg import _native as native
from dyadreg._engine.design import EXACT, Design, NeedsCopy
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.on_parts import newton
from dyadreg._engine.on_parts.absorbing import (
    PartSets,
    column_products,
    effects_in,
    partialled,
    parts_of,
    without_levels,
)
from dyadreg._engine.on_parts.local_formula import LocalShifts, local_shifts
from dyadreg._native.records import Averages, Refits
from dyadreg._rows.block import Layout
from dyadreg._rows.source import add_each
from dyadreg._stream.parted import summed
from dyadreg._stream.parts import PartsSource
from dyadreg._types import Floats

_TABLE_CELLS = 2**21  # of the levels times the refits in one pass, unless those are only eight
_MOST_AT_ONCE = 64
_RESTING = "some term may rest on a few units"


def jackknife(
    fitted: Fitted, design: Design, tolerance: float, local: bool, averages: Averages | None
) -> Refits:
    """As the core's. The work is in coordinates where the fit's information is the identity."""
    scores, width = fitted.scores, len(fitted.terms)
    assert scores and fitted.by_row and isinstance(scores.source, PartsSource)
    assert fitted.gram is not None
    whitening = np.linalg.inv(np.linalg.cholesky(fitted.gram)).T
    to_user = np.ascontiguousarray(whitening if fitted.basis is None else fitted.basis @ whitening)
    loadings = whitening if scores.basis is None else scores.basis @ whitening
    coef = scores.coef if scores.basis is None else scores.basis @ scores.coef
    panel = scores.source.column(
        lambda b, _: np.column_stack([*map(b.combine, loadings.T), b.y - b.combine(coef)])
    )
    weights, layout = scores.source.column(lambda b, _: b.weights), Layout(fitted.terms)
    model = replace(design, layout=layout).with_columns(
        x=[panel[:, :-1]], index=fitted.by_row.linear_index
    )
    working, distinct = model.with_columns(weights=weights), design.effects.only_distinct()
    sets, is_linear = PartSets.of(replace(design, effects=distinct), False), design.family.linear
    first = local_shifts(parts_of(working).with_columns(x=[panel]), sets, width, is_linear)

    is_exact = is_linear and sum(len(effect.codes) for effect in distinct) <= 1
    if not is_exact or first.fragile.any():
        _require_identified(model, working)
    refits = _PartRefits(model, first, tolerance, to_user, averages)
    shifts = first.values @ to_user.T
    if not (is_exact or local):
        doubts = np.where(first.fragile, 1e3 * np.linalg.norm(first.values), first.doubts)
        if averages:  # each is one more axis
            shifts = np.hstack([shifts, shifts @ averages.gradients.T - averages.influences])
            to_user = block_diag(to_user, np.diag(averages.reaches))
        to_working = np.ascontiguousarray(np.linalg.inv(to_user))
        return native.jackknife_from(shifts, doubts, to_user, to_working, tolerance, refits.of)
    units = np.flatnonzero(first.fragile)
    allowed = 0.1 * EXACT * np.sqrt(fitted.meats.pairs.residual_squares / fitted.rows)
    shifts[units] = refits.of(units.tolist(), [allowed] * len(units))[:, :-1]
    return Refits(shifts, [], EXACT, 0.0, len(units), np.zeros(width))


def _require_identified(model: Design, working: Design) -> None:
    """If the terms are so in two halves that share no unit, they are so without any one unit."""
    family, count = model.family, len(model.source.units)
    halves = np.random.default_rng(0).permutation(count) % 2
    is_binary = not np.isnan(family.upper_bound)

    def among(design: Design, half: int) -> Design:
        def is_kept(block: Any) -> Any:
            is_inside = (halves.take(block.first) == half) & (halves.take(block.second) == half)
            # A row that is off the bound is never separated.
            return is_inside & (is_binary or block.y != family.lower_bound)

        return replace(design, source=parts_of(design).where(is_kept))

    for half in (0, 1):
        own = among(working, half)
        if own.source.rows and is_binary and (lost := newton.separated_levels(own)).any():
            own = without_levels(own, lost)
        if own.source.rows <= len(model.layout.names):
            raise NeedsCopy(_RESTING)
        sets, rows = (
            PartSets.of(own),
            parts_of(own).mapped(lambda b, _: replace(b, x=[*b.x, 0 * b.y])),
        )
        table, _ = effects_in(rows, sets, sets.zeros(len(model.layout.names) + 1), 1e-5)
        root = partialled(rows, sets, table).root()
        if native.factor_columns(root, np.full(len(root) - 1, 1e-2)).collinear.any():
            raise NeedsCopy(_RESTING)
        if is_binary:  # a maximum shows that no more rows are separated, under any weights
            start = parts_of(own).view(lambda block, _: block.index)
            newton.maximum(own.with_columns(weights=None, offset=start), is_near=True)


class _PartRefits:
    """Conjugate gradients, as in cpp/core/jackknife/packed_refits.cpp.

    A point has the changes of the levels, and then of the coefficients. Each pass finds the
    gradient at the end of a direction, and the least loss on that line is interpolated.
    """

    def __init__(
        self,
        model: Design,
        first: LocalShifts,
        tolerance: float,
        to_user: Floats,
        averages: Averages | None,
    ) -> None:
        self._to_user, self._averages = to_user, averages
        self._sent = np.float32 if tolerance >= 1e-3 else np.float64  # it halves the time to send
        self._source, self._sets, self._family = parts_of(model), PartSets.of(model), model.family
        self._first, self._levels, self._longest_row = first, sum(self._sets.sizes), 0.0
        if not model.family.linear:
            self._longest_row = model.source.total(
                lambda b, _: np.einsum("nk,nk->n", b.x[0], b.x[0]).max() ** 0.5, max
            )

    def of(self, units: Sequence[int], allowed: Sequence[float]) -> Floats:
        """A row for each: its shift, any averages' changes, and then its error."""
        step = min(_MOST_AT_ONCE, 8 * max(1, _TABLE_CELLS // 8 // (self._levels + 1)))
        rows = []
        for at in range(0, len(units), step):
            own = np.array(units[at : at + step], np.int32)
            with np.errstate(all="ignore"):
                found, points = self._together(own, np.array(allowed[at : at + step]))
            shifts = found[:, :-1] @ self._to_user.T
            rows.append(np.hstack([shifts, *self._changes(own, points), found[:, -1:]]))
        return np.vstack(rows or [np.empty((0, len(self._to_user) + 1))])

    def _on_parts(self, units: Any, points: Floats) -> native.PartRefits:
        sets, family, sent = self._sets, self._family, points.astype(self._sent, copy=False)

        def refits(b: Any, _: int) -> native.PartRefits:
            model = sets.on(b), family, b.rows(), b.index, b.dyads()
            return native.PartRefits(*model, units, sent.astype(float))

        return cast(native.PartRefits, self._source.view(refits))

    def _sums(self, units: Any, points: Floats, *wanted: str) -> list[Floats]:
        refits = self._on_parts(units, points)
        return list(summed(lambda own: tuple(map(own.sums, wanted)), refits, merge=add_each))

    def _changes(self, units: Any, points: Floats) -> list[Floats]:
        if not (averages := self._averages):
            return []
        shifts = points[self._levels :].T @ self._to_user.T
        bare = averages._replace(parts=[], influences=np.empty(0))

        def changes(refits: native.PartRefits, parts: Any) -> Floats:
            return refits.changes(bare._replace(parts=parts), shifts)

        return [summed(changes, self._on_parts(units, points), averages.parts)]

    def _start(self, units: Any) -> Floats:
        """NaN takes out a level that is left with all its rows on one bound."""
        point = np.vstack([self._sets.zeros(len(units)), self._first.values[units].T])
        while self._levels and not np.isnan(self._family.lower_bound):
            counts = np.array(self._sums(units, point, "off_lower", "off_upper"))[:, : self._levels]
            is_lost = (counts.min(axis=0) == 0) & counts.any(axis=0)
            point[: self._levels][is_lost] = np.nan
            if not is_lost.any() or np.isnan(self._family.upper_bound):
                break
        return point

    def _together(self, units: Any, allowed: Floats) -> tuple[Floats, Floats]:
        """Also returns the points that they ended at."""
        levels, is_linear = self._levels, self._family.linear
        point, limit = self._start(units), np.inf if is_linear else 1.0
        gradient, scales = self._sums(units, point, "score", "curvature")
        scales = np.where(scales > 0, 1 / scales, 0)
        found, live = np.zeros((len(units), len(point) - levels + 1)), np.arange(len(units))
        judges, ends = [native.Convergence() for _ in units], point.copy()
        direction = fall = np.zeros_like(scales)
        stride = curvature = np.ones(len(units))
        reach = doubt = length = stretch = np.zeros(len(units))
        is_sound = np.zeros(len(units), bool)
        while True:
            step = scales * gradient
            inverses = self._first.inverses[units[live]]
            step[levels:] = np.einsum("ukc,cu->ku", inverses, gradient[levels:])
            sizes, estimate = (
                np.sqrt(column_products(step, gradient)),
                point[levels:] + step[levels:],
            )
            changes = np.linalg.norm(estimate.T - found[live, :-1], axis=1)
            # Rows that the coefficients have moved far may have lost their curvature.
            move = self._longest_row * np.linalg.norm(point[levels:], axis=0)
            errors = np.linalg.norm(step[levels:], axis=0) * np.expm1(move * (3 + move / 2))
            for at, place in enumerate(live):
                if is_sound[at]:
                    judges[place].note_step(length[at], changes[at], stretch[at])
                judges[place].note_gradient(sizes[at])
                errors[at] += judges[place].error(doubt[at], bool(self._averages))
                if not errors[at] <= allowed[place] and judges[place].has_stalled(is_linear):
                    raise NeedsCopy("a refit does not settle")
            found[live] = np.column_stack([estimate.T, errors])
            goes_on = errors > allowed[live]
            ends[:, live[~goes_on]] = point[:, ~goes_on]
            if not goes_on.any():
                return found, ends

            step[:levels] = step[:levels].clip(-limit, limit)
            conjugate = np.where(is_sound, -column_products(step, fall) / curvature, 0)
            stride = np.minimum(stride, limit / (self._reach(step) + np.abs(conjugate) * reach))
            direction = stride * (step + conjugate * direction)
            if not goes_on.all():
                live, stride, doubt = live[goes_on], stride[goes_on], doubt[goes_on]
                point, gradient, scales, direction = (
                    one.compress(goes_on, axis=1) for one in (point, gradient, scales, direction)
                )
            fall = gradient - self._sums(units[live], point + direction, "score")[0]
            curvature, reach = column_products(direction, fall), self._reach(direction)
            best = column_products(direction, gradient) / curvature
            # Where the interpolated gradient has misled, the one just found is taken as it is.
            is_sound = (curvature > 0) & (is_linear | (best > 0.02))
            along = best if is_linear else np.minimum(best, np.clip(1 / reach, 1, 10))
            along = np.where(is_sound, along, 1)
            point += along * direction
            gradient -= along * fall
            span = np.sqrt(curvature)
            length, stretch = np.abs(along) * span, along * stride
            stride = np.where(is_sound, stretch.clip(0.25, 16), stride)
            doubt = np.abs(1 - along) * (doubt + along * reach * span / 2)
            doubt = np.where(is_sound & (not is_linear), doubt, 0)

    def _reach(self, change: Floats) -> Floats:
        """About the most that it moves a row's index."""
        of_terms = self._longest_row * np.linalg.norm(change[self._levels :], axis=0)
        return np.asarray(np.maximum(np.abs(change[: self._levels]).max(0, initial=0), of_terms))
