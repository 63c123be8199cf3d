"""A stream's rows, read once into a copy on disk that is sorted by the largest set of effects."""

from __future__ import annotations

import copy
import functools
import gc
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from dyadreg._design.build import Findings, FormulaRows, pairs_of
from dyadreg._design.streamed import BatchCoder, Stream
from dyadreg._engine.design import Effects
from dyadreg._errors import InputError
from dyadreg._formula.categories import level_index
from dyadreg._formula.effects import (
    CodedLabels,
    EffectCoder,
    FactorCodes,
    LabelBook,
    LevelBook,
    effect_coders,
)
from dyadreg._formula.expression import UNIT, Expression, Term
from dyadreg._formula.functions import Categories
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.terms import TermEncoder, mixed_types_error
from dyadreg._native.records import Effect
from dyadreg._progress import progress_bar
from dyadreg._rows.block import ROW_FIELDS, Block, Layout
from dyadreg._rows.disk import Disk, empty, spans
from dyadreg._rows.source import Source
from dyadreg._stream.batches import ROWS_CHANGED
from dyadreg._stream.temporary_files import (
    DiskSource,
    Part,
    Spool,
    computed_by_span,
    write_in_order,
    write_sorted,
)
from dyadreg._types import Codes, Integers, Mask

_MANY_CELLS = 2**20


class _Key(NamedTuple):
    """Names a column of the copy that is no field of a `Block`."""

    role: str
    of: Hashable
    end: int = 0


def _level_keys(term: Term) -> list[Hashable]:
    return [_Key("level", term, end) for end in range(1 + (UNIT in term))]


def _needed_bytes(part: Part, width: int) -> float:
    """For each row, through the whole of a fit with so many columns."""
    copied = sum(column[:1].nbytes for column in part.values())
    return 2 * copied + 24 * width + 95


@dataclass
class _CodedBatch:
    """Its labels have codes of its own."""

    found: Findings
    columns: Part = field(default_factory=dict)
    categories: dict[Expression, CodedLabels] = field(default_factory=dict)
    groups: dict[Term, list[FactorCodes]] = field(default_factory=dict)


def _coded(coder: BatchCoder, rows: Any, threads: int) -> _CodedBatch:
    spec, screened = coder.spec, coder.screen(rows, threads)
    found, values = coder.findings(screened)
    batch, table = _CodedBatch(found), screened.table
    if not table.rows:
        return batch
    block = coder.block(screened, threads)
    columns: dict[Hashable, Any] = {name: getattr(block, name) for name in ROW_FIELDS}
    for factor, value in values.items():
        if isinstance(value, Categories):
            places, distinct = value.values.factorize()
            labels = level_index(distinct.tolist())
            batch.categories[factor] = CodedLabels(labels, places.astype(np.int32))
            value = value.indicators.by if value.indicators and value.indicators.by_name else None
        columns[_Key("number", factor)] = value
    for effect in effect_coders(spec.formula, spec.dyad.whole):
        if effect.term not in batch.groups:
            batch.groups[effect.term] = effect.factor_codes(table, pairs_of(block), threads)
        if effect.slope:
            columns[_Key("slope", effect.slope)] = effect.slope_column(table)
    batch.columns = {key: np.asarray(one) for key, one in columns.items() if one is not None}
    return batch


