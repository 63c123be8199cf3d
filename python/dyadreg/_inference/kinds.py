"""The kinds of variance: what each needs, how it is assembled, and which a call asks for."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import EXACT, Need, Offer, Request
from dyadreg._errors import InputError, unknown
from dyadreg._inference.calibrated import Calibrated
from dyadreg._inference.corrected import Corrected
from dyadreg._inference.jackknife import Jackknife
from dyadreg._inference.sandwich import Sandwich
from dyadreg._inference.variance import Variance
from dyadreg._types import Floats

KindName: TypeAlias = Literal[
    "jackknife",
    "dyadic",
    "corrected",
    "onestep",
    "pair",
    "twoway",
    "oneway",
    "hetero",
    "iid",
    "ordered_pair",
    "calibrated",
    "dyadic_time",
]
Vcov: TypeAlias = KindName | Literal["all"] | Sequence[KindName | Literal["all"]]

PAPER, OURS = "Harrison and Jacho-Chávez's paper", "ours"
_SIMULATED = "our extension, backed by simulation only"


@dataclass(frozen=True)
class Kind:
    needs: Need
    build: Callable[[Fitted, int], Variance]
    credit: str = "standard"
    in_all: bool = True
    tag: str = ""  # follows its name where there is no room for the caveat
    caveat: str = ""
    by_unit: bool = False  # it has about one degree of freedom for each unit
    contains: str = ""  # a kind that it should not be far below, though it subtracts
    uses_clusters: bool = True
    has_own_df: bool = False  # it refers to a t or an F, and so allows for few effective units

    @property
    def uses_refits(self) -> bool:
        return Need.REFITS in self.needs


def _computed(sums: Floats | None) -> Floats:
    assert sums is not None  # the kind declared that it needs them
    return sums


def _jackknife(fit: Fitted, threads: int) -> Jackknife:
    return Jackknife(fit, _computed(fit.refits), threads)


def _onestep(fit: Fitted, threads: int) -> Jackknife:
    return Jackknife(fit, _computed(fit.downdates), threads)


def _corrected(fit: Fitted, threads: int) -> Corrected:
    return Corrected(_jackknife(fit, threads), fit.bread, fit.meats.pairs.pair_meat)


def _calibrated(fit: Fitted, threads: int) -> Calibrated:
    pairs, deletions = fit.meats.pairs, fit.meats.pair_deletions
    assert deletions is not None
    return Calibrated(_jackknife(fit, threads), fit.bread, pairs.pair_meat, deletions)


def _dyadic_time(fit: Fitted, _: int) -> Sandwich:
    meats, periods = fit.meats, fit.meats.periods
    assert periods is not None
    added, subtracted = meats.unit_meat + periods.added, meats.pairs.pair_meat + periods.subtracted
    variance = Sandwich(fit, added, subtracted)
    variance.trouble = (
        "is not positive definite, as often happens with few periods or few units. Give the "
        "periods fixed effects, and use the jackknife."
    )
    return variance


def _dyadic(fit: Fitted, _: int) -> Sandwich:
    # A self pair is in only one T_g, so it is counted once and is not subtracted.
    return Sandwich(fit, fit.meats.unit_meat, fit.meats.pairs.pair_meat)


def _pair(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, fit.meats.pairs.pair_meat + fit.meats.pairs.self_meat)


def _ordered_pair(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, fit.meats.pairs.ordered_meat)


def _twoway(fit: Fitted, _: int) -> Sandwich:
    ends = _computed(fit.meats.first_meat) + _computed(fit.meats.second_meat)
    return Sandwich(fit, ends, fit.meats.pairs.ordered_meat)


def _oneway(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, _computed(fit.meats.first_meat))


def _hetero(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, _computed(fit.meats.row_meat))


def _iid(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, fit.dispersion * _computed(fit.gram))


# In the order in which "all" lists them.
KINDS = {
    "jackknife": Kind(Need.REFITS, _jackknife, PAPER, by_unit=True),
    "dyadic": Kind(Need.NOTHING, _dyadic, PAPER, by_unit=True, contains="pair"),
    "corrected": Kind(
        Need.REFITS,
        _corrected,
        OURS,
        by_unit=True,
        has_own_df=True,
        tag=_SIMULATED,
        caveat="corrected is our extension of the paper, backed by simulation only.",
    ),
    "calibrated": Kind(
        Need.REFITS | Need.PAIR_DELETIONS,
        _calibrated,
        OURS,
        by_unit=True,
        has_own_df=True,
        tag=_SIMULATED,
        caveat="calibrated is our extension of the paper, backed by simulation only.",
    ),
    "dyadic_time": Kind(
        Need.PERIODS,
        _dyadic_time,
        OURS,
        by_unit=True,
        contains="pair",
        tag=_SIMULATED,
        caveat="dyadic_time is our extension of the paper, backed by simulation only.",
    ),
    "onestep": Kind(
        Need.DOWNDATES,
        _onestep,
        OURS,
        by_unit=True,
        in_all=False,
        tag="approximate",
        caveat="onestep is approximate: it takes one step from the full fit and does not refit.",
    ),
    "pair": Kind(Need.NOTHING, _pair),
    "twoway": Kind(Need.DIRECTED, _twoway, by_unit=True, contains="ordered_pair"),
    "oneway": Kind(Need.DIRECTED, _oneway, by_unit=True),
    "hetero": Kind(Need.ROW_MEAT, _hetero, uses_clusters=False),
    "iid": Kind(Need.INFORMATION, _iid, uses_clusters=False),
    "ordered_pair": Kind(Need.DIRECTED, _ordered_pair),
}


def labelled(kind: str, tolerance: float = EXACT) -> str:
    """A kind's name with its caveats, for places that have no footnotes."""
    tags = [KINDS[kind].tag] if kind in KINDS else []
    tags.append(f"tolerance {tolerance:g}" if tolerance > EXACT else "")
    return f"{kind} ({'; '.join(filter(None, tags))})" if any(tags) else kind


