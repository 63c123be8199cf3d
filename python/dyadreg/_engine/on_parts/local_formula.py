"""Each unit's shift by the local formula of docs/methods.md, from sums that add up over the parts.

A *cell* is the rows of one unit in one level. If some unit is in all of a level's rows, each of its
cells is one pair's, and so lies in one part. The other cells are added up by the caller.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.on_parts.absorbing import PartSets
from dyadreg._rows.block import ones
from dyadreg._rows.source import unit_gram_triangles
from dyadreg._stream.parts import PartsSource
from dyadreg._types import Floats, Integers, Mask

_FRAGILE = 1e-4  # the share of its information that every direction must keep


class LocalShifts(NamedTuple):
    """In the coordinates of the columns."""

    values: Floats
    doubts: Floats  # as `Shifts` has them in the core
    inverses: Floats  # of the formula's matrix
    fragile: Mask  # where it fails; the value is then zero


def local_shifts(source: PartsSource, sets: PartSets, width: int, is_linear: bool) -> LocalShifts:
    """The source has orthonormal columns, and then the residual."""
    weights = source.total(lambda b, _: sets.sums(b, [ones(len(b))], b.weights))  # type: ignore[arg-type]
    cells = _UnitCells(len(source.units), weights[:, 0], _owners(source, sets), is_linear)

    def task(block: Any, _: int) -> tuple[Floats, Integers, Floats]:
        sums = unit_gram_triangles(block.rows(), block.dyads(), cells.units, width + 1)
        sums = np.pad(sums, ((0, 0), (0, 2)))
        keys: list[Integers] = [np.empty(0, np.int64)]
        open_sums = [np.empty((0, width + 2))]
        for levels in sets.table_rows(block):
            own, values = cells.of(block, levels)
            is_whole = (cells.owners[:, own % len(cells.weights)] >= 0).any(axis=0)
            sums += cells.folded(own[is_whole], values[is_whole])
            keys.append(own[~is_whole])
            open_sums.append(values[~is_whole])
        return sums, np.concatenate(keys), np.vstack(open_sums)

    def merge(a: Any, b: Any) -> Any:
        return a[0] + b[0], *_by_key(np.concatenate([a[1], b[1]]), np.vstack([a[2], b[2]]).T)

    sums, keys, values = source.total(task, merge)
    sums += cells.folded(keys, values)
    grams, (rows, columns) = np.zeros((len(sums), width + 1, width + 1)), np.tril_indices(width + 1)
    grams[:, rows, columns] = grams[:, columns, rows] = sums[:, :-2]
    kept = np.eye(width) - grams[:, :-1, :-1]
    fragile = (sums[:, -1] > 0) | (np.linalg.eigvalsh(kept)[:, 0] < _FRAGILE)
    kept[fragile], grams[fragile] = np.eye(width), 0
    inverses: Any = np.linalg.inv(kept)
    shifts = -(inverses @ grams[:, :-1, -1:])[..., 0]
    return LocalShifts(shifts, np.sqrt(sums[:, -2]), inverses, fragile)


@dataclass(frozen=True)
class _UnitCells:
    units: int
    weights: Floats  # of the levels
    owners: Integers  # for each level, two units that are in all its rows, or -1 in their place
    is_linear: bool

    def of(self, block: Any, levels: Integers) -> tuple[Integers, Floats]:
        """Their keys, and their weighted sums with the weight last. An owner leaves no row."""
        keys, rows = [], []
        for slot in levels:
            one, other = self.owners.take(slot, axis=1)
            for end, counts in ((block.first, True), (block.second, block.first != block.second)):
                rows.append(np.flatnonzero((end != one) & (end != other) & counts))
                keys.append(end[rows[-1]].astype(np.int64) * len(self.weights) + slot[rows[-1]])
        taken, weights = np.concatenate(rows), block.prior_weights
        columns = [weights * column for column in block.columns] + [weights]
        return _by_key(np.concatenate(keys), [column.take(taken) for column in columns])

    def folded(self, keys: Integers, sums: Floats) -> Any:
        """By unit: Σ c s s', the squared doubt, and the levels whose weight is lost in rounding."""
        if not len(keys):
            return 0.0
        units, levels = np.divmod(keys, len(self.weights))
        whole, ends = self.weights[levels], units.astype(np.int32)
        left = np.maximum(whole - sums[:, -1], 1e-100 * whole)
        rows = native.Rows([sums[:, :-1]], None, 1 / left)
        dyads = native.Dyads(ends, ends, self.units)
        grams = unit_gram_triangles(rows, dyads, self.units, sums.shape[1] - 1)
        move = np.minimum(np.abs(sums[:, -2]) / left, 1e20)
        share = move * np.minimum(1.1 - left / whole + (0 if self.is_linear else 0.3 * move), 2)
        doubts = share**2 * np.einsum("nk,nk->n", sums[:, :-2], sums[:, :-2])
        by_unit = (np.bincount(units, one, self.units) for one in (doubts, left < 1e-9 * whole))
        return np.column_stack([grams, *by_unit])


def _by_key(keys: Integers, columns: Any) -> tuple[Integers, Floats]:
    if not len(keys):
        return keys, np.empty((0, len(columns)))
    distinct, (places,) = native.code_integers([keys], 1)
    return distinct, np.column_stack([np.bincount(places, column) for column in columns])


def _owners(source: PartsSource, sets: PartSets) -> Integers:
    """The two units of any one row are the only ones that can be."""
    count = sum(sets.sizes)

    def slots(block: Any) -> list[Integers]:
        return [slot for levels in sets.table_rows(block) for slot in levels]

    def some_row(block: Any, _: int) -> Integers:
        keys = np.full(count, -1)
        for levels in slots(block):
            keys[levels] = block.first.astype(np.int64) * block.units + block.second
        return keys

    ends = np.array(np.divmod(source.total(some_row, np.maximum), len(source.units)), np.int32)

    def is_missed(block: Any, _: int) -> Mask:
        missed = np.zeros(ends.shape, bool)
        for levels in slots(block):
            for marks, units in zip(missed, ends.take(levels, axis=1), strict=True):
                marks[levels[(units != block.first) & (units != block.second)]] = True
        return missed

    return np.where(source.total(is_missed, np.logical_or), -1, ends)
