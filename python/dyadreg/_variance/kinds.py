"""The kinds of variance: what each needs, how it is assembled, and which a call asks for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from dyadreg._errors import InputError, unknown
from dyadreg._models.fitted import Fitted
from dyadreg._sums.totals import Needs
from dyadreg._types import Floats
from dyadreg._variance.base import Variance
from dyadreg._variance.corrected import Corrected
from dyadreg._variance.jackknife import Jackknife
from dyadreg._variance.sandwich import Sandwich

Vcov: TypeAlias = str | Sequence[str]


@dataclass(frozen=True)
class Kind:
    needs: str | None  # a field of Needs
    build: Callable[[Fitted, int], Variance]


def _computed(sums: Floats | None) -> Floats:
    assert sums is not None  # the kind declared that it needs them
    return sums


def _jackknife(fit: Fitted, threads: int) -> Jackknife:
    return Jackknife(fit, _computed(fit.refits), threads)


def _onestep(fit: Fitted, threads: int) -> Jackknife:
    return Jackknife(fit, _computed(fit.downdates), threads)


def _corrected(fit: Fitted, threads: int) -> Corrected:
    return Corrected(_jackknife(fit, threads), fit.bread, fit.scores.pairs.pair_meat)


def _dyadic(fit: Fitted, _: int) -> Sandwich:
    # A self pair is in only one T_g, so it is counted once and is not subtracted.
    return Sandwich(fit, fit.scores.unit_meat, fit.scores.pairs.pair_meat)


def _pair(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, fit.scores.pairs.pair_meat + fit.scores.pairs.self_meat)


def _twoway(fit: Fitted, _: int) -> Sandwich:
    ends = _computed(fit.scores.first_meat) + _computed(fit.scores.second_meat)
    return Sandwich(fit, ends, fit.scores.pairs.ordered_meat)


def _oneway(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, _computed(fit.scores.first_meat))


def _hetero(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, _computed(fit.scores.row_meat))


def _iid(fit: Fitted, _: int) -> Sandwich:
    return Sandwich(fit, fit.dispersion * _computed(fit.gram))


# In the order in which "all" lists them.
KINDS = {
    "jackknife": Kind("refits", _jackknife),
    "dyadic": Kind(None, _dyadic),
    "corrected": Kind("refits", _corrected),
    "onestep": Kind("downdates", _onestep),
    "pair": Kind(None, _pair),
    "twoway": Kind("directed", _twoway),
    "oneway": Kind("directed", _oneway),
    "hetero": Kind("row_meat", _hetero),
    "iid": Kind(None, _iid),
}


@dataclass(frozen=True)
class Unsupported:
    """Kinds that a model or source cannot give, and why, with the way out."""

    kinds: tuple[str, ...] = ()
    reason: str = ""


@dataclass(frozen=True)
class Request:
    asked: tuple[str, ...]  # the first is the headline
    kinds: tuple[str, ...]  # those, and the ones that come at no extra cost
    needs: Needs
    unsupported: Unsupported

    def resolve(self, kind: str | None) -> str:
        if kind is None:
            return self.asked[0]
        if kind in self.kinds:
            return kind
        _require_supported(kind, self.unsupported)
        raise InputError(
            f"The {kind} variance was not computed. Fit again with vcov={[*self.asked, kind]!r}."
        )


def request(vcov: Vcov, unsupported: Unsupported | None = None) -> Request:
    names = tuple(vcov) if isinstance(vcov, list | tuple) else (vcov,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f'vcov must be a kind, a list of kinds or "all", not {vcov!r}. '
            f"The kinds are: {', '.join(KINDS)}."
        )
    return _request(names, unsupported)


@functools.lru_cache(maxsize=128)
def _request(names: tuple[str, ...], limits: Unsupported | None) -> Request:
    unsupported = limits or Unsupported()
    possible = [kind for kind in KINDS if kind not in unsupported.kinds]
    everything = [kind for kind in possible if kind != "onestep"]
    asked = [kind for name in names for kind in (everything if name == "all" else [name])]
    for kind in asked:
        _require_supported(kind, unsupported)
    needed = {KINDS[kind].needs for kind in asked}
    free = [kind for kind in possible if KINDS[kind].needs in {None} | (needed & {"refits"})]
    needs = Needs(**{need: True for need in needed if need})
    return Request(
        tuple(dict.fromkeys(asked)), tuple(dict.fromkeys(asked + free)), needs, unsupported
    )


def _require_supported(kind: str, unsupported: Unsupported) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind of variance", str(kind), KINDS)
    if kind in unsupported.kinds:
        raise InputError(f"The {kind} variance is not available here. {unsupported.reason}")
