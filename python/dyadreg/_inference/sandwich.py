"""Variances of the form bread @ (added - subtracted) @ bread.T."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.fitted import Fitted
from dyadreg._inference.jackknife import effective_units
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
    def __init__(self, fit: Fitted, added: Floats, subtracted: Floats | None = None) -> None:
        self._fit, self._added, self._subtracted = fit, added, subtracted
        self._meat = added if subtracted is None else added - subtracted
        self._floor = _ROUNDING * len(added)
        self.trouble = "is not positive definite."
        if fit.gram is not None:  # scores alone give no jackknife
            self.trouble += ' The jackknife, kind="jackknife", is never negative.'

    @cached_property
    def _scale(self) -> Floats:
        """In these units each entry's rounding error is the same, whatever the columns' own."""
        gross = self._added.diagonal() + _LEAST_SUM * typical_squares(self._fit)
        return np.sqrt(gross if self._subtracted is None else gross + self._subtracted.diagonal())

    @property
    def _loadings(self) -> Floats:
        return self._fit.bread * self._scale

    @property
    def _scaled_meat(self) -> Floats:
        divisor = np.where(self._scale > 0, self._scale, 1)
        return np.asarray(self._meat / divisor / divisor[:, None])

    def matrix(self) -> Floats:
        product = self._fit.bread @ self._meat @ self._fit.bread.T
        return (product + product.T) / 2

    def standard_errors(self) -> Floats:
        variances = self.matrix().diagonal()
        positive = variances > self._floor * (self._loadings**2).sum(axis=1)
        return np.sqrt(np.where(positive, variances, np.nan))

    def is_positive_definite(self) -> bool:
        return bool(np.linalg.eigvalsh(self._scaled_meat)[0] > self._floor)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        # Orthonormal rows state the same hypothesis, without the conditioning of R V R'.
        loadings = restrictions @ self._loadings
        # The bread may be as ill-conditioned as the design, so only rounding counts as dependence.
        factor = native.factor_columns(loadings.T, _ROUNDING * np.linalg.norm(loadings, axis=1))
        if factor.collinear.any():
            return None
        basis = factor.basis
        directions = basis.T @ loadings
        variances, axes = np.linalg.eigh(directions @ self._scaled_meat @ directions.T)
        if not variances[0] > self._floor:
            return None
        return float(((gap @ basis @ axes) ** 2 / variances).sum()), math.inf


class StudentSandwich(Sandwich):
    """Referred to a t or an F. This is our extension, for estimates that cannot be refitted."""

    undefined_df = math.nan

    def degrees_of_freedom(self) -> Floats:
        rows = zip(np.eye(len(self._fit.terms)), self.standard_errors(), strict=True)
        return np.array(
            [math.nan if math.isnan(se) else self._units(row[None]) for row, se in rows]
        )

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        result, count = super().test(restrictions, gap), len(restrictions)
        if result is None or count > len(self._fit.units) - 2:
            return None
        return result[0], self._units(restrictions) - count + 1

    def _units(self, restrictions: Floats) -> float:
        """Satterthwaite's ν. The noise is that of the sums added, however much is subtracted."""
        fit, count = self._fit, len(restrictions)
        assert fit.linearised is not None and fit.linearised.refits is not None
        loadings = restrictions @ fit.bread
        variance = loadings @ self._meat @ loadings.T

        def noise(meat: Floats, degrees: float) -> float:
            share = np.linalg.solve(variance, loadings @ meat @ loadings.T).trace() / count
            return float(share**2 / degrees)

        terms = np.linalg.qr(fit.linearised.refits @ restrictions.T).Q
        total = noise(fit.meats.unit_meat, float(effective_units(terms)))
        if column := fit.meats.by_column:
            total += noise(column.whole, column.count - 1)
        return min(max(1 / total, count + 1), len(fit.units) - 1)
