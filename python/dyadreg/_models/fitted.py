"""What a model hands to the variances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._sums.totals import Scores
from dyadreg._types import Floats


@dataclass(frozen=True)
class Fitted:
    """`gram` and `scores` are in working coordinates, X @ basis. The rest is in the user's."""

    terms: tuple[str, ...]
    coef: Floats
    units: Units
    rows: int
    scores: Scores
    bread: Floats  # V = bread @ meat @ bread.T
    basis: Floats | None = None
    gram: Floats | None = None
    dispersion: float = 1.0  # the iid meat is dispersion * gram
    downdates: Floats | None = None  # one row for each unit; NaN where not identified
    refits: Floats | None = None  # the same
    failed_refits: tuple[int, ...] = ()
    perfect: bool = False  # the residuals are only rounding error

    def without_absent_units(self) -> Fitted:
        """A stream settles its ids before its sample, so some of its units may have no rows."""
        pairs = self.scores.pairs
        present = np.asarray(pairs.degrees.any(axis=1))
        if present.all():
            return self
        units, old = self.units.only(present)
        require_units(len(units))
        return replace(
            self,
            units=units,
            scores=replace(self.scores, pairs=pairs._replace(degrees=pairs.degrees[old])),
            downdates=None if self.downdates is None else self.downdates[old],
            refits=None if self.refits is None else self.refits[old],
        )


def require_units(count: int) -> None:
    if count < 3:
        raise InputError(
            f"The rows used have {count} unit{'s' * (count != 1)}, and inference on pairs needs "
            "at least 3. Check the two id columns."
        )


def require_rows(rows: int, columns: int, effects: int = 0) -> None:
    if rows <= columns + effects:
        absorbed = f" and {effects:,} fixed effects" if effects else ""
        raise InputError(
            f"The model has {columns:,} columns{absorbed} but only {rows:,} rows are used. "
            "It needs more rows than columns."
        )
