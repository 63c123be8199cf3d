"""Decides which rows are used. A row is dropped from everything at once, for one counted reason."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.spec import Ends, Spec
from dyadreg._errors import BadRow, InputError, listing
from dyadreg._formula.arithmetic import NoCondition, truth
from dyadreg._formula.expression import Expression, Part
from dyadreg._formula.other_rows import OtherRows, RowPairs
from dyadreg._formula.table import Table, as_floats, exact_integers
from dyadreg._formula.terms import as_numbers
from dyadreg._rows.block import Selection
from dyadreg._rows.ids import Id, IdColumn, RowIds, holds_text
from dyadreg._rows.sample import narrowed, why_no_rows
from dyadreg._types import Floats, Mask

_NOT_A_NUMBER, _INFINITE = 1, 2  # the core's faults

# The rows with a missing value, and those with an infinite one. None stands for no row.
Gaps: TypeAlias = tuple[Mask | None, Mask | None]
# Whether an expression sees each column of ids as text. It is the same in every batch.
TextIds: TypeAlias = tuple[bool, bool]


@dataclass(frozen=True)
class Sought:
    """Each text that an expression looked for in its columns, and whether some row had it."""

    found: dict[tuple[Expression, str], bool] = field(default_factory=dict)
    alike: dict[tuple[Expression, str], str] = field(default_factory=dict)  # as in `Comparer`

    def __add__(self, other: Sought) -> Sought:
        both = self.found | other.found
        found = {key: is_met or self.found.get(key, False) for key, is_met in both.items()}
        return Sought(found, self.alike | other.alike)

    def warnings(self) -> list[str]:
        absent: dict[Expression, list[str]] = {}
        for (used, text), found in self.found.items():
            if not found:
                absent.setdefault(used, []).append(repr(text))
        return [
            f"No row{'' if used.role == 'condition' else ' that is used'} has {listing(texts)}, "
            f"which {used.text} looks for. Check the spelling, the case and any spaces."
            for used, texts in absent.items()
        ]

    def require_rows(self, rows: int, dropped: Mapping[str, int]) -> None:
        """A misspelt text is the likely cause if no row is left."""
        for (used, text), held in self.alike.items():
            if not self.found[used, text] and (used, held) not in self.found:
                raise InputError(
                    f"No row has {text!r}, which {used.text} looks for, but some have {held!r}. "
                    "Spell it as the data does, or leave it out if it is another value."
                )
        if not rows:
            raise InputError(" ".join([why_no_rows(dropped), *self.warnings()]))


def sought_on(table: Table, expressions: Iterable[Expression]) -> Sought:
    met = [(used, used.memo(table).comparer) for used in expressions if not used.bare]
    return Sought(
        {(used, text): found for used, one in met for text, found in one.found.items()},
        {(used, text): held for used, one in met for text, held in one.alike.items()},
    )


@dataclass(frozen=True)
class Screened:
    """The rows that are left, and where they were."""

    table: Table
    given: Table  # with all the rows
    threads: int
    ids: RowIds
    used: Mask
    dropped: Counter[str]
    text_ids: TextIds
    sought: Sought = field(default_factory=Sought)
    # Values that dropped rows by their own gaps, as a shift does, and so are not computed again.
    pinned: dict[tuple[Expression, str], pd.Series] = field(default_factory=dict)
    last_taken: Selection | None = None

    @property
    def among_given(self) -> Selection:
        last = self.last_taken
        return last if last and last.kept is self.used else Selection(self.used, self.threads)

    def without(self, reasons: dict[str, Mask | None]) -> Screened:
        """Drop more rows. The first reason that applies to a row is the one counted."""
        if all(rows is None for rows in reasons.values()):
            return self
        kept, dropped = np.ones(self.table.rows, dtype=bool), self.dropped.copy()
        for reason, rows in reasons.items():
            if rows is not None and (count := int(np.count_nonzero(rows & kept))):
                dropped[reason] += count
                kept &= ~rows
        return self if dropped == self.dropped else self._only(kept, dropped)

    def slices(self, rows: int) -> Iterator[Screened]:
        if self.table.rows <= rows:
            yield self
            return
        for start in range(0, self.table.rows, rows):
            kept = np.zeros(self.table.rows, dtype=bool)
            kept[start : start + rows] = True
            yield self._only(kept, self.dropped)

    def _only(self, kept: Mask, dropped: Counter[str]) -> Screened:
        rows = Selection(kept, self.threads)
        table, used = self.table.take(rows), narrowed(self.used, kept)
        pinned = {key: pd.Series(values.array[kept]) for key, values in self.pinned.items()}
        for (expression, part), values in pinned.items():
            expression.memo(table).parts[part] = values
        return replace(
            self,
            table=table,
            ids={name: replace(one, missing=None).take(rows) for name, one in self.ids.items()},
            used=used,
            dropped=dropped,
            pinned=pinned,
            last_taken=rows,
        )

    def with_sought(self, expressions: Iterable[Expression]) -> Screened:
        return replace(self, sought=self.sought + sought_on(self.table, expressions))

    def refuse(self, rows: Mask, values: Floats, fault: str) -> None:
        if rows.any():
            at = int(rows.argmax())
            raise BadRow(int(np.flatnonzero(self.used)[at]), f"{fault}: {values[at]:g}")


def ids_are_text(
    first: Iterable[Id | None], second: Iterable[Id | None], bipartite: bool
) -> TextIds:
    text = [holds_text(first), holds_text(second)]
    return (text[0], text[1]) if bipartite else (any(text), any(text))


def with_ids(table: Table, dyad: Ends, ids: tuple[IdColumn, IdColumn], text: TextIds) -> Table:
    """Let expressions and effects see the ids by value, as the units do."""

    def column(side: int) -> pd.Series:
        distinct, places = ids[side].distinct(1)
        values = [str(one) if text[side] and one is not None else one for one in distinct]
        exact = pd.array(values, dtype="string") if text[side] else exact_integers(values)
        return pd.Series(exact.take(places))

    sides = enumerate(dyad.whole)
    return table.with_columns({name: functools.partial(column, at) for at, name in sides if name})


def screen(spec: Spec, table: Table, threads: int, text_ids: TextIds | None = None) -> Screened:
    ids = table.once("ids", lambda: spec.read_ids(table, threads))
    first, second, periods = ids["first"], ids["second"], ids.get("periods")
    text_ids = text_ids or ids_are_text(first.ids or (), second.ids or (), spec.bipartite)
    table = with_ids(table, spec.dyad, (first, second), text_ids)
    if any(used.uses_other_rows for used in spec.expressions):
        time = (spec.time.names[0], periods) if spec.time and periods else None
        table.other_rows = OtherRows.of(table, (first, second), time, threads)
    # The ids' gaps are known already.
    needed = [used for used in spec.values if not (used.bare and used.text in spec.dyad.whole)]
    missing, infinite = column_gaps(needed, table, threads)
    used = np.ones(table.rows, dtype=bool)
    everything = Screened(table, table, threads, ids, used, Counter(), text_ids)
    screened = everything.without(
        {
            "filtered": filtered(spec.where, table) if spec.where and table.rows else None,
            "missing_id": _missing(first, second),
            "missing_cluster": _missing(ids.get("first_cluster"), ids.get("second_cluster")),
            "missing_period": _missing(periods),
            "missing_value": missing,
        }
    )
    # Transforms see only these rows, since x.astype(int) would fail on a gap.
    missing, overflowed = transform_gaps(needed, screened.table, threads)
    if infinite is not None:
        overflowed = infinite[screened.used] | (False if overflowed is None else overflowed)
    screened = replace(screened, sought=sought_on(table, filter(None, [spec.where])))
    screened = screened.with_sought(spec.values)
    screened = screened.without({"missing_value": missing, "infinite": overflowed})
    crossing = [used for used in spec.values if not used.is_row_wise]
    if spec.weights in crossing:
        screened = _without_cross_row_gaps(screened, crossing, threads)
    if spec.weights is not None and screened.table.rows:
        weights = numbers(spec.weights, screened.table, "weight")
        screened.refuse(weights < 0, weights, "a negative weight")
        screened = screened.without({"zero_weight": weights == 0})
    return _without_cross_row_gaps(screened, crossing, threads)


def _missing(*columns: IdColumn | None) -> Mask | None:
    gaps = [ids.missing for ids in columns if ids and ids.missing is not None]
    return functools.reduce(np.logical_or, gaps) if gaps else None


def _without_cross_row_gaps(
    screened: Screened, expressions: list[Expression], threads: int
) -> Screened:
    """Parts without gaps, such as x - x.mean(), are computed again on the rows that are left."""
    while expressions and (rows := screened.table.rows):
        parts = {
            (used, part.key): part
            for used in expressions
            for part in used.cross_row_parts(screened.table)
        }
        screened = screened.with_sought(expressions)
        missing, infinite = _gaps(parts.values(), rows, threads)
        if missing is None and infinite is None:
            break
        pinned = {
            key: pd.Series(part.values, copy=False)
            for key, part in parts.items()
            if any(gaps is not None for gaps in _gaps([part], rows, threads))
        }
        screened = replace(screened, pinned=screened.pinned | pinned)
        screened = screened.without({"missing_value": missing, "infinite": infinite})
    return screened


def column_gaps(expressions: Iterable[Expression], table: Table, threads: int) -> Gaps:
    """An infinite value counts only where the column is the finished term."""
    columns: dict[object, Part] = {}
    for used in expressions:
        is_term = used.bare and not used.is_label
        for key, values in used.required_values(table).items():
            if is_term or key not in columns:
                columns[key] = Part("", values, must_be_finite=is_term)
    return _gaps(columns.values(), table.rows, threads)


def transform_gaps(expressions: Iterable[Expression], table: Table, threads: int) -> Gaps:
    parts = (part for used in expressions for part in used.row_wise_parts(table))
    return _gaps(parts, table.rows, threads) if table.rows else (None, None)


def _gaps(parts: Iterable[Part], rows: int, threads: int) -> Gaps:
    floats: list[Floats] = []
    absent: list[Mask] = []
    for part in parts:
        if np.shape(part.values) != (rows,):
            continue
        values = pd.Series(part.values, copy=False)
        if values.dtype.kind == "f" and part.must_be_finite:
            floats.append(as_floats(values))
        elif values.hasnans:
            absent.append(values.isna().to_numpy())
    faults = native.find_faults(floats, rows, threads) if floats else None
    infinite = None
    if faults is not None and faults.max() == _NOT_A_NUMBER:
        absent.append(faults.view(bool))
    elif faults is not None:
        absent.append((faults & _NOT_A_NUMBER) > 0)
        infinite = (faults & _INFINITE) > 0
    return (functools.reduce(np.logical_or, absent) if absent else None), infinite


def numbers(used: Expression, table: Table, what: str, pairs: RowPairs | None = None) -> Floats:
    return as_numbers(used.evaluate(table, None, pairs), used, table, what)


def filtered(where: Expression, table: Table) -> Mask:
    value = where.evaluate(table)
    try:
        met = pd.Series(truth(value)).to_numpy(dtype=bool, na_value=False)
        return ~np.broadcast_to(met, table.rows)
    except (NoCondition, ValueError):
        raise InputError(
            f'where must be true or false for each row, as "year >= 1990" is, not {where.text!r}.'
        ) from None