def request(
    vcov: Vcov, offer: Offer, progress: bool | None = False, tolerance: float = EXACT
) -> Request:
    if not (isinstance(tolerance, float | Real) and EXACT <= tolerance <= 0.5):
        raise InputError(
            "tolerance is the relative error allowed in a jackknife standard error, such as 0.01. "
            f"It must lie between {EXACT:g}, which counts as exact, and 0.5, not {tolerance!r}."
        )
    names = tuple(vcov) if isinstance(vcov, list | tuple) else (vcov,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f'vcov must be a kind, a list of kinds or "all", not {vcov!r}. '
            f"The kinds are: {', '.join(KINDS)}."
        )
    return _request(names, offer, None if progress is None else bool(progress), float(tolerance))


@functools.lru_cache(maxsize=128)
def _request(
    names: tuple[str, ...], offer: Offer, progress: bool | None, tolerance: float
) -> Request:
    everything = [name for name in _met_by(offer.meets) if KINDS[name].in_all]
    everything.sort(key=lambda name: name != offer.first_of_all)
    asked = [kind for name in names for kind in (everything if name == "all" else [name])]
    needs = offer.unasked
    for kind in asked:
        _require_offered(kind, offer)
        needs |= KINDS[kind].needs
    kinds = asked + _met_by(needs)
    return Request(
        tuple(dict.fromkeys(asked)), tuple(dict.fromkeys(kinds)), needs, offer, progress, tolerance
    )


def resolve(kind: str | None, made: Request) -> str:
    """The kind that a method of a result is to use."""
    if kind is None:
        return made.asked[0]
    if kind in made.kinds:
        return kind
    _require_offered(kind, made.offer)
    raise InputError(
        f"The {kind} variance was not computed. Fit again with vcov={[*made.asked, kind]!r}."
    )


def _met_by(available: Need) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.needs in available]


# What other programs call their variances.
_HABITS = {
    r"r|robust|white|hc[01]?|heteroskedastic\w*|sandwich": (
        'Write "hetero", which has no small-sample factor, and takes the rows as independent. '
        'The default, "jackknife", lets rows that share a unit be dependent.'
    ),
    r"hc[2-5]m?": 'We do not have it. "hetero" is HC0, and "jackknife" deletes whole units.',
    r"cl|cluster.*|crv?[0-3]|~.*": (
        'Clusters come from the two id columns: write "pair" or "ordered_pair", "oneway" for the '
        'first column, "twoway" for both, or "dyadic" for all rows that share a unit. For groups '
        "of units, such as villages, give cluster=."
    ),
    r"standard|classical|nonrobust|unadjusted|ols|oim|const|simple|homoskedastic": 'Write "iid".',
    r"boot.*|hac|nw|newey.*|dk|driscoll.*|conley.*": (
        f"We do not have it. The kinds are: {', '.join(KINDS)}."
    ),
}
_NO_PERIODS = 'It needs a formula call with the column of periods, such as time="year" (--time).'


def _require_offered(kind: str, offer: Offer) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        for habit, advice in _HABITS.items():
            if re.fullmatch(habit, str(kind).strip(), re.I):
                raise InputError(f"Unknown kind of variance {kind!r}. {advice}")
        raise unknown("kind of variance", str(kind), KINDS)
    if KINDS[kind].needs not in offer.meets:
        why_not = _NO_PERIODS if Need.PERIODS in KINDS[kind].needs else offer.why_not
        raise InputError(
            f"The {kind} variance is not available here. {why_not} "
            f"The kinds here are: {', '.join(_met_by(offer.meets))}."
        )
