"""Plain sentences for the summary, on the rare fits whose variances need a second look.

The thresholds come from `benchmarks/size_study.py`, and docs/evidence.md gives the evidence.
"""

from __future__ import annotations

import numpy as np

from dyadreg._errors import listing
from dyadreg._inference.corrected import PerTerm
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KINDS
from dyadreg._types import Floats, Integers, Mask

FEW_EFFECTIVE_UNITS = 10.0
DOMINANT_SHARE = 0.5
CONSERVATIVE_SHARE = 0.3
CONSERVATIVE_SHARE_OF_SCORES = 0.35
_MANY_PARTS = 5
_MOST_TERMS = 3


def advise(inference: Inference) -> list[str]:
    """At most one message for each kind of trouble, and none for a healthy fit."""
    if not inference.fitted.terms:
        return []
    messages = [few_units(inference)]
    if figures := inference.per_term:
        messages += [
            check(inference, figures) for check in (_dominant_unit, _conservative_jackknife)
        ]
    messages += [
        _indefinite_sandwich(inference),
        _separate_parts(inference),
        *inference.fitted.advice,
    ]
    return [message for message in messages if message is not None]


def _worst_first(excess: Floats) -> Integers:
    """The terms whose excess is positive. A NaN never is."""
    flagged = np.flatnonzero(excess > 0)
    return flagged[np.argsort(-excess[flagged], kind="stable")]


def _listed(inference: Inference, terms: Integers, figures: Floats, style: str) -> str:
    names = inference.fitted.terms
    return listing((f"{names[term]} ({figures[term]:{style}})" for term in terms), _MOST_TERMS)


def _tighter_kind(inference: Inference) -> str:
    """Batches cannot give the better one."""
    is_offered = KINDS["calibrated"].needs in inference.request.offer.meets
    return "calibrated" if is_offered else "corrected"


def few_units(inference: Inference, among: Mask | None = None) -> str | None:
    if (figures := inference.per_term) is None:
        return None
    lacking = FEW_EFFECTIVE_UNITS - figures.effective_units
    terms = _worst_first(lacking if among is None else lacking * among)
    if not len(terms):
        return None
    headline = inference.headline
    way_out = (
        f"The {headline} test"
        if KINDS[headline].has_own_df
        else f'vcov="{_tighter_kind(inference)}"'
    )
    return (
        f"Few effective {inference.fitted.units.noun}s for "
        f"{_listed(inference, terms, figures.effective_units, '.1f')}, "
        f"so the standard errors are themselves noisy. {way_out} allows for that."
    )


def _dominant_unit(inference: Inference, figures: PerTerm) -> str | None:
    terms = _worst_first(figures.largest_unit_share - DOMINANT_SHARE)
    if not len(terms):
        return None
    leaders = np.array([inference.jackknife.shares(int(term)).argmax() for term in terms])
    own, others = terms[leaders == leaders[0]], int((leaders != leaders[0]).sum())
    units = inference.fitted.units
    rest = (
        f" Other {units.noun}s dominate {others:,} more term{'s' * (others > 1)}." if others else ""
    )
    return (
        f"{units.noun.title()} {units.name(int(leaders[0]))} dominates the jackknife variance of "
        f"{_listed(inference, own, figures.largest_unit_share, '.0%')}. Check its rows.{rest}"
    )


def _conservative_jackknife(inference: Inference, figures: PerTerm) -> str | None:
    # Leverage inflates the jackknife and not the pairs' scores, and so hides their share of it.
    of_scores = inference.pair_share_of_scores - CONSERVATIVE_SHARE_OF_SCORES
    terms = _worst_first(np.maximum(figures.within_pair_share - CONSERVATIVE_SHARE, of_scores))
    if not len(terms) or KINDS[inference.headline].has_own_df:
        return None
    names = listing((inference.fitted.terms[term] for term in terms), _MOST_TERMS)
    return (
        f"The jackknife is likely to be conservative for {names}: much of the variance arises "
        f'within pairs, which it counts twice. vcov="{_tighter_kind(inference)}" counts it once.'
    )


def _separate_parts(inference: Inference) -> str | None:
    if (parts := inference.fitted.separate_parts) < _MANY_PARTS:
        return None
    return (
        f"The network falls into {parts:,} separate parts. If one shock can reach all the units of "
        "a part, as in a village, these standard errors are too small: name its column in cluster=."
    )


def _indefinite_sandwich(inference: Inference) -> str | None:
    if inference.sandwich_is_positive_definite or inference.pillars is not None:
        return None
    return (
        "The dyadic sandwich is not positive definite, so some of its tests are undefined and "
        "others may reject too often. The jackknife is never negative."
    )
