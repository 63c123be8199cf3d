"""A likelihood's maximum, by the core's Newton's method, with rough solves for the effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design, NeedsCopy
from dyadreg._engine.on_parts.absorbing import (
    PartSets,
    effects_in,
    partialled,
    parts_of,
    with_outcome_as_column,
)
from dyadreg._native.records import LikelihoodFit, StepSize, WorkingValues
from dyadreg._rows.source import add_each
from dyadreg._types import Mask

_PRECISION, _MOST_STEPS = 1e-7, 60
_ROUGH = 1e-3  # the next step mends the error, and it stays in the span
_SEPARATED = "the terms may separate some rows"


def separated_levels(design: Design) -> Mask:
    """Those whose rows are all on one bound, once the rows of the earlier ones are gone."""
    family, sets = design.family, PartSets.of(design, may_group=False)
    lost = np.zeros(sum(sets.sizes), bool)

    def count(block: Any, _: int) -> Any:
        off_bounds = [1.0 * (block.y != end) for end in (family.lower_bound, family.upper_bound)]
        return sets.sums(block, off_bounds, (~sets.touched(block, lost)).astype(float))

    while lost.size:
        counts = design.source.total(count)
        if not counts.any():
            raise NeedsCopy("every row is separated")
        if not (more := (counts.min(axis=1) == 0) & counts.any(axis=1)).any():
            break
        lost |= more
    return lost


def maximum(design: Design, is_near: bool = False) -> LikelihoodFit:
    """As the core's `fit_likelihood`, but what is separated is levels, and not rows."""
    width = len(design.layout.names)
    if not is_near and (lost := separated_levels(design)).any():
        return LikelihoodFit(lost, False, False, np.empty(0), np.empty(0, bool), np.empty(0))
    passes = _PartPasses(design, is_near)
    if not native.newton_loop(design.family, passes, _PRECISION, _MOST_STEPS):
        raise NeedsCopy(_SEPARATED)
    passes.require_no_faint_direction()
    collinear = ~np.isin(range(width), passes.kept)
    return LikelihoodFit(np.zeros(0, bool), True, False, passes.coef, collinear, passes.index)


class _PartPasses:
    def __init__(self, design: Design, is_near: bool) -> None:
        family, source, names = design.family, parts_of(design), design.layout.names
        self._family, self._source, self._sets = family, source, PartSets.of(design)
        self.kept, self._basis, self.coef = [], np.empty((0, 0)), np.zeros(len(names))
        self._table, self._lost = self._sets.zeros(len(names) + 1), 0.0
        if names:  # only equal weights can tell that a column is collinear
            plain, norms = design.with_columns(weights=None).absorbed()
            solution = least_squares.solve(plain.source, names, norms=norms)
            whitening = np.linalg.inv(np.linalg.cholesky(solution.gram)).T
            basis = whitening if solution.basis is None else solution.basis @ whitening
            self.kept, self._basis = solution.kept, np.ascontiguousarray(basis)
            if design.effects:
                columns = parts_of(plain).view(lambda block, _: block.x[0])
                self._source = source.with_columns(x=[columns])
        self._step: Any = None
        self._values: Any = None
        self.index = source.view(lambda b, _: np.zeros(len(b)) if b.offset is None else b.offset)
        if is_near:
            return
        total, weight = source.total(
            lambda b, _: (b.prior_weights @ b.y, b.prior_weights.sum()), add_each
        )
        if (mean := total / weight) in (family.lower_bound, family.upper_bound):
            raise NeedsCopy("every row is separated")

        def start(block: Any) -> WorkingValues:
            weights, index = native.starting_values(family, block.y, block.prior_weights, mean)
            return WorkingValues(weights, index - block.index)

        if not self._regress(start):
            raise NeedsCopy(_SEPARATED)
        self.take_step(1)

    def _regress(self, working_values: Callable[[Any], WorkingValues]) -> bool:
        sets, basis, source = self._sets, self._basis, self._source.with_columns(index=self.index)
        self._step = self._values = None  # the last ones would be kept beside the new
        values = source.column(lambda block, _: np.stack(working_values(block)))
        working = self._source.with_columns(weights=values[0], y=values[1], offset=values[1])
        self._table[:, -1] = 0
        columns = with_outcome_as_column(working)
        self._table = effects_in(columns, sets, self._table, _ROUGH)[0]
        rest, change = partialled(columns, sets, self._table), np.zeros(len(self.coef))
        if self.kept:
            gram, moment = rest.normal_equations(len(self.kept), basis)[0]
            if (inverse := native.invert_gram(gram).inverse) is None:
                return False
            change, self._lost = basis @ inverse @ moment, inverse.diagonal().max()
        self._step = rest.column(lambda b, _: b.offset - b.y + b.x[0] @ change)
        self._values, self._change = values, change
        return True

    def _along(self) -> Any:
        """The rows, with the step as their one column."""
        return self._source.with_columns(index=self.index, x=[self._step])

    def propose_step(self) -> StepSize | None:
        family = self._family

        def measure(block: Any, _: int) -> StepSize:
            rows = block.y, block.prior_weights, block.index
            step, weights, residuals = block.x
            return native.measure_step(family, *rows, step, weights, residuals, 1)

        if not self._regress(
            lambda b: native.working_values(family, b.y, b.prior_weights, b.index, 1)
        ):
            return None
        columns = [self._step, self._values[0], self._values[1]]
        size: StepSize = self._along().with_columns(x=columns).total(measure, StepSize.merge)
        return size

    def loss_at(self, scale: float) -> float:
        family = self._family
        return float(
            self._along().total(
                lambda b, _: native.loss(family, b.y, b.prior_weights, b.index + scale * b.x[0])
            )
        )

    def take_step(self, scale: float) -> None:
        self.index = self._along().column(lambda b, _: b.index + scale * b.x[0])
        self.coef = self.coef + scale * self._change

    def require_no_faint_direction(self) -> None:
        """Steps that could not see one may have stopped as if they had converged."""
        bounds = self._family.lower_bound, self._family.upper_bound

        def extremes(block: Any, _: int) -> Any:
            (weights, residuals), prior = block.x[0], block.prior_weights
            pulls = (weights * np.abs(residuals))[np.isin(block.y, bounds)]
            return np.array([weights.max(), -pulls.min(initial=np.inf), prior.max(), -prior.min()])

        source = self._source.with_columns(x=[self._values])
        most, least_pull, heaviest, lightest = np.abs(source.total(extremes, np.maximum))
        if self._lost * most > 1e9 or (heaviest > 1e3 * lightest and least_pull < 1e-8 * most):
            raise NeedsCopy(_SEPARATED)
