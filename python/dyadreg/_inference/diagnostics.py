"""The shape of the network, and how far the variances can be trusted on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg._engine.fitted import Fitted
from dyadreg._inference.variances import Jackknife, effective_units


@dataclass(frozen=True)
class Diagnostics:
    """Counts that describe the rows used, and figures that qualify the variances.

    Attributes
    ----------
    rows, units, pairs : int
        N, G, and the number of unordered pairs, self pairs included.
    max_degree, min_degree : int
        The most and the fewest rows that touch one unit.
    max_multiplicity : int
        The most rows that one pair has.
    same_pair_count, dependent_count : int
        Ordered couples of rows that have the same pair, and that share a unit.
    reciprocity : float
        The share of the pairs of two different units that are seen in both directions.
    self_rows, units_in_both_columns : int
    delta, multiplicity_ratio, kappa : float
        The paper's δ_N, 𝒥_N / λ_min and κ, with the estimated Ω plugged in. They are NaN unless it
        is positive definite. They change when a column is rescaled, so read no threshold into them.
    effective_units, within_pair_share, largest_unit_share : array, Series or None
        For each coefficient: ν, μ, and one unit's largest share of the jackknife variance. They are
        free of scale, and None if the jackknife was not computed.
    jackknife_error : float or None
        The relative error of the worst jackknife standard error, as it was bounded or measured.
    refits : int or None
        The number of units that had a real refit. Both are None without the jackknife.
    """

    rows: int
    units: int
    pairs: int
    max_degree: int
    min_degree: int
    max_multiplicity: int
    same_pair_count: int
    dependent_count: int
    reciprocity: float
    self_rows: int
    units_in_both_columns: int
    delta: float
    multiplicity_ratio: float
    kappa: float
    effective_units: Any
    within_pair_share: Any
    largest_unit_share: Any
    jackknife_error: float | None = None
    refits: int | None = None


def diagnose(fit: Fitted, positive_definite: bool, jackknife: Jackknife | None) -> Diagnostics:
    pairs = fit.meats.pairs
    as_first, as_second, as_both = pairs.degrees.T
    degrees = as_first + as_second + as_both
    max_degree = int(degrees.max())
    # In Python's integers where 64 bits could overflow.
    exact = degrees.astype(object) if max_degree * 2 * fit.rows >= 2**63 else degrees
    distinct_pairs = pairs.pairs - pairs.self_pairs
    smallest, largest = _extreme_eigenvalues(fit) if positive_definite else (math.nan, math.nan)
    effective = within_pair = largest_share = None
    if jackknife:
        terms, loadings = jackknife.standardised(), fit.bread / jackknife.standard_errors()[:, None]
        effective = effective_units(terms.T[..., None])
        within_pair = ((loadings @ pairs.pair_meat) * loadings).sum(axis=1)
        largest_share = (terms**2).max(axis=0)
    return Diagnostics(
        rows=fit.rows,
        units=len(fit.units),
        pairs=pairs.pairs,
        max_degree=max_degree,
        min_degree=int(degrees.min()),
        max_multiplicity=pairs.max_multiplicity,
        same_pair_count=pairs.squares,
        dependent_count=int((exact * exact).sum()) - (pairs.squares - pairs.self_squares),
        reciprocity=pairs.both_directions / distinct_pairs if distinct_pairs else math.nan,
        self_rows=int(as_both.sum()),
        units_in_both_columns=int(((as_first + as_both > 0) & (as_second + as_both > 0)).sum()),
        delta=fit.rows * max_degree**3 / smallest / smallest,
        multiplicity_ratio=pairs.squares / smallest,
        kappa=largest / smallest,
        effective_units=effective,
        within_pair_share=within_pair,
        largest_unit_share=largest_share,
        jackknife_error=fit.jackknife_error if jackknife else None,
        refits=fit.refit_count if jackknife else None,
    )


def _extreme_eigenvalues(fit: Fitted) -> tuple[float, float]:
    """Of Ω in the user's columns. The smallest comes from the inverse, where it is accurate."""
    root = np.linalg.cholesky(fit.meats.unit_meat - fit.meats.pairs.pair_meat)
    basis = np.eye(len(root)) if fit.basis is None else fit.basis
    largest = np.linalg.norm(np.linalg.solve(basis.T, root), 2)
    inverse = np.linalg.norm(np.linalg.solve(root, basis.T), 2)
    return float(inverse**-2), float(largest**2)
