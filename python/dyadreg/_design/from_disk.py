"""The design of a formula on a stream's copy, which is sorted by the largest set of effects."""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.build import FormulaDesign
from dyadreg._design.cautions import lookalike_warnings, require_unpooled
from dyadreg._design.copied import (
    CLUSTERS,
    ENDS,
    OUTCOME_COLUMNS,
    PERIOD,
    Copy,
    Key,
    copied,
    needed_bytes,
)
from dyadreg._design.references import with_references
from dyadreg._design.survey import Surveyed
from dyadreg._engine.design import Effects
from dyadreg._formula.categories import level_index
from dyadreg._formula.effects import CodedLabels, EffectCoder, FactorCodes, effect_coders
from dyadreg._formula.expression import UNIT, Expression, Term
from dyadreg._formula.functions import Categories
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.terms import TermEncoder
from dyadreg._progress import progress_bar
from dyadreg._rows.block import Block
from dyadreg._rows.disk import Disk, computed_by_span, empty, spans
from dyadreg._rows.source import DiskSource
from dyadreg._stream.temporary_files import Part, write_in_order, write_sorted
from dyadreg._types import Codes, Integers, Mask

Parts = Callable[[], Iterator[Part]]

_MANY_CELLS = 2**20


@dataclass(frozen=True, kw_only=True)
class DiskDesign(FormulaDesign):
    copy: Copy
    columns: Part
    first_codes: dict[Hashable, Codes]  # by column: what each code was in `copy`

    def without_separated(self, rows: Mask) -> DiskDesign:
        def parts() -> Iterator[Part]:
            for span in spans(self.copy.disk, len(rows), len(self.columns)):
                kept = ~rows[span]
                part = {key: column[span][kept] for key, column in self.columns.items()}
                yield part | {key: old.take(part[key]) for key, old in self.first_codes.items()}

        separated = Counter(separated=int(np.count_nonzero(rows)))
        return _design(self.copy, parts, Counter(self.dropped) + separated)


def disk_design(stream: Surveyed, disk: Disk) -> DiskDesign:
    copy, parts = copied(stream, disk)
    return _design(copy, lambda: iter(parts), copy.found.dropped, parts.clear)


class _Census:
    """The units, periods, categories and levels of the rows that are left, with new codes."""

    def __init__(self, copy: Copy, parts: Parts, dropped: Counter[str]) -> None:
        ids, spec = copy.ids, copy.ids.spec
        self._count_rows(copy, parts)
        copy.found.sought.require_rows(self.rows, dropped)
        self.new_codes: dict[Hashable, Codes] = {}
        self.first_codes: dict[Hashable, Codes] = {}
        self.units, old = ids.units.only(self._rows_by_code(ENDS[0], ENDS[1]) > 0)
        self._recode(list(ENDS), old, np.arange(len(old)))
        self.periods = None
        if ids.periods:
            self.periods, old = ids.periods.only(self.counts[PERIOD] > 0)
            self._recode([PERIOD], old, np.arange(len(old)))
        self.coders = effect_coders(spec.formula, spec.dyad.whole)
        for coder in self.coders:
            old = np.flatnonzero(self._rows_by_code(*_level_keys(coder)))
            factors = [self._of_levels(one, old) for one in copy.levels[coder.term][1]]
            new = coder.number(factors, len(self.units), spec.threads)[0]
            self._recode(_level_keys(coder), old, new)

    def _count_rows(self, copy: Copy, parts: Parts) -> None:
        ids = copy.ids
        bounds = {key: len(ids.units) for key in ENDS} | {PERIOD: len(ids.periods or ())}
        bounds |= {Key("category", factor): len(one) for factor, one in copy.categories.items()}
        for term, (count, _) in copy.levels.items():
            bounds |= {Key("level", term, end): count for end in range(1 + (UNIT in term))}
        self.counts = {key: np.zeros(bound, np.int64) for key, bound in bounds.items() if bound}
        self.rows = self.parts = 0
        for part in parts():
            self.rows, self.parts = self.rows + len(part[ENDS[0]]), self.parts + 1
            for key, counts in self.counts.items():
                counts += np.bincount(part[key], minlength=len(counts))
        self.example = {key: np.zeros((1, *one.shape[1:]), one.dtype) for key, one in part.items()}

    def _rows_by_code(self, *keys: Key) -> Integers:
        return np.asarray(sum(self.counts[key] for key in keys))

    def _recode(self, keys: list[Key], old: Integers, new: Integers) -> None:
        forward, back = np.zeros(len(self.counts[keys[0]]), np.int32), np.empty(len(old), np.int32)
        forward[old], back[new] = new, old
        self.new_codes |= dict.fromkeys(keys, forward)
        self.first_codes |= dict.fromkeys(keys, back)

    def _of_levels(self, factor: FactorCodes, levels: Integers) -> FactorCodes:
        if not isinstance(factor, CodedLabels):
            return tuple(self.new_codes[ENDS[0]][units[levels]] for units in factor)
        used, places = np.unique(factor.places[levels], return_inverse=True)
        return CodedLabels(factor.distinct.take(used), places.astype(np.int32))


def _level_keys(coder: EffectCoder) -> list[Key]:
    return [Key("level", coder.term, end) for end in range(1 + (UNIT in coder.term))]


