"""Likelihoods. At its maximum, each is weighted least squares on a working residual."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design, Need, NeedsCopy, require_units
from dyadreg._engine.fitted import ByRow, Fitted, Statistics
from dyadreg._engine.least_squares import require_rows
from dyadreg._engine.panel import dummies_as_effect
from dyadreg._errors import InputError, listing
from dyadreg._native.records import Family, Goodness, LikelihoodFit, NormalEquations, StepSize
from dyadreg._progress import progress_bar
from dyadreg._rows.block import Block
from dyadreg._rows.source import add_each
from dyadreg._types import Floats, Mask

_MOST_STREAMED_STEPS = 60
# The final least-squares pass takes one more step, which squares what is left of the error.
_STREAMED_PRECISION = 1e-5
DIVERGED = (
    "The fit does not converge, so there is no estimate to report. Look for an offset that should "
    "be a log, a term with extreme values, one that nearly decides the outcome by itself, or "
    "weights so uneven that double precision cannot hold the answer."
)


def fit(design: Design, needs: Need) -> Fitted | Mask:
    """The estimate; or the rows that are separated, which only held rows can show."""
    if not design.is_kept:
        return _fit_by_passes(design, needs)
    require_units(design.source.units)
    require_rows(design.source.rows, len(design.layout.names))
    found = _maximise_over_dummies(design) or maximise(design)
    if found.separated.any():
        return found.separated
    if len(found.coef) < len(design.layout.names):  # Newton's steps had the dummies as effects
        try:
            return at_maximum(design.with_columns(index=found.linear_index), None, needs)
        except InputError:  # only equal weights can tell that a column is collinear
            found = _with_coefficients(design, found)
    least_squares.require_a_column(design.layout.names, found.collinear)
    kept = design.only(np.flatnonzero(~found.collinear).tolist())
    kept = kept.with_columns(index=found.linear_index)
    return at_maximum(kept, found.coef[~found.collinear], needs, found.stiff)


def maximise(design: Design) -> LikelihoodFit:
    """It has converged, unless some rows are separated."""
    if design.skeleton:
        from dyadreg._engine.on_parts import newton

        return newton.maximum(design)
    block, source = with_a_column(design.block), design.held
    with progress_bar(source.progress, "Fitting", "steps") as show:
        found = native.fit_likelihood(
            design.family, block.rows(), design.sorted_effects, block.offset, source.threads, show
        )
    if found.separated.any():
        if np.ptp(block.y) == 0 and found.separated.all():
            raise _constant_outcome(design, block.y[0])
    elif not found.converged:
        raise InputError(DIVERGED)
    return found


def _maximise_over_dummies(design: Design) -> LikelihoodFit | None:
    """Many dummies are one more set of effects, so Newton's steps need not carry their columns."""
    if not (run := dummies_as_effect(design)):
        return None
    names, (effect, places) = design.layout.names, run
    others = [place for place in range(len(names)) if place not in places]
    effects = replace(design.effects, sets=(*design.effects, effect))
    try:
        found = maximise(replace(design.only(others), effects=effects))
    except (InputError, native.NotConverged):
        return None
    if found.separated.any():
        return found
    return None if found.stiff else found._replace(coef=np.empty(0))


def _with_coefficients(design: Design, found: LikelihoodFit) -> LikelihoodFit:
    """The index is in the columns' span, so any weights give its coefficients."""
    names = design.layout.names
    exact = design.with_columns(y=found.linear_index - _offset(design.block), weights=None)
    absorbed, norms = exact.absorbed()
    solution = least_squares.solve(absorbed.source, names, norms=norms)
    coef = np.zeros(len(names))
    coef[solution.kept] = solution.coef
    return found._replace(coef=coef, collinear=~np.isin(range(len(names)), solution.kept))


def _constant_outcome(design: Design, value: float) -> InputError:
    ties_alone = " A list of ties needs rows with 0 for the pairs that have none." * bool(value)
    if value and "signed" in (design.description.formula or ""):
        ties_alone = " If the winner is always first, write ~ 0 for no advantage of the first side."
    return InputError(
        f"The outcome {design.description.outcome} is {value:g} in every row that is used, so a "
        f"{design.family.title} model has nothing to explain.{ties_alone}"
    )


