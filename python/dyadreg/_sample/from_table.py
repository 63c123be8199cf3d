"""The design of a formula on a table that is all in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dyadreg._data.units import code_units
from dyadreg._engine.design import Design
from dyadreg._engine.effects import Effects
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.expression import Term
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._sample.cautions import lookalike_warnings, order_warnings
from dyadreg._sample.references import with_references
from dyadreg._sample.screen import Screened, TextIds, screen
from dyadreg._sample.spec import Spec
from dyadreg._sample.uncopied import block_in_place
from dyadreg._sources.memory import MemorySource
from dyadreg._types import Mask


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
    layout, block = block_in_place(spec, encoder, screened, pairs)
    coders = tuple(EffectCoder(term, spec.dyad) for term in spec.formula.effects)
    effects = tuple(coder.effect(screened.table, pairs, threads) for coder in coders)
    design = FormulaDesign(
        family=spec.family,
        source=MemorySource(block, units, threads),
        layout=layout,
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

    def rebuild(last: frozenset[Term]) -> FormulaDesign:
        encoder.references_last = last
        layout, block = block_in_place(spec, encoder, screened, pairs)
        return replace(design, source=MemorySource(block, units, threads), layout=layout)

    return with_references(design, encoder, rebuild)


def _warnings(
    spec: Spec, screened: Screened, encoder: TermEncoder, coders: tuple[EffectCoder, ...]
) -> tuple[str, ...]:
    levels = {factor: list(one.seen) for factor, one in encoder.levels.items()}
    for coder in coders:
        levels |= coder.text_labels
    saw_fewer = screened.dropped and not screened.pinned_on_all_rows
    return (
        *screened.sought.warnings(),
        *lookalike_warnings(spec, levels),
        *(order_warnings(spec) if saw_fewer else ()),
    )
