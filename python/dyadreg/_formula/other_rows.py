"""What an expression takes from other rows: lags, onsets, the reverse, and pair means."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError
from dyadreg._formula.table import Table
from dyadreg._rows.disk import Disk, spans
from dyadreg._rows.ids import Id, IdColumn
from dyadreg._types import Codes, Floats, Integers, Mask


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

    def known_onsets(self, onsets: Floats, periods: Floats, state: dict[str, Any]) -> Floats:
        """New rows may be a part of a pair's history, so the fit's onset holds if they allow it."""
        keys = self.keys(directed=True)
        if not state:
            distinct, (places,) = native.code_integers([keys], 1)
            state.update(keys=distinct, onsets=np.empty(len(distinct)))
            state["onsets"][places] = onsets
            return onsets
        places = find(state["keys"], keys)
        known = np.where(places >= 0, state["onsets"][places], onsets)
        is_contradicted = (periods >= known) != (periods >= onsets)
        return np.where(np.isin(keys, keys[is_contradicted]), onsets, known)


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


@dataclass(frozen=True)
class OtherRows:
    table: Table  # all the rows given
    time: str | None
    periods: list[Id]  # the distinct ones
    period_codes: Integers  # -1 for a row without one, as below
    pair_codes: Integers  # of the ordered pair
    reverse_codes: Integers
    threads: int
    _found: dict[int | None, Integers] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: Table,
        ids: tuple[IdColumn, IdColumn],
        time: tuple[str, IdColumn] | None,
        threads: int,
    ) -> OtherRows:
        units, (first, second) = _by_value(ids, threads)
        keys = [joint_keys(*ends, len(units)) for ends in ((first, second), (second, first))]
        _, codes = native.code_integers([own.astype(np.int64) for own in keys], threads)
        pairs, reverses = np.where(keys[0] < 0, -1, codes)
        if time is None:
            return cls(table, None, [0], np.zeros(table.rows, np.int32), pairs, reverses, threads)
        periods, (period_codes,) = _by_value(time[1:], threads)
        return cls(table, time[0], periods, period_codes, pairs, reverses, threads)

    def before(self, count: int) -> Integers:
        """For each row, the place of its pair's row `count` periods earlier, or -1."""
        if count not in self._found:
            earlier = np.append(self._earlier(count), -1)[self.period_codes]
            self._found[count] = self._match(self.pair_codes, earlier, "a lag")
        return self._found[count]

    def reversed(self) -> Integers:
        if None not in self._found:
            places = self._match(self.reverse_codes, self.period_codes, "the reverse")
            if not ((places >= 0) & (self.pair_codes != self.reverse_codes)).any():
                raise InputError("no pair has a row in each direction, as in an undirected table")
            self._found[None] = places
        return self._found[None]

    def onsets(self, treated: Floats) -> tuple[Floats, Mask]:
        """For each row: its pair's first treated period, and whether it is untreated after that.

        The onset is minus infinity for a pair that is treated when it is first seen.
        """
        try:
            periods = np.append(np.array(self.periods, dtype=float), np.nan)[self.period_codes]
        except ValueError:
            raise InputError(f"{self.time} must hold numbers, such as years") from None
        is_known = (self.pair_codes >= 0) & ~np.isnan(periods + treated)
        firsts = np.full((2, self.pair_codes.max() + 2), np.inf)
        for value, first in enumerate(firsts):
            rows = is_known & (treated == value)
            np.minimum.at(first, self.pair_codes[rows], periods[rows])
        untreated, onsets = firsts[:, self.pair_codes]
        has_left = is_known & (treated == 0) & (periods >= onsets)
        if (has_left & (periods == onsets)).any():
            raise InputError(
                f"an ordered pair is both treated and untreated in one {self.time}. If treatment "
                "differs within pairs, as by product, make the cohorts a column"
            )
        return np.where(is_known, np.where(untreated > onsets, -np.inf, onsets), np.nan), has_left

    def in_any_period(self, marked: Mask) -> Mask:
        return np.isin(self.pair_codes, self.pair_codes[marked])

    def _earlier(self, count: int) -> Integers:
        for value in self.periods:
            if isinstance(value, str) or abs(value) >= 2**62:
                raise InputError(
                    f"lags count periods by the value of {self.time}, so it must hold whole "
                    f"numbers, and not {value!r}. For dates, make one such as 12 * year + month"
                )
        numbers = np.array(self.periods, dtype=np.int64)
        order = np.argsort(numbers)
        places = find(numbers[order], numbers - count)
        if places.max(initial=-1) < 0:
            raise InputError(
                f"no two values of {self.time} are {abs(count)} apart. A lag counts in their own "
                f"units, and the nearest are {np.diff(numbers[order]).min()} apart"
                if len(numbers) > 1
                else f"the rows given have only one {self.time}, and a lag is taken from them. "
                "Pass all the periods, and choose among the results"
            )
        return np.where(places < 0, -1, order[places])

    def _match(self, pairs: Integers, periods: Integers, sought: str) -> Integers:
        own, wanted = (
            joint_keys(*codes, len(self.periods)).astype(np.int64)
            for codes in ((self.pair_codes, self.period_codes), (pairs, periods))
        )
        keys, (cells, wanted_cells) = native.code_integers([own, wanted], self.threads)
        rows = np.flatnonzero(own >= 0)
        places = np.full(len(keys), -1)
        places[cells[rows]] = rows
        if (repeats := places[cells[rows]] != rows).any():
            row = rows[repeats.argmax()]
            period = f" and the same {self.time}, {self.periods[self.period_codes[row]]}"
            raise InputError(
                f"rows {row} and {places[cells[row]]} (counting from 0) have the same ordered pair"
                f"{period if self.time else ''}, so {sought} could be either. It is sought in all "
                "the rows given, before where"
                + '. For a panel, give time="year". If ids restart, put their groups in dyad'
                * (not self.time)
            )
        return np.asarray(places[wanted_cells])


def _by_value(columns: tuple[IdColumn, ...], threads: int) -> tuple[list[Id], list[Integers]]:
    """The ids, and each row's place among them, since two spellings may be one id."""
    distinct = [column.distinct(threads) for column in columns]
    ids = list(dict.fromkeys(one for own, _ in distinct for one in own if one is not None))
    codes: dict[Id | None, int] = {one: code for code, one in enumerate(ids)}
    return ids, [
        np.array([codes.get(one, -1) for one in own], dtype=np.int32)[places]
        for own, places in distinct
    ]
