"""lag() and lead(): each row's row in the same ordered pair, so many periods away."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dyadreg import _native as native
from dyadreg._data.ids import IdColumn
from dyadreg._errors import InputError
from dyadreg._formula.pair_means import find, joint_keys
from dyadreg._formula.table import Table
from dyadreg._types import Codes, Integers


@dataclass(frozen=True)
class Timeline:
    table: Table  # all the rows given
    name: str
    periods: Integers  # the distinct ones, ascending
    pair_codes: Codes  # -1 for a row without an id or a period
    period_codes: Codes
    threads: int
    _found: dict[int, Integers] = field(default_factory=dict)

    @classmethod
    def of(
        cls, table: Table, ids: tuple[IdColumn, IdColumn], time: IdColumn, name: str, threads: int
    ) -> Timeline:
        values, places = time.distinct(threads)
        for value in values:
            if isinstance(value, str) or abs(value or 0) >= 2**62:
                raise InputError(
                    f"Lags count periods by the value of {name}, so it must hold whole numbers, "
                    f"and not {value!r}. For dates, make a column such as 12 * year + month."
                )
        numbers = np.array([value or 0 for value in values], dtype=np.int64)
        periods, ranks = np.unique(numbers, return_inverse=True)
        (_, first), (seconds, second) = (_by_value(column, threads) for column in ids)
        (pairs,) = native.code_integers([joint_keys(first, second, seconds)], threads).codes
        for column in (*ids, time):
            pairs = pairs if column.missing is None else np.where(column.missing, -1, pairs)
        return cls(table, name, periods, pairs, ranks.astype(np.int32)[places], threads)

    def rows_before(self, count: int) -> Integers:
        """For each row, the place of its pair's row `count` periods earlier, or -1."""
        if count not in self._found:
            self._found[count] = self._match(count)
        return self._found[count]

    def _match(self, count: int) -> Integers:
        earlier = find(self.periods, self.periods - count)
        if earlier.max(initial=-1) < 0 and len(self.periods) > 1:
            raise InputError(
                f"no two values of {self.name} are {abs(count)} apart. A lag counts in their own "
                f"units, and the nearest are {np.diff(self.periods).min()} apart"
            )
        own, wanted = (
            joint_keys(self.pair_codes, codes, len(self.periods)).astype(np.int64)
            for codes in (self.period_codes, earlier[self.period_codes])
        )
        keys, (cells, wanted_cells) = native.code_integers([own, wanted], self.threads)
        rows = np.flatnonzero(own >= 0)
        places = np.full(len(keys), -1)
        places[cells[rows]] = rows
        if (repeats := places[cells[rows]] != rows).any():
            row = rows[repeats.argmax()]
            raise InputError(
                f"rows {row} and {places[cells[row]]} (counting from 0) have the same ordered pair "
                f"and the same {self.name}, {self.periods[self.period_codes[row]]}, so a lag could "
                "be either. Lags see all the rows given, before where"
            )
        return np.asarray(places[wanted_cells])


def _by_value(column: IdColumn, threads: int) -> tuple[int, Integers]:
    """The number of ids and each row's, since two spellings may be one id."""
    ids, places = column.distinct(threads)
    codes = {one: code for code, one in enumerate(ids)}
    return len(ids), np.array([codes[one] for one in ids], dtype=np.int32)[places]
