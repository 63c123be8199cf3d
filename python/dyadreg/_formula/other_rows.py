"""lag(), lead() and reverse(): each row's row in another period, or in the other direction."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dyadreg import _native as native
from dyadreg._data.ids import Id, IdColumn
from dyadreg._errors import InputError
from dyadreg._formula.pair_means import find, joint_keys
from dyadreg._formula.table import Table
from dyadreg._types import Integers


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
