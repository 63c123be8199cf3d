"""What the variances need beyond the fit's own sums: its deletions of pairs, units and blocks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import clusters, least_squares
from dyadreg._engine.design import EXACT, Design, Need, NeedsCopy, Removed, Request
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.panel import dummies_as_effect
from dyadreg._limits import memory_limit, require_memory
from dyadreg._native.records import Averages, Dummies, JackknifeOptions, Refits
from dyadreg._progress import progress_bar
from dyadreg._rows.source import TABLE_BYTES, Meats
from dyadreg._types import Floats

_CLOSED_FORMS = True  # tests turn these off, to refit designs that are small
_CHEAP = 5e7  # rows times units
_FEW_TERMS = 16  # beyond which a refit's cost grows with them
_MANY_UNITS = 1000


def completed(fitted: Fitted, design: Design, request: Request, local: bool = False) -> Fitted:
    """If `local`, the local formula stands for each refit."""
    scores, needs = fitted.scores, request.needs
    assert scores is not None
    meats = clusters.with_shared_sums(fitted.meats, scores, design)
    if Need.PAIR_DELETIONS in needs:
        meats = _with_pair_deletions(meats, fitted, design)
    if meats is not fitted.meats:
        fitted = replace(fitted, meats=meats)
    if Need.UNIT_SCORES in needs:
        sums = scores.source.pair_totals(scores.basis, scores.coef, False).unit_sums
        fitted = replace(fitted, linearised=replace(fitted, refits=-sums @ fitted.bread.T))
    if Need.REFITS not in needs:
        return fitted
    if fitted.refits is None:
        fitted = with_refits(fitted, design, request, local)
    if design.blocks is not None:
        fitted = replace(fitted, block_refits=_block_refits(fitted, design, request, local))
    return fitted


def _with_pair_deletions(meats: Meats, fitted: Fitted, design: Design) -> Meats:
    scores, width = fitted.scores, len(fitted.terms)
    assert scores is not None and fitted.gram is not None
    if not design.is_kept:
        size = 8.0 * (width + 2) * min(fitted.rows, width * meats.pairs.pairs)
        if size > TABLE_BYTES and not design.strict:
            raise NeedsCopy
        require_memory(4 * size, "The calibrated test, for so many pairs,", 'Use vcov="jackknife".')
    effects = design.effects.distinct
    found = scores.source.pair_deletions(scores.basis, scores.coef, fitted.gram, effects)
    return replace(meats, pair_deletions=found)


def _block_refits(fitted: Fitted, design: Design, request: Request, local: bool) -> Floats:
    assert design.blocks is not None
    design = replace(design, source=clusters.by_block(design.source, design.blocks))
    if design.downdates_are_exact:
        kept = design.only(list(map(design.layout.names.index, fitted.terms)))
        found = least_squares.fit(kept.source, fitted.terms, Need.REFITS)
    else:
        found = with_refits(fitted, design, request, local)
    assert found.refits is not None
    return found.refits


def with_refits(fitted: Fitted, design: Design, request: Request, local: bool = False) -> Fitted:
    refits = run(fitted, design, request, local=local)
    computed = [name for name in design.layout.names if name in fitted.terms]
    places = [computed.index(term) for term in fitted.terms]
    fitted = holding(fitted, refits, np.ascontiguousarray(refits.shifts[:, places]))
    return least_squares.judge_refits(fitted, refits.blur[places])


def holding(fitted: Fitted, refits: Refits, shifts: Floats) -> Fitted:
    return replace(
        fitted,
        refits=shifts * np.nan if refits.failed else shifts,
        failed_refits=tuple(refits.failed),
        tolerance=refits.tolerance,
        jackknife_error=np.nan if refits.failed else refits.error,
        refit_count=refits.refitted,
    )


def run(
    fitted: Fitted,
    design: Design,
    request: Request,
    averages: Averages | None = None,
    local: bool = False,
) -> Refits:
    tolerance = EXACT if local else request.tolerance or _default_tolerance(fitted)
    if design.skeleton:
        from dyadreg._engine.on_parts import refits

        return refits.jackknife(fitted, design, tolerance, local, averages)
    design = design.only(sorted(map(design.layout.names.index, fitted.terms + fitted.instruments)))
    assert fitted.by_row is not None and fitted.by_row.working is not None
    block, layout = design.block, design.layout
    threads = _affordable_threads(design)
    options = JackknifeOptions(tolerance, _CLOSED_FORMS, request.tolerance is None, local)
    noun = design.source.units.noun
    with progress_bar(request.progress, "Jackknife", f"{noun}s", block.units) as show:
        return native.jackknife(
            design.family,
            block.rows(),
            design.sorted_effects,
            instruments=len(layout.instruments),
            instrumented=len(layout.instrumented),
            working=fitted.by_row.working.rows(),
            eta=fitted.by_row.linear_index,
            stiff=fitted.by_row.stiff,
            dyads=block.dyads(),
            options=options,
            averages=averages,
            dummies=_dummies(design, fitted.by_row.removed),
            threads=threads,
            progress=lambda done, planned: planned and show(done, planned),
        )


def _dummies(design: Design, removed: Removed | None) -> Dummies | None:
    if (design.effects and not removed) or not (run := dummies_as_effect(design)):
        return None
    (effect, places), names, effects = run, design.layout.names, []
    if removed:
        columns = [removed.names.index(names[place]) for place in places]
        effects = [values.take(columns, axis=1) for values in removed.by_set]
    return Dummies(places.start, len(places), effect.codes[0], effects)


def are_cheap(fitted: Fitted) -> bool:
    """Of real refits for all. It goes by the counts, so that no clock changes a result."""
    return fitted.rows * len(fitted.units) * max(1, len(fitted.terms) / _FEW_TERMS) <= _CHEAP


def _default_tolerance(fitted: Fitted) -> float:
    """For a model with no closed form."""
    return EXACT if are_cheap(fitted) else 1e-3 if len(fitted.units) <= _MANY_UNITS else 1e-2


def _affordable_threads(design: Design) -> int:
    """A thread may hold its own copy of the columns. Fewer threads give the same result."""
    each = 8.0 * design.source.rows * (len(design.layout.names) + 16)
    if disk := design.held.disk:
        tables = 500.0 * (1 + sum(effect.levels for effect in design.effects))
        most = min(disk.free_bytes() / each - 1, memory_limit() / (2 * tables))
    else:
        require_memory(3 * each, "The jackknife", 'vcov="dyadic" needs no refit.')
        most = memory_limit() / (2 * each) - 2
    return int(min(design.source.threads, max(1, most)))
