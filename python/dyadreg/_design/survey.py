"""What a stream must settle over all its batches: the ids first, and then the terms."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dyadreg._design.cautions import Sought
from dyadreg._design.screen import Screened, TextIds, ids_are_text, screen
from dyadreg._design.spec import Ends, Spec
from dyadreg._formula.categories import Levels, absorbing_advice
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.parse import Formula
from dyadreg._formula.table import Table
from dyadreg._formula.terms import Margins, TermEncoder, absent_margins, single_columns
from dyadreg._rows.ids import IdColumn, Units
from dyadreg._rows.sample import require_some_rows
from dyadreg._stream.batches import IdsSeen, known_codes
from dyadreg._stream.dask import DaskSource
from dyadreg._stream.files import FileSource
from dyadreg._types import Codes, Mask


@dataclass(frozen=True)
class KnownIds:
    """Of all the rows, even those that will be dropped."""

    spec: Spec
    rows: int
    text_ids: TextIds
    units: Units
    clusters: Units | None
    periods: Units | None

    def screen(self, batch: Any, threads: int) -> Screened:
        return screen(self.spec, Table.of(batch), threads, self.text_ids)

    def unit_pairs(self, screened: Screened, threads: int) -> RowPairs:
        return _known_pairs(self.units, (screened.first, screened.second), threads)

    def cluster_codes(self, screened: Screened, threads: int) -> tuple[Codes | None, Codes | None]:
        if self.clusters is None or screened.clusters is None:
            return None, None
        ends = _known_pairs(self.clusters, screened.clusters, threads)
        return ends.first, ends.second

    def period_codes(self, screened: Screened, threads: int) -> Codes | None:
        if self.periods is None or screened.periods is None:
            return None
        return known_codes(self.periods, screened.periods, 0, threads)


def _known_pairs(units: Units, ids: tuple[IdColumn, IdColumn], threads: int) -> RowPairs:
    first, second = (known_codes(units, ids[side], side, threads) for side in (0, 1))
    return RowPairs(first, second, len(units))


@dataclass(frozen=True)
class Surveyed:
    source: FileSource | DaskSource  # with the columns in use
    first_batch: Any
    notes: tuple[str, ...]
    ids: KnownIds


def surveyed(spec: Spec, data: FileSource | DaskSource) -> Surveyed:
    source = data.select(spec.columns, spec.uses)
    first_batch = source.first_batch()  # so that an unknown column costs no pass
    notes = source.notes

    def survey_of(ends: Ends, bipartite: bool = False) -> IdsSeen:
        """This reads only those columns."""
        return data.select(ends.columns, spec.uses).find_ids(
            lambda batch, threads: ends.read(Table.of(batch), bipartite, threads)
        )

    def ids_of(ends: Ends, noun: str) -> Units:
        survey = survey_of(ends)
        return replace(Units.of(survey.first, survey.second, False), noun=noun)

    survey = survey_of(spec.dyad, spec.bipartite)
    require_some_rows(survey.rows, {})
    ids = KnownIds(
        spec,
        survey.rows,
        ids_are_text(survey.first, survey.second, spec.bipartite),
        Units.of(survey.first, survey.second, spec.bipartite),
        ids_of(spec.cluster, "cluster") if spec.cluster else None,
        ids_of(spec.time, "period") if spec.time else None,
    )
    return Surveyed(source, first_batch, notes, ids)


def term_values(spec: Spec, table: Table) -> dict[Expression, Any]:
    encoder = TermEncoder(spec.formula)
    return {f: encoder.value(f, table) for f in encoder.factors()} if table.rows else {}


@dataclass(frozen=True)
class Findings:
    """What some batches show of the terms. One with no row left shows nothing, not even types."""

    dropped: Counter[str] = field(default_factory=Counter)
    sought: Sought = field(default_factory=Sought)
    levels: dict[Expression, Levels] = field(default_factory=dict)
    single: dict[str, bool] = field(default_factory=dict)
    example: dict[Expression, Any] | None = None  # each factor in one row that is used
    has_period: Mask = np.False_  # type: ignore[assignment]
    margins: Margins = field(default_factory=dict)

    @classmethod
    def of(
        cls, ids: KnownIds, screened: Screened, values: dict[Expression, Any], threads: int
    ) -> Findings:
        found = cls(screened.dropped, screened.sought)
        if screened.table.rows:
            formula = ids.spec.formula
            levels = {
                factor: Levels.of(factor, value, absorbing_advice(factor, formula, values))
                for factor, value in values.items()
                if isinstance(value, Categories)
            }
            margins = absent_margins(formula, screened.table)
            example = {factor: _first_row(value) for factor, value in values.items()}
            single = single_columns(values, screened.table)
            found = replace(found, levels=levels, single=single, example=example, margins=margins)
        if ids.periods and (codes := ids.period_codes(screened, threads)) is not None:
            found = replace(found, has_period=np.bincount(codes, minlength=len(ids.periods)) > 0)
        return found

    def __add__(self, other: Findings) -> Findings:
        a, b = self.levels, other.levels
        return Findings(
            self.dropped + other.dropped,
            self.sought + other.sought,
            a | b | {f: a[f].merge(b[f]).within_limit(f) for f in a.keys() & b.keys()},
            self.single
            | {name: has or self.single.get(name, False) for name, has in other.single.items()},
            self.example or other.example,
            self.has_period | other.has_period,
            self.margins | other.margins,
        )

    def encoder(self, formula: Formula, levels: dict[Expression, Levels]) -> TermEncoder:
        return TermEncoder(formula, levels, settled=True, single=self.single, margins=self.margins)

    @property
    def is_final(self) -> bool:
        """Whether more batches could add nothing."""
        answers = [*self.sought.found.values(), *self.single.values()]
        return self.example is not None and not self.levels and all(answers)


def _first_row(value: Any) -> Any:
    if isinstance(value, Categories):
        if (own := value.indicators) and own.by_name:
            value = replace(value, indicators=replace(own, by=np.array(own.by[:1])))
        return replace(value, values=value.values.take([0]))
    return np.array(value[:1])