def with_a_column(block: Block) -> Block:
    """The core needs one, and passes over one of zeros."""
    return block if block.x else replace(block, x=[np.broadcast_to(0.0, len(block))])


def working_rows(family: Family, block: Block, index: Floats, threads: int) -> Block:
    working = native.working_values(family, block.y, block.prior_weights, index, threads)
    return replace(block, y=working.response, weights=working.weights)


def with_working_outcome(working: Block) -> Block:
    """In the place of the working residual."""
    return replace(working, y=working.y + working.linear_index - _offset(working))


def at_maximum(design: Design, coef: Floats | None, needs: Need, stiff: bool = False) -> Fitted:
    """Regressing the working residual gives the sums, and a last tiny Newton step.

    Without `coef`, the index is regressed with it, and the step is then the whole estimate.
    """
    family, names = design.family, design.layout.names
    working = design.source.mapped(
        lambda b, threads: working_rows(family, b, b.linear_index, threads)
    )
    if coef is None:
        working = working.mapped(lambda b, _: with_working_outcome(b))
        coef = np.zeros(len(names))
    absorbed, norms = replace(design, source=working).absorbed(stiff, Need.REFITS in needs)
    fitted = least_squares.fit(absorbed.source, names, needs & ~Need.REFITS, norms=norms)
    if fitted.terms != names:
        lost = listing(name for name in names if name not in fitted.terms)
        raise InputError(f"At the fitted weights, {lost} cannot be estimated. {DIVERGED}")
    # After a stiff fit, which had 32 digits, this step is only the rounding of double precision.
    # The standard errors have rounding of a like size.
    if (
        stiff
        and (np.abs(fitted.coef) > 5e-6 * fitted.pair_errors() + 1e-11 * (1 + abs(coef))).any()
    ):
        raise InputError(DIVERGED)
    coef = coef if stiff else coef + fitted.coef
    fitted = replace(fitted, coef=coef, dispersion=1.0, perfect=False)
    fitted = with_likelihood(design, fitted)
    if design.is_held:
        block = absorbed.block
        by_row = ByRow(
            block.linear_index,
            block if Need.REFITS in needs else None,
            stiff,
            removed=absorbed.removed,
        )
        fitted = replace(fitted, perfect=_is_perfect(absorbed, fitted), by_row=by_row)
    elif design.skeleton:
        by_row = ByRow(design.kept.blocks.linear_index)
        fitted = replace(fitted, perfect=_is_perfect(absorbed, fitted), by_row=by_row)
    if family.has_dispersion:
        rank, notes = design.effect_rank()
        require_rows(fitted.rows, len(names), rank)
        pearson = design.source.total(
            lambda block, _: native.pearson(
                family, block.y, block.prior_weights, block.linear_index
            )
        )
        return replace(fitted, dispersion=pearson / (fitted.rows - len(names) - rank), notes=notes)
    return fitted


def _is_perfect(working: Design, fitted: Fitted) -> bool:
    """A working residual is a relative error."""
    weight = working.source.total(lambda block, _: block.prior_weights.sum())
    return bool(fitted.meats.pairs.residual_squares < 1e-24 * weight)


def _fit_by_passes(design: Design, needs: Need) -> Fitted:
    """With no copy of the rows, where plain steps converge."""
    solution = least_squares.solve(design.source, design.layout.names)
    kept = design.only(solution.kept)
    passes = _SourcePasses(kept, solution)
    if not native.newton_loop(design.family, passes, _STREAMED_PRECISION, _MOST_STREAMED_STEPS):
        raise NeedsCopy
    coef = passes.coef
    source = kept.source.mapped(lambda block, _: replace(block, index=_index(block, coef)))
    return at_maximum(replace(kept, source=source), coef, needs)


class _Sums(NamedTuple):
    """At one value of the coefficients, with the size of the step that led there."""

    gram: Floats
    moment: Floats
    loss: float
    size: StepSize

    def merge(self, other: _Sums) -> _Sums:
        size = self.size.merge(other.size)
        return _Sums(
            self.gram + other.gram, self.moment + other.moment, self.loss + other.loss, size
        )


