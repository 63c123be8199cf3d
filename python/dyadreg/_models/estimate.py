"""Chooses the model for a design."""

from __future__ import annotations

from dataclasses import replace

from dyadreg._errors import InputError
from dyadreg._limits import require_memory
from dyadreg._models import likelihood, linear, streamed_likelihood
from dyadreg._models.design import Design, ModelFit, Separated
from dyadreg._native import core
from dyadreg._sums.memory import MemorySource
from dyadreg._sums.totals import Needs


def estimate(design: Design, needs: Needs) -> ModelFit | Separated:
    in_memory = isinstance(design.source, MemorySource)
    if in_memory and not design.downdates_are_exact:
        require_memory(
            16.0 * design.source.rows * (len(design.layout.names) + 8),
            f"This model, with {design.source.rows:,} rows,",
            "Use fewer rows or terms. A model without fixed effects can use dyadreg.scan.",
        )
    try:
        if design.family == "ols":
            result: ModelFit | Separated = linear.fit(design, needs)
        else:
            result = (likelihood if in_memory else streamed_likelihood).fit(design, needs)
    except core.NotConverged:
        raise InputError(
            "The fixed effects do not converge. Their groups are barely connected, or the weights "
            "are extreme: use fewer sets of effects, or coarser ones."
        ) from None
    if isinstance(result, Separated):
        return result
    kept = {*result.fitted.terms, *result.instruments}
    return replace(
        result,
        fitted=result.fitted.without_absent_units(),
        dropped_terms=tuple(name for name in design.layout.names if name not in kept),
        first_stages={
            name: fit.without_absent_units() for name, fit in result.first_stages.items()
        },
    )
