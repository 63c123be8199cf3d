"""between(x) and within(x): a column's weighted mean over its pair's rows, and the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.disk import Disk, spans
from dyadreg._types import Codes, Floats, Integers


@dataclass(frozen=True)
class RowPairs:
    """Each row's two unit codes, with -1 for a unit that the fit did not have."""

    first: Codes
    second: Codes
    units: int
    weights: Floats | None = None

    def keys(self, directed: bool = False) -> Integers:
        low, high = self.first, self.second
        if not directed:
            low, high = np.minimum(low, high), np.maximum(low, high)
        return joint_keys(low, high, self.units)

    def between(self, x: Any, directed: bool = False, *, _state: dict[str, Any]) -> Floats:
        """The first call leaves the means in `_state`, and later calls look them up."""
        if not _state:
            keys, (places,) = native.code_integers([self.keys(directed)], 1)
            means = group_means(places, np.asarray(x, dtype=np.float64), self.weights)
            _state.update(keys=keys, means=means)
        places = find(_state["keys"], self.keys(directed))
        return np.where(places >= 0, _state["means"][places], np.nan)

    def within(self, x: Any, directed: bool = False, *, _state: dict[str, Any]) -> Floats:
        return np.asarray(x, dtype=np.float64) - self.between(x, directed, _state=_state)


def group_means(
    groups: Codes, values: Floats, weights: Floats | None, disk: Disk | None = None
) -> Floats:
    """Around one of the group's own values, so that a constant one is exact."""
    origins = np.empty(groups.max() + 1)
    sums, totals = np.zeros((2, len(origins)))
    for span in spans(disk, len(groups)):
        origins[groups[span]] = values[span]
    for span in spans(disk, len(groups)):
        own, weight = groups[span], None if weights is None else weights[span]
        gaps = values[span] - origins[own]
        sums += np.bincount(own, gaps if weight is None else weight * gaps, len(origins))
        totals += np.bincount(own, weight, len(origins))
    return np.asarray(origins + sums / totals)


def joint_keys(codes: Integers, other: Integers, other_levels: int) -> Integers:
    """One integer for each combination of two codes, or -1 if either is."""
    is_small = (int(codes.max(initial=0)) + 1) * other_levels < 2**31
    keys = np.multiply(codes, other_levels, dtype=np.int32 if is_small else np.int64) + other
    return (
        keys
        if min(codes.min(initial=0), other.min(initial=0)) >= 0
        else np.where((codes < 0) | (other < 0), -1, keys)
    )


def find(sorted_keys: Integers, keys: Integers) -> Codes:
    """Each key's place among `sorted_keys`, or -1."""
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, -1).astype(np.int32)
