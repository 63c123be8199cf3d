"""Refits of another library's model: its own scores are set to zero on a subset of the rows."""

from __future__ import annotations

import numpy as np

from dyadreg._adapters.foreign import Foreign, ScoresOnly
from dyadreg._engine.design import Design, Need, Request
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.subsets import GROUPS, Subsets
from dyadreg._errors import InputError
from dyadreg._rows.sample import narrowed
from dyadreg._types import Floats, Mask

_PRECISION = 1e-7  # of a standard error
_VANISHED = 1e-8  # of the information in all the rows


def with_refits(foreign: Foreign, design: Design, fitted: Fitted, request: Request) -> Fitted:
    """A jackknife that is asked for by name deletes single units, however many they are."""
    assert isinstance(foreign.model, ScoresOnly) and design.used is not None
    groups = None if "jackknife" in request.asked else GROUPS
    subsets = Subsets.of(design, groups, 0, Need.PAIR_DELETIONS in request.needs)
    solve = _Solver(foreign, foreign.model, design.used[foreign.rows.kept])
    whole = solve(np.ones(fitted.rows, bool), "")  # the library may have stopped short of it
    return subsets.completed(fitted, subsets.shifts(solve, whole, 1, request.progress))


class _Solver:
    """Broyden's method, from the whole sample's Hessian. It needs nothing else of the model."""

    def __init__(self, foreign: Foreign, model: ScoresOnly, used: Mask) -> None:
        self._foreign, self._model, self._used = foreign, model, used
        inverse = np.linalg.inv(model.hessian * np.sign(model.hessian.trace()))
        influences = model.scores @ inverse.T
        self._errors = np.maximum(np.linalg.norm(influences, axis=0), 1e-150)
        self._newton = inverse / self._errors[:, None]
        # In these units each parameter's scores have a length of one.
        self._sizes = np.maximum(np.linalg.norm(model.scores, axis=0), 1e-150)
        root = np.linalg.qr(model.scores / self._sizes, mode="r")
        self._whitening = np.linalg.pinv(root) / self._sizes[:, None]

    def __call__(self, kept: Mask, without: str) -> Floats:
        from scipy import optimize

        rows, coef, scores_at = narrowed(self._used, kept), self._foreign.coef, self._model.at
        assert scores_at is not None

        def step(shift: Floats) -> Floats:
            return np.asarray(self._newton @ (rows @ scores_at(coef + self._errors * shift)))

        try:
            with np.errstate(all="ignore"):
                start = np.zeros(len(coef))
                shift = optimize.broyden1(step, start, alpha=1, f_tol=_PRECISION, maxiter=200)
        except (optimize.NoConvergence, ValueError, OverflowError):
            case = f"without {without}" if without else "on all the rows"
            raise InputError(
                f"The refit of this {self._foreign.name} model {case} does not converge. A "
                "parameter may be at a bound, or a term or a category may rest on few units. "
                'Simplify the model. vcov="dyadic_t" needs no refit.'
            ) from None
        found = coef + self._errors * shift
        return np.where(self._unidentified(scores_at(found)[rows]), np.nan, found)

    def _unidentified(self, scores: Floats) -> Mask:
        """Where the scores vanish, a parameter is free, or on its way to infinity."""
        whitened = scores @ self._whitening
        values, axes = np.linalg.eigh(whitened.T @ whitened)
        free = self._whitening @ axes[:, values < _VANISHED] * self._sizes[:, None]
        return np.asarray((np.abs(free) > 1e-3 * np.abs(free).max(axis=0)).any(axis=1))
