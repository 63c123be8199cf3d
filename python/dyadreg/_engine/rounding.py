"""A term that only very light rows identify also takes up the rounding of the heavy ones."""

from __future__ import annotations

import numpy as np

from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._types import Floats, Mask

_VISIBLE = 3e-6  # of a standard error. We keep to 1e-5, and the blur can be a few times too low
_CAUSE = (
    "only rows with far less weight than the rest tell it from the other terms and effects. "
    "Check the weights, or leave the term out."
)


def judge(fitted: Fitted, blur: Floats | None) -> Fitted:
    """Refuses the fit, if the `blur` of its own `ColumnFactor` can be seen."""
    if blur is not None and (blurred := _blurred(fitted, blur, fitted.pair_errors())).any():
        names = listing(np.array(fitted.terms)[blurred])
        raise InputError(f"Rounding error would show in the estimate of {names}: {_CAUSE}")
    return fitted


def judge_refits(fitted: Fitted, blur: Floats | None) -> Fitted:
    """The same for the refits, in which a deletion can leave a term to the light rows."""
    shifts = fitted.refits
    if blur is None or shifts is None or not blur.any():
        return fitted
    spread = np.sqrt(np.nansum(shifts**2, axis=0))
    if (blurred := _blurred(fitted, blur, np.maximum(spread, fitted.pair_errors()))).any():
        names = listing(np.array(fitted.terms)[blurred])
        raise InputError(
            f"Rounding error would show in the jackknife of {names}: "
            f"without some {fitted.units.noun}, {_CAUSE}"
        )
    return fitted


def _blurred(fitted: Fitted, blur: Floats, errors: Floats) -> Mask:
    residual = np.sqrt(fitted.meats.pairs.residual_squares / fitted.rows)
    return np.asarray(residual * blur > _VISIBLE * errors)
