"""The rows that averages are taken over, whole or in parts: their groups and their changes."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dyadreg._design.build import FormulaDesign
from dyadreg._design.screen import Screened, filtered, screen
from dyadreg._engine.design import NeedsCopy
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.on_parts.absorbing import PartSets, parts_of
from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression
from dyadreg._formula.table import Table
from dyadreg._formula.terms import as_labels
from dyadreg._native.records import AveragePart
from dyadreg._postfit.contrasts import witnesses
from dyadreg._postfit.counterfactuals import (
    Changes,
    Counterfactuals,
    Estimates,
    NoAverage,
    Parts,
    Variables,
    scaled,
)
from dyadreg._rows.source import add_each
from dyadreg._stream.parted import derived, kept, summed
from dyadreg._stream.parts import concatenated
from dyadreg._types import Codes, Floats, Mask

Label = tuple[Any, ...]

_MOST_GROUPS = 1_000
_PART_CELLS = 2**22  # of its rows times the averages, which each take about ten columns


class Average(NamedTuple):
    label: Label
    ends: tuple[Changes, ...]  # one for a mean or a slope; or two, of which the second is taken off
    slope: str | None = None
    group: int = 0


class Changed(NamedTuple):
    """Some averages on the rows given. The last three are those of `Counterfactuals`."""

    parts: list[AveragePart]
    limits: Floats  # row by average, what its infinite indices add
    members: Mask  # whether each row counts in each; or one column, if all do
    used: Mask
    finite: Mask
    columns: list[Floats]  # only if some separated row is finite


class AveragedRows:
    def __init__(
        self,
        given: FormulaDesign,
        design: FormulaDesign,
        fitted: Fitted,
        conditions: list[Expression],
        by: list[Expression],
        is_on_link: bool,
    ) -> None:
        """`given` has the separated rows too."""
        self.most_at_once, self._is_on_link = 2**31, is_on_link
        if given.skeleton:
            variables, used, separated = self._of_parts(given, design)
        else:
            assert given.screened and given.used is not None and design.used is not None
            self.variables = variables = Variables(given.spec, given.encoder, given.screened)
            separated = ~(used := design.used[given.used])
        within = kept(_within, variables.screened, used, conditions, is_on_link)
        count, count_separated = summed(
            lambda own, used: (own.sum(), (own > used).sum()), within, used, merge=add_each
        )
        if not count:
            raise InputError(f"No row that the fit used meets the condition {conditions[0].text}.")
        self.is_whole = not by and count == given.source.rows
        self.groups, self._codes = _groups(variables.screened, by, within)
        estimates = Estimates.of(design, fitted, separated if count_separated else None)
        self._rows = derived(Counterfactuals, estimates, given.parts, variables, used, within)

    def changed(self, wanted: Sequence[Average]) -> tuple[Changed, list[Average], list[NoAverage]]:
        """Also returns the averages that it has, and why it lacks the others."""
        options = wanted, self._is_on_link, self.is_whole
        found = kept(_evaluated, self._rows, self._codes, *options)
        faults, places = [], []
        for at, (fault, is_flat) in enumerate(summed(_verdicts, found, merge=_both_verdicts)):
            if is_flat and not fault:
                name = wanted[at].slope
                fault = (
                    f"The model moves only in steps of {name}. Name the two values that it changes "
                    f'between, as in variables={{"{name}": [0, 1]}}.'
                )
            faults += [NoAverage(fault)] if fault else []
            places += [] if fault else [at]
        groups = None if self.is_whole else [wanted[at].group for at in places]
        changed = derived(_chosen, found, self._codes, places, groups)
        return changed, [wanted[at] for at in places], faults

    def _of_parts(self, given: FormulaDesign, design: FormulaDesign) -> tuple[Variables, Mask, Any]:
        """Each part's variables and rows used, and the levels that are separated."""
        source, sets = parts_of(given), PartSets.of(given, may_group=False)
        if len(source.sizes) != len(parts_of(design).sizes):
            raise NeedsCopy("nearly all the rows are separated")
        self.most_at_once = max(2, _PART_CELLS // max(source.sizes))
        spec, encoder, text_ids = given.spec, given.encoder, given.text_ids
        lost = design.separations[0][1] if design.separations else sets.zeros(1)[:, 0] > 0

        def variables(table: Any) -> Variables:
            return Variables(spec, encoder, screen(spec, Table.of(table), 1, text_ids))

        def few(*tables: Any) -> Any:
            table = concatenated(tables)
            return table.take(witnesses(variables(table)))

        self.variables = variables(summed(few, source.tables, merge=few))
        used = source.view(lambda block, _: ~sets.touched(block, lost))
        return derived(variables, source.tables), used, lost


def _within(rows: Screened, used: Mask, conditions: list[Expression], is_on_link: bool) -> Mask:
    within = used if is_on_link else np.ones_like(used)  # a separated row has no index
    met = (~filtered(one, rows.given)[rows.used] for one in conditions)
    return functools.reduce(np.logical_and, met, within)


def _groups(rows: Screened, by: list[Expression], within: Mask) -> tuple[list[Label], Codes]:
    """Their labels, and each row's group or -1. Rows with a gap are a group too."""
    if not by:
        return [()], derived(lambda own: own.astype(np.int8) - 1, within)

    def labels(rows: Screened, within: Mask) -> pd.DataFrame:
        columns = [as_labels(one.evaluate(rows.given), one, rows.given).array for one in by]
        return pd.DataFrame({at: one[rows.used][within] for at, one in enumerate(columns)})

    def distinct(*tables: pd.DataFrame) -> pd.DataFrame:
        return concatenated(tables).drop_duplicates().head(_MOST_GROUPS + 1)

    def numbered(table: pd.DataFrame, sort: bool) -> Any:
        return table.groupby(list(table), dropna=False, observed=True, sort=sort).ngroup()

    def coded(table: pd.DataFrame, within: Mask) -> Codes:
        codes = np.full(len(within), -1, np.int32)
        codes[within] = numbered(concatenated([known, table]), False)[len(known) :]
        return codes

    tables = derived(labels, rows, within)
    if len(known := summed(distinct, tables, merge=distinct)) > _MOST_GROUPS:
        raise InputError(f"by makes over {_MOST_GROUPS:,} groups, which is the limit.")
    known = known.iloc[np.argsort(numbered(known, True))]
    named = [
        tuple(np.nan if one is None else one for one in row) for row in known.itertuples(False)
    ]
    return named, kept(coded, tables, within)


_Evaluated = tuple[list[Parts | str], Mask, Mask, list[Floats]]


def _evaluated(
    rows: Counterfactuals, codes: Codes, wanted: Sequence[Average], is_on_link: bool, is_whole: bool
) -> _Evaluated:
    def of(average: Average) -> Parts | str:
        try:
            if average.slope:
                found = rows.slope(average.slope, *average.ends)
            else:
                found = (rows.index if is_on_link else rows.mean)(*average.ends)
        except NoAverage as error:
            return str(error)
        if is_whole:
            return found
        counts = codes[rows.finite] == average.group
        return found._replace(parts=[p._replace(factor=scaled(p.factor, counts)) for p in found[0]])

    rows.prepare([end for one in wanted for end in one.ends])
    columns = rows.columns if (rows.finite > rows.used).any() else []
    return list(map(of, wanted)), rows.used, rows.finite, columns


def _verdicts(found: _Evaluated) -> list[tuple[str, bool]]:
    return [(one, False) if isinstance(one, str) else ("", one.is_flat) for one in found[0]]


def _both_verdicts(some: Any, others: Any) -> list[tuple[str, bool]]:
    return [(a[0] or b[0], a[1] and b[1]) for a, b in zip(some, others, strict=True)]


def _chosen(found: Any, codes: Codes, places: list[int], groups: list[int] | None) -> Changed:
    chosen = [found[0][at] for at in places]
    parts = [part._replace(average=at) for at, one in enumerate(chosen) for part in one.parts]
    members = np.ones((len(codes), 1), bool) if groups is None else codes[:, None] == groups
    return Changed(parts, np.array([one.limits for one in chosen]).T, members, *found[1:])
