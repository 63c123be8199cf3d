"""Wald tests of Rβ = r."""

from __future__ import annotations

import math
import numbers
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.raw_arrays import as_floats
from dyadreg._engine.request import EXACT
from dyadreg._errors import InputError, listing
from dyadreg._types import Floats, Mask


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
