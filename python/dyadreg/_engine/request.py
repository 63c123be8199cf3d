"""What a call asks of the engine, and what a model can give."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass

from dyadreg import _native as native
from dyadreg._native.records import Family

EXACT = native.EXACT_TOLERANCE


class Need(enum.Flag):
    """What a variance may use, besides the bread and the scores' sums by pair and by unit."""

    NOTHING = 0
    INFORMATION = enum.auto()  # the Gram and the dispersion; they cost nothing where they exist
    DIRECTED = enum.auto()  # sums by each end, and by ordered pair
    ROW_MEAT = enum.auto()
    REFITS = enum.auto()  # β_(g) - β, and the same for any blocks of a cluster column
    SHARES = enum.auto()  # of the terms' information, where a few units have nearly all
    PAIR_DELETIONS = enum.auto()  # sums over each pair's shift, by the local formula
    UNIT_SCORES = enum.auto()  # each T_g
    SCORES = enum.auto()  # of each row, for an average


@dataclass(frozen=True)
class Offer:
    """Each offer lists what it has, so a new need is refused until someone supplies it."""

    meets: Need
    why_not: str = ""  # for any other need, with the way out
    unasked: Need = Need.INFORMATION  # met whatever the call asks for


_FROM_SCORES = Need.DIRECTED | Need.ROW_MEAT
_WITH_REFITS = Offer(
    _FROM_SCORES | Need.INFORMATION | Need.REFITS | Need.PAIR_DELETIONS,
    "It is for models that cannot be refitted.",
)
_WITH_HETERO = Offer(_WITH_REFITS.meets, _WITH_REFITS.why_not, Need.INFORMATION | Need.ROW_MEAT)


def offer_with_refits(family: Family) -> Offer:
    return _WITH_HETERO if iid_has_units(family) else _WITH_REFITS


def scores_alone(why_not: str) -> Offer:
    return Offer(_FROM_SCORES | Need.UNIT_SCORES, why_not, Need.NOTHING)


def iid_has_units(family: Family) -> bool:
    """Whether the iid error changes with the outcome's units, so that hetero should go with it."""
    return not family.has_dispersion and math.isnan(family.upper_bound)


@dataclass(frozen=True)
class Request:
    """None leaves a choice to the counts. `fit` returns the request with its choices made."""

    asked: tuple[str, ...]  # kinds of variance; the first is the headline
    kinds: tuple[str, ...]  # those, and the ones that come at no extra cost
    needs: Need
    offer: Offer
    progress: bool | None = False
    tolerance: float | None = EXACT
    debias: bool | None = False
    on_papers_model: Request | None = None  # takes its place for the model that the paper proves

    @property
    def allowed_error(self) -> float:
        return self.tolerance or EXACT

    @property
    def is_approximate(self) -> bool:
        return self.allowed_error > EXACT
