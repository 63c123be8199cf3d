"""The kinds of variance: what each needs, how it is assembled, and which a call asks for."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, TypeAlias

from dyadreg._engine.design import EXACT, Capability, Need, Request
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, unknown
from dyadreg._inference.variances import (
    BlockJackknife,
    Calibrated,
    Jackknife,
    Sandwich,
    StudentSandwich,
    Variance,
)
from dyadreg._rows.source import Meats
from dyadreg._types import Floats

KindName: TypeAlias = Literal[
    "jackknife",
    "dyadic",
    "calibrated",
    "dyadic_t",
    "pair",
    "twoway",
    "oneway",
    "hetero",
    "iid",
    "ordered_pair",
]
Vcov: TypeAlias = KindName | Literal["all"] | Sequence[KindName | Literal["all"]] | None
Builder: TypeAlias = Callable[[Fitted, int], Variance]
# A sandwich's meat: what is added, and what is subtracted.
Parts: TypeAlias = Callable[[Meats], tuple[Floats, Floats | float]]

PAPER, OURS = "Harrison and Jacho-Chávez's paper", "ours"


@dataclass(frozen=True)
class Kind:
    needs: Need
    build: Builder
    credit: str = "standard"
    by_unit: bool = False  # it has about one degree of freedom for each unit
    contains: str = ""  # a kind that it should not be far below, though it subtracts
    uses_groups: bool = True  # of units, in the units' place
    uses_column: bool = True  # that rows share besides their units
    has_own_df: bool = False  # it refers to a t or an F, and so allows for few effective units
    holds_size: bool = False  # also after a correction, and with weak instruments
    has_own_shifts: bool = False  # no refits, but a quantity is evaluated at them all the same

    @functools.cached_property
    def uses_refits(self) -> bool:
        return Need.REFITS in self.needs


def _jackknife(fit: Fitted, threads: int) -> Variance:
    return (Jackknife if fit.block_refits is None else BlockJackknife)(fit, threads)


def _calibrated(fit: Fitted, threads: int) -> Calibrated:
    return Calibrated(fit.for_calibrated, threads)


def _sandwich(parts: Parts, make: type[Sandwich] = Sandwich) -> Builder:
    return functools.partial(_with_column, parts, make)


def _with_column(parts: Parts, make: type[Sandwich], fit: Fitted, _: int) -> Sandwich:
    """A cluster column adds its own meat, less the kind's overlap with it."""
    added, subtracted = parts(fit.meats)
    if column := fit.meats.by_column:
        overlap, less = parts(column.within)
        added, subtracted = added + column.whole + less, subtracted + overlap
    return make(fit, added, subtracted)


def _dyadic(meats: Meats) -> tuple[Floats, Floats]:
    # A self pair is in only one T_g, so it is counted once and is not subtracted.
    return meats.unit_meat, meats.pairs.pair_meat


def _pair(meats: Meats) -> tuple[Floats, float]:
    return meats.pairs.pair_meat + meats.pairs.self_meat, 0


def _ordered_pair(meats: Meats) -> tuple[Floats, float]:
    return meats.pairs.ordered_meat, 0


def _oneway(meats: Meats) -> tuple[Floats, float]:
    assert meats.first_meat is not None  # the kind declared that it needs it
    return meats.first_meat, 0


def _twoway(meats: Meats) -> tuple[Floats, Floats]:
    assert meats.first_meat is not None and meats.second_meat is not None
    return meats.first_meat + meats.second_meat, meats.pairs.ordered_meat


def _hetero(fit: Fitted, _: int) -> Sandwich:
    meat = fit.meats.by_column.whole if fit.meats.by_column else fit.meats.row_meat
    assert meat is not None
    return Sandwich(fit, meat)


def _iid(fit: Fitted, _: int) -> Sandwich:
    assert fit.gram is not None
    return Sandwich(fit, fit.dispersion * fit.gram)


# In the order in which "all" lists them, after the default.
KINDS = {
    "jackknife": Kind(Need.REFITS, _jackknife, PAPER, by_unit=True),
    "dyadic": Kind(Need.NOTHING, _sandwich(_dyadic), PAPER, by_unit=True, contains="pair"),
    "calibrated": Kind(
        Need.REFITS | Need.PAIR_DELETIONS,
        _calibrated,
        OURS,
        by_unit=True,
        has_own_df=True,
        holds_size=True,
    ),
    "dyadic_t": Kind(
        Need.UNIT_SCORES,
        _sandwich(_dyadic, StudentSandwich),
        OURS,
        by_unit=True,
        contains="pair",
        has_own_df=True,
    ),
    "pair": Kind(Need.NOTHING, _sandwich(_pair)),
    "twoway": Kind(Need.DIRECTED, _sandwich(_twoway), by_unit=True, contains="ordered_pair"),
    "oneway": Kind(Need.DIRECTED, _sandwich(_oneway), by_unit=True),
    "hetero": Kind(Need.ROW_MEAT, _hetero, uses_groups=False),
    "iid": Kind(Need.INFORMATION, _iid, uses_groups=False, uses_column=False),
    "ordered_pair": Kind(Need.DIRECTED, _sandwich(_ordered_pair)),
}


