"""Numbers as people read them."""

from __future__ import annotations

import math

UNDEFINED = "undefined"
_MOST_DECIMALS = 9
STATISTICS = {
    "r2": "R2",
    "within_r2": "within R2",
    "rmse": "RMSE",
    "log_likelihood": "log-likelihood",
    "deviance": "deviance",
    "pseudo_r2": "pseudo R2",
}


def figure(value: float, error: float = math.nan) -> str:
    """A number with enough digits to show two or more of its standard error's."""
    if math.isnan(value):
        return UNDEFINED
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    size = abs(value)
    error = error if 0 < error < math.inf else size
    decimals = 4 if error < 100 else 1
    if error >= 1e-3 and 10**-decimals <= size < 1e7:
        return f"{value:.{decimals}f}"
    if error >= 1e-6 and 1e-6 <= size < 1e7:
        return f"{value:.{max(1 - math.floor(math.log10(min(error, size))), decimals)}f}"
    gap = math.floor(math.log10(size)) - math.floor(math.log10(error))
    decimals = min(max(gap + 1, 2), _MOST_DECIMALS)
    return f"{value:.{decimals}f}" if 1 <= size < 10 and gap > 0 else f"{value:.{decimals}e}"


def goodness(name: str, value: float) -> str:
    if name.endswith("r2"):
        return f"{value:.3f}"
    return f"{value:,.1f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"


def statistic(value: float) -> str:
    if math.isnan(value):
        return UNDEFINED
    return f"{value:.2f}" if value == 0 or 0.01 <= value < 1e7 else f"{value:.2e}"


def probability(value: float) -> str:
    if math.isnan(value):
        return UNDEFINED
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def degrees(value: float) -> str:
    """Blank for the normal and χ², which have no denominator."""
    if math.isnan(value):
        return UNDEFINED
    return "" if math.isinf(value) else f"{value:.1f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
