"""A model's sets of fixed effects, with the rows sorted for them once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._data.disk import Disk, empty, rows_of
from dyadreg._native.records import Effect
from dyadreg._types import Codes, Mask


class EffectRank(NamedTuple):
    rank: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Effects:
    sets: tuple[Effect, ...] = ()
    threads: int = 1
    disk: Disk | None = None  # where the rows are

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.sets)

    def __len__(self) -> int:
        return len(self.sets)

    @cached_property
    def distinct(self) -> tuple[Effect, ...]:
        """Without any set that the others plainly span, which a sum over sets would count twice."""
        kept = self.sets
        for effect in self.sets:
            others = tuple(other for other in kept if other is not effect)
            intercepts = [other for other in others if other.values is None]
            kept = (
                others
                if effect.values is None and _is_spanned(effect, intercepts, self.disk)
                else kept
            )
        return kept

    def only_distinct(self) -> Effects:
        return self if len(self.distinct) == len(self) else replace(self, sets=self.distinct)

    def of_rows(self, kept: Mask) -> Effects:
        """The levels keep their codes, so some may have no row."""

        def taken(effect: Effect) -> Effect:
            name, codes, levels, *slopes = effect
            values = (one if one is None else rows_of(self.disk, one, kept) for one in slopes)
            return Effect(name, rows_of(self.disk, codes, kept), levels, *values)

        return replace(self, sets=tuple(map(taken, self.sets)))

    @property
    def have_slopes(self) -> bool:
        return any(effect.values is not None for effect in self.sets)

    def for_core(self, rows: int) -> native.SortedEffects:
        return self._sorted if self.sets else native.SortedEffects((), rows, 1, self.disk)

    @cached_property
    def _sorted(self) -> native.SortedEffects:
        return native.SortedEffects(self.sets, self.sets[0].codes.shape[1], self.threads, self.disk)

    def release(self) -> None:
        """Free the sorted rows, which are made again if they are needed."""
        vars(self).pop("_sorted", None)

    def rank(self, columns: int) -> EffectRank:
        if not self.sets:
            return EffectRank(0)
        if (rank := native.effect_rank(self._sorted)) >= 0:
            return EffectRank(rank)
        # In an order of their own, so that the formula's cannot matter.
        sets = sorted(self.sets, key=lambda effect: (-effect.levels, effect.name))
        exact = [effect for effect in sets if effect.values is None][:2]
        rank = replace(self, sets=tuple(exact)).rank(columns).rank
        rank += sum(one.levels - (one.values is None) for one in sets)
        rank -= sum(effect.levels - 1 for effect in exact)
        note = (
            "The effects are too entangled to count exactly. The iid variance counts the two "
            "largest sets exactly, and nearly every level of the others, so it may be too large."
        )
        return EffectRank(min(rank, self.sets[0].codes.shape[1] - columns - 1), (note,))


NO_EFFECTS = Effects()


def determines(effect: Effect, codes: Codes) -> bool:
    """Whether all the rows of a level have one code."""
    return native.determines(effect.codes, effect.levels, np.atleast_2d(codes))


def _is_spanned(effect: Effect, others: Sequence[Effect], disk: Disk | None) -> bool:
    singles = [other for other in others if len(other.codes) == 1]
    # α_i + α_j has a dummy for each end, and they may be taken in either order.
    orders = [effect.codes]
    if len(effect.codes) == 2 and singles:
        orders.append(empty(disk, effect.codes.shape, np.int32))
        np.minimum(effect.codes[0], effect.codes[1], out=orders[1][0])
        np.maximum(effect.codes[0], effect.codes[1], out=orders[1][1])
    return any(
        all(any(determines(other, end) for other in singles) for end in ends) for ends in orders
    ) or any(determines(other, effect.codes) for other in others if len(other.codes) == 2)
