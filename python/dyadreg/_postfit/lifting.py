"""Separated rows that have a finite index at other values, as a banned pair has without its ban.

They join the fit at their own predictions and with a slight weight. So they move nothing, and every
refit carries their indices along.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design, Need
from dyadreg._engine.fitted import ByRow, Fitted
from dyadreg._engine.likelihood import working_rows
from dyadreg._native.records import AveragePart, LinearForm
from dyadreg._rows.block import Block
from dyadreg._rows.source import MemorySource
from dyadreg._types import Floats, Mask

SLIGHT = 2.0**-36


class Lifted(NamedTuple):
    rows: Mask  # among those given: the lifted ones, and those used
    columns: Sequence[Floats]  # the fit's terms on them


def carried(
    given: Design, design: Design, fitted: Fitted, lifted: Lifted, parts: Sequence[AveragePart]
) -> tuple[Design, Fitted, list[AveragePart]]:
    """With the lifted rows, whose factors make up for their weights."""
    assert given.used is not None and design.used is not None and fitted.by_row is not None
    rows, everything, threads = lifted.rows, given.block, given.source.threads
    used, known = design.used[given.used][rows], fitted.by_row
    ends = np.stack([everything.first[rows], everything.second[rows]])
    units, old = given.source.units.only(np.bincount(ends.ravel(), minlength=everything.units) > 0)
    codes = np.zeros(everything.units, np.int32)
    codes[old] = np.arange(len(old))
    shares = np.where(used, 1, SLIGHT)
    block = Block(everything.y[rows], lifted.columns, *codes[ends], len(old), shares)  # type: ignore[call-arg]
    if everything.first_cluster is not None:
        block = replace(block, first_cluster=everything.first_cluster[rows])
    wide = replace(
        given,
        source=MemorySource(block, units, threads),
        layout=design.layout.only(list(map(design.layout.names.index, fitted.terms))),
        effects=given.effects.of_rows(rows),
    )

    def extended(values: Floats) -> Floats:
        """From the rows used to the others, along the columns and effects."""
        padded = np.zeros(len(used))
        padded[used] = values
        rest = wide.with_columns(y=padded).absorbed(False)[0]
        coef = least_squares.fit(rest.source, fitted.terms, Need.NOTHING).coef
        return np.where(used, padded, rest.block.combine(coef) - rest.block.y)

    offset = np.zeros(len(used)) if everything.offset is None else everything.offset[rows]
    index = extended(known.linear_index - offset[used]) + offset
    errors = known.errors and replace(
        known.errors, mean=extended(known.errors.mean), variance=extended(known.errors.variance)
    )
    y = np.where(used, block.y, native.means(given.family, index))
    wide = wide.with_columns(y=y, weights=shares * everything.prior_weights[rows])
    working = working_rows(given.family, wide.block, index, threads)
    absorbed = wide.with_columns(y=working.y, weights=working.weights).absorbed(known.stiff)[0]

    def scaled(form: LinearForm) -> LinearForm:
        columns = {place: column / shares for place, column in form.columns.items()}
        return LinearForm(form.at_estimate / shares, columns)

    fitted = replace(fitted, by_row=ByRow(index, absorbed.block, known.stiff, errors))
    return wide, fitted, [part._replace(factor=scaled(part.factor)) for part in parts]
