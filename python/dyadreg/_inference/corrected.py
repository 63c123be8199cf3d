"""The jackknife with its double count of within-pair variance removed, referred to an F.

This is our extension. Simulation supports it; the paper's theorems do not cover it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadreg._errors import InputError
from dyadreg._inference.jackknife import Jackknife
from dyadreg._inference.variance import Variance
from dyadreg._types import Floats


@dataclass(frozen=True)
class PerTerm:
    """Scale-free figures for each coefficient."""

    effective_units: Floats  # ν
    within_pair_share: Floats  # μ
    largest_unit_share: Floats


def effective_units(terms: Floats) -> float:
    """ν, from each unit's term z_g in a row of its own."""
    units, count = map(int, terms.shape)
    excess = float(((terms**2).sum(axis=1) ** 2).sum()) - count / units
    if excess <= 0:
        return units - 1.0
    return min(max(count * (count + 1) / excess, count + 1.0), units - 1.0)


class Corrected(Variance):
    name = "corrected"
    trouble = Jackknife.trouble
    undefined_df = math.nan

    def __init__(self, jackknife: Jackknife, bread: Floats, pair_meat: Floats) -> None:
        self._jackknife = jackknife
        self._bread = bread
        self._pair_meat = pair_meat
        self._units = len(jackknife.shifts)

    def matrix(self) -> Floats:
        raise InputError(
            f"The {self.name} test has no single variance matrix, because its floor depends on the "
            f'hypothesis. Use se, confint or wald with kind="{self.name}", or vcov("jackknife").'
        )

    def correlations(self) -> Floats:
        return self._jackknife.correlations()

    @cached_property
    def per_term(self) -> PerTerm:
        figures = np.full((3, len(self._bread)), np.nan)
        errors = self._jackknife.standard_errors()
        for term in np.flatnonzero(~np.isnan(errors)):
            shares = self._jackknife.shares(int(term))
            loading = self._bread[term] / errors[term]
            figures[:, term] = (
                effective_units(np.sqrt(shares)[:, None]),
                loading @ self._pair_meat @ loading,
                shares.max(),
            )
        return PerTerm(*figures)

    def standard_errors(self) -> Floats:
        share = self.per_term.within_pair_share
        return np.asarray(self._jackknife.standard_errors() * np.sqrt(np.maximum(1 - share, share)))

    def degrees_of_freedom(self) -> Floats:
        return self.per_term.effective_units.copy()

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        count = len(restrictions)
        whitened = self._jackknife.whiten(restrictions)
        if whitened is None or count > self._units - 2:
            return None
        basis, terms = whitened
        loadings = basis.T @ restrictions @ self._bread
        statistic, units = self._whitened_test(loadings, gap @ basis, terms)
        return statistic, units - count + 1

    def _whitened_test(self, loadings: Floats, gap: Floats, terms: Floats) -> tuple[float, float]:
        """W and ν, in coordinates where the jackknife variance is the identity."""
        shares, axes = np.linalg.eigh(loadings @ self._pair_meat @ loadings.T)
        statistic = ((gap @ axes) ** 2 / np.maximum(1 - shares, shares)).sum()
        return float(statistic), effective_units(terms)
