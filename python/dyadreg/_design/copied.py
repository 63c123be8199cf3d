"""Reads a stream once, and keeps on disk the numbers and codes of the rows that are used."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dyadreg._design.screen import outcome_columns
from dyadreg._design.survey import Findings, KnownIds, Surveyed, term_values
from dyadreg._errors import InputError
from dyadreg._formula.categories import level_index
from dyadreg._formula.effects import CodedLabels, FactorCodes, LabelBook, LevelBook, effect_coders
from dyadreg._formula.expression import Expression, Term
from dyadreg._formula.functions import Categories
from dyadreg._formula.terms import mixed_types_error
from dyadreg._rows.disk import Disk
from dyadreg._stream.batches import ROWS_CHANGED
from dyadreg._stream.temporary_files import Part, Spool


class Key(NamedTuple):
    """Names a column of the copy."""

    role: str
    of: Hashable = None
    end: int = 0


ENDS = Key("unit", end=0), Key("unit", end=1)
CLUSTERS = Key("cluster", end=0), Key("cluster", end=1)
PERIOD = Key("period")
OUTCOME_COLUMNS = Key("y"), Key("weights"), Key("offset")


@dataclass(frozen=True)
class Copy:
    """What is known of the copy, whichever of its rows are left."""

    ids: KnownIds
    notes: tuple[str, ...]
    disk: Disk
    free_bytes: int  # before anything was written
    found: Findings
    categories: dict[Expression, list[Any]]  # the level that each code stands for
    levels: dict[Term, tuple[int, list[FactorCodes]]]  # as `LevelBook.levels` gives them


def needed_bytes(part: Part, width: int) -> float:
    """For each row, through the whole of a fit with so many columns."""
    copied = sum(column[:1].nbytes for column in part.values())
    return 2 * copied + 24 * width + 120


@dataclass
class _Batch:
    found: Findings
    rows: int
    columns: Part = field(default_factory=dict)
    categories: dict[Expression, CodedLabels] = field(default_factory=dict)
    groups: dict[Term, list[FactorCodes]] = field(default_factory=dict)


def _coded(ids: KnownIds, rows: Any, threads: int) -> _Batch:
    """All that needs no other batch, so that Dask's workers can do it."""
    spec, screened = ids.spec, ids.screen(rows, threads)
    table, values = screened.table, term_values(spec, screened.table)
    batch = _Batch(Findings.of(ids, screened, values, threads), table.rows)
    if not table.rows:
        return batch
    pairs = ids.unit_pairs(screened, threads)
    columns: dict[Hashable, Any] = {
        **dict(zip(ENDS, (pairs.first, pairs.second), strict=True)),
        **dict(zip(OUTCOME_COLUMNS, outcome_columns(spec, screened, pairs), strict=True)),
        **dict(zip(CLUSTERS, ids.cluster_codes(screened, threads), strict=True)),
        PERIOD: ids.period_codes(screened, threads),
    }
    for factor, value in values.items():
        if isinstance(value, Categories):
            places, distinct = value.values.factorize()
            labels = level_index(distinct.tolist())
            batch.categories[factor] = CodedLabels(labels, places.astype(np.int32))
            value = value.indicators.by if value.indicators and value.indicators.by_name else None
        columns[Key("number", factor)] = value
    for coder in effect_coders(spec.formula, spec.dyad.whole):
        if coder.term not in batch.groups:
            batch.groups[coder.term] = coder.factor_codes(table, pairs, threads)
        if coder.slope:
            columns[Key("slope", coder.slope)] = coder.slope_column(table)
    batch.columns = {key: np.asarray(one) for key, one in columns.items() if one is not None}
    return batch


def copied(stream: Surveyed, disk: Disk) -> tuple[Copy, list[Part]]:
    ids, spool, free = stream.ids, Spool(disk), disk.free_bytes()
    categories: dict[Expression, LabelBook] = {}
    groups: dict[Term, LevelBook] = {}
    found, used = Findings(), 0

    def keep(batch: _Batch) -> None:
        nonlocal found, used
        if batch.rows and used and (mixed := categories.keys() ^ batch.categories.keys()):
            raise mixed_types_error(mixed.pop())
        found, used, part = found + batch.found, used + batch.rows, batch.columns
        if not batch.rows:
            return
        for factor, labels in batch.categories.items():
            part[Key("category", factor)] = categories.setdefault(factor, LabelBook()).codes(labels)
        for term, factors in batch.groups.items():
            book = groups.setdefault(term, LevelBook(term, len(ids.units)))
            part |= {Key("level", term, end): one for end, one in enumerate(book.codes(factors))}
        # On the rows so far, since a condition may leave out all the rest.
        if (needed := used * needed_bytes(part, len(found.example or ()))) > free:
            raise disk.too_small(needed * ids.rows / (used + found.dropped.total()), free)
        spool.add(part)

    code: Callable[[Any, int], _Batch] = functools.partial(_coded, ids)
    stream.source.collect(code, keep)
    if used + found.dropped.total() != ids.rows:
        raise InputError(ROWS_CHANGED)
    found.sought.require_rows(used, found.dropped)
    named = {factor: book.labels.tolist() for factor, book in categories.items()}
    levels = {term: book.levels() for term, book in groups.items()}
    return Copy(ids, stream.notes, disk, free, found, named, levels), spool.parts
