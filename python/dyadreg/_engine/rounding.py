"""A term that only very light rows identify also takes up the rounding of the heavy ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg._engine.fitted import Fitted
from dyadreg._errors import listing
from dyadreg._types import Floats

_VISIBLE = 3e-6  # of a standard error. We keep to 1e-5, and the blur can be a few times too low
_CAUSE = (
    "only rows with far less weight than the rest tell it from the other terms and effects. "
    "Check the weights, or leave the term out."
)


def judge(fitted: Fitted, blur: Floats | None) -> Fitted:
    """With a warning, if the `blur` of the fit's own `ColumnFactor` can be seen."""
    if blur is None or not (names := _blurred(fitted, blur, fitted.pair_errors())):
        return fitted
    return _warned(fitted, f"the estimate and the standard error of {names}: {_CAUSE}")


def judge_refits(fitted: Fitted, blur: Floats | None) -> Fitted:
    """The same for the refits, in which a deletion can leave a term to the light rows."""
    shifts = fitted.refits
    if blur is None or shifts is None or not blur.any():
        return fitted
    spread = np.sqrt(np.nansum(shifts**2, axis=0))
    if not (names := _blurred(fitted, blur, np.maximum(spread, fitted.pair_errors()))):
        return fitted
    return _warned(fitted, f"the jackknife of {names}: without some {fitted.units.noun}, {_CAUSE}")


def _blurred(fitted: Fitted, blur: Floats, errors: Floats) -> str:
    residual = np.sqrt(fitted.meats.pairs.residual_squares / fitted.rows)
    is_blurred = residual * blur > _VISIBLE * errors
    return listing(np.array(fitted.terms)[is_blurred]) if is_blurred.any() else ""


def _warned(fitted: Fitted, what: str) -> Fitted:
    warning = f"Rounding error may be a visible part of {what}"
    return replace(fitted, warnings=tuple(dict.fromkeys((*fitted.warnings, warning))))