def _design(
    copy: Copy, parts: Parts, dropped: Counter[str], release: Callable[[], None] = lambda: None
) -> DiskDesign:
    """`release` frees the parts, once they have been sorted."""
    spec, disk, census = copy.ids.spec, copy.disk, _Census(copy, parts, dropped)
    encoder = _encoder(copy, census)
    width = len(encoder.expand(copy.found.example or {}, 1)[0].names)
    if (needed := census.rows * needed_bytes(census.example, width)) > copy.free_bytes:
        raise disk.too_small(needed, copy.free_bytes)
    columns, level_codes = _sorted(copy, census, parts)
    release()

    pairs = RowPairs(columns[ENDS[0]], columns[ENDS[1]], len(census.units))
    effects = tuple(
        coder.effect_of(level_codes[coder.term], columns.get(Key("slope", coder.slope)), disk)
        for coder in census.coders
    )

    def rows(encoder: TermEncoder) -> dict[str, Any]:
        layout = encoder.expand(copy.found.example or {}, 1)[0]
        y, weights, offset = (columns.get(key) for key in OUTCOME_COLUMNS)
        assert y is not None
        x = _term_columns(copy, encoder, columns, len(layout.names))
        block = Block(y, x, pairs.first, pairs.second, pairs.units, weights, offset)
        first, second = map(columns.get, CLUSTERS)
        block = replace(
            block, periods=columns.get(PERIOD), first_cluster=first, second_cluster=second
        )
        source = DiskSource(block, census.units, spec.threads, disk, spec.request.progress)
        return {"source": source, "layout": layout}

    labels: dict[Expression, Any] = {factor: one.seen for factor, one in encoder.levels.items()}
    for coder in census.coders:
        labels |= coder.text_labels
    require_unpooled(spec, effects, pairs)
    warnings = (*copy.found.sought.warnings(), *lookalike_warnings(spec, labels))
    design = DiskDesign(
        family=spec.family,
        **rows(encoder),
        clusters=copy.ids.clusters,
        periods=census.periods,
        description=spec.describe(copy.notes, warnings),
        effects=Effects(effects, spec.threads, disk),
        dropped=dropped,
        spec=spec,
        text_ids=copy.ids.text_ids,
        encoder=encoder,
        coders=census.coders,
        copy=copy,
        columns=columns,
        first_codes=census.first_codes,
    )
    return with_references(
        design, encoder, lambda other: replace(design, encoder=other, **rows(other))
    )


def _encoder(copy: Copy, census: _Census) -> TermEncoder:
    levels = {}
    for factor, labels in copy.categories.items():
        counts = census.counts[Key("category", factor)].tolist()
        seen = +Counter(dict(zip(labels, counts, strict=True)))
        levels[factor] = replace(copy.found.levels[factor], seen=seen).intended(factor)
    return copy.found.encoder(copy.ids.spec.formula, levels)


def _sorted(copy: Copy, census: _Census, parts: Parts) -> tuple[Part, dict[Term, Codes]]:
    """Every column; and each set's codes, which the core takes as one array."""
    disk, rows = copy.disk, census.rows
    by_set = {term: empty(disk, (1 + (UNIT in term), rows), np.int32) for term in copy.levels}
    columns: Part = {
        Key("level", term, end): one for term in by_set for end, one in enumerate(by_set[term])
    }
    for key, one in census.example.items():
        if key not in columns:
            columns[key] = empty(disk, (rows, *one.shape[1:]), one.dtype)

    with progress_bar(copy.ids.spec.request.progress, "Sorting", "batches", census.parts) as show:

        def recoded() -> Iterator[Part]:
            for number, part in enumerate(parts()):
                yield part | {key: new.take(part[key]) for key, new in census.new_codes.items()}
                show(number + 1)

        # The set whose rows the core takes together, so that it reads them in their order.
        plain = [one for one in census.coders if not one.slope and UNIT not in one.term]
        if largest := max(plain, key=lambda coder: coder.levels, default=None):
            (key,) = _level_keys(largest)
            write_sorted(recoded(), columns, key, census.counts[key][census.first_codes[key]], disk)
        else:
            write_in_order(recoded(), columns)
    return columns, by_set


def _term_columns(copy: Copy, encoder: TermEncoder, columns: Part, width: int) -> list[Any]:
    needed = {Key(role, factor) for role in ("number", "category") for factor in encoder.factors()}

    def expand(given: list[Any]) -> list[Any]:
        part, values = dict(zip(columns, given, strict=True)), dict(copy.found.example or {})
        # formulaic leaves what it is given, and what it makes, in cycles.
        if copy.categories:
            part = {key: np.array(one) for key, one in part.items() if key in needed}
            if len(given[0]) * width > _MANY_CELLS:
                gc.collect()
        for factor, example in values.items():
            values[factor] = numbers = part.get(Key("number", factor))
            if isinstance(example, Categories):
                labels = level_index(copy.categories[factor])
                coded = pd.Series(pd.Categorical.from_codes(part[Key("category", factor)], labels))
                own = example.indicators and replace(example.indicators, by=numbers)
                values[factor] = replace(example, values=coded, indicators=own)
        return encoder.expand(values, len(given[0]))[1]

    rows = len(columns[ENDS[0]])
    return computed_by_span(copy.disk, rows, list(columns.values()), expand, width)
