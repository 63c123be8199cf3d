"""The jackknife less the pairs' own deletions, floored by them, and referred to an F.

This is our extension. Simulation supports it; the paper's theorems do not cover it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dyadreg._inference.corrected import Corrected, effective_units
from dyadreg._inference.jackknife import Jackknife
from dyadreg._native.records import PairDeletions
from dyadreg._types import Floats

# Of the jackknife variance. The floor is zero where only self pairs have information.
_LEAST_FLOOR = 1e-8


class Calibrated(Corrected):
    """J, P, F, λ and ν are as in docs/methods.md. Here P and F are always shares of J."""

    name = "calibrated"

    def __init__(
        self, jackknife: Jackknife, bread: Floats, pair_meat: Floats, deletions: PairDeletions
    ) -> None:
        super().__init__(jackknife, bread, pair_meat)
        self._deletions = deletions

    @cached_property
    def _by_term(self) -> tuple[Floats, Floats]:
        errors = self._jackknife.standard_errors()
        loadings = self._bread / errors[:, None]
        deleted, floor = (((loadings @ meat) * loadings).sum(axis=1) for meat in self._deletions)
        share = np.maximum(1 - deleted, np.maximum(floor, _LEAST_FLOOR))
        from_units = np.clip(1 - deleted / share, 0, 1)
        return errors * np.sqrt(share), self._blend(from_units, self.per_term.effective_units)

    def standard_errors(self) -> Floats:
        return self._by_term[0].copy()

    def degrees_of_freedom(self) -> Floats:
        return self._by_term[1].copy()

    def _whitened_test(self, loadings: Floats, gap: Floats, terms: Floats) -> tuple[float, float]:
        deleted, floor = (loadings @ meat @ loadings.T for meat in self._deletions)
        values, axes = np.linalg.eigh(floor)
        axes /= np.sqrt(np.maximum(values, _LEAST_FLOOR))
        ratios, rotation = np.linalg.eigh(axes.T @ (np.eye(len(gap)) - deleted) @ axes)
        axes = axes @ rotation / np.sqrt(np.maximum(ratios, 1))
        from_units = np.clip(1 - ((deleted @ axes) * axes).sum(axis=0), 0, 1).mean()
        units = self._blend(from_units, np.asarray(effective_units(terms)))
        return float(((gap @ axes) ** 2).sum()), float(units)

    def _blend(self, from_units: Floats, units: Floats) -> Floats:
        return np.asarray(1 / (from_units / units + (1 - from_units) / (self._units - 1)))
