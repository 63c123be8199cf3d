"""A model's sets of fixed effects, with the rows sorted for them once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._native.records import Effect
from dyadreg._types import Codes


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

    @cached_property
    def distinct(self) -> tuple[Effect, ...]:
        """Without any set that the others plainly span, which a sum over sets would count twice."""
        kept = self.sets
        for effect in self.sets:
            others = tuple(other for other in kept if other is not effect)
            kept = others if _is_spanned(effect, others) else kept
        return kept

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


def determines(effect: Effect, codes: Codes) -> bool:
    """Whether all the rows of a level have one code."""
    spread = np.ascontiguousarray(np.broadcast_to(codes, effect.codes.shape))
    return native.determines(effect.codes, effect.levels, spread)


def _is_spanned(effect: Effect, others: Sequence[Effect]) -> bool:
    singles = [other for other in others if len(other.codes) == 1]
    # α_i + α_j has a dummy for each end, and they may be taken in either order.
    orders = (
        [effect.codes, np.sort(effect.codes, axis=0)] if len(effect.codes) == 2 else [effect.codes]
    )
    return any(
        all(any(determines(other, end) for other in singles) for end in ends) for ends in orders
    ) or any(determines(other, effect.codes) for other in others if len(other.codes) == 2)
