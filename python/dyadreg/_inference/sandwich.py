"""Variances of the form bread @ (added - subtracted) @ bread.T."""

from __future__ import annotations

import math

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.fitted import Fitted
from dyadreg._inference.variance import Variance, typical_squares
from dyadreg._types import Floats

# Under this share of the sums it was made from, a variance is rounding error. A star network's
# dyadic variance is zero in exact arithmetic, and must not come out as a tiny standard error.
_ROUNDING = 1e-13
# The sums may themselves be only rounding error, as with one cluster, or a dummy for one row. So
# they count as at least this share of a typical sum, which puts the floor at 1e-9 of a typical
# standard error.
_LEAST_SUM = 1e-5


class Sandwich(Variance):
    trouble = 'is not positive definite. The jackknife, kind="jackknife", is never negative.'

    def __init__(self, fit: Fitted, added: Floats, subtracted: Floats | None = None) -> None:
        meat, gross = added, added.diagonal() + _LEAST_SUM * typical_squares(fit)
        if subtracted is not None:
            meat, gross = added - subtracted, gross + subtracted.diagonal()
        # Scaled so that each entry's rounding error is the same, whatever the columns' units.
        scale = np.sqrt(gross)
        divisor = np.where(scale > 0, scale, 1)
        self._loadings = fit.bread * scale
        self._meat = meat / divisor / divisor[:, None]
        self._floor = _ROUNDING * len(meat)

    def matrix(self) -> Floats:
        product = self._loadings @ self._meat @ self._loadings.T
        return (product + product.T) / 2

    def standard_errors(self) -> Floats:
        variances = self.matrix().diagonal()
        positive = variances > self._floor * (self._loadings**2).sum(axis=1)
        return np.sqrt(np.where(positive, variances, np.nan))

    def is_positive_definite(self) -> bool:
        return bool(np.linalg.eigvalsh(self._meat)[0] > self._floor)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        # Orthonormal rows state the same hypothesis, without the conditioning of R V R'.
        loadings = restrictions @ self._loadings
        # The bread may be as ill-conditioned as the design, so only rounding counts as dependence.
        factor = native.factor_columns(loadings.T, _ROUNDING * np.linalg.norm(loadings, axis=1))
        if factor.collinear.any():
            return None
        basis = factor.basis
        directions = basis.T @ loadings
        variances, axes = np.linalg.eigh(directions @ self._meat @ directions.T)
        if not variances[0] > self._floor:
            return None
        return float(((gap @ basis @ axes) ** 2 / variances).sum()), math.inf