class CopiedRows(FormulaRows):
    """The rows come in parts, with the codes that they got as they were read.

    Those that are left are counted, coded anew without gaps, and sorted into whole columns.
    """

    def __init__(self, stream: Stream, disk: Disk) -> None:
        super().__init__(stream.coder.spec, stream.coder.text_ids, stream.notes)
        self._disk, self._free_bytes, self._all_ids = disk, disk.free_bytes(), stream.coder.ids
        spool, parts, self.found = Spool(disk), list[Part](), Findings()
        categories: dict[Expression, LabelBook] = {}
        groups: dict[Term, LevelBook] = {}

        def keep(batch: _CodedBatch) -> None:
            is_mixed = batch.found.rows and self.found.rows
            if is_mixed and (mixed := categories.keys() ^ batch.categories.keys()):
                raise mixed_types_error(mixed.pop())
            found = self.found = self.found + batch.found
            if not (part := batch.columns):
                return
            for factor, labels in batch.categories.items():
                book = categories.setdefault(factor, LabelBook())
                part[_Key("category", factor)] = book.codes(labels)
            for term, factors in batch.groups.items():
                levels = groups.setdefault(term, LevelBook(term, len(self._all_ids.units)))
                part |= dict(zip(_level_keys(term), levels.codes(factors), strict=True))
            # On the rows so far, since a condition may leave out all the rest.
            if (needed := found.rows * _needed_bytes(part, len(found.example))) > self._free_bytes:
                share = (found.rows + found.dropped.total()) / stream.rows
                raise disk.too_small(needed / share, self._free_bytes)
            parts.append({key: spool.copy(values) for key, values in part.items()})

        stream.source.collect(functools.partial(_coded, stream.coder), keep)
        pa.default_memory_pool().release_unused()  # or it would keep the batches' room to the end
        if self.found.rows + self.found.dropped.total() != stream.rows:
            raise InputError(ROWS_CHANGED)
        self._categories = {factor: book.labels.tolist() for factor, book in categories.items()}
        self._levels = {term: book.levels() for term, book in groups.items()}
        self._count(parts.__iter__)

    def labels(self, factor: Expression) -> CodedLabels:
        if not self._columns:
            self._sort(len(self._categories[factor]))
        labels = level_index(self._categories[factor])
        return CodedLabels(labels, self._columns[_Key("category", factor)])

    def pairs(self) -> RowPairs:
        return RowPairs(self._columns["first"], self._columns["second"], len(self.ids.units))

    def without(self, reason: str, rows: Mask) -> Self:
        def parts() -> Iterator[Part]:
            # Short ones, since the sort joins them into runs that are at least a span long.
            for span in spans(self._disk, len(rows), 8 * len(self._columns)):
                kept = ~rows[span]
                part = {key: column[span][kept] for key, column in self._columns.items()}
                yield part | {key: old.take(part[key]) for key, old in self._old_codes.items()}

        other, dropped = copy.copy(self), Counter({reason: int(np.count_nonzero(rows))})
        other.found = replace(self.found, dropped=self.found.dropped + dropped)
        other._count(parts)
        return other

    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]:
        layout, spec = encoder.expand(self.found.example, 1)[0], self.spec
        if not self._columns:
            self._sort(len(layout.names))
        columns: dict[str, Any] = {name: self._columns.get(name) for name in ROW_FIELDS}
        x, units = self._term_columns(encoder, len(layout.names)), self.ids.units
        block = Block(x=x, units=len(units), **columns)
        return layout, DiskSource(block, units, spec.threads, self._disk, spec.request.progress)

    def effects(self) -> tuple[tuple[EffectCoder, ...], Effects]:
        def effect(coder: EffectCoder) -> Effect:
            slope = self._columns.get(_Key("slope", coder.slope))
            return coder.effect_of(self._level_codes[coder.term], slope, self._disk)

        return self._coders, Effects(
            tuple(map(effect, self._coders)), self.spec.threads, self._disk
        )

    def _count(self, parts: Callable[[], Iterator[Part]]) -> None:
        """Finds the units, periods, categories and levels that these rows have."""
        ids, spec = self._all_ids, self.spec
        bounds: dict[Hashable, int] = dict.fromkeys(("first", "second"), len(ids.units))
        bounds |= {"periods": len(ids.periods)} if ids.periods else {}
        bounds |= {_Key("category", factor): len(one) for factor, one in self._categories.items()}
        for term, (count, _) in self._levels.items():
            bounds |= dict.fromkeys(_level_keys(term), count)
        self._counts = {key: np.zeros(bound, np.int64) for key, bound in bounds.items()}
        self._parts, self._part_count, self._columns = parts, 0, Part()
        for part in parts():
            self._part_count += 1
            self._shapes = {key: np.zeros((1, *v.shape[1:]), v.dtype) for key, v in part.items()}
            for key, counts in self._counts.items():
                counts += np.bincount(part[key], minlength=len(counts))

        levels = {}
        for factor, labels in self._categories.items():
            seen = dict(zip(labels, self._counts[_Key("category", factor)].tolist(), strict=True))
            levels[factor] = replace(self.found.levels[factor], seen=+Counter(seen))
        self.found = replace(self.found, rows=int(self._counts["first"].sum()), levels=levels)
        if not self.found.rows:
            return
        self._new_codes: dict[Hashable, Codes] = {}
        self._old_codes: dict[Hashable, Codes] = {}
        units, old = ids.units.only(self._counts["first"] + self._counts["second"] > 0)
        self._recode(["first", "second"], old, np.arange(len(old)))
        self.ids = replace(ids, units=units)
        if ids.periods:
            periods, old = ids.periods.only(self._counts["periods"] > 0)
            self._recode(["periods"], old, np.arange(len(old)))
            self.ids = replace(self.ids, periods=periods)
        self._coders = effect_coders(spec.formula, spec.dyad.whole)
        for coder in self._coders:
            keys = _level_keys(coder.term)
            old = np.flatnonzero(sum(self._counts[key] for key in keys))
            factors = [self._of_levels(one, old) for one in self._levels[coder.term][1]]
            self._recode(keys, old, coder.number(factors, len(units), spec.threads)[0])

    def _recode(self, keys: list[Hashable], old: Integers, new: Integers) -> None:
        forward, back = np.zeros(len(self._counts[keys[0]]), np.int32), np.empty(len(old), np.int32)
        forward[old], back[new] = new, old
        self._new_codes |= dict.fromkeys(keys, forward)
        self._old_codes |= dict.fromkeys(keys, back)

    def _of_levels(self, factor: FactorCodes, levels: Integers) -> FactorCodes:
        if not isinstance(factor, CodedLabels):
            return tuple(self._new_codes["first"][units[levels]] for units in factor)
        used, places = np.unique(factor.places[levels], return_inverse=True)
        return CodedLabels(factor.distinct.take(used), places.astype(np.int32))

    def _sort(self, width: int) -> None:
        disk, rows, columns = self._disk, self.found.rows, self._columns
        if (needed := rows * _needed_bytes(self._shapes, width)) > self._free_bytes:
            raise disk.too_small(needed, self._free_bytes)
        self._level_codes = {}  # the core takes each set's as one array
        for term in self._levels:
            keys = _level_keys(term)
            self._level_codes[term] = empty(disk, (len(keys), rows), np.int32)
            columns |= dict(zip(keys, self._level_codes[term], strict=True))
        for key, one in self._shapes.items():
            if key not in columns:
                columns[key] = empty(disk, (rows, *one.shape[1:]), one.dtype)

        progress = self.spec.request.progress
        with progress_bar(progress, "Sorting", "batches", self._part_count) as show:

            def recoded() -> Iterator[Part]:
                for number, part in enumerate(self._parts()):
                    yield part | {key: new.take(part[key]) for key, new in self._new_codes.items()}
                    show(number + 1)

            # The set whose rows the core takes together, so that it reads them in their order.
            plain = [one for one in self._coders if not one.slope and UNIT not in one.term]
            if largest := max(plain, key=lambda coder: coder.levels, default=None):
                (key,) = _level_keys(largest.term)
                write_sorted(recoded(), columns, key, self._counts[key][self._old_codes[key]], disk)
            else:
                write_in_order(recoded(), columns)
        del self._parts  # and with them their files

    def _term_columns(self, encoder: TermEncoder, width: int) -> list[Any]:
        roles = ("number", "category")
        keys = [_Key(role, factor) for role in roles for factor in encoder.factors()]
        keys = [key for key in keys if key in self._columns]

        def expand(given: list[Any]) -> list[Any]:
            rows, values = len(given[0]), dict(self.found.example)
            part = dict(zip(keys, given[1:], strict=True))
            # formulaic leaves what it is given, and what it makes, in cycles.
            if self._categories:
                part = {key: np.array(one) for key, one in part.items()}
                if rows * width > _MANY_CELLS:
                    gc.collect()
            for factor, example in values.items():
                values[factor] = numbers = part.get(_Key("number", factor))
                if isinstance(example, Categories):
                    codes, labels = part[_Key("category", factor)], self._categories[factor]
                    coded = pd.Series(pd.Categorical.from_codes(codes, level_index(labels)))
                    own = example.indicators and replace(example.indicators, by=numbers)
                    values[factor] = replace(example, values=coded, indicators=own)
            return encoder.expand(values, rows)[1]

        columns = [self._columns[key] for key in ("y", *keys)]
        return computed_by_span(self._disk, self.found.rows, columns, expand, width)
