"""The jackknife for models whose refits are not plain downdates. The core chooses how."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import rounding
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Request
from dyadreg._errors import warn
from dyadreg._limits import memory_limit, require_memory
from dyadreg._native.records import Averages, Refits
from dyadreg._progress import progress_bar
from dyadreg._types import Floats

_CLOSED_FORMS = True  # tests turn these off, to refit designs that are small
_SLOW_SECONDS = 60
# So much work shows the pace, though the refits finish in bunches.
_TRIAL_SECONDS, _TRIAL_REFITS = 2, 24
_NO_REFIT = 'vcov="dyadic" needs no refit'


def with_refits(fitted: Fitted, design: Design, request: Request) -> Fitted:
    names, stages = design.layout.names, dict(fitted.first_stages)
    for term, stage in stages.items():
        if stage.refits is None:
            own = design.regressing(names.index(term), list(map(names.index, stage.terms)))
            stages[term] = with_refits(stage, own, request)
    refits = run(fitted, design, request)
    computed = [name for name in names if name in fitted.terms]
    places = [computed.index(term) for term in fitted.terms]
    fitted = holding(fitted, refits, np.ascontiguousarray(refits.shifts[:, places]))
    return replace(rounding.judge_refits(fitted, refits.blur[places]), first_stages=stages)


def holding(fitted: Fitted, refits: Refits, shifts: Floats) -> Fitted:
    return replace(
        fitted,
        refits=shifts * np.nan if refits.failed else shifts,
        failed_refits=tuple(refits.failed),
        jackknife_error=np.nan if refits.failed else refits.error,
        refit_count=refits.refitted,
    )


def run(
    fitted: Fitted, design: Design, request: Request, averages: Averages | None = None
) -> Refits:
    design = design.only(sorted(map(design.layout.names.index, fitted.terms + fitted.instruments)))
    assert fitted.by_row is not None and fitted.by_row.working is not None
    block, layout = design.block, design.layout
    threads = _affordable_threads(design)
    with progress_bar(request.progress, "Jackknife", f"{fitted.units.noun}s", block.units) as show:
        return native.jackknife(
            design.family,
            block.rows(),
            design.sorted_effects,
            len(layout.instruments),
            len(layout.instrumented),
            fitted.by_row.working.rows(),
            fitted.by_row.linear_index,
            fitted.by_row.stiff,
            block.dyads(),
            request.tolerance,
            _CLOSED_FORMS,
            averages,
            threads,
            _Pace(show, request),
        )


def _affordable_threads(design: Design) -> int:
    """A thread may hold its own copy of the columns. Fewer threads give the same result."""
    each = 8.0 * design.source.rows * (len(design.layout.names) + 16)
    if disk := design.held.disk:
        tables = 500.0 * (1 + sum(effect.levels for effect in design.effects))
        most = min(disk.free_bytes() / each - 1, memory_limit() / (2 * tables))
    else:
        require_memory(3 * each, "The jackknife", f"{_NO_REFIT}.")
        most = memory_limit() / (2 * each) - 2
    return int(min(design.source.threads, max(1, most)))


class _Pace:
    """Shows the progress, and warns once if the refits that are planned will take long."""

    def __init__(self, show: Callable[[int, int], object], request: Request) -> None:
        self._show, self._request = show, request
        self._planned, self._done_before, self._start = 0, 0, time.monotonic()
        self._has_warned = False

    def __call__(self, done: int, planned: int) -> None:
        if planned != self._planned:  # other refits, which have a pace of their own
            self._planned, self._done_before, self._start = planned, done, time.monotonic()
        if planned:
            self._show(done, planned)
        seconds, refits = time.monotonic() - self._start, done - self._done_before
        if self._has_warned or seconds < _TRIAL_SECONDS or refits < _TRIAL_REFITS:
            return
        left = seconds / refits * (planned - done)
        if left >= _SLOW_SECONDS:
            self._has_warned = True
            looser = "A larger tolerance" if self._request.is_approximate else "tolerance=0.01"
            warn(
                f"The jackknife has {planned - done:,} refits to go, which will take about "
                f"{left / 60:,.0f} min. {looser} allows a small error in the standard errors, and "
                f"may need far fewer; {_NO_REFIT}. Ctrl-C stops the fit."
            )
