"""Our variances for a model that another library fitted. Each library has a file that reads it."""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._adapters.foreign import Foreign, Ingredients, ScoresOnly, match_ids
from dyadreg._adapters.resolving import with_refits
from dyadreg._design.from_arrays import RawArrays, array_design
from dyadreg._engine import clusters
from dyadreg._engine.bias import require_correctable
from dyadreg._engine.design import (
    Description,
    Design,
    GivenFit,
    Need,
    capability_with_refits,
    scores_alone,
)
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._fit import Fit
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import Vcov, request
from dyadreg._limits import require_columns, thread_count
from dyadreg._rows.block import Layout, Selection, ones
from dyadreg._rows.ids import IdColumn
from dyadreg._types import Floats

__all__ = ["from_model"]

_LIBRARIES = ("statsmodels", "pyfixest", "linearmodels")
# In standard errors. The libraries' default stopping rules come well within it.
_CLOSE_ENOUGH = 0.01


def from_model(
    result: Any,
    dyad: tuple[Any, Any],
    *,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: Any = None,
    time: Any = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Fit:
    """Dyadic inference for a fitted statsmodels, pyfixest or linearmodels result.

    A model that dyadreg has too is fitted again from the arrays that the result holds, so every
    kind of variance is available. It is an error if the coefficients then differ from the
    library's by a hundredth of a standard error. Any other model gets the sandwich kinds from its
    scores, and its default from solving them again on the subsets of `jackknife`.

    Parameters
    ----------
    result
        From statsmodels' OLS, WLS, GLM or any model with `score_obs` and `hessian`; pyfixest's
        feols, fepois or feglm; or linearmodels' IV2SLS, AbsorbingLS or PanelOLS. Its own choice of
        variance is ignored.
    dyad : (i, j)
        Two columns of ids, with one entry for each row that the library was given, in that order.
        The rows that it dropped are matched up.
    vcov, tolerance, debias
        As for `ols`. So by default a logit with the units' dummies has its bias subtracted.
    cluster, time : columns, optional
        As for `arrays.fit`, with an entry for each row that the library was given.
    bipartite : bool
        Whether `i` and `j` name different units even where their ids are equal.
    threads : int, optional
        By default, the cores that this process may use.

    Returns
    -------
    Fit
        With the library's term names, in its order. It has no `predict`.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import dyadreg
    >>> i, j = np.triu_indices(30, 1)
    >>> result = sm.OLS(np.sin(i) + np.sin(j), np.ones(len(i))).fit()
    >>> dyadreg.from_model(result, dyad=(i, j)).se("dyadic").round(2).tolist()
    [0.24]
    """
    team = thread_count(threads)
    foreign = _read(result)
    model = foreign.model
    if isinstance(model, Ingredients):
        require_correctable(debias, bool(model.layout.instrumented))
        capability = capability_with_refits(native.FAMILIES[model.family])
    else:
        require_correctable(debias)
        capability = scores_alone(model.why, can_refit=model.at is not None)
    wanted = request(vcov, capability, None, tolerance, debias)
    ids = match_ids(dyad, cluster, time, foreign.rows)
    _require_usable(foreign)
    if wanted.debias and isinstance(model, ScoresOnly):
        raise InputError(f"debias is not available here. {model.why}")

    design = _design(foreign, ids, cluster, time, bool(bipartite), team)
    if isinstance(model, Ingredients):
        design, fitted, wanted = fit(design, wanted)
        _require_every_term(foreign, design, fitted)
        fitted = fitted.reordered(foreign.terms)
        plain = fitted.coef + (fitted.bias.values if fitted.bias else 0)
        _require_close(foreign, fitted, plain - foreign.coef)
    else:
        needs, deletions = wanted.needs, Need.REFITS | Need.PAIR_DELETIONS
        design = clusters.applied(design, Need.REFITS in needs)
        design, fitted, wanted = fit(design, replace(wanted, needs=needs & ~deletions))
        assert fitted.basis is not None  # it is the inverse Hessian, transposed
        _require_close(foreign, fitted, model.scores.sum(axis=0) @ fitted.basis)
        wanted = replace(wanted, needs=needs)
        if Need.REFITS in needs:
            fitted = with_refits(foreign, design, fitted, wanted)
    fitted = replace(fitted, dropped_terms=foreign.dropped_terms + fitted.dropped_terms)
    return Fit(Inference(design, fitted, wanted))._warned()


def _read(result: Any) -> Foreign:
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    for library in _LIBRARIES:
        if library in packages:
            foreign: Foreign = importlib.import_module(f"{__name__}.{library}").read(result)
            return foreign
    raise InputError(
        "from_model takes a fitted result of statsmodels, pyfixest or linearmodels, not "
        f"{type(result).__name__}. For any other estimator, use dyadreg.jackknife or "
        "dyadreg.arrays.from_scores."
    )


def _design(
    foreign: Foreign,
    ids: dict[str, IdColumn],
    cluster: Any,
    time: Any,
    bipartite: bool,
    threads: int,
) -> Design:
    model, given = foreign.model, None
    if isinstance(model, ScoresOnly):
        given = GivenFit(foreign.coef, model.hessian)
        model = Ingredients("ols", ones(len(model.scores)), [model.scores], Layout(foreign.terms))
    kept = foreign.rows.kept
    (first_name, first), (second_name, second) = ids.items()
    raw = RawArrays(
        model.y,
        model.columns,
        first.take(Selection(kept)),
        second.take(Selection(kept)),
        kept,
        None if given else foreign.weights,
        model.offset,
        [(name, IdColumn(pd.factorize(np.asarray(labels))[0])) for name, labels in model.effects],
        {reason: count for reason, count in foreign.rows.dropped.items() if count},
    )
    if foreign.weights is not None:
        raw = raw.without("zero_weight", foreign.weights == 0)
    for name, column in ids.items():
        if column.missing is not None and (lacking := column.missing & raw.used).any():
            raise InputError(
                f"Row {lacking.argmax()} (counting from 0) of {name} has no id, but the "
                "library used it. Drop the rows without ids, and fit again."
            )
    description = Description(
        model=foreign.name,
        formula=foreign.formula,
        outcome=foreign.outcome,
        dyad=(first_name, second_name),
        weights=None if foreign.weights is None else foreign.weights_name,
        offset=None if model.offset is None else foreign.offset_name,
    )
    fields = {"layout": model.layout, "description": description, "given": given}
    raw = raw.with_groups(cluster, time)
    return array_design(raw, native.FAMILIES[model.family], bipartite, threads, **fields)


def _require_usable(foreign: Foreign) -> None:
    if not foreign.terms:
        raise InputError("This model has no coefficients besides its fixed effects.")
    require_columns(len(foreign.terms), "Absorb dummies as fixed effects.")
    if foreign.weights is not None and (foreign.weights < 0).any():
        raise InputError("This fit has negative weights. Weights must be zero or more.")
    if not _all_finite(foreign.coef):
        raise InputError(
            f"The coefficients of this {foreign.name} fit are not all finite. Its data may have "
            "missing values that it was not told to drop."
        )
    model = foreign.model
    if isinstance(model, ScoresOnly) and not _all_finite(model.scores, model.hessian):
        raise InputError(
            f"The scores or the Hessian of this {foreign.name} fit are not finite. Look for a term "
            "that decides the outcome by itself."
        )
    if isinstance(model, Ingredients) and not _all_finite(
        model.y, *model.columns, model.offset, foreign.weights
    ):
        raise InputError(
            f"The data of this {foreign.name} fit holds a NaN or an infinity. Drop those rows, "
            "and fit again."
        )


def _all_finite(*parts: Floats | None) -> bool:
    return all(part is None or np.isfinite(part).all() for part in parts)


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
            "tighter tolerance), be penalised or constrained, have a parameter at its bound or a "
            "term that decides the outcome by itself, or hold other rows than it was fitted on."
        )
