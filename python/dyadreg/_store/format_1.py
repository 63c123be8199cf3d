"""A fit that was saved in format 1 gives its old numbers: the kinds as 0.2.0 defined them."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

from dyadreg._engine.design import Need
from dyadreg._engine.fitted import Fitted
from dyadreg._inference.calibrated import Calibrated
from dyadreg._inference.kinds import KINDS, OURS, Kind
from dyadreg._inference.variances import Variance, effective_units
from dyadreg._native.records import PairDeletions
from dyadreg._rows.source import ColumnMeats, Meats
from dyadreg._store.codecs import COUNT, Nullable, Numbers, Place, Struct
from dyadreg._store.faults import require
from dyadreg._types import Floats


class _Untapered(Calibrated):
    def _taken(self, shares: Floats) -> Floats:
        return shares


class _Corrected(_Untapered):
    """The pairs' scores stood for both P and F."""

    def __init__(self, fit: Fitted, threads: int) -> None:
        scores = PairDeletions(*[fit.meats.pairs.pair_meat] * 2)
        super().__init__(replace(fit, meats=replace(fit.meats, pair_deletions=scores)), threads)

    def _noise(self, from_units: Floats, terms: Floats) -> Floats:
        return 1 / effective_units(terms)


def _from_linearised(name: str, fit: Fitted, threads: int) -> Variance:
    assert fit.linearised is not None
    return KINDS[name].build(fit.linearised, threads)


def _of_linearised(name: str) -> Kind:
    build = functools.partial(_from_linearised, name)
    return replace(KINDS[name], needs=Need.NOTHING, build=build, credit=OURS)


OLD_KINDS = KINDS | {
    "calibrated": replace(KINDS["calibrated"], build=_Untapered, holds_size=False),
    "corrected": Kind(Need.REFITS, _Corrected, OURS, by_unit=True, has_own_df=True),
    "onestep": replace(_of_linearised("jackknife"), has_own_shifts=True),
    "dyadic_time": _of_linearised("dyadic"),
}

_SQUARE = Numbers("working", "working")
_PERIODS = Struct(
    dict,
    ("added", "added", _SQUARE),
    ("subtracted", "subtracted", _SQUARE),
    ("count", "count", COUNT),
)
_GONE = Struct(
    dict,
    ("onestep_shifts", "shifts", Nullable(Numbers("units", "terms", finite=False))),
    ("meats", "meats", Struct(dict, ("periods", "periods", Nullable(_PERIODS)))),
)


def migrated(fitted: Fitted, node: Any, place: Place) -> Fitted:
    """With the sums of onestep and dyadic_time as its linearised fit, where they find them."""
    place.sizes.update(units=len(fitted.units), terms=len(fitted.terms))
    place.sizes.update(working=fitted.bread.shape[1])
    gone, meats = _GONE.read(node, place), fitted.meats
    if periods := gone["meats"]["periods"]:
        no_pairs = meats.pairs._replace(pair_meat=0 * meats.pairs.pair_meat)
        within = Meats(no_pairs, periods["subtracted"])
        meats = replace(meats, by_column=ColumnMeats(periods["added"], within, periods["count"]))
    return replace(fitted, linearised=replace(fitted, refits=gone["shifts"], meats=meats))


def require_sums(fitted: Fitted, kinds: tuple[str, ...]) -> None:
    kept = fitted.linearised
    sums = {"onestep": kept and kept.refits, "dyadic_time": kept and kept.meats.by_column}
    for kind in sums.keys() & kinds:
        require(sums[kind] is not None, f"the sums of the {kind} variance are missing")
