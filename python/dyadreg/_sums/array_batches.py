"""A stream of (y, X, i, j) or (y, X, i, j, w) batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dyadreg._data.block import Block
from dyadreg._data.ids import Id
from dyadreg._data.raw_arrays import RawArrays, read_arrays
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._native import core
from dyadreg._sums.stream import ROWS_CHANGED, LocalBatches, StreamSource, require_known


def open_batches(
    batches: Callable[[], Iterable[Any]], bipartite: bool, threads: int
) -> tuple[StreamSource, int]:
    """Check every batch and settle the ids in one pass. Returns the source and its width."""
    if not callable(batches):
        raise InputError(
            "batches must be a function that returns a new iterator of batches at each call, "
            "because the rows are read several times. For a list, pass lambda: the_list."
        )
    first_ids: set[Id | None] = set()
    second_ids: set[Id | None] = set()
    shapes: set[tuple[int, bool]] = set()
    surveyed = 0

    def survey(batch: Any, _: object, threads: int) -> None:
        nonlocal surveyed
        raw = _read_batch(batch)
        shapes.add((raw.width, raw.weights is not None))
        if len(shapes) > 1:
            raise InputError(
                "It does not match the earlier batches: all must have the same number of columns, "
                "and all or none must have weights."
            )
        rows = core.Rows(raw.x, raw.y, None, None)
        if not all(np.isfinite(sums).all() for sums in core.normal_equations(rows, threads)):
            raw.require_finite()
        first_ids.update(raw.first.distinct(threads)[0])
        second_ids.update(raw.second.distinct(threads)[0])
        surveyed += len(raw.y)

    local = LocalBatches(batches, threads)
    local.fold(survey, lambda a, b: None)
    if not surveyed:
        raise InputError("The batches hold no rows. If they come from an iterator, it is used up.")
    units = Units.of(first_ids, second_ids, bipartite)
    ((width, _),) = shapes

    def prepare(batch: Any, threads: int) -> tuple[Block, Counter[str]]:
        raw = _read_batch(batch)
        if (raw.width, raw.weights is not None) not in shapes:
            raise InputError(ROWS_CHANGED)
        first = require_known(units.encode(raw.first, 0, threads))
        second = require_known(units.encode(raw.second, 1, threads))
        return Block(raw.y, raw.x, first, second, len(units), raw.weights), Counter()

    return StreamSource(local, prepare, units, threads, surveyed), width


def _read_batch(batch: Any) -> RawArrays:
    if not isinstance(batch, tuple | list) or len(batch) not in (4, 5):
        raise InputError("A batch must be the tuple (y, X, i, j) or (y, X, i, j, w).")
    return read_arrays(*batch)
