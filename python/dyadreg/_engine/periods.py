"""The sums that let rows of one period be dependent, as well as rows that share a unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import Block
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._limits import require_memory
from dyadreg._sources.memory import MemorySource
from dyadreg._sources.source import Meats, PeriodMeats, Source
from dyadreg._types import Codes, Floats, Integers


def period_meats(source: Source, basis: Floats | None, coef: Floats) -> PeriodMeats:
    """Each is a dyadic meat for other units: the periods, and then the units within periods."""

    def meats(count: int, ends: Callable[[Block], tuple[Codes, Codes]]) -> Meats:
        def recoded(block: Block, _: int) -> Block:
            first, second = ends(block)
            return replace(block, first=first, second=second, units=count)

        other = source.mapped(recoded)
        other.units = Units((np.arange(count),))
        return other.meats(basis, coef, False)[0]

    whole = meats(source.periods, lambda block: (_periods(block), _periods(block)))
    count = int(whole.pairs.degrees.any(axis=1).sum())
    if count < 2:
        raise InputError("dyadic_time needs several periods, but the rows used have only one.")
    if isinstance(source, MemorySource):
        cells, (first, second) = native.code_integers(_cells(source.block), source.threads)
        within = meats(len(cells), lambda _: (first, second))
    else:
        possible = len(source.units) * source.periods
        require_memory(
            np.inf if possible >= 2**31 else 32.0 * possible * (len(coef) + 4),
            "dyadic_time, for so many units and periods in batches,",
            "Use longer periods, or load the data into memory.",
        )

        def ends(block: Block) -> tuple[Codes, Codes]:
            first, second = _cells(block)
            return first.astype(np.int32), second.astype(np.int32)

        within = meats(possible, ends)
    return PeriodMeats(whole.unit_meat + within.pairs.pair_meat, within.unit_meat, count)


def _periods(block: Block) -> Codes:
    assert block.periods is not None  # the offer has this need only with a time column
    return block.periods


def _cells(block: Block) -> list[Integers]:
    starts = _periods(block).astype(np.int64) * block.units
    return [starts + block.first, starts + block.second]
