"""A formula's rows in batches. The ids are settled first, and each pass reads the batches again."""

from __future__ import annotations

import contextlib
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg._design.build import (
    Findings,
    FormulaRows,
    Values,
    outcome_block,
    term_columns,
    term_values,
)
from dyadreg._design.screen import Screened, TextIds, ids_are_text, screen
from dyadreg._design.spec import Spec
from dyadreg._errors import BadRow, InputError
from dyadreg._formula.functions import Categories
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.block import Block, Layout
from dyadreg._rows.ids import KnownIds
from dyadreg._rows.sample import why_no_rows
from dyadreg._rows.source import Source
from dyadreg._stream.batches import known_codes
from dyadreg._stream.dask import DaskSource
from dyadreg._stream.files import FileSource

# Categories can make a batch hundreds of times wider, so its columns are built in slices.
_BLOCK_CELLS = 2**23


@dataclass(frozen=True)
class BatchCoder:
    """All that one batch needs, so that Dask's workers can code it."""

    spec: Spec
    ids: KnownIds  # of all the rows, even those that will be dropped
    text_ids: TextIds

    def screen(self, batch: Any, threads: int) -> Screened:
        return screen(self.spec, Table.of(batch), threads, self.text_ids)

    def block(self, screened: Screened, threads: int) -> Block:
        codes, units = known_codes(self.ids, screened.ids, threads), len(self.ids.units)
        if screened.table.rows:
            return outcome_block(self.spec, screened, codes, units)
        return Block(np.empty(0), [], units=units, **codes)

    def findings(self, screened: Screened) -> tuple[Findings, Values]:
        table = screened.table
        values = term_values(TermEncoder(self.spec.formula), table) if table.rows else {}
        example = {factor: _first_row(value) for factor, value in values.items()}
        return replace(Findings.of(self.spec, screened, values), example=example), values


def _first_row(value: Any) -> Any:
    if isinstance(value, Categories):
        if (own := value.indicators) and own.by_name:
            value = replace(value, indicators=replace(own, by=np.array(own.by[:1])))
        return replace(value, values=value.values.take([0]))
    return np.array(value[:1])


class Stream:
    """Batches with the columns in use, after one pass over their ids alone."""

    def __init__(self, spec: Spec, data: FileSource | DaskSource) -> None:
        self.source = data.select(spec.columns, spec.uses)
        self.first_batch = self.source.first_batch()  # so that an unknown column costs no pass
        self.notes = self.source.notes
        seen = data.select(spec.id_columns, spec.uses).find_ids(
            lambda batch, threads: spec.read_ids(Table.of(batch), threads)
        )
        if not seen.rows:
            raise InputError(why_no_rows({}))
        text_ids = ids_are_text(seen.ids["first"], seen.ids["second"], spec.bipartite)
        self.coder = BatchCoder(spec, KnownIds.of(seen.ids, spec.bipartite), text_ids)
        self.rows = seen.rows


class StreamRows(FormulaRows):
    def __init__(self, stream: Stream) -> None:
        coder, spec = stream.coder, stream.coder.spec
        super().__init__(spec, coder.text_ids, stream.notes)
        self._stream, self.ids, self.found = stream, coder.ids, Findings()

        def look(batch: Any, before: Findings | None, threads: int) -> Findings:
            screened = coder.screen(batch, threads)
            found = coder.findings(screened)[0]
            if periods := coder.ids.periods:
                codes = known_codes(coder.ids, {"periods": screened.ids["periods"]}, threads)
                counts = np.bincount(codes["periods"], minlength=len(periods))
                found = replace(found, has_period=counts > 0)
            return before + found if before else found

        with contextlib.suppress(BadRow):  # a whole pass will meet it again, and say where it is
            self.found = look(stream.first_batch, None, spec.threads)
        if spec.time or not _is_final(self.found):
            self.found = stream.source.fold_batches(look, operator.add) or self.found
        if self.ids.periods and self.found.rows:
            self.ids = replace(self.ids, periods=self.ids.periods.only(self.found.has_period)[0])

    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]:
        stream, layout = self._stream, encoder.expand(self.found.example, 1)[0]
        blocks = _Blocks(stream.coder, encoder, len(layout.names))
        return layout, stream.source.of_blocks(blocks, self.ids.units, stream.rows)


def _is_final(found: Findings) -> bool:
    """Whether more batches could add nothing. They can always add to a category's levels."""
    answers = [*found.sought.found.values(), *found.single.values()]
    return bool(found.rows) and not found.levels and all(answers)


@dataclass(frozen=True)
class _Blocks:
    coder: BatchCoder
    encoder: TermEncoder
    width: int

    def __call__(self, batch: Any, threads: int) -> tuple[Iterable[Block], Counter[str]]:
        screened = self.coder.screen(batch, threads)
        widens = self.width > len(self.coder.spec.columns) + 1
        parts = screened.slices(_BLOCK_CELLS // self.width) if widens else [screened]
        return (self._block(part, threads) for part in parts), screened.dropped

    def _block(self, screened: Screened, threads: int) -> Block:
        block, table = self.coder.block(screened, threads), screened.table
        x = [np.empty((0, self.width))]
        if table.rows:
            x = term_columns(self.encoder, term_values(self.encoder, table), table.rows)[1]
        return replace(block, x=x, periods=None)  # only rows that are held need their periods
