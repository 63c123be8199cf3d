"""Decides which rows are used. A row is dropped from everything at once, for one counted reason."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._data.block import Block, Layout
from dyadreg._data.ids import IdColumn
from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import truth
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.recipe import Recipe
from dyadreg._formula.table import Table, as_floats
from dyadreg._formula.terms import TermEncoder, as_numbers
from dyadreg._native import core
from dyadreg._types import Codes, Floats, Mask

_NOT_A_NUMBER, _INFINITE = 1, 2  # the core's faults

# The rows with a missing value, and those with an infinite one. None stands for no row.
Gaps: TypeAlias = tuple[Mask | None, Mask | None]


class BadRow(InputError):
    """Keeps its parts, so that a reader of batches can add the rows that came before."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row, self.fault = row, fault

    def __str__(self) -> str:
        return f"Row {self.row} (counting from 0) has {self.fault}."


@dataclass(frozen=True)
class Screened:
    """The rows that are left, and where they were."""

    table: Table
    first: IdColumn
    second: IdColumn
    used: Mask
    dropped: Counter[str]

    def without(self, reasons: dict[str, Mask | None]) -> Screened:
        """Drop more rows. The first reason that applies to a row is the one counted."""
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
        used = self.used.copy()
        used[self.used] = kept
        first, second = (replace(ids.take(kept), missing=None) for ids in (self.first, self.second))
        return Screened(self.table.take(kept), first, second, used, dropped)

    def refuse(self, rows: Mask, values: Floats, fault: str) -> None:
        if rows.any():
            at = int(rows.argmax())
            raise BadRow(int(np.flatnonzero(self.used)[at]), f"{fault}: {values[at]:g}")


def screen(recipe: Recipe, table: Table, threads: int) -> Screened:
    first, second = recipe.read_ids(table)
    table = recipe.with_ids(table, (first, second))
    missing_ids = [ids.missing for ids in (first, second) if ids.missing is not None]
    missing, infinite = column_gaps(recipe.values, table, threads)
    everything = Screened(table, first, second, np.ones(table.rows, dtype=bool), Counter())
    screened = everything.without(
        {
            "filtered": _filtered(recipe.where, table) if recipe.where and table.rows else None,
            "missing_id": np.any(missing_ids, axis=0) if missing_ids else None,
            "missing_value": missing,
        }
    )
    # Transforms see only these rows, since x.astype(int) would fail on a gap.
    missing, overflowed = transform_gaps(recipe.values, screened.table, threads)
    if infinite is not None:
        overflowed = infinite[screened.used] | (False if overflowed is None else overflowed)
    screened = screened.without({"missing_value": missing, "infinite": overflowed})
    if recipe.weights is None or not screened.table.rows:
        return screened
    weights = numbers(recipe.weights, screened.table, "weight")
    screened.refuse(weights < 0, weights, "a negative weight")
    return screened.without({"zero_weight": weights == 0})


def column_gaps(expressions: Iterable[Expression], table: Table, threads: int) -> Gaps:
    columns = dict.fromkeys(name for used in expressions for name in used.required_columns)
    return _gaps(map(table.series, columns), table.rows, threads)


def transform_gaps(expressions: Iterable[Expression], table: Table, threads: int) -> Gaps:
    parts = (part for used in expressions for part in used.row_wise_parts(table))
    return _gaps(parts, table.rows, threads) if table.rows else (None, None)


def _gaps(parts: Iterable[Any], rows: int, threads: int) -> Gaps:
    floats: list[Floats] = []
    absent: list[Mask] = []
    for part in parts:
        if np.shape(part) != (rows,):
            continue
        values = pd.Series(part, copy=False)
        if values.dtype.kind == "f":
            floats.append(as_floats(values))
        elif values.hasnans:
            absent.append(values.isna().to_numpy())
    faults = core.find_faults(floats, rows, threads) if floats else None
    if faults is not None:
        absent.append((faults & _NOT_A_NUMBER) > 0)
    infinite = None if faults is None else (faults & _INFINITE) > 0
    return (np.any(absent, axis=0) if absent else None), infinite


def numbers(used: Expression, table: Table, what: str, pairs: RowPairs | None = None) -> Floats:
    return as_numbers(used.evaluate(table, None, pairs), used, table, what)


def _filtered(where: Expression, table: Table) -> Mask:
    value = where.evaluate(table)
    try:
        met = pd.Series(truth(value)).to_numpy(dtype=bool, na_value=False)
        return ~np.broadcast_to(met, table.rows)
    except (TypeError, ValueError):
        raise InputError(
            f'where must be true or false for each row, as "year >= 1990" is, not {where.text!r}.'
        ) from None


def build_block(
    recipe: Recipe,
    encoder: TermEncoder,
    screened: Screened,
    first: Codes,
    second: Codes,
    units: int,
    threads: int,
) -> tuple[Layout, Block]:
    """The numbers of the rows that are left, given their unit codes."""
    table = screened.table
    weights = numbers(recipe.weights, table, "weight") if recipe.weights else None
    pairs = RowPairs(first, second, units, weights)
    y = numbers(recipe.formula.outcome, table, "outcome", pairs)
    offset = numbers(recipe.offset, table, "offset", pairs) if recipe.offset else None
    if recipe.family == "poisson":
        screened.refuse(y < 0, y, "a negative outcome, which a Poisson model cannot have")
    if recipe.family == "logit":
        screened.refuse((y != 0) & (y != 1), y, "an outcome other than the 0 or 1 of a logit")
    layout, columns, unseen = encoder.encode(table, pairs)
    if unseen is not None:
        raise InputError("A category is missing, or was not there when the levels were settled.")

    # These rows passed, so a gap can now come only from a transform of the whole sample.
    if not all(used.is_row_wise for used in recipe.values):
        named = {"response": y, "weight": weights, "value of the offset": offset}
        for name, column in (named | dict(zip(layout.names, columns, strict=True))).items():
            if column is not None and core.find_faults([column], len(column), threads) is not None:
                fault = f"a {name} that is not finite (make it a column to drop such rows)"
                screened.refuse(~np.isfinite(column), column, fault)
    return layout, Block(y, columns, first, second, units, weights, offset)
