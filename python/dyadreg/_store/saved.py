"""From a fit to the saved file's bytes, and back."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from dyadreg._data.units import Units
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Need, Request
from dyadreg._errors import InputError
from dyadreg._inference.inference import Inference, Setting
from dyadreg._inference.kinds import KINDS
from dyadreg._limits import thread_count
from dyadreg._sample.fixed_effects import LabelledEffects, labelled_effects
from dyadreg._sample.predict import Predictor
from dyadreg._store.archive import MANIFEST, ZipMembers, zipped
from dyadreg._store.codecs import Place
from dyadreg._store.faults import Damaged, NotAFit, require, require_version
from dyadreg._store.schema import CONTENTS, NAME, VERSION
from dyadreg._version import __version__


@dataclass(frozen=True)
class NoFormula:
    """What a loaded fit has in the place of its `Predictor`."""

    fixef: LabelledEffects | None = None

    def refusal(self, method: str) -> InputError:
        return InputError(
            f"{method} needs the formula, and this fit was loaded from a file. A formula is Python "
            f"code, so loading never runs it. Fit the model again, and call {method} on that fit."
        )


def effects_of(
    inference: Inference, predictor: Predictor | NoFormula | None
) -> LabelledEffects | None:
    if isinstance(predictor, NoFormula):
        return predictor.fixef
    return labelled_effects(predictor) if predictor and inference.effects else None


def packed(inference: Inference, predictor: Predictor | NoFormula | None) -> bytes:
    fitted = inference.fitted
    contents = SimpleNamespace(
        description=inference.description,
        family=inference.family,
        is_adapted=predictor is None,
        request=inference.request,
        dropped=inference.sample.dropped,
        used=inference.sample.used,
        units=fitted.units,
        members=None if inference.real_units is fitted.units else inference.real_units,
        periods=inference.periods,
        term_columns=inference.term_columns,
        effects=inference.effects,
        fixef=effects_of(inference, predictor),
        fitted=fitted,
        first_stages=fitted.first_stages,
    )
    place = Place()
    head = {"format": NAME, "version": VERSION, "written_by": __version__}
    return zipped(head | CONTENTS.write(contents, place), place.written)


def unpacked(members: ZipMembers) -> tuple[Inference, NoFormula | None]:
    manifest = members.manifest()
    if not isinstance(manifest, dict) or manifest.get("format") != NAME:
        raise NotAFit(f"a zip archive whose {MANIFEST} describes no fit")
    require_version(manifest.get("version"), VERSION, manifest.get("written_by"))
    place = Place(members)
    found = CONTENTS.read(manifest, place)
    _check_whole(found)
    stages = {
        term: _fitted(parts, found.units, found.request)
        for term, parts in found.first_stages.items()
    }
    fitted = _fitted(found.fitted | {"first_stages": stages}, found.units, found.request)
    setting = Setting(
        found.description,
        found.family,
        found.dropped,
        found.used,
        found.members,
        found.periods,
        found.effects,
        found.term_columns,
        thread_count(None),
    )
    return Inference(setting, fitted, found.request), None if found.is_adapted else NoFormula(
        found.fixef
    )


def _check_whole(found: SimpleNamespace) -> None:
    request, rows = found.request, found.fitted["rows"]
    # The summary asks for the dyadic sandwich, and a kind's warnings for the one that it contains.
    wanted = {"dyadic", *request.asked, *(KINDS[kind].contains for kind in request.kinds)} - {""}
    require(request.asked and wanted <= set(request.kinds), "its kinds of variance do not agree")
    if found.used is not None:
        counts = (int(found.used.sum()), len(found.used))
        require(counts == (rows, rows + sum(found.dropped.values())), "its counts of rows differ")
    needs_values = bool(found.effects) and not found.is_adapted
    require(needs_values == (found.fixef is not None), "its fixed effects do not agree")
    instruments = set(found.fitted["instruments"])
    for term, stage in found.first_stages.items():
        require(instruments & set(stage["terms"]), f"the first stage of {term} has no instrument")


def _fitted(parts: dict[str, Any], units: Units, request: Request) -> Fitted:
    """The core trusts its arguments, so all that a variance will take for granted is checked."""
    fitted = Fitted(units=units, **parts)
    meats, degrees, width = fitted.meats, fitted.meats.pairs.degrees, fitted.bread.shape[1]
    require(len(degrees) == len(units) >= 3, "its ids do not match its arrays")
    require(all(unit < len(units) for unit in fitted.failed_refits), "a failed refit has no unit")
    ends = degrees.sum(axis=0)
    is_counted = degrees.min() >= 0 and ends[0] == ends[1] and 0 < ends[0] + ends[2] == fitted.rows
    require(is_counted, "its units' rows do not add up")
    require(width == max(len(fitted.terms), 1), "its bread has the wrong shape")
    sums: dict[Need, list[object]] = {
        Need.INFORMATION: [fitted.gram],
        Need.DIRECTED: [meats.first_meat, meats.second_meat, meats.pairs.ordered_meat],
        Need.ROW_MEAT: [meats.row_meat],
        Need.DOWNDATES: [fitted.downdates],
        Need.REFITS: [fitted.refits],
        Need.PAIR_DELETIONS: [meats.pair_deletions],
        Need.PERIODS: [meats.periods],
    }
    for kind in request.kinds:
        are_there = all(one is not None for need in KINDS[kind].needs for one in sums[need])
        if Need.DIRECTED in KINDS[kind].needs:
            are_there &= len(meats.pairs.ordered_meat) == width
        require(are_there, f"the sums of the {kind} variance are missing")
    if fitted.basis is not None:
        try:
            np.linalg.inv(fitted.basis)
        except np.linalg.LinAlgError:
            raise Damaged("its basis is singular") from None
    return fitted
