"""The design of a formula on batches. Ids and categories are settled before any sum."""

from __future__ import annotations

import contextlib
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dyadreg._data.block import Block, Layout
from dyadreg._data.ids import IdColumn
from dyadreg._data.sample import require_some_rows
from dyadreg._data.units import Units
from dyadreg._errors import BadRow
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.levels import Levels
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder, single_columns
from dyadreg._sample.cautions import Sought, lookalike_warnings
from dyadreg._sample.clusters import Membership
from dyadreg._sample.ends import Ends
from dyadreg._sample.from_table import FormulaDesign
from dyadreg._sample.references import with_references
from dyadreg._sample.screen import Screened, TextIds, build_block, ids_are_text, screen
from dyadreg._sample.spec import Spec
from dyadreg._sources.cluster import DaskSource
from dyadreg._sources.files import FileSource
from dyadreg._sources.stream import IdSurvey, StreamSource, known_codes
from dyadreg._types import Codes, Mask

# Categories can make a batch hundreds of times wider, so its columns are built in slices.
_BLOCK_CELLS = 2**23


def stream_design(spec: Spec, data: FileSource | DaskSource) -> FormulaDesign:
    source = data.select(spec.columns, spec.uses)
    first_batch = source.first_batch()  # so that an unknown column costs no pass
    notes = source.notes

    def survey_of(ends: Ends, bipartite: bool = False) -> IdSurvey:
        """This reads only those columns, so it also finds ids whose rows will all be dropped."""
        return data.select(ends.columns, spec.uses).survey_ids(
            lambda batch, threads: ends.read(Table.of(batch), bipartite, threads)
        )

    def ids_of(ends: Ends, noun: str) -> Units:
        survey = survey_of(ends)
        return replace(Units.of(survey.first, survey.second, False), noun=noun)

    survey = survey_of(spec.dyad, spec.bipartite)
    require_some_rows(survey.rows, {})
    text_ids = ids_are_text(survey.first, survey.second, spec.bipartite)
    units = Units.of(survey.first, survey.second, spec.bipartite)
    clusters = ids_of(spec.cluster, "cluster") if spec.cluster else None
    periods = ids_of(spec.time, "period") if spec.time else None
    ids = _KnownIds(units, clusters, periods)
    found = _survey_terms(spec, text_ids, ids, first_batch, source)
    members = units.only(found.membership.cluster_of >= 0)[0] if found.membership else None
    levels = {factor: one.intended(factor) for factor, one in found.levels.items()}
    alike = lookalike_warnings(spec, {factor: one.seen for factor, one in levels.items()})
    description = spec.describe(notes, (*found.sought.warnings(), *alike))

    def design(encoder: TermEncoder) -> FormulaDesign:
        layout = encoder.expand(found.example or {}, 1)[0]
        prepare = _Prepare(spec, text_ids, encoder, ids, layout)
        blocks = source.of_blocks(prepare, clusters or units, survey.rows)
        blocks.periods = len(periods or ())
        return FormulaDesign(
            family=spec.family,
            source=blocks,
            members=members,
            periods=periods.only(found.has_period)[0] if periods else None,
            layout=layout,
            description=description,
            spec=spec,
            text_ids=text_ids,
            encoder=encoder,
        )

    encoder = TermEncoder(spec.formula, levels, settled=True, single=found.single)
    return with_references(
        design(encoder), encoder, lambda last: design(replace(encoder, references_last=last))
    )


@dataclass(frozen=True)
class _KnownIds:
    units: Units
    clusters: Units | None
    periods: Units | None

    def unit_pairs(self, screened: Screened, threads: int) -> RowPairs:
        return _known_pairs(self.units, (screened.first, screened.second), threads)

    def cluster_pairs(self, screened: Screened, threads: int) -> RowPairs | None:
        if self.clusters is None or screened.clusters is None:
            return None
        return _known_pairs(self.clusters, screened.clusters, threads)

    def period_codes(self, screened: Screened, threads: int) -> Codes | None:
        if self.periods is None or screened.periods is None:
            return None
        return known_codes(self.periods, screened.periods, 0, threads)


def _known_pairs(units: Units, ids: tuple[IdColumn, IdColumn], threads: int) -> RowPairs:
    first, second = (known_codes(units, ids[side], side, threads) for side in (0, 1))
    return RowPairs(first, second, len(units))


