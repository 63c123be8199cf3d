"""The design of a formula on a table that is all in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from dyadreg._design.cautions import lookalike_warnings, require_unpooled
from dyadreg._design.references import with_references
from dyadreg._design.screen import Screened, TextIds, screen
from dyadreg._design.spec import Spec
from dyadreg._design.uncopied import block_in_place
from dyadreg._engine.design import Design, Effects
from dyadreg._formula.effects import EffectCoder, effect_coders
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.ids import Units, code_units
from dyadreg._rows.source import MemorySource
from dyadreg._types import Codes, Mask


@dataclass(frozen=True, kw_only=True)
class FormulaDesign(Design):
    """With what was learnt from the rows, which a prediction must repeat."""

    spec: Spec
    text_ids: TextIds
    encoder: TermEncoder
    coders: tuple[EffectCoder, ...] = ()
    screened: Screened | None = None  # the rows, if they are in memory

    def without_separated(self, rows: Mask) -> FormulaDesign:
        assert self.screened is not None
        screened = self.screened.without({"separated": rows})
        return _design(self.spec, screened, self.description.notes)


def table_design(spec: Spec, table: Table, notes: tuple[str, ...] = ()) -> FormulaDesign:
    return _design(spec, screen(spec, table, spec.threads), notes)


def _design(spec: Spec, screened: Screened, notes: tuple[str, ...]) -> FormulaDesign:
    screened.sought.require_rows(screened.table.rows, screened.dropped)
    threads = spec.threads
    units, first, second = code_units(screened.first, screened.second, spec.bipartite, threads)
    pairs, encoder = RowPairs(first, second, len(units)), TermEncoder(spec.formula)
    clusters, *ends = _clusters(screened, threads)
    periods, period_codes = _periods(screened, threads)

    def rows(encoder: TermEncoder) -> dict[str, Any]:
        layout, block = block_in_place(spec, encoder, screened, pairs)
        block = replace(block, periods=period_codes, first_cluster=ends[0], second_cluster=ends[1])
        return {"source": MemorySource(block, units, threads), "layout": layout}

    built = rows(encoder)
    coders = effect_coders(spec.formula, spec.dyad.whole)
    effects = tuple(coder.effect(screened.table, pairs, threads) for coder in coders)
    require_unpooled(spec, effects, pairs)
    design = FormulaDesign(
        family=spec.family,
        **built,
        clusters=clusters,
        periods=periods,
        lags_outcome=spec.lags_outcome,
        description=spec.describe(notes, _warnings(spec, screened, encoder, coders)),
        effects=Effects(effects, threads),
        dropped=screened.dropped,
        used=screened.used,
        spec=spec,
        text_ids=screened.text_ids,
        encoder=encoder,
        coders=coders,
        screened=screened,
    )
    design = with_references(
        design, encoder, lambda other: replace(design, encoder=other, **rows(other))
    )
    if not screened.pinned:  # the terms' own values would stay beside their columns
        screened.table.evaluated.clear()
    return design


def _clusters(screened: Screened, threads: int) -> tuple[Units | None, Codes | None, Codes | None]:
    return code_units(*screened.clusters, False, threads) if screened.clusters else (None,) * 3


def _periods(screened: Screened, threads: int) -> tuple[Units | None, Codes | None]:
    if screened.periods is None:
        return None, None
    periods, codes, _ = code_units(screened.periods, screened.periods, False, threads)
    return replace(periods, noun="period"), codes


def _warnings(
    spec: Spec, screened: Screened, encoder: TermEncoder, coders: tuple[EffectCoder, ...]
) -> tuple[str, ...]:
    levels = {factor: list(one.seen) for factor, one in encoder.levels.items()}
    for coder in coders:
        levels |= coder.text_labels
    return (*screened.sought.warnings(), *lookalike_warnings(spec, levels))
