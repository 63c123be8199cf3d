"""Reads statsmodels' OLS, WLS and GLM, and every model that has a score for each row."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS, RegressionModel

from dyadreg import _native as native
from dyadreg._adapters.foreign import (
    Foreign,
    Ingredients,
    KeptRows,
    ScoresOnly,
    floats,
    frequency_weights,
    model_of,
    not_covered,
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
_COVERED = "statsmodels' OLS, WLS and GLM, and its likelihoods with score_obs and hessian"
_GLM_FAMILIES = {
    (families.Gaussian, families.links.Identity): "ols",
    (families.Poisson, families.links.Log): "poisson",
    (families.Binomial, families.links.Logit): "logit",
    (families.Binomial, families.links.Probit): "probit",
    (families.Gamma, families.links.Log): "gamma",
}


def read(result: Any) -> Foreign:
    model = _plain_model(result)
    name, family = f"statsmodels {type(model).__name__}", _FAMILIES.get(type(model))
    terms, coef = _terms(result), floats(result.params).ravel("F")
    y, x = floats(model.endog), floats(model.exog)
    if y.ndim != 1 and type(model) in _FAMILIES:
        raise InputError("This fit has several outcomes. Fit one at a time.")
    weights, offset = _weights(model), _offset(model)
    if type(model) is GLM:
        kinds = type(model.family), type(model.family.link)
        name += f" ({kinds[0].__name__}, {kinds[1].__name__} link)"
        family = _GLM_FAMILIES.get(kinds)

    read_as: Ingredients | ScoresOnly
    why = f"It needs one of dyadreg's own models, and {name} is not one."
    ours = native.FAMILIES.get(family or "")
    if ours and not ours.linear and native.first_bad_outcome(ours, y) is not None:
        why = f"It needs dyadreg's own {family}, whose outcome must be {ours.outcomes}."
        family = None
    if family == "ols":
        read_as = Ingredients(family, y if offset is None else y - offset, [x], Layout(terms))
    elif family:
        read_as = Ingredients(family, y, [x], Layout(terms), offset)
    elif type(model) is GLM:
        by_row = partial(_glm_derivatives, model.family, y, x, weights, offset)
        slopes, curvatures = (one[:, None] for one in by_row(coef))
        read_as = ScoresOnly(
            x * slopes, x.T @ (x * curvatures), why, lambda b: x * by_row(b)[0][:, None]
        )
    else:
        read_as = _from_scores(model, coef, why)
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


def _terms(result: Any) -> tuple[str, ...]:
    params, model = result.params, result.model
    if np.ndim(params) == 2 and hasattr(model, "_ynames_map"):  # each level but the first
        levels = [model._ynames_map[code] for code in sorted(model._ynames_map)[1:]]
        return term_names(f"{level}:{name}" for level in levels for name in model.exog_names)
    names: Any = getattr(params, "index", None if np.ndim(params) == 2 else model.data.param_names)
    is_whole = names is not None and len(names) == np.size(params)
    return term_names(names if is_whole else map("parameter {}".format, range(np.size(params))))


def _from_scores(model: Any, coef: Floats, why: str) -> ScoresOnly:
    try:
        scores, hessian = floats(model.score_obs(coef)), floats(model.hessian(coef))
    except NotImplementedError:
        scores = hessian = np.empty(0)
    if scores.shape != (len(model.endog), len(coef)):
        raise not_covered(f"{type(model).__name__}, which has no score for each row", _COVERED)
    return ScoresOnly(scores, hessian, why, model.score_obs)


def _plain_model(result: Any) -> Any:
    own = type(getattr(result, "model", result))
    # Those that build on these are penalised, or take the rows in groups or in an order.
    is_special = (
        issubclass(own, GLM | RegressionModel | PenalizedMixin) or ".tsa." in own.__module__
    )
    has_scores = hasattr(own, "score_obs") and hasattr(own, "hessian") and not is_special
    model = model_of(result, [own] if has_scores else _FAMILIES, _COVERED)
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
    present = [floats(part) for part in parts if part is not None and np.any(part)]
    return sum(present, np.zeros(len(model.endog))) if present else None


def _glm_derivatives(
    family: Any, y: Floats, x: Floats, weights: Floats | None, offset: Floats | None, coef: Floats
) -> tuple[Floats, Floats]:
    """Each row's first two, in its index. The model's own Hessian divides by each weight."""
    mean = family.link.inverse(x @ coef + (0 if offset is None else offset))
    slope, variance = family.link.deriv(mean), family.variance(mean)
    residual = (y - mean) / (slope * variance)
    bend = variance * family.link.deriv2(mean) + family.variance.deriv(mean) * slope
    curvature = (1 + residual * bend) / (slope**2 * variance)
    if weights is not None:
        residual, curvature = weights * residual, weights * curvature
    return residual, curvature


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
    if isinstance(given := model.data.orig_exog, pd.DataFrame):
        fitted.update(zip(given.columns, model.exog.T, strict=False))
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