def request(
    vcov: Vcov,
    capability: Capability,
    progress: bool | None = False,
    tolerance: float | None = None,
    debias: bool | None = False,
) -> Request:
    if tolerance is not None and not (
        isinstance(tolerance, float | Real) and EXACT <= tolerance <= 0.5
    ):
        raise InputError(
            "tolerance is the relative error allowed in a jackknife standard error, such as 0.01. "
            f"It must lie between {EXACT:g}, which counts as exact, and 0.5, not {tolerance!r}."
        )
    names = tuple(vcov) if isinstance(vcov, list | tuple) else (vcov,)
    if not names or not all(name is None or isinstance(name, str) for name in names):
        raise InputError(
            f'vcov must be a kind, a list of kinds or "all", not {vcov!r}. '
            f"The kinds are: {', '.join(met_by(capability.meets))}."
        )
    progress, debias = (None if flag is None else bool(flag) for flag in (progress, debias))
    return _request(names, capability, progress, tolerance and float(tolerance), debias)


@functools.lru_cache(maxsize=128)
def _request(
    names: tuple[str | None, ...],
    capability: Capability,
    progress: bool | None,
    tolerance: float | None,
    debias: bool | None,
) -> Request:
    def led_by(default: str) -> Request:
        meanings = {None: [default], "all": [default, *met_by(capability.meets)]}
        asked = [kind for name in names for kind in meanings.get(name, [str(name)])]
        needs = capability.unasked
        for kind in asked:
            _require_offered(kind, capability)
            needs |= KINDS[kind].needs
        kinds = tuple(dict.fromkeys(asked + met_by(needs)))
        return Request(
            tuple(dict.fromkeys(asked)), kinds, needs, capability, progress, tolerance, debias
        )

    if Need.REFITS not in capability.meets:
        return led_by("dyadic_t")
    return replace(led_by("calibrated"), on_papers_model=led_by("jackknife"))


def without_scores(needs: Need, why_not: str) -> Request:
    """The jackknife kinds that these deletions allow. The last in `KINDS` leads."""
    kinds = tuple(name for name in reversed(met_by(needs)) if KINDS[name].uses_refits)
    return Request(kinds[:1], kinds, needs, Capability(needs, why_not, Need.NOTHING))


def resolve(kind: str | None, made: Request) -> str:
    """The kind that a method of a result is to use."""
    if kind is None:
        return made.asked[0]
    if kind in made.kinds:
        return kind
    if isinstance(kind, str) and kind in KINDS and not made.capability.has_scores:
        raise InputError(
            f"The {kind} variance is not available here. {made.capability.why_not} "
            f"The kinds here are: {', '.join(made.kinds)}."
        )
    _require_offered(kind, made.capability)
    raise InputError(
        f"The {kind} variance was not computed. Fit again with vcov={[*made.asked, kind]!r}."
    )


def met_by(available: Need) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.needs in available]


_WITHDRAWN = {
    "corrected": 'Use "calibrated", which holds its size better.',
    "onestep": 'Use "jackknife", with a tolerance such as 0.01 if it is slow.',
    "dyadic_time": 'Name the column of periods in cluster too, as in time="year", cluster="year". '
    'With vcov="dyadic", that gives the same numbers.',
}
_NAMES_IN_OTHER_PROGRAMS = {
    r"r|robust|white|hc[01]?|heteroskedastic\w*|sandwich": (
        'Write "hetero", which has no small-sample factor, and takes the rows as independent. '
        "The default lets rows that share a unit be dependent."
    ),
    r"hc[2-5]m?": 'We do not have it. "hetero" is HC0, and "jackknife" deletes whole units.',
    r"cl|cluster.*|crv?[0-3]|~.*": (
        'Clusters come from the two id columns: write "pair" or "ordered_pair", "oneway" for the '
        'first column, "twoway" for both, or "dyadic" for all rows that share a unit. For any '
        "other column, such as the village or the year, give cluster=."
    ),
    r"standard|classical|nonrobust|unadjusted|ols|oim|const|simple|homoskedastic": 'Write "iid".',
    r"boot.*|hac|nw|newey.*|dk|driscoll.*|conley.*": (
        f"We do not have it. The kinds are: {', '.join(KINDS)}."
    ),
}


def _require_offered(kind: str, capability: Capability) -> None:
    if isinstance(kind, str) and kind in _WITHDRAWN:
        raise InputError(f"The {kind} variance is no longer offered. {_WITHDRAWN[kind]}")
    if not isinstance(kind, str) or kind not in KINDS:
        for pattern, advice in _NAMES_IN_OTHER_PROGRAMS.items():
            if re.fullmatch(pattern, str(kind).strip(), re.I):
                raise InputError(f"Unknown kind of variance {kind!r}. {advice}")
        raise unknown("kind of variance", str(kind), met_by(capability.meets))
    if KINDS[kind].needs not in capability.meets:
        raise InputError(
            f"The {kind} variance is not available here. {capability.why_not} "
            f"The kinds here are: {', '.join(met_by(capability.meets))}."
        )
