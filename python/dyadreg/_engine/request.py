"""What a call asks of the engine, and what a model on a source can give."""

from __future__ import annotations

import enum
from dataclasses import dataclass


class Need(enum.Flag):
    """What a variance may use, besides the bread and the scores' sums by pair and by unit."""

    NOTHING = 0
    INFORMATION = enum.auto()  # the Gram and the dispersion; they cost nothing where they exist
    DIRECTED = enum.auto()  # sums by each end, and by ordered pair
    ROW_MEAT = enum.auto()
    DOWNDATES = enum.auto()  # -(A - A_g)⁻¹ T_g
    REFITS = enum.auto()  # the exact β_(g) - β


@dataclass(frozen=True)
class Offer:
    """Each offer lists what it has, so a new need is refused until someone supplies it."""

    meets: Need
    why_not: str = ""  # for any other need, with the way out


_FROM_SCORES = Need.DIRECTED | Need.ROW_MEAT
_FROM_SUMS = _FROM_SCORES | Need.INFORMATION | Need.DOWNDATES

WITH_REFITS = Offer(_FROM_SUMS | Need.REFITS)
WITHOUT_REFITS = Offer(
    _FROM_SUMS,
    "For a likelihood or instruments it needs real refits, which need the rows in memory. "
    'Use vcov="dyadic", or vcov="onestep" for an approximate jackknife, or load the data.',
)


def scores_alone(why_not: str) -> Offer:
    return Offer(_FROM_SCORES, why_not)


@dataclass(frozen=True)
class Request:
    asked: tuple[str, ...]  # kinds of variance; the first is the headline
    kinds: tuple[str, ...]  # those, and the ones that come at no extra cost
    needs: Need
    offer: Offer
    progress: bool | None = False
