"""A likelihood with no effects on a stream, with one pass for each step and no copy of the rows.

It answers only where plain steps converge. All else is for the core's method, on a copy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design, Need, NeedsCopy
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.likelihood import at_maximum, constant_outcome_error, working_rows
from dyadreg._native.records import Family, NormalEquations
from dyadreg._rows.block import Block
from dyadreg._rows.source import Source, add_each
from dyadreg._types import Floats

_MOST_PASSES = 100
# The final least-squares pass takes one more step, which squares what is left of the error.
_PRECISION = 1e-5


@dataclass(frozen=True)
class _Pass:
    """The sums at one value of the coefficients, and how far the step to it moved the indices."""

    gram: Floats
    moment: Floats
    loss: float
    outward: float  # the largest move towards a bound that the row's outcome is on
    other: float
    escape: float  # the largest outward move as a share of the working residual

    def __add__(self, more: _Pass) -> _Pass:
        sums = (self.gram + more.gram, self.moment + more.moment, self.loss + more.loss)
        moves = (max(self.outward, more.outward), max(self.other, more.other))
        return _Pass(*sums, *moves, max(self.escape, more.escape))


def fit(design: Design, needs: Need) -> Fitted:
    family = design.family
    solution = least_squares.solve(design.source, design.layout.names)
    kept = design.only(solution.kept)
    basis = None if solution.basis is None else solution.basis[solution.kept]

    def newton_step(gram: Floats, moment: Floats) -> Floats:
        inverse = native.invert_gram(gram).inverse
        if inverse is None:
            raise NeedsCopy
        return solution.to_columns(inverse @ moment)

    coef = newton_step(*_cold_start(kept, basis))
    step, best = np.zeros(len(coef)), np.inf
    for number in range(_MOST_PASSES):
        sums = _run_pass(family, kept.source, basis, coef + step, step)
        size = max(sums.outward, sums.other)
        if size > family.safe_step and not sums.loss <= best + 1e-12 * abs(best):
            step = step / 2
            continue
        coef, best = coef + step, sums.loss
        if number and size < _PRECISION:
            break
        if sums.escape > 0.3 and sums.other < 1e-6 * sums.outward:
            raise NeedsCopy
        step = newton_step(sums.gram, sums.moment)
    else:
        raise NeedsCopy
    source = kept.source.mapped(lambda block, _: replace(block, index=_index(block, coef)))
    return at_maximum(replace(kept, source=source), coef, needs)


def _offset(block: Block) -> Floats | float:
    return 0.0 if block.offset is None else block.offset


def _index(block: Block, coef: Floats) -> Floats:
    return block.combine(coef) + _offset(block)


def _cold_start(design: Design, basis: Floats | None) -> tuple[Floats, Floats]:
    """The normal equations for the link of an outcome pulled off its bounds."""
    family, source = design.family, design.source
    total, weight = source.total(
        lambda b, _: ((b.prior_weights * b.y).sum(), b.prior_weights.sum()), add_each
    )

    if total / weight in (family.lower_bound, family.upper_bound):
        raise constant_outcome_error(design, total / weight)

    def task(block: Block, threads: int) -> NormalEquations:
        start = native.starting_values(family, block.y, block.prior_weights, total / weight)
        block = replace(block, y=start.response - _offset(block), weights=start.weights)
        return native.normal_equations(block.rows(basis), threads)

    return source.total(task, add_each)


def _run_pass(
    family: Family, source: Source, basis: Floats | None, coef: Floats, step: Floats
) -> _Pass:
    def task(block: Block, threads: int) -> _Pass:
        index, moves = _index(block, coef), block.combine(step)
        moves /= np.maximum(1, np.abs(index) / 32)  # far out, an index is known only relatively
        sides = 1.0 * (block.y == family.upper_bound) - (block.y == family.lower_bound)
        outward = np.maximum(moves * sides, 0)
        working = working_rows(family, block, index, threads)
        return _Pass(
            *native.normal_equations(working.rows(basis), threads),
            native.loss(family, block.y, block.prior_weights, index),
            outward.max(initial=0),
            (np.abs(moves) - outward).max(initial=0),
            (outward / np.where(outward > 0, np.abs(working.y), 1)).max(initial=0),
        )

    return source.total(task)
