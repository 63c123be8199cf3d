"""The delete-one-unit jackknife: V = (G - 1) / G * Σ_g (β_(g) - mean)(β_(g) - mean)'."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.fitted import Fitted
from dyadreg._inference.variance import Variance, typical_squares
from dyadreg._types import Floats, Mask

# Under this share of a typical standard error, or of the sizes added up, a spread is only rounding.
_ROUNDING = 1e-11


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
        floor = _ROUNDING**2 * (self._typical**2).sum(axis=1)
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
        factor = native.factor_columns(root, _ROUNDING * gross)
        return None if factor.collinear.any() else (factor.basis, terms @ factor.basis)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        whitened = self.whiten(restrictions)
        if whitened is None:
            return None
        return float(((gap @ whitened[0]) ** 2).sum()), math.inf
