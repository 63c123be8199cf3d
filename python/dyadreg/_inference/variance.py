"""What every kind of variance can do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from dyadreg._engine.fitted import Fitted
from dyadreg._types import Floats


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
