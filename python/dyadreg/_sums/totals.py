"""What the passes over the scores leave. The symbols are those of docs/methods.md."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from dyadreg._types import Floats, Integers


@dataclass(frozen=True)
class Needs:
    """The sums that cost extra, and so are computed only for the variances that ask."""

    directed: bool = False  # sums by each end, and by ordered pair
    row_meat: bool = False
    downdates: bool = False  # -(A - A_g)⁻¹ T_g
    refits: bool = False  # the exact β_(g) - β


class PairTotals(NamedTuple):
    """The fields are in the order in which the core returns them."""

    pair_meat: Floats  # Σ D_d D_d' over pairs of two different units
    self_meat: Floats
    ordered_meat: Floats
    gradient: Floats
    residual_squares: float
    degrees: Integers  # for each unit, its rows as first only, as second only, and as both
    pairs: int
    both_directions: int
    self_pairs: int
    max_multiplicity: int
    squares: int  # Σ L_d²
    self_squares: int

    def merge(self, other: PairTotals) -> PairTotals:
        """Only for totals over disjoint sets of pairs."""
        added = PairTotals(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]
        return added._replace(max_multiplicity=max(self.max_multiplicity, other.max_multiplicity))


@dataclass(frozen=True)
class Scores:
    pairs: PairTotals
    unit_meat: Floats  # Σ T_g T_g'
    first_meat: Floats | None = None
    second_meat: Floats | None = None
    row_meat: Floats | None = None


@dataclass(frozen=True)
class Downdates:
    shifts: Floats
    fragile: list[int]  # units whose shifts are unset, because the subtraction would cancel
