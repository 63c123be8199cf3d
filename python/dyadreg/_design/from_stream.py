"""The design of a formula on batches that are read again for each pass."""

from __future__ import annotations

import contextlib
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg._design.build import FormulaDesign
from dyadreg._design.cautions import lookalike_warnings
from dyadreg._design.references import with_references
from dyadreg._design.screen import Screened, build_block
from dyadreg._design.survey import Findings, KnownIds, Surveyed, term_values
from dyadreg._errors import BadRow
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.block import Block, Layout

# Categories can make a batch hundreds of times wider, so its columns are built in slices.
_BLOCK_CELLS = 2**23


def stream_design(stream: Surveyed) -> FormulaDesign:
    ids, spec, found = stream.ids, stream.ids.spec, _survey_terms(stream)
    levels = {factor: one.intended(factor) for factor, one in found.levels.items()}
    alike = lookalike_warnings(spec, {factor: one.seen for factor, one in levels.items()})
    description = spec.describe(stream.notes, (*found.sought.warnings(), *alike))

    def design(encoder: TermEncoder) -> FormulaDesign:
        layout = encoder.expand(found.example or {}, 1)[0]
        prepare = _Prepare(encoder, ids, layout)
        blocks = stream.source.of_blocks(prepare, ids.units, ids.rows)
        return FormulaDesign(
            family=spec.family,
            source=blocks,
            clusters=ids.clusters,
            periods=ids.periods.only(found.has_period)[0] if ids.periods else None,
            layout=layout,
            description=description,
            spec=spec,
            text_ids=ids.text_ids,
            encoder=encoder,
        )

    encoder = found.encoder(spec.formula, levels)
    return with_references(design(encoder), encoder, design)


def _survey_terms(stream: Surveyed) -> Findings:
    """What the first batch leaves open takes a pass, as the levels of the rows used always do."""
    ids, spec = stream.ids, stream.ids.spec

    def look(batch: Any, before: Findings | None, threads: int) -> Findings:
        screened = ids.screen(batch, threads)
        found = Findings.of(ids, screened, term_values(spec, screened.table), threads)
        return before + found if before else found

    found = Findings()
    with contextlib.suppress(BadRow):  # a whole pass will meet it again, and say where it is
        found = look(stream.first_batch, None, stream.source.threads)
    if not found.is_final or spec.time:
        found = stream.source.fold_batches(look, operator.add) or found
    found.sought.require_rows(found.example is not None, found.dropped)
    return found


@dataclass(frozen=True)
class _Prepare:
    encoder: TermEncoder
    ids: KnownIds
    layout: Layout

    def __call__(self, batch: Any, threads: int) -> tuple[Iterable[Block], Counter[str]]:
        screened, width = self.ids.screen(batch, threads), len(self.layout.names)
        widens = width > len(self.ids.spec.columns) + 1
        parts = screened.slices(_BLOCK_CELLS // width) if widens else [screened]
        return (self._block(part, threads) for part in parts), screened.dropped

    def _block(self, screened: Screened, threads: int) -> Block:
        pairs = self.ids.unit_pairs(screened, threads)
        first, second = self.ids.cluster_codes(screened, threads)
        if screened.table.rows:
            block = build_block(self.ids.spec, self.encoder, screened, pairs, threads)[1]
        else:
            empty = np.empty((0, len(self.layout.names)))
            block = Block(np.empty(0), [empty], pairs.first, pairs.second, pairs.units)
        return replace(block, first_cluster=first, second_cluster=second)
