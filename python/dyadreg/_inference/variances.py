"""The sandwiches and the jackknife, as variances that can give errors and test."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.fitted import Fitted
from dyadreg._types import Floats, Mask


def typical_squares(fit: Fitted) -> Floats:
    """The size that a meat's diagonal has when nothing cancels, to judge rounding error by."""
    pairs = fit.meats.pairs
    if fit.gram is None:
        return pairs.pair_meat.diagonal() + pairs.self_meat.diagonal()
    # In a likelihood, one outlier can inflate the residuals, and the outcome's unit the dispersion.
    scale = min(fit.dispersion, pairs.residual_squares / fit.rows)
    # A mix of reduced forms that fits exactly can round to below zero.
    return abs(scale) * fit.gram.diagonal()


class Variance(ABC):
    # Completes "The variance ... ", to say why a result is undefined and what to do.
    trouble: str
    undefined_df = math.inf  # what an undefined test reports for its denominator

    @abstractmethod
    def matrix(self) -> Floats: ...

    @abstractmethod
    def standard_errors(self) -> Floats:
        """NaN exactly where the test of that one coefficient is undefined."""

    def correlations(self) -> Floats:
        """Among the coefficients whose standard errors are defined."""
        errors = self.standard_errors()
        defined = ~np.isnan(errors)
        return np.asarray((self.matrix() / errors / errors[:, None])[np.ix_(defined, defined)])

    def degrees_of_freedom(self) -> Floats:
        """Of each coefficient's t statistic; infinite for the normal."""
        return np.full(len(self.standard_errors()), np.inf)

    @abstractmethod
    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        """W and its denominator's degrees of freedom for R and Rβ - r, or None if undefined."""


# Under this share of a typical standard error, or of the sizes added up, a spread is only rounding.
_SHIFT_ROUNDING = 1e-11


def centred_terms(shifts: Floats) -> Floats:
    """Their squares add up to the jackknife variance."""
    return np.asarray((shifts - shifts.mean(axis=0)) * math.sqrt(1 - 1 / len(shifts)))


def effective_units(terms: Floats) -> Floats:
    """ν, from whitened terms z_g, whose last two axes are the units and the restrictions."""
    units, count = terms.shape[-2:]
    excess = ((terms**2).sum(axis=-1) ** 2).sum(axis=-1) - count / units
    with np.errstate(divide="ignore"):
        found = count * (count + 1) / np.maximum(excess, 0)
    return np.asarray(np.minimum(np.maximum(found, count + 1), units - 1))


class Jackknife(Variance):
    trouble = "is singular: the units' deletions do not move it in every direction."

    def __init__(self, fit: Fitted, threads: int) -> None:
        assert fit.refits is not None  # the kind declared that it needs them
        self.shifts = fit.refits
        self._fit = fit
        self._threads = threads

    @cached_property
    def _typical(self) -> Floats:
        return self._fit.bread * np.sqrt(typical_squares(self._fit))

    @cached_property
    def _matrix(self) -> Floats:
        if not self.shifts.size:
            return np.empty((0, 0))
        return native.centred_gram(self.shifts, self._threads) * (1 - 1 / len(self.shifts))

    @cached_property
    def undefined(self) -> Mask:
        return np.isnan(self._matrix.diagonal())

    def matrix(self) -> Floats:
        return self._matrix.copy()

    def standard_errors(self) -> Floats:
        variances = self._matrix.diagonal()
        floor = _SHIFT_ROUNDING**2 * (self._typical**2).sum(axis=1)
        return np.sqrt(np.where(variances > floor, variances, np.nan))

    def shares(self, term: int) -> Floats:
        """Each unit's share of one coefficient's variance."""
        squares = (self.shifts[:, term] - self.shifts[:, term].mean()) ** 2
        total = squares.sum()
        return np.asarray(squares / total) if total > 0 else np.full(len(squares), np.nan)

    def whiten(self, restrictions: Floats) -> tuple[Floats, Floats] | None:
        """U with U'(R V R')U = I, and each unit's term z_g, with Σ z_g z_g' = I; if they exist."""
        units, count = len(self.shifts), len(restrictions)
        used = restrictions.any(axis=0)
        if count >= units or self.undefined[used].any():
            return None
        terms = centred_terms(self.shifts[:, used] @ restrictions[:, used].T)
        # From the terms and not from V, whose condition number is the square of theirs.
        root = native.root_of_rows(native.Rows([terms]), 1)
        # Judged against the sizes that were added up, since their differences may be only noise.
        gross = np.abs(restrictions[:, used]) @ np.sqrt(self._matrix.diagonal()[used])
        gross = np.maximum(gross, np.linalg.norm(restrictions @ self._typical, axis=1))
        factor = native.factor_columns(root, _SHIFT_ROUNDING * gross)
        return None if factor.collinear.any() else (factor.basis, terms @ factor.basis)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        whitened = self.whiten(restrictions)
        if whitened is None:
            return None
        return float(((gap @ whitened[0]) ** 2).sum()), math.inf


# Under this share of the sums it was made from, a variance is rounding error. A star network's
# dyadic variance is zero in exact arithmetic, and must not come out as a tiny standard error.
_MEAT_ROUNDING = 1e-13
# The sums may themselves be only rounding error, as with one cluster, or a dummy for one row. So
# they count as at least this share of a typical sum, which puts the floor at 1e-9 of a typical
# standard error.
_LEAST_SUM = 1e-5


class Sandwich(Variance):
    def __init__(self, fit: Fitted, added: Floats, subtracted: Floats | None = None) -> None:
        self._fit, self._added, self._subtracted = fit, added, subtracted
        self._meat = added if subtracted is None else added - subtracted
        self._floor = _MEAT_ROUNDING * len(added)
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
        factor = native.factor_columns(
            loadings.T, _MEAT_ROUNDING * np.linalg.norm(loadings, axis=1)
        )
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
