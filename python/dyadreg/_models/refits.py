"""The exact jackknife for models whose refits are not downdates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg._limits import memory_limit, require_memory
from dyadreg._models.design import Design
from dyadreg._models.fitted import Fitted
from dyadreg._native import core
from dyadreg._progress import progress_bar
from dyadreg._types import Floats

_SLOW_SECONDS = 60
_WAY_OUT = (
    'vcov="dyadic" needs no refit, and vcov="onestep" approximates the jackknife without any.'
)


def slow_warning(design: Design) -> str | None:
    """From the job's size and not from a clock, so that it comes before any of the work."""
    width, sets = len(design.layout.names) + 1, len(design.effects)
    nanoseconds_a_row = 8 + width + width**2 / 12 + 4 * sets * (width + 4)
    if design.family != "ols":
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


def with_refits(fitted: Fitted, design: Design, index: Floats) -> Fitted:
    """`design` has only the columns that were kept, and `index` is the fitted linear index."""
    block, layout = design.block, design.layout
    each = 8.0 * len(block) * (len(layout.names) + 16)
    require_memory(3 * each, "The exact jackknife", _WAY_OUT)
    # Each thread holds its own copy of the columns. Fewer threads give the same result.
    threads = int(min(design.source.threads, max(1, memory_limit() / (2 * each) - 2)))
    with progress_bar(design.progress, "Jackknife", "units", block.units) as report:
        shifts, failed = core.refit_without_each(
            design.family,
            block.rows(),
            design.effects,
            len(layout.instruments),
            len(layout.instrumented),
            index,
            block.dyads(),
            threads,
            report,
        )
    computed = layout.exogenous + layout.instrumented
    shifts = np.ascontiguousarray(shifts[:, [computed.index(term) for term in fitted.terms]])
    if failed:
        shifts[:] = np.nan
    return replace(fitted, refits=shifts, failed_refits=tuple(failed))
