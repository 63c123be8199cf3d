"""Runs our models on what an adapter read, and checks the outcome against the library's."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg._adapters.foreign import Foreign, Ingredients, ScoresOnly
from dyadreg._adapters.matching import Ids
from dyadreg._data.block import Block, ones
from dyadreg._data.units import code_units
from dyadreg._errors import InputError, listing, warn
from dyadreg._inference.result import Description, Result, sample_of
from dyadreg._limits import require_columns
from dyadreg._models import scores
from dyadreg._models.design import Design, ModelFit, Separated
from dyadreg._models.estimate import estimate
from dyadreg._models.fitted import Fitted
from dyadreg._models.refits import slow_warning
from dyadreg._pipeline.call import require_some_rows
from dyadreg._sums.memory import MemorySource
from dyadreg._sums.totals import Needs
from dyadreg._types import Floats, Mask
from dyadreg._variance.kinds import Unsupported, Vcov, request

# In standard errors. The libraries' default stopping rules come well within it.
_CLOSE_ENOUGH = 0.01
_BEYOND_SCORES = ("jackknife", "corrected", "onestep", "iid")


@dataclass(frozen=True)
class _Sample:
    """The library's rows, less those that we drop in turn."""

    ids: Ids
    kept: Mask  # by the library, among the rows given
    used: Mask  # by us, among those
    dropped: Counter[str]
    bipartite: bool
    threads: int

    @property
    def used_of_given(self) -> Mask:
        mask = self.kept.copy()
        mask[self.kept] = self.used
        return mask

    def without(self, reason: str, rows: Mask) -> _Sample:
        used = self.used.copy()
        used[self.used] = ~rows
        return replace(self, used=used, dropped=self.dropped + Counter({reason: int(rows.sum())}))

    def source(
        self,
        y: Floats,
        x: list[Floats],
        weights: Floats | None = None,
        offset: Floats | None = None,
    ) -> MemorySource:
        require_some_rows(int(self.used.sum()), self.dropped)
        mask = self.used_of_given
        for name, ids in zip(self.ids.names, (self.ids.first, self.ids.second), strict=True):
            if ids.missing is not None and (lacking := ids.missing & mask).any():
                raise InputError(
                    f"Row {lacking.argmax()} (counting from 0) of {name} has no id, but the "
                    "library used it. Drop the rows without ids, and fit again."
                )
        units, first, second = code_units(
            self.ids.first.take(mask), self.ids.second.take(mask), self.bipartite, self.threads
        )
        rows = slice(None) if self.used.all() else self.used
        weights, offset = (None if part is None else part[rows] for part in (weights, offset))
        columns = [part[rows] for part in x]
        block = Block(y[rows], columns, first, second, len(units), weights, offset)
        return MemorySource(block, units, self.threads)


def as_result(foreign: Foreign, ids: Ids, vcov: Vcov, bipartite: bool, threads: int) -> Result:
    _require_estimates(foreign)
    rows, model, weights = foreign.rows, foreign.model, foreign.weights
    everything = np.ones(int(rows.kept.sum()), dtype=bool)
    sample = _Sample(ids, rows.kept, everything, Counter(rows.dropped), bipartite, threads)
    if weights is not None:
        sample = sample.without("zero_weight", weights == 0)

    effects: tuple[tuple[str, int], ...] = ()
    if isinstance(model, ScoresOnly):
        reason = f"{model.why} Its scores give dyadic, pair, twoway, oneway and hetero."
        wanted = request(vcov, Unsupported(_BEYOND_SCORES, reason))
        fit = _from_scores(foreign, model, sample, wanted.needs)
    else:
        wanted = request(vcov)
        fit, sample, effects = _from_ingredients(foreign, model, sample, wanted.needs)
    has_offset = isinstance(model, Ingredients) and model.offset is not None
    description = Description(
        model=foreign.name,
        formula=foreign.formula,
        outcome=foreign.outcome,
        dyad=ids.names,
        sample=sample_of(fit.fitted.rows, sample.dropped, sample.used_of_given),
        effects=effects,
        weights=None if weights is None else foreign.weights_name,
        offset=foreign.offset_name if has_offset else None,
    )
    fit = replace(fit, dropped_terms=foreign.dropped_terms + fit.dropped_terms)
    return Result(fit, description, wanted, threads)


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


