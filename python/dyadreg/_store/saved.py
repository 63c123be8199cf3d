"""From a fit to the saved file's bytes, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from dyadreg._engine.design import Need, Request
from dyadreg._engine.fitted import Fitted, ReducedForms
from dyadreg._errors import InputError
from dyadreg._inference.inference import Inference, Setting
from dyadreg._inference.kinds import KINDS, Kind
from dyadreg._limits import thread_count
from dyadreg._postfit.fixed_effects import LabelledEffects, labelled_effects
from dyadreg._postfit.predict import Predictor
from dyadreg._rows.ids import Units
from dyadreg._store import format_1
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
        reduced_forms=fitted.reduced_forms,
        has_old_kinds="corrected" in inference.kinds,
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
    is_old = manifest["version"] == 1
    kinds = format_1.OLD_KINDS if is_old or found.has_old_kinds else KINDS
    _check_whole(found, kinds)

    def equation(parts: dict[str, Any], node: Any) -> Fitted:
        fitted = _fitted(parts, found.units)
        fitted = format_1.migrated(fitted, node, place) if is_old else fitted
        format_1.require_sums(fitted, found.request.kinds)
        _require_sums(fitted, found.request, kinds)
        return fitted

    nodes = manifest["first_stages"]
    fitted = replace(
        equation(found.fitted, manifest["equation"]),
        first_stages={term: equation(one, nodes[term]) for term, one in found.first_stages.items()},
    )
    if parts := found.reduced_forms:
        own = tuple(equation(one, None) for one in parts["own"]) if not is_old else ()
        sums = tuple(_fitted(one, found.units) for one in parts["sums"])
        fitted = replace(fitted, reduced_forms=ReducedForms(**parts | {"own": own, "sums": sums}))
        _check_reduced_forms(fitted)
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
    predictor = None if found.is_adapted else NoFormula(found.fixef)
    return Inference(setting, fitted, found.request, kinds), predictor


def _check_whole(found: SimpleNamespace, kinds: Mapping[str, Kind]) -> None:
    request, rows = found.request, found.fitted["rows"]
    require(set(request.kinds) <= kinds.keys(), "its kinds of variance do not agree")
    # The summary asks for the dyadic sandwich, and a kind's warnings for the one that it contains.
    wanted = {"dyadic", *request.asked, *(kinds[kind].contains for kind in request.kinds)} - {""}
    require(request.asked and wanted <= set(request.kinds), "its kinds of variance do not agree")
    if found.used is not None:
        counts = (int(found.used.sum()), len(found.used))
        require(counts == (rows, rows + sum(found.dropped.values())), "its counts of rows differ")
    needs_values = bool(found.effects) and not found.is_adapted
    require(needs_values == (found.fixef is not None), "its fixed effects do not agree")
    instruments = set(found.fitted["instruments"])
    for term, stage in found.first_stages.items():
        require(instruments & set(stage["terms"]), f"the first stage of {term} has no instrument")


def _fitted(parts: dict[str, Any], units: Units) -> Fitted:
    """The core trusts its arguments, so all that a variance will take for granted is checked."""
    fitted = Fitted(units=units, **parts)
    meats, degrees, width = fitted.meats, fitted.meats.pairs.degrees, fitted.bread.shape[1]
    require(len(degrees) == len(units) >= 3, "its ids do not match its arrays")
    require(all(unit < len(units) for unit in fitted.failed_refits), "a failed refit has no unit")
    ends = degrees.sum(axis=0)
    is_counted = degrees.min() >= 0 and ends[0] == ends[1] and 0 < ends[0] + ends[2] == fitted.rows
    require(is_counted, "its units' rows do not add up")
    require(width == max(len(fitted.terms), 1), "its bread has the wrong shape")
    has_blocks = meats.by_block is not None
    require(has_blocks or fitted.block_refits is None, "the sums of its blocks are missing")
    if fitted.basis is not None:
        try:
            np.linalg.inv(fitted.basis)
        except np.linalg.LinAlgError:
            raise Damaged("its basis is singular") from None
    if (own := parts["linearised"]) is None:
        return fitted
    require(own["terms"] == fitted.terms, "its linearised fit has other terms")
    return replace(fitted, linearised=_fitted(own | {"linearised": None}, units))


def _require_sums(fitted: Fitted, request: Request, kinds: Mapping[str, Kind]) -> None:
    for kind in request.kinds:
        own = (fitted.linearised or fitted) if kinds[kind].holds_size else fitted
        meats = own.meats
        ends = [meats, *([meats.by_column.within] if meats.by_column else [])]
        sums: dict[Need, list[object]] = {
            Need.INFORMATION: [own.gram],
            Need.DIRECTED: [part for one in ends for part in (one.first_meat, one.second_meat)],
            Need.ROW_MEAT: [meats.row_meat],
            Need.REFITS: [own.refits],
            Need.PAIR_DELETIONS: [meats.pair_deletions],
            Need.UNIT_SCORES: [own.linearised and own.linearised.refits],
        }
        are_there = all(one is not None for need in kinds[kind].needs for one in sums[need])
        if Need.DIRECTED in kinds[kind].needs:
            are_there &= len(meats.pairs.ordered_meat) == own.bread.shape[1]
        require(are_there, f"the sums of the {kind} variance are missing")


def _check_reduced_forms(fitted: Fitted) -> None:
    forms = fitted.reduced_forms
    assert forms is not None
    count, equations = len(forms.terms) + 1, forms.own + forms.sums
    is_whole = (len(forms.own), len(forms.sums)) == (count, count * (count - 1) // 2)
    require(
        is_whole
        and tuple(fitted.first_stages) == forms.terms
        and set(forms.terms) <= set(fitted.terms)
        and all(one.terms == equations[0].terms for one in equations)
        and len(forms.excluded) == len(forms.instruments) >= len(forms.terms) > 0,
        "its reduced forms do not agree",
    )