@dataclass(frozen=True)
class _Found:
    """What some batches show of the terms. One with no row left shows nothing, not even types."""

    dropped: Counter[str] = field(default_factory=Counter)
    sought: Sought = field(default_factory=Sought)
    levels: dict[Expression, Levels] = field(default_factory=dict)
    single: dict[str, bool] = field(default_factory=dict)
    example: dict[Expression, Any] | None = None  # each factor in one row that is used
    membership: Membership | None = None
    has_period: Mask = np.False_  # type: ignore[assignment]

    def __add__(self, other: _Found) -> _Found:
        a, b = self.levels, other.levels
        return _Found(
            self.dropped + other.dropped,
            self.sought + other.sought,
            a | b | {f: a[f].merge(b[f]).within_limit(f) for f in a.keys() & b.keys()},
            self.single
            | {name: has or self.single.get(name, False) for name, has in other.single.items()},
            self.example or other.example,
            self.membership + other.membership
            if self.membership and other.membership
            else self.membership or other.membership,
            self.has_period | other.has_period,
        )

    @property
    def is_final(self) -> bool:
        """Whether more batches could add nothing."""
        answers = [*self.sought.found.values(), *self.single.values()]
        return self.example is not None and not self.levels and all(answers)


def _survey_terms(
    spec: Spec, text_ids: TextIds, ids: _KnownIds, first_batch: Any, source: StreamSource
) -> _Found:
    """What the first batch leaves open takes a pass, as the levels of the rows used always do."""

    def look(batch: Any, before: _Found | None, threads: int) -> _Found:
        screened = screen(spec, Table.of(batch), threads, text_ids)
        table, found = screened.table, _Found(screened.dropped, screened.sought)
        if table.rows:
            encoder = TermEncoder(spec.formula)
            values = {factor: encoder.value(factor, table) for factor in encoder.factors()}
            levels = {f: Levels.of(f, v) for f, v in values.items() if isinstance(v, Categories)}
            example = {factor: _first_row(value) for factor, value in values.items()}
            single = single_columns(values, table)
            found = replace(found, levels=levels, single=single, example=example)
        if spec.cluster and ids.clusters and (ends := ids.cluster_pairs(screened, threads)):
            pairs, seen = (
                ids.unit_pairs(screened, threads),
                Membership.unknown(ids.units, ids.clusters, spec.dyad, spec.cluster),
            )
            seen = seen.seeing(pairs.first, ends.first).seeing(pairs.second, ends.second)
            found = replace(found, membership=seen)
        if ids.periods and (codes := ids.period_codes(screened, threads)) is not None:
            found = replace(found, has_period=np.bincount(codes, minlength=len(ids.periods)) > 0)
        return before + found if before else found

    found = _Found()
    with contextlib.suppress(BadRow):  # a whole pass will meet it again, and say where it is
        found = look(first_batch, None, source.threads)
    if not found.is_final or spec.cluster or spec.time:
        found = source.fold_batches(look, operator.add) or found
    found.sought.require_rows(found.example is not None, found.dropped)
    return found


def _first_row(value: Any) -> Any:
    if isinstance(value, Categories):
        if (own := value.indicators) and own.by_name:
            value = replace(value, indicators=replace(own, by=np.array(own.by[:1])))
        return replace(value, values=value.values.take([0]))
    return np.array(value[:1])


@dataclass(frozen=True)
class _Prepare:
    spec: Spec
    text_ids: TextIds
    encoder: TermEncoder
    ids: _KnownIds
    layout: Layout

    def __call__(self, batch: Any, threads: int) -> tuple[Iterable[Block], Counter[str]]:
        screened, width = (
            screen(self.spec, Table.of(batch), threads, self.text_ids),
            len(self.layout.names),
        )
        widens = width > len(self.spec.columns) + 1
        parts = screened.slices(_BLOCK_CELLS // width) if widens else [screened]
        return (self._block(part, threads) for part in parts), screened.dropped

    def _block(self, screened: Screened, threads: int) -> Block:
        pairs, periods = (
            self.ids.unit_pairs(screened, threads),
            self.ids.period_codes(screened, threads),
        )
        ends = self.ids.cluster_pairs(screened, threads) or pairs
        if screened.table.rows:
            block = build_block(self.spec, self.encoder, screened, pairs, threads)[1]
        else:
            empty = np.empty((0, len(self.layout.names)))
            block = Block(np.empty(0), [empty], pairs.first, pairs.second, pairs.units)
        return replace(
            block, first=ends.first, second=ends.second, units=ends.units, periods=periods
        )
