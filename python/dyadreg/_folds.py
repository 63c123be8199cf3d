"""`folds`: cross-validation in which no unit is in both the training rows and the test rows."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dyadreg._design.ids_alone import id_design, in_memory
from dyadreg._design.spec import IdColumns
from dyadreg._engine.design import Description
from dyadreg._engine.subsets import dealt
from dyadreg._errors import InputError
from dyadreg._formula.table import Table
from dyadreg._types import Integers


@dataclass(frozen=True, eq=False)
class DyadicFolds:
    """A scikit-learn splitter. Its rows are positions in the data that it was made from."""

    couples: tuple[tuple[int, int], ...]  # of parts that have rows between them
    low: Integers = field(repr=False)  # each row's two parts
    high: Integers = field(repr=False)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return len(self.couples)

    def split(
        self, X: Any = None, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Integers, Integers]]:
        """The training rows and the test rows of each fold."""
        if X is not None and (rows := np.shape(X)[0]) != len(self.low):
            raise InputError(
                f"These folds are for {len(self.low):,} rows, and X has {rows:,}. Make them from "
                "the same rows, in the same order."
            )
        for a, b in self.couples:
            is_apart = (self.low != a) & (self.low != b) & (self.high != a) & (self.high != b)
            yield np.flatnonzero(is_apart), np.flatnonzero((self.low == a) & (self.high == b))


def folds(
    data: Any, *, dyad: tuple[IdColumns, IdColumns], k: int = 5, seed: int = 0
) -> DyadicFolds:
    """Folds for cross-validation or cross-fitting, to give scikit-learn as `cv`.

    The units are dealt into `k` parts. For each couple of parts, and each part with itself, the
    test rows are those between them, and the training rows touch neither. So there are up to
    k(k + 1)/2 folds, and every row is tested once.

    Parameters
    ----------
    data, dyad, seed
        As for `jackknife`.
    k : int
        From 3 to the number of units.

    Examples
    --------
    >>> import dyadreg
    >>> flows = dyadreg.simulate.directed(seed=4)
    >>> cv = dyadreg.folds(flows, dyad=("origin", "destination"))
    >>> cv.get_n_splits(), sum(len(test) for _, test in cv.split(flows)) == len(flows)
    (15, True)
    """
    design = id_design(Table.of(in_memory(data)), dyad, None, False, Description(""))
    if design.dropped:
        raise InputError(
            f"{design.dropped['missing_id']:,} rows lack an id, and so have no fold. Drop them."
        )
    count = len(design.source.units)
    if not isinstance(k, numbers.Integral) or not 3 <= k <= count:
        raise InputError(f"k must be a whole number from 3 to the {count:,} units, not {k!r}.")
    low, high = np.sort(dealt(count, k, seed).take(design.ends), axis=0)
    sizes = np.zeros((k, k), np.int64)
    np.add.at(sizes, (low, high), 1)
    touching = sizes.sum(axis=0) + sizes.sum(axis=1) - sizes.diagonal()
    couples = [
        (a, b) for a, b in itertools.combinations_with_replacement(range(k), 2) if sizes[a, b]
    ]
    if any(touching[a] + (a != b) * (touching[b] - sizes[a, b]) == len(low) for a, b in couples):
        raise InputError(
            "Some fold has no training rows, since every row touches its parts. Use a larger k, "
            "unless one unit is in all the rows."
        )
    return DyadicFolds(tuple(couples), low, high)