class _SourcePasses:
    """Newton's steps on a source. One pass measures a step, and sums the rows for the next."""

    def __init__(self, design: Design, solution: least_squares.Solution) -> None:
        self._family, self._source, self._solution = design.family, design.source, solution
        self._basis = None if solution.basis is None else solution.basis[solution.kept]
        if (start := self._solved(*self._cold_start(design))) is None:
            raise NeedsCopy
        self.coef, self._step = start, np.zeros(len(start))
        self._by_scale: dict[float, _Sums] = {}  # along the present step

    def propose_step(self) -> StepSize | None:
        if (step := self._solved(*self._at(0)[:2])) is None:
            return None
        self._step = step
        return self._at(1).size

    def loss_at(self, scale: float) -> float:
        return self._at(scale).loss

    def take_step(self, scale: float) -> None:
        self._by_scale = {0: self._at(scale)}
        self.coef = self.coef + scale * self._step

    def _solved(self, gram: Floats, moment: Floats) -> Floats | None:
        inverse = native.invert_gram(gram).inverse
        return None if inverse is None else self._solution.to_columns(inverse @ moment)

    def _at(self, scale: float) -> _Sums:
        family, basis, step = self._family, self._basis, scale * self._step
        coef = self.coef + step

        def task(block: Block, threads: int) -> _Sums:
            rows = block.y, block.prior_weights, _index(block, coef)
            weights, residuals = native.working_values(family, *rows, threads)
            moves, working = block.combine(step), replace(block, y=residuals, weights=weights)
            size = native.measure_step(family, *rows, moves, weights, residuals, threads)
            sums = native.normal_equations(working.rows(basis), threads)
            return _Sums(*sums, native.loss(family, *rows), size)

        if scale not in self._by_scale:
            self._by_scale[scale] = self._source.total(task, _Sums.merge)
        return self._by_scale[scale]

    def _cold_start(self, design: Design) -> NormalEquations:
        """For the link of an outcome that is pulled off its bounds."""
        family, basis = self._family, self._basis
        total, weight = self._source.total(
            lambda b, _: ((b.prior_weights * b.y).sum(), b.prior_weights.sum()), add_each
        )
        if (mean := total / weight) in (family.lower_bound, family.upper_bound):
            raise _constant_outcome(design, mean)

        def task(block: Block, threads: int) -> NormalEquations:
            start = native.starting_values(family, block.y, block.prior_weights, mean)
            block = replace(block, y=start.response - _offset(block), weights=start.weights)
            return native.normal_equations(block.rows(basis), threads)

        return NormalEquations(*self._source.total(task, add_each))


def _offset(block: Block) -> Floats | float:
    return 0.0 if block.offset is None else block.offset


def _index(block: Block, coef: Floats) -> Floats:
    return block.combine(coef) + _offset(block)


def with_likelihood(design: Design, fitted: Fitted) -> Fitted:
    if design.strict:
        return fitted
    family, sums = design.family, _goodness(design)

    def log_likelihood(deviance: float) -> float | None:
        value = native.log_likelihood(family, max(deviance, 0), sums.weight) + sums.log_base
        return value if math.isfinite(value) else None

    # Of an intercept alone. As in fixest, that has no offset.
    at_mean = sums.weight * native.least_loss(family, sums.outcome / sums.weight)
    own, null = log_likelihood(sums.deviance), log_likelihood(2 * (at_mean - sums.least_loss))
    statistics = Statistics(
        rmse=math.sqrt(sums.squared_error / sums.weight),
        log_likelihood=own,
        deviance=max(sums.deviance, 0) if math.isfinite(sums.deviance) else None,
        pseudo_r2=1 - own / null if own is not None and null else None,
    )
    return replace(fitted, statistics=statistics)


def _goodness(design: Design) -> Goodness:
    family = design.family  # the task may travel, and a design cannot

    def task(block: Block, threads: int) -> Goodness:
        return native.goodness(family, block.y, block.prior_weights, block.linear_index, threads)

    return Goodness(*design.source.total(task, add_each))
