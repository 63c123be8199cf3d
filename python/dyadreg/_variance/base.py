"""What every kind of variance can do."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dyadreg._types import Floats


class Variance(ABC):
    # Completes "The variance ... ", to say why a result is undefined and what to do.
    trouble: str

    @abstractmethod
    def matrix(self) -> Floats: ...

    @abstractmethod
    def standard_errors(self) -> Floats:
        """NaN exactly where the test of that one coefficient is undefined."""

    def degrees_of_freedom(self) -> Floats:
        """Of each coefficient's t statistic; infinite for the normal."""
        return np.full(len(self.standard_errors()), np.inf)

    @abstractmethod
    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        """W and its denominator's degrees of freedom for R and Rβ - r, or None if undefined."""
