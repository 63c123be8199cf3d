"""The exact jackknife for models whose refits are not downdates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Request
from dyadreg._limits import memory_limit, require_memory
from dyadreg._progress import progress_bar

_SLOW_SECONDS = 60
_WAY_OUT = (
    'vcov="dyadic" needs no refit, and vcov="onestep" approximates the jackknife without any.'
)


def slow_warning(design: Design) -> str | None:
    """From the job's size and not from a clock, so that it comes before any of the work."""
    width, sets = len(design.layout.names) + 1, len(design.effects)
    nanoseconds_a_row = 8 + width + width**2 / 12 + 4 * sets * (width + 4)
    if not design.family.linear:
        nanoseconds_a_row *= 5
    units, rows = len(design.source.units), design.source.rows
    fits = 1 + len(design.layout.instrumented)
    seconds = 1e-9 * nanoseconds_a_row * fits * rows * units / design.source.threads
    if seconds < _SLOW_SECONDS:
        return None
    return (
        f"The exact jackknife refits this model {units:,} times on {rows:,} rows, which may take "
        f"around {seconds / 60:,.0f} min. {_WAY_OUT} Ctrl-C stops the fit."
    )


def with_refits(fitted: Fitted, design: Design, request: Request) -> Fitted:
    names, stages = design.layout.names, dict(fitted.first_stages)
    for term, stage in stages.items():
        if stage.refits is None:
            own = design.regressing(names.index(term), list(map(names.index, stage.terms)))
            stages[term] = with_refits(stage, own, request)
    design = design.only(sorted(map(names.index, fitted.terms + fitted.instruments)))
    assert fitted.linear_index is not None
    block, layout = design.block, design.layout
    each = 8.0 * len(block) * (len(layout.names) + 16)
    require_memory(3 * each, "The exact jackknife", _WAY_OUT)
    # Each thread holds its own copy of the columns. Fewer threads give the same result.
    threads = int(min(design.source.threads, max(1, memory_limit() / (2 * each) - 2)))
    with progress_bar(request.progress, "Jackknife", "units", block.units) as report:
        refits = native.refit_without_each(
            design.family,
            block.rows(),
            design.effects,
            len(layout.instruments),
            len(layout.instrumented),
            fitted.linear_index,
            block.dyads(),
            threads,
            report,
        )
    computed = layout.exogenous + layout.instrumented
    shifts = np.ascontiguousarray(refits.shifts[:, [computed.index(term) for term in fitted.terms]])
    if refits.failed:
        shifts[:] = np.nan
    return replace(fitted, refits=shifts, failed_refits=tuple(refits.failed), first_stages=stages)
