"""Reads statsmodels' OLS, WLS, GLM, Logit, Probit and Poisson."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from dyadreg import _native as native
from dyadreg._adapters.foreign import (
    Foreign,
    Ingredients,
    KeptRows,
    ScoresOnly,
    floats,
    frequency_weights,
    model_of,
    term_names,
)
from dyadreg._errors import InputError
from dyadreg._rows.block import Layout
from dyadreg._types import Floats, Mask

_FAMILIES = {
    OLS: "ols",
    WLS: "ols",
    Poisson: "poisson",
    Logit: "logit",
    Probit: "probit",
    GLM: None,
}
_GLM_FAMILIES = {
    (families.Gaussian, families.links.Identity): "ols",
    (families.Poisson, families.links.Log): "poisson",
    (families.Binomial, families.links.Logit): "logit",
    (families.Binomial, families.links.Probit): "probit",
    (families.Gamma, families.links.Log): "gamma",
}


def read(result: Any) -> Foreign:
    model = _plain_model(result)
    name, family = f"statsmodels {type(model).__name__}", _FAMILIES[type(model)]
    terms, coef = term_names(model.exog_names), floats(result.params)
    y, x = floats(model.endog), floats(model.exog)
    if y.ndim != 1:
        raise InputError("This fit has several outcomes. Fit one at a time.")
    weights, offset = _weights(model), _offset(model)
    if type(model) is GLM:
        kinds = type(model.family), type(model.family.link)
        name += f" ({kinds[0].__name__}, {kinds[1].__name__} link)"
        family = _GLM_FAMILIES.get(kinds)

    read_as: Ingredients | ScoresOnly
    why = f"It needs a model that dyadreg can refit, and {name} is not one."
    ours = native.FAMILIES.get(family or "")
    if ours and not ours.linear and native.first_bad_outcome(ours, y) is not None:
        why = f"It needs refits, and the outcome of dyadreg's {family} must be {ours.outcomes}."
        family = None
    if family == "ols":
        read_as = Ingredients(family, y if offset is None else y - offset, [x], Layout(terms))
    elif family:
        read_as = Ingredients(family, y, [x], Layout(terms), offset)
    elif type(model) is GLM:
        read_as = ScoresOnly(*_glm_derivatives(model.family, y, x, coef, weights, offset), why)
    else:
        read_as = ScoresOnly(floats(model.score_obs(coef)), floats(model.hessian(coef)), why)
    outcome = model.endog_names
    formula = getattr(model, "formula", None)
    return Foreign(
        name,
        " + ".join(map(str, outcome)) if isinstance(outcome, list) else str(outcome),
        terms,
        coef,
        _rows(model),
        read_as,
        weights,
        formula if isinstance(formula, str) else None,
    )


def _plain_model(result: Any) -> Any:
    model = model_of(result, _FAMILIES, "statsmodels' OLS, WLS, GLM, Logit, Probit and Poisson")
    kind = type(getattr(result, "_results", result)).__name__
    if kind.startswith(("Regularized", "L1")) or getattr(result, "regularized", False):
        raise InputError(
            "This fit is regularised, and these variances do not hold for penalised or selected "
            "coefficients. Use .fit()."
        )
    if hasattr(result, "constraints") or hasattr(result, "results_constrained"):
        raise InputError(
            "This fit is constrained. Substitute the constraints into the terms or an offset and "
            "use .fit(), or test them on the free model with Fit.wald."
        )
    if model.endog is None or model.exog is None:
        raise InputError(
            "This result holds no regressors. If remove_data() took them, fit again without it."
        )
    return model


def _weights(model: Any) -> Floats | None:
    if type(model) is WLS:
        return floats(model.weights)
    if type(model) is not GLM:
        return None
    if (floats(model.freq_weights) != 1).any():
        raise frequency_weights("var_weights")
    # An outcome of successes and failures is held as a share, with its trials as a weight.
    weights = floats(model.var_weights) * floats(model.n_trials)
    return None if (weights == 1).all() else weights


def _offset(model: Any) -> Floats | None:
    if type(model) in (OLS, WLS):
        return None  # OLS takes an offset, but its fit ignores it
    # The exposure is held as its logarithm.
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    present = [floats(part) for part in parts if part is not None]
    return sum(present, np.zeros(len(model.endog))) if present else None


def _glm_derivatives(
    family: Any, y: Floats, x: Floats, coef: Floats, weights: Floats | None, offset: Floats | None
) -> tuple[Floats, Floats]:
    """The scores and the observed Hessian. The model's own Hessian divides by each weight."""
    mean = family.link.inverse(x @ coef + (0 if offset is None else offset))
    slope, variance = family.link.deriv(mean), family.variance(mean)
    residual = (y - mean) / (slope * variance)
    bend = variance * family.link.deriv2(mean) + family.variance.deriv(mean) * slope
    curvature = (1 + residual * bend) / (slope**2 * variance)
    if weights is not None:
        residual, curvature = weights * residual, weights * curvature
    return x * residual[:, None], (x.T * curvature) @ x


def _rows(model: Any) -> KeptRows:
    missing = getattr(model.data, "missing_row_idx", [])
    kept = np.ones(len(model.endog) + len(missing), dtype=bool)
    kept[missing] = False
    dropped = {"missing_value": len(missing)}
    frame, labels = getattr(model.data, "frame", None), model.data.row_labels
    if frame is None:
        return KeptRows(kept, dropped, labels)
    advice = "After subset=, those are the rows of the subset, result.model.data.frame."
    if not isinstance(frame, pd.DataFrame):
        # The labels of a dict or a polars table were made up on the way.
        return KeptRows(kept, dropped, advice=advice)
    # The frame is the user's own object. If it has changed since, it is no evidence.
    unchanged = len(frame) == len(kept) and frame.index[kept].equals(labels)
    if len(frame) == len(kept):
        _require_same_order(model, frame, kept)
    return KeptRows(kept, dropped, labels, frame[kept] if unchanged else None, advice)


def _require_same_order(model: Any, frame: pd.DataFrame, kept: Mask) -> None:
    """A sort in place can leave the index as it was, but it moves the columns that were fitted."""
    fitted = {str(model.endog_names): model.endog}
    fitted.update(zip(model.exog_names, model.exog.T, strict=True))
    for name, then in fitted.items():
        column = frame.get(name)
        if not isinstance(column, pd.Series) or column.dtype.kind not in "fiu":
            continue
        now = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if not np.array_equal(now[kept], then) and np.isin(then, now).all():
            raise InputError(
                f"The rows of the data seem to have moved since it was fitted: {name} has its "
                "values in another order. Ids from it would not match, so fit the model again."
            )