def _from_scores(foreign: Foreign, model: ScoresOnly, sample: _Sample, needs: Needs) -> ModelFit:
    if not (np.isfinite(model.scores).all() and np.isfinite(model.hessian).all()):
        raise InputError(
            f"The scores or the Hessian of this {foreign.name} fit are not finite. Look for a term "
            "that decides the outcome by itself."
        )
    source = sample.source(ones(len(model.scores)), [model.scores])
    fitted = scores.fit(source, foreign.terms, foreign.coef, model.hessian, needs)
    assert fitted.basis is not None  # it is the inverse Hessian, transposed
    newton_step = model.scores.sum(axis=0) @ fitted.basis
    _require_close(foreign, fitted, newton_step)
    return ModelFit(fitted)


def _from_ingredients(
    foreign: Foreign, model: Ingredients, sample: _Sample, needs: Needs
) -> tuple[ModelFit, _Sample, tuple[tuple[str, int], ...]]:
    _require_domain(foreign, model)
    while True:
        source = sample.source(model.y, list(model.columns), foreign.weights, model.offset)
        coded = [pd.factorize(np.asarray(labels)[sample.used]) for _, labels in model.effects]
        effects = [(codes.astype(np.int32)[None], len(levels)) for codes, levels in coded]
        design = Design(model.family, source, model.layout, effects, progress=None)
        separated = sample.dropped["separated"] - foreign.rows.dropped.get("separated", 0)
        if needs.refits and not design.downdates_are_exact and not separated:
            warn(slow_warning(design))
        fit = estimate(design, needs)
        if not isinstance(fit, Separated):
            break
        sample = sample.without("separated", fit.rows)

    if lost := [term for term in foreign.terms if term not in fit.fitted.terms]:
        cause = (
            f"{separated:,} rows are separated (the model fits them only at infinity)"
            if separated
            else "it is collinear with earlier terms or the fixed effects"
        )
        raise InputError(
            f"{foreign.name} reports a coefficient for {listing(lost)}, but none is identified: "
            f"{cause}. Remove it and fit again, or use dyadreg.{model.family}, which drops it."
        )
    fitted = _in_order(fit.fitted, foreign.terms)
    _require_close(foreign, fitted, fitted.coef - foreign.coef)
    levels = tuple((name, n) for (name, _), (_, n) in zip(model.effects, effects, strict=True))
    return replace(fit, fitted=fitted), sample, levels


def _require_domain(foreign: Foreign, model: Ingredients) -> None:
    optional = [part for part in (foreign.weights, model.offset) if part is not None]
    if not all(np.isfinite(part).all() for part in (model.y, *model.columns, *optional)):
        raise InputError(
            f"The data of this {foreign.name} fit holds a NaN or an infinity. Drop those rows, "
            "and fit again."
        )
    if model.family == "poisson" and model.y.min() < 0:
        raise InputError("The outcome of a Poisson model cannot be negative.")


def _in_order(fitted: Fitted, terms: tuple[str, ...]) -> Fitted:
    """The sums stay in their working coordinates. Only the map out of them is reordered."""
    if fitted.terms == terms:
        return fitted
    order = [fitted.terms.index(term) for term in terms]
    basis = np.eye(len(order)) if fitted.basis is None else fitted.basis
    downdates, refits = (
        None if shifts is None else np.ascontiguousarray(shifts[:, order])
        for shifts in (fitted.downdates, fitted.refits)
    )
    return replace(
        fitted,
        terms=terms,
        coef=fitted.coef[order],
        bread=fitted.bread[order],
        basis=basis[order],
        downdates=downdates,
        refits=refits,
    )


def _require_close(foreign: Foreign, fitted: Fitted, gap: Floats) -> None:
    """`gap` leads from the library's coefficients to the solution of the model's equations."""
    # The pair variance is always at hand, is never negative, and follows the outcome's scale.
    meat = fitted.scores.pairs.pair_meat + fitted.scores.pairs.self_meat
    se = np.sqrt(np.abs(((fitted.bread @ meat) * fitted.bread).sum(axis=1)))
    # An exact fit has no standard error to speak of, and is still allowed its rounding.
    size = np.abs(foreign.coef)
    excess = np.abs(gap) - (_CLOSE_ENOUGH * se + 1e-9 * size + 1e-13 * size.max())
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
