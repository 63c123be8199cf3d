"""Wald tests of Rβ = r, and confidence bands that cover all the terms at once."""

from __future__ import annotations

import math
import numbers
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import EXACT
from dyadreg._errors import InputError, listing
from dyadreg._rows.block import as_floats
from dyadreg._types import Floats, Mask

# Of directions, for a band. Terms that outnumber the units get fewer, down to a sixteenth.
_BATCHES, _DRAWS = 256, 256
_ROUNDING = 1e-8  # in an eigenvalue of some correlations


@dataclass(frozen=True)
class WaldTest:
    """The result of a Wald test.

    Attributes
    ----------
    statistic : float
        W, or NaN if the test is undefined.
    df : int
        The number of independent restrictions, q.
    df_denom : float
        Infinite for a χ² test. Otherwise W * df_denom / (q * (df_denom + q - 1)) is referred to
        F(q, df_denom).
    p_value : float
        NaN if the test is undefined.
    defined : bool
        False if the variance of the tested combinations is not positive definite.
    kind : str
        The kind of variance.
    hypothesis : str
        What was tested.
    tolerance : float
        The relative error that the standard errors were allowed.
    """

    statistic: float
    df: int
    df_denom: float
    p_value: float
    defined: bool
    kind: str
    hypothesis: str
    tolerance: float = EXACT
    _remark: InitVar[str] = ""  # follows the kind when it is printed

    def __post_init__(self, _remark: str) -> None:
        vars(self)["_remark"] = _remark

    def reject(self, alpha: float = 0.05) -> bool:
        """Whether the hypothesis is rejected at this level. An undefined test never rejects."""
        return self.p_value < probability(alpha, "alpha", 0.05)

    def __str__(self) -> str:
        if not self.defined:
            return f"{self.hypothesis}\n  {self.kind}: undefined"
        denominator = "" if math.isinf(self.df_denom) else f", df_denom = {self.df_denom:.1f}"
        kind = self.kind + vars(self)["_remark"]
        return (
            f"{self.hypothesis}\n  {kind}: W = {self.statistic:.2f}, "
            f"df = {self.df}{denominator}, p = {self.p_value:.3g}"
        )


@dataclass(frozen=True)
class Restrictions:
    """R and r, with independent rows."""

    matrix: Floats
    values: Floats
    text: str
    warning: str | None = None

    @property
    def involved(self) -> Mask:
        return np.asarray(self.matrix.any(axis=0))


def probability(value: float, name: str, example: float) -> float:
    if not isinstance(value, numbers.Real) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as {example}, not {value!r}.")
    return float(value)


def p_value(statistic: float, df: int, df_denom: float) -> float:
    from scipy import special

    if math.isinf(df_denom):
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, df_denom, statistic * df_denom / (df * (df_denom + df - 1))))


def from_matrices(hypothesis: Any, width: int) -> Restrictions:
    """Read R, or the tuple (R, r)."""
    two_parts = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    paired = two_parts and as_floats(hypothesis[0], "R").ndim > 0
    given, target = hypothesis if paired else (hypothesis, 0.0)
    matrix, values = np.atleast_2d(as_floats(given, "R")), as_floats(target, "r")
    if matrix.ndim != 2 or matrix.shape[1] != width or not len(matrix):
        raise InputError(
            f"R must have a row for each restriction and {width} columns, one for each "
            f"coefficient, but its shape is {matrix.shape}."
        )
    if values.ndim and values.size != len(matrix):
        raise InputError(f"R has {len(matrix)} rows, but r has {values.size} entries.")
    values = values.ravel() if values.ndim else np.full(len(matrix), values)
    return independent(matrix, values, [f"row {row} of R" for row in range(len(matrix))], "Rβ = r")


def independent(matrix: Floats, values: Floats, labels: list[str], text: str) -> Restrictions:
    """Drop the restrictions that earlier ones imply, and refuse those that they contradict."""
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("The hypothesis holds a number that is not finite.")
    largest = np.abs(matrix).max(axis=1)
    largest[largest == 0] = 1
    matrix, values = matrix / largest[:, None], values / largest
    by_column = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(by_column > 0, by_column, 1)
    factor = native.factor_columns(scaled.T, native.COLLINEAR * np.linalg.norm(scaled, axis=1))
    redundant = factor.collinear
    if not redundant.any():
        return Restrictions(matrix, values, text)

    loadings = factor.basis @ factor.coordinates
    loadings[np.abs(loadings) < 1e-12 * np.abs(loadings).max(axis=0)] = 0
    slack = 1e-9 * (np.abs(values) @ np.abs(loadings) + np.abs(values))
    contradicted = redundant & (np.abs(values @ loadings - values) > slack)
    if contradicted.any():
        raise InputError(
            f"The hypothesis contradicts itself: {labels[contradicted.argmax()]} cannot hold "
            "together with what comes before it."
        )
    if redundant.all():
        raise InputError("The hypothesis restricts nothing: it holds whatever the coefficients.")
    dropped = listing(labels[row] for row in np.flatnonzero(redundant))
    warning = f"Dropped from the hypothesis, since the rest implies it: {dropped}."
    return Restrictions(matrix[~redundant], values[~redundant], text, warning)


def is_band(simultaneous: object) -> bool:
    if not isinstance(simultaneous, bool | np.bool_):
        raise InputError(f"simultaneous must be True or False, not {simultaneous!r}.")
    return bool(simultaneous)


def has_band(correlations: Floats) -> bool:
    """A sandwich that subtracts can give correlations that no estimates could have."""
    return not len(correlations) or bool(np.linalg.eigvalsh(correlations)[0] > -_ROUNDING)


def simultaneous_tail(correlations: Floats, tail: float) -> float:
    """The tail for each term that gives all the terms together `tail` at each end, or NaN."""
    if not has_band(correlations):
        return math.nan
    values, axes = np.linalg.eigh(correlations)
    # The symmetric root, since the signs of the axes are an accident of the machine.
    return tail_of_root(axes * np.sqrt(np.maximum(values, 0)) @ axes.T, tail)


def tail_of_root(root: Floats, tail: float) -> float:
    """The same for the correlations root' root.

    A normal vector is a direction times a length. Only the direction is drawn, since the length's
    distribution is known.
    """
    from scipy import optimize, special

    size, count = root.shape
    if count < 2:
        return tail
    generator = np.random.default_rng(0)

    def largest_squares() -> Floats:
        draws = generator.standard_normal((_DRAWS, size))
        terms = draws @ root
        return np.asarray(np.maximum(terms.max(1), -terms.min(1)) ** 2 / (draws**2).sum(axis=1))

    batches = max(_BATCHES // 16, _BATCHES * size // count)
    largest = np.concatenate([largest_squares() for _ in range(batches)])

    def excess(reach: float) -> float:
        return float(special.chdtrc(size, reach**2 / largest).mean() - 2 * tail)

    # The answer lies between those for identical terms and for independent ones.
    least, most = -special.ndtri([tail, -np.expm1(np.log1p(-2 * tail) / count) / 2])
    if excess(least) <= 0:
        return tail
    reach = most if excess(most) >= 0 else optimize.brentq(excess, least, most, xtol=1e-9)
    return float(special.ndtr(-reach))
