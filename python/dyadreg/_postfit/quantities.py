"""Inference on functions of the coefficients, for `estimate` and for nonlinear hypotheses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._inference.inference import Inference
from dyadreg._inference.wald import Restrictions, independent
from dyadreg._postfit import hypothesis
from dyadreg._postfit.hypothesis import Quantity, TermNames
from dyadreg._types import Floats

_FORMS = (
    'A quantity is text such as "exp(rta) - 1", or a function of the Series of coefficients; or '
    "a list or a dict of those."
)


class _Evaluated(NamedTuple):
    """Some quantities at the estimate, and at each row of other coefficients."""

    names: list[str]
    values: Floats
    gradients: Floats
    at: Callable[[Floats], Floats]


def of(inference: Inference, quantities: Any, kinds: Sequence[str]) -> Inference:
    """Only for these kinds, since a user's function may be too slow to call without need."""
    if isinstance(quantities, Mapping):
        named = [(str(name), one) for name, one in quantities.items()]
    else:
        listed = quantities if isinstance(quantities, list | tuple) else [quantities]
        named = [("", one) for one in listed]
    if not named or not all(isinstance(one, str) or callable(one) for _, one in named):
        raise InputError(_FORMS)
    if all(isinstance(one, str) for _, one in named):  # a function sees the coefficients alone
        inference = inference.named
    parts = [
        _of_text(inference, name or one.strip(), hypothesis.quantity(one, _names(inference)))
        if isinstance(one, str)
        else _of_function(inference, name, one)
        for name, one in named
    ]
    return _about(inference, parts, kinds)


def restricted(inference: Inference, texts: Sequence[str]) -> tuple[Inference, Restrictions]:
    """A nonlinear hypothesis is that some quantities are zero."""
    inference = inference.named
    equations = hypothesis.equations(texts, _names(inference))
    if linear := equations.as_restrictions():
        return inference, linear
    parts = [
        _of_text(inference, *one) for one in zip(equations.labels, equations.gaps, strict=True)
    ]
    about = _about(inference, parts, inference.request.kinds)
    # The refits' curvature would give dependent equations a variance of full rank, and a tiny one.
    gradients, zeros = np.vstack([part.gradients for part in parts]), np.zeros(len(parts))
    if not gradients.any() or independent(gradients, zeros, equations.labels, "").warning:
        raise InputError(
            "Some of these equations repeat or contradict the others, or do not vary with the "
            "coefficients at the estimates. A nonlinear test needs independent ones."
        )
    return about, Restrictions(np.eye(len(parts)), zeros, equations.text)


def _names(inference: Inference) -> TermNames:
    fitted = inference.fitted
    return TermNames(fitted.terms, fitted.dropped_terms, inference.term_columns)


def _about(inference: Inference, parts: list[_Evaluated], kinds: Sequence[str]) -> Inference:
    fitted, names = inference.fitted, tuple(name for part in parts for name in part.names)
    values = np.concatenate([part.values for part in parts])
    gradients = np.vstack([part.gradients for part in parts])
    for figures, fault in ((values[:, None], "Not finite"), (gradients, "Without a derivative")):
        if not (finite := np.isfinite(figures).all(axis=1)).all():
            raise InputError(f"{fault} at the estimates: {listing(np.array(names)[~finite])}.")

    def shifted(shifts: Floats) -> Floats:
        with np.errstate(all="ignore"):
            changes = np.hstack([part.at(fitted.coef + shifts) for part in parts]) - values
        return np.where(np.isfinite(changes), changes, np.nan)

    # Under other kinds the shifts serve only the advice.
    asked = [inference.kinds[kind] for kind in kinds]
    are_used = any(own.uses_refits or own.has_own_shifts for own in asked)
    return inference.about(fitted.mapped(names, values, gradients, shifted if are_used else None))


def _of_text(inference: Inference, name: str, quantity: Quantity) -> _Evaluated:
    coef = inference.fitted.coef
    with np.errstate(all="ignore"):
        value, gradient = quantity(coef[None]), quantity.gradient(coef)
    return _Evaluated([name], value, gradient[None], lambda rows: quantity(rows)[:, None])


def _of_function(
    inference: Inference, name: str, function: Callable[[pd.Series], Any]
) -> _Evaluated:
    fitted = inference.fitted
    coef, terms, errors = fitted.coef, pd.Index(fitted.terms, name="term"), fitted.pair_errors()

    def call(values: Floats) -> pd.Series:
        with np.errstate(all="ignore"):
            result = function(pd.Series(values, terms, name="estimate", copy=True))
        try:
            return pd.Series(
                result if np.ndim(result) or isinstance(result, Mapping) else {"": result},
                dtype=float,
            )
        except (TypeError, ValueError):
            raise InputError("A quantity's function must return a number or a Series.") from None

    first = call(coef)

    def evaluate(values: Floats) -> Floats:
        if not (result := call(values)).index.equals(first.index):
            raise InputError("A quantity's function must return the same labels at every call.")
        return np.asarray(result.to_numpy())

    def at_one(values: Floats) -> Floats:
        """pandas' sums pass over a NaN, so a lost coefficient is tried at several values."""
        if not (lost := np.isnan(values)).any():
            return evaluate(values)
        moves = [-coef, *np.outer([0, 7, -7], errors * np.sqrt(np.arange(len(coef)) + 1))]
        tried = np.array([evaluate(np.where(lost, coef + move, values)) for move in moves])
        return np.where((tried == tried[0]).all(axis=0), tried[0], np.nan)

    # Small beside the standard error and the coefficient, and large beside a solver's noise.
    steps = 1e-3 * np.clip(np.abs(coef), 1e-3 * errors, errors) + 1e-9 * np.abs(coef) + 1e-150
    slopes = [
        (evaluate(coef + move) - evaluate(coef - move)) / ((coef + move) - (coef - move)).sum()
        for move in np.diag(steps)
    ]
    own = getattr(function, "__name__", "<lambda>").replace("<lambda>", "quantity")
    names = [": ".join(filter(None, [name, str(label)])) or own for label in first.index]
    if not names:
        raise InputError("A quantity's function returned nothing.")
    gradients = np.array(slopes).reshape(len(coef), len(names)).T
    return _Evaluated(
        names, first.to_numpy(), gradients, lambda rows: np.array(list(map(at_one, rows)))
    )
