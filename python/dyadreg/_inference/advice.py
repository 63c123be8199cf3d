"""Plain sentences for the summary, on the rare fits whose data needs a second look."""

from __future__ import annotations

import numpy as np

from dyadreg._errors import listing
from dyadreg._inference.inference import Inference
from dyadreg._types import Floats, Integers

DOMINANT_SHARE = 0.5
_MANY_PARTS = 5
_MOST_TERMS = 3


def advise(inference: Inference) -> list[str]:
    """At most one message for each kind of trouble, and none for a healthy fit."""
    if not inference.fitted.terms:
        return []
    checks = (_dominant_unit, _indefinite_sandwich, _separate_parts)
    messages = [*(check(inference) for check in checks), *inference.fitted.advice]
    return [message for message in messages if message is not None]


def _worst_first(excess: Floats) -> Integers:
    """The terms whose excess is positive. A NaN never is."""
    flagged = np.flatnonzero(excess > 0)
    return flagged[np.argsort(-excess[flagged], kind="stable")]


def _listed(inference: Inference, terms: Integers, figures: Floats, style: str) -> str:
    names = inference.fitted.terms
    return listing((f"{names[term]} ({figures[term]:{style}})" for term in terms), _MOST_TERMS)


def _dominant_unit(inference: Inference) -> str | None:
    if (figures := inference.per_term) is None:
        return None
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


def _separate_parts(inference: Inference) -> str | None:
    if (parts := inference.fitted.separate_parts) < _MANY_PARTS:
        return None
    return (
        f"The network falls into {parts:,} separate parts. If one shock can reach all the units of "
        "a part, as in a village, these standard errors are too small: name its column in cluster=."
    )


def _indefinite_sandwich(inference: Inference) -> str | None:
    is_asked = "dyadic" in inference.request.asked and not inference.description.shared
    if not is_asked or inference.sandwich_is_positive_definite or inference.pillars is not None:
        return None
    return (
        "The dyadic sandwich is not positive definite, so some of its tests are undefined and "
        "others may reject too often."
    )
