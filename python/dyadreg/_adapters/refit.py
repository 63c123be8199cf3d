"""Runs our models on what an adapter read, and checks the outcome against the library's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._adapters.foreign import Foreign, Ingredients, ScoresOnly
from dyadreg._adapters.matching import Ids
from dyadreg._design.from_arrays import RawArrays, array_design
from dyadreg._engine.design import Description, Design, GivenFit, Request
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._inference.inference import Inference
from dyadreg._limits import require_columns
from dyadreg._rows.block import Selection, ones
from dyadreg._rows.ids import IdColumn
from dyadreg._types import Floats

# In standard errors. The libraries' default stopping rules come well within it.
_CLOSE_ENOUGH = 0.01


def refit(foreign: Foreign, ids: Ids, wanted: Request, bipartite: bool, threads: int) -> Inference:
    _require_estimates(foreign)
    model = foreign.model
    if wanted.debias and isinstance(model, ScoresOnly):
        raise InputError(f"debias is not available here. {model.why}")
    design, fitted, wanted = fit(_design(foreign, ids, bool(bipartite), threads), wanted)
    if isinstance(model, Ingredients):
        _require_every_term(foreign, design, fitted)
        fitted = fitted.reordered(foreign.terms)
        plain = fitted.coef + (fitted.bias.values if fitted.bias else 0)
        _require_close(foreign, fitted, plain - foreign.coef)
    else:
        assert fitted.basis is not None  # it is the inverse Hessian, transposed
        _require_close(foreign, fitted, model.scores.sum(axis=0) @ fitted.basis)
    fitted = replace(fitted, dropped_terms=foreign.dropped_terms + fitted.dropped_terms)
    return Inference(design, fitted, wanted)


def _design(foreign: Foreign, ids: Ids, bipartite: bool, threads: int) -> Design:
    model, given = foreign.model, None
    if isinstance(model, ScoresOnly):
        _require_finite_scores(foreign, model)
        given = GivenFit(foreign.coef, model.hessian)
        model = Ingredients("ols", ones(len(model.scores)), [model.scores], foreign.layout)
    else:
        _require_finite_data(foreign, model)
    kept = foreign.rows.kept
    raw = RawArrays(
        model.y,
        model.columns,
        ids.first.take(Selection(kept)),
        ids.second.take(Selection(kept)),
        kept,
        None if given else foreign.weights,
        model.offset,
        [(name, IdColumn(pd.factorize(np.asarray(labels))[0])) for name, labels in model.effects],
        {reason: count for reason, count in foreign.rows.dropped.items() if count},
    )
    if foreign.weights is not None:
        raw = raw.without("zero_weight", foreign.weights == 0)
    for name, column in zip(ids.names, (ids.first, ids.second), strict=True):
        if column.missing is not None and (lacking := column.missing & raw.used).any():
            raise InputError(
                f"Row {lacking.argmax()} (counting from 0) of {name} has no id, but the "
                "library used it. Drop the rows without ids, and fit again."
            )
    description = Description(
        model=foreign.name,
        formula=foreign.formula,
        outcome=foreign.outcome,
        dyad=ids.names,
        weights=None if foreign.weights is None else foreign.weights_name,
        offset=None if model.offset is None else foreign.offset_name,
    )
    fields = {"layout": model.layout, "description": description, "given": given}
    raw = raw.with_groups(ids.cluster, ids.time)
    return array_design(raw, native.FAMILIES[model.family], bipartite, threads, **fields)


def _require_estimates(foreign: Foreign) -> None:
    if not foreign.terms:
        raise InputError("This model has no coefficients besides its fixed effects.")
    require_columns(len(foreign.terms), "Absorb dummies as fixed effects.")
    if foreign.weights is not None and (foreign.weights < 0).any():
        raise InputError("This fit has negative weights. Weights must be zero or more.")
    if not np.isfinite(foreign.coef).all():
        raise InputError(
            f"The coefficients of this {foreign.name} fit are not all finite. Its data may have "
            "missing values that it was not told to drop."
        )


def _require_finite_scores(foreign: Foreign, model: ScoresOnly) -> None:
    if not (np.isfinite(model.scores).all() and np.isfinite(model.hessian).all()):
        raise InputError(
            f"The scores or the Hessian of this {foreign.name} fit are not finite. Look for a term "
            "that decides the outcome by itself."
        )


def _require_finite_data(foreign: Foreign, model: Ingredients) -> None:
    optional = [part for part in (foreign.weights, model.offset) if part is not None]
    if not all(np.isfinite(part).all() for part in (model.y, *model.columns, *optional)):
        raise InputError(
            f"The data of this {foreign.name} fit holds a NaN or an infinity. Drop those rows, "
            "and fit again."
        )


def _require_every_term(foreign: Foreign, design: Design, fitted: Fitted) -> None:
    if lost := [term for term in foreign.terms if term not in fitted.terms]:
        separated = design.dropped.get("separated", 0) - foreign.rows.dropped.get("separated", 0)
        cause = (
            f"{separated:,} rows are separated (the model fits them only at infinity)"
            if separated
            else "it is collinear with earlier terms or the fixed effects"
        )
        raise InputError(
            f"{foreign.name} reports a coefficient for {listing(lost)}, but none is identified: "
            f"{cause}. Remove it and fit again, or use dyadreg.{design.family.name}, which "
            "drops it."
        )


def _require_close(foreign: Foreign, fitted: Fitted, gap: Floats) -> None:
    """`gap` leads from the library's coefficients to the solution of the model's equations."""
    # An exact fit has no standard error to speak of, and is still allowed its rounding.
    size = np.abs(foreign.coef)
    excess = np.abs(gap) - (_CLOSE_ENOUGH * fitted.pair_errors() + 1e-9 * size + 1e-13 * size.max())
    if (excess > 0).any():
        place = int((excess > 0).argmax())
        theirs = foreign.coef[place]
        raise InputError(
            f"The coefficients of this {foreign.name} fit do not solve its model: it has "
            f"{theirs:.6g} for {foreign.terms[place]}, but its data leads to "
            f"{theirs + gap[place]:.6g}. It may not have converged (allow more iterations, or a "
            "tighter tolerance), be penalised or constrained, have a term that decides the outcome "
            "by itself, or hold other rows than it was fitted on."
        )
