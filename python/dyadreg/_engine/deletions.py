"""What the variances need beyond the fit's own sums: its deletions of pairs, units and blocks."""

from __future__ import annotations

from dataclasses import replace

from dyadreg._engine import clusters, least_squares, refits
from dyadreg._engine.design import Design, NeedsCopy
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Need, Request
from dyadreg._limits import require_memory
from dyadreg._sources.source import TABLE_BYTES, Meats
from dyadreg._types import Floats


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
        fitted = refits.with_refits(fitted, design, request, local)
    if design.blocks is not None:
        fitted = replace(fitted, block_refits=_block_refits(fitted, design, request, local))
    return fitted


def _with_pair_deletions(meats: Meats, fitted: Fitted, design: Design) -> Meats:
    scores, width = fitted.scores, len(fitted.terms)
    assert scores is not None and fitted.gram is not None
    if not design.is_held:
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
        found = refits.with_refits(fitted, design, request, local)
    assert found.refits is not None
    return found.refits
