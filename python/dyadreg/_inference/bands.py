"""Confidence bands that cover all the terms at once."""

from __future__ import annotations

import numpy as np

from dyadreg._types import Floats

_BATCHES, _DRAWS = 16, 4096
_ROUNDING = 1e-8


def has_band(correlations: Floats) -> bool:
    """A sandwich that subtracts can give correlations that no estimates could have."""
    return not len(correlations) or bool(np.linalg.eigvalsh(correlations)[0] > -_ROUNDING)


def simultaneous_tail(correlations: Floats, tail: float) -> float:
    """The tail for each term that gives all the terms together `tail` at each end.

    A normal vector is a direction times a length. Only the direction is drawn, since the length's
    distribution is known.
    """
    from scipy import optimize, special

    count = len(correlations)
    if count < 2:
        return tail
    values, axes = np.linalg.eigh(correlations)
    # The symmetric root, since the signs of the axes are an accident of the machine.
    root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
    generator = np.random.default_rng(0)

    def largest_squares() -> Floats:
        draws = generator.standard_normal((_DRAWS, count))
        return np.asarray(((draws @ root) ** 2).max(axis=1) / (draws**2).sum(axis=1))

    largest = np.concatenate([largest_squares() for _ in range(_BATCHES)])

    def excess(reach: float) -> float:
        return float(special.chdtrc(count, reach**2 / largest).mean() - 2 * tail)

    # The answer lies between those for identical terms and for independent ones.
    least, most = -special.ndtri([tail, -np.expm1(np.log1p(-2 * tail) / count) / 2])
    if excess(least) <= 0:
        return tail
    reach = most if excess(most) >= 0 else optimize.brentq(excess, least, most, xtol=1e-9)
    return float(special.ndtr(-reach))
