"""Which rows a fit used, and why it dropped the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import BadRow
from dyadreg._native.records import Family
from dyadreg._types import Floats, Mask

REASONS = {
    "filtered": "by the where condition",
    "missing_id": "for a missing id",
    "missing_cluster": "for a missing cluster",
    "missing_period": "for a missing period",
    "missing_value": "for a missing value",
    "infinite": "for an infinite value, such as log(0)",
    "zero_weight": "for a weight of zero",
    "always_treated": "as treated in all their periods",
    "separated": "as separated (the model fits them only at infinity)",
    "by_library": "by the library that fitted the model (missing, infinite or singleton)",
}


class _Counts(dict[str, int]):
    """A reason that dropped no row is not listed, but still reads as zero."""

    def __missing__(self, reason: str) -> int:
        if reason not in REASONS:
            raise KeyError(reason)
        return 0


@dataclass(frozen=True, eq=False)
class Sample:
    """Which rows a fit used.

    Attributes
    ----------
    rows_in, rows_used : int
    dropped : dict
        The count for each reason. A row counts under the first that applies of "filtered",
        "missing_id", "missing_cluster", "missing_period", "missing_value", "infinite",
        "zero_weight", "always_treated" and "separated". For `from_model`, "by_library" counts the
        rows that the other library left out.
    used : array of bool, or None
        For each row given, whether it was used. None for data read in batches.
    """

    rows_in: int
    rows_used: int
    dropped: dict[str, int]
    used: Mask | None = field(default=None, repr=False)


def sample_of(rows_used: int, dropped: Mapping[str, int], used: Mask | None) -> Sample:
    counts = _Counts({reason: dropped[reason] for reason in REASONS if dropped.get(reason)})
    return Sample(rows_used + sum(counts.values()), rows_used, counts, used)


def describe_dropped(dropped: Mapping[str, int]) -> str:
    return "; ".join(
        f"{dropped[why]:,} {text}" for why, text in REASONS.items() if dropped.get(why)
    )


def why_no_rows(dropped: Mapping[str, int]) -> str:
    why = f"All were dropped: {describe_dropped(dropped)}." if dropped else "The data is empty."
    return f"No rows are left to fit. {why}"


def require_outcomes(family: Family, y: Floats, used: Mask) -> None:
    """`y` has the rows that `used` marks."""
    place = native.first_bad_outcome(family, y)
    if place is not None:
        fault = f"the outcome {y[place]:g}, but a {family.title} model's must be {family.outcomes}"
        raise BadRow(int(np.flatnonzero(used)[place]), fault)


def narrowed(used: Mask, kept: Mask) -> Mask:
    """`kept` has an entry for each row that is used so far."""
    if len(used) == len(kept):
        return kept
    result = used.copy()
    result[used] = kept
    return result
