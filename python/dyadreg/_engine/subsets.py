"""The deletions of any statistic, from its values on subsets of the rows.

Deleting a group of units gives J. Deleting the rows between the couples of groups in a matching
gives P, since each couple is in one matching. docs/methods.md has the symbols.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dyadreg._engine.design import Design, require_units
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._native.records import PairDeletions
from dyadreg._progress import progress_bar
from dyadreg._rows.ids import Units
from dyadreg._types import Floats, Integers, Mask

GROUPS = 50
Statistic = Callable[[Mask, str], Floats]  # from the rows kept, and what they are without, in words
_ROUNDING = 1e-13


def dealt(count: int, parts: int, seed: int) -> Integers:
    """The part of each unit, in the order of their ids."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return (np.random.default_rng(seed).permutation(count) % parts).astype(
        np.min_scalar_type(-2 * parts)
    )


@dataclass(frozen=True)
class Subsets:
    """They are numbered: first the groups, then any matchings, and then any blocks."""

    deleted: Units
    are_groups: bool
    first: Integers  # the group at each end of each row
    second: Integers
    matchings: Integers | None  # each row's, or -1 within a group
    blocks: Integers | None

    @classmethod
    def of(cls, design: Design, groups: int | None, seed: int, with_pairs: bool = True) -> Subsets:
        require_units(units := design.source.units)
        block, count = design.block, min(len(units), groups or len(units))
        deal = dealt(len(units), count, seed)
        first, second = deal.take(block.first), deal.take(block.second)
        matchings = np.where(first == second, -1, (first + second) % count) if with_pairs else None
        blocks = None
        if design.blocks is not None and block.first_cluster is not None:
            blocks = design.blocks.take(block.first_cluster)
        if count == len(units):
            ends = (end.astype(deal.dtype) for end in (block.first, block.second))
            return cls(units, False, next(ends), next(ends), matchings, blocks)
        members = np.split(np.argsort(deal, kind="stable"), np.cumsum(np.bincount(deal))[:-1])
        names = [f"{{{listing([*map(units.name, own[:6]), *own[6:]])}}}" for own in members]
        return cls(
            Units((np.array(names, object),), "group"), True, first, second, matchings, blocks
        )

    @property
    def counts(self) -> tuple[int, int, int]:
        groups = len(self.deleted)
        blocks = 0 if self.blocks is None else int(self.blocks.max()) + 1
        return groups, 0 if self.matchings is None else groups, blocks

    def without(self, number: int) -> tuple[Mask, str]:
        groups = len(self.deleted)
        if number < groups:
            name = f"{self.deleted.noun} {self.deleted.name(number)}"
            return (self.first != number) & (self.second != number), name
        number -= groups
        if self.matchings is not None and number < groups:
            return self.matchings != number, f"the rows in matching {number} of the groups"
        number -= 0 if self.matchings is None else groups
        return np.asarray(self.blocks != number), f"block {number} of the cluster column"

    def shifts(
        self, statistic: Statistic, whole: Floats, jobs: int, progress: bool | None
    ) -> list[Floats]:
        """For the groups, the matchings and the blocks: each one's value, less `whole`."""
        import joblib

        count, workers = sum(self.counts), joblib.effective_n_jobs(jobs)
        # A task carries the data to its worker, so there are few.
        turns = np.array_split(np.arange(count), count if workers == 1 else min(count, 3 * workers))
        tasks = (joblib.delayed(self._values)(statistic, whole, own.tolist()) for own in turns)
        values: list[Floats] = []
        with progress_bar(progress, "Jackknife", "subsets", count) as show:
            for some in joblib.Parallel(jobs, return_as="generator", batch_size=1)(tasks):
                values += some
                show(len(values))
        with np.errstate(invalid="ignore"):
            shifts = np.array(values) - whole
        shifts[np.isinf(shifts)] = np.nan
        shifts[:, (np.abs(shifts) <= _ROUNDING * np.abs(whole)).all(axis=0)] = 0
        return np.split(shifts, np.cumsum(self.counts)[:-1])

    def _values(self, statistic: Statistic, whole: Floats, numbers: list[int]) -> list[Floats]:
        subsets = map(self.without, numbers)
        return [whole if kept.all() else statistic(kept, name) for kept, name in subsets]

    def completed(self, fitted: Fitted, shifts: list[Floats]) -> Fitted:
        """The fit's working coordinates must be its terms."""
        by_group, by_matching, by_block = shifts
        meats = fitted.meats
        if len(by_matching):
            is_lost = np.isnan(by_matching).any(axis=0) & ~np.isnan(by_group).any(axis=0)
            by_group = np.where(is_lost, np.nan, by_group)
            meats = replace(meats, pair_deletions=PairDeletions(*[spread(by_matching)] * 2))
        return replace(
            fitted,
            meats=meats,
            refits=np.ascontiguousarray(by_group),
            groups=self.deleted if self.are_groups else None,
            block_refits=by_block if len(by_block) else None,
            refit_count=len(by_group),
            notes=(*fitted.notes, *self._note(fitted.units)),
        )

    def _note(self, units: Units) -> list[str]:
        note = (
            f"The {units.noun}s were dealt into {len(self.deleted)} groups, which the jackknife "
            "deletes in their place. That is our extension, backed by simulation only."
        )
        return [note] * self.are_groups


def spread(shifts: Floats) -> Floats:
    """The jackknife variance, with zero for an entry that has none."""
    centred = np.nan_to_num(shifts - shifts.mean(axis=0))
    return np.asarray(centred.T @ centred * (1 - 1 / len(shifts)))
