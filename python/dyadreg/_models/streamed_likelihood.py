"""Poisson and logit on a stream: Newton's method, with one pass for each step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadreg._data.block import Block
from dyadreg._errors import InputError, listing
from dyadreg._models import least_squares
from dyadreg._models.design import Design, ModelFit
from dyadreg._models.likelihood import DIVERGED, at_maximum, prior_weights, working_rows
from dyadreg._native import core
from dyadreg._sums.source import Source, add_each
from dyadreg._sums.totals import Needs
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

    def __add__(self, more: _Pass) -> _Pass:
        sums = (self.gram + more.gram, self.moment + more.moment, self.loss + more.loss)
        return _Pass(*sums, max(self.outward, more.outward), max(self.other, more.other))


def fit(design: Design, needs: Needs) -> ModelFit:
    family = design.family
    solution = least_squares.solve(design.source, design.layout.names)
    kept = design.only(solution.kept)
    basis = None if solution.basis is None else solution.basis[solution.kept]

    def newton_step(gram: Floats, moment: Floats) -> Floats:
        inverse, _ = core.invert_gram(gram)
        if inverse is None:
            raise InputError(DIVERGED)
        return solution.to_columns(inverse @ moment)

    coef = newton_step(*_cold_start(family, kept.source, basis))
    step, best = np.zeros(len(coef)), np.inf
    for number in range(_MOST_PASSES):
        sums = _run_pass(family, kept.source, basis, coef + step, step)
        size = max(sums.outward, sums.other)
        if size > 1 and not sums.loss <= best + 1e-12 * abs(best):
            step = step / 2
            continue
        coef, best = coef + step, sums.loss
        if number and size < _PRECISION:
            break
        if sums.outward > 0.3 and (sums.other < 1e-6 * sums.outward):
            raise _separation_error(kept, step)
        step = newton_step(sums.gram, sums.moment)
    else:
        raise InputError(DIVERGED)

    working = kept.source.mapped(
        lambda block, threads: working_rows(family, block, _index(block, coef), threads)
    )
    return ModelFit(at_maximum(replace(kept, source=working), coef, needs))


def _index(block: Block, coef: Floats) -> Floats:
    return block.combine(coef) + (0 if block.offset is None else block.offset)


def _cold_start(family: str, source: Source, basis: Floats | None) -> tuple[Floats, Floats]:
    """The normal equations for the link of an outcome pulled off its bounds."""
    total, weight = source.total(
        lambda b, _: ((prior_weights(b) * b.y).sum(), prior_weights(b).sum()), add_each
    )

    def task(block: Block, threads: int) -> tuple[Floats, Floats]:
        if family == "poisson":
            pulled = block.y + 0.1 * (total / weight or 1)
            link = (
                np.log(pulled)
                + block.y / pulled
                - 1
                - (0 if block.offset is None else block.offset)
            )
            block = replace(block, y=link, weights=prior_weights(block) * pulled)
        else:
            block = replace(block, y=4 * block.y - 2)
        return core.normal_equations(block.rows(basis), threads)

    return source.total(task, add_each)


def _run_pass(
    family: str, source: Source, basis: Floats | None, coef: Floats, step: Floats
) -> _Pass:
    def task(block: Block, threads: int) -> _Pass:
        index, moves = _index(block, coef), block.combine(step)
        moves /= np.maximum(1, np.abs(index) / 32)  # far out, an index is known only relatively
        outward = np.maximum(moves * np.where(block.y == 0, -1, int(family == "logit")), 0)
        working = working_rows(family, block, index, threads)
        return _Pass(
            *core.normal_equations(working.rows(basis), threads),
            core.loss(family, block.y, prior_weights(block), index),
            outward.max(initial=0),
            (np.abs(moves) - outward).max(initial=0),
        )

    return source.total(task)


def _separation_error(design: Design, step: Floats) -> InputError:
    gram, _, _ = design.source.normal_equations(len(step), None)
    reach = np.abs(step) * np.sqrt(gram.diagonal())
    terms = listing(np.array(design.layout.names)[reach > 1e-3 * reach.max()])
    return InputError(
        f"Some rows are separated: {terms} predicts their outcome perfectly, so it has no finite "
        "estimate. A fit in memory drops such rows, but a stream cannot. Leave them out with "
        "where=, or remove the term."
    )
