"""A model's sets of fixed effects, with the rows sorted for them once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dyadreg import _native as native
from dyadreg._native.records import Effect


class EffectRank(NamedTuple):
    rank: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Effects:
    sets: tuple[Effect, ...] = ()
    threads: int = 1

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.sets)

    def __len__(self) -> int:
        return len(self.sets)

    def for_core(self, rows: int) -> native.SortedEffects:
        return self._sorted if self.sets else native.SortedEffects((), rows, 1)

    @cached_property
    def _sorted(self) -> native.SortedEffects:
        return native.SortedEffects(self.sets, self.sets[0].codes.shape[1], self.threads)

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
        rank = Effects(tuple(sets[:2]), self.threads).rank(columns).rank
        rank += sum(effect.levels - 1 for effect in sets[2:])
        note = (
            "The effects are too entangled to count exactly. The iid variance counts the two "
            "largest sets exactly, and each other as its levels less one, so it may be too large."
        )
        return EffectRank(min(rank, self.sets[0].codes.shape[1] - columns - 1), (note,))


NO_EFFECTS = Effects()
