"""The saved fit: its manifest, as docs/saving.md specifies it, and the way there and back.

The keys are kept for good. If an attribute of ours is renamed, `field(name=...)` keeps its key. A
new key has a default, so that older files open. If an older release would go wrong by passing over
it, `VERSION` must rise too, and the earlier versions must still be read.
"""

from __future__ import annotations

import functools
import io
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from msgspec import field

from dyadreg import _native as native
from dyadreg._engine.design import Capability, Description, Need, Request
from dyadreg._engine.fitted import Bias, CellWeights, Fitted, ReducedForms, Statistics
from dyadreg._errors import InputError
from dyadreg._inference.inference import DesignFacts, Inference
from dyadreg._inference.kinds import KINDS, OURS, Kind, met_by
from dyadreg._inference.variances import Calibrated, Variance, effective_units
from dyadreg._limits import thread_count
from dyadreg._native.records import PairDeletions, PairTotals
from dyadreg._postfit.fixed_effects import LabelledEffects
from dyadreg._rows.block import TermColumns
from dyadreg._rows.ids import Units
from dyadreg._rows.sample import REASONS
from dyadreg._rows.source import BlockMeats, ColumnMeats, Meats
from dyadreg._store import Damaged, NotAFit, require, require_version
from dyadreg._store.serialization import (
    MANIFEST,
    ArrayMember,
    Converted,
    Count,
    Number,
    Stored,
    StoredLabels,
    ZipMembers,
    one_of,
    restored,
    written,
    zipped,
)
from dyadreg._types import Floats
from dyadreg._version import __version__

NAME, VERSION = "dyadreg-fit", 2
_NO_UNITS = Units(())  # of an equation that is being read: they are stored once, for all


class _Untapered(Calibrated):
    def _taken(self, shares: Floats) -> Floats:
        return shares

    def _highest_floor(self, loadings: Floats) -> float:
        return np.inf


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


# A fit that was saved in format 1 gives its old numbers: the kinds as 0.2.0 defined them.
OLD_KINDS = KINDS | {
    "calibrated": replace(KINDS["calibrated"], build=_Untapered, holds_size=False),
    "corrected": Kind(Need.REFITS, _Corrected, OURS, by_unit=True, has_own_df=True),
    "onestep": replace(_of_linearised("jackknife"), has_own_shifts=True),
    "dyadic_time": _of_linearised("dyadic"),
}

Texts = tuple[str, ...]
StoredKind = Annotated[str, one_of(OLD_KINDS, "kind of variance")]
DroppedRows = dict[Annotated[str, one_of(REASONS, "reason for dropping rows")], Count]
_Square = Annotated[str, ArrayMember("working", "working")]
_Directed = Annotated[str, ArrayMember("directed", "directed")]
_ByTerm = Annotated[str, ArrayMember("terms")]
_ByUnit = Annotated[str, ArrayMember("deleted", "terms", finite=False)]


def needs_of(kinds: Iterable[str]) -> Need:
    return functools.reduce(operator.or_, (OLD_KINDS[kind].needs for kind in kinds), Need.NOTHING)


class StoredCall(Stored, kw_only=True):
    make = Description
    model: str
    formula: str | None
    outcome: str
    dyad: tuple[str, str]
    cluster: tuple[str, str] | None
    shared: str | None = field(name="cluster_column", default=None)
    time: str | None
    weights: str | None
    offset: str | None
    where: str | None
    notes: Texts
    warnings: Texts
    expected_drops: Texts


class StoredCapability(Stored):
    make = Capability
    meets: Annotated[tuple[StoredKind, ...], Converted(met_by, needs_of)] = field(name="kinds")
    why_not: str = field(name="why_no_others")


class StoredRequest(Stored):
    asked: tuple[StoredKind, ...]
    kinds: tuple[StoredKind, ...] = field(name="computed")
    capability: StoredCapability = field(name="possible")
    tolerance: Number
    debias: bool

    @staticmethod
    def make(**parts: Any) -> Request:
        return Request(needs=needs_of(parts["kinds"]), **parts)


class StoredUnits(Stored):
    sets: tuple[StoredLabels, ...]
    noun: str

    @staticmethod
    def make(sets: tuple[Any, ...], noun: str) -> Units:
        require(len(sets) in (1, 2) and all(map(len, sets)), f"its {noun}s are not one set or two")
        are_ids = all(ids.dtype.kind == "i" or set(map(type, ids)) <= {int, str} for ids in sets)
        require(are_ids, f"its {noun}s have ids that are neither integers nor text")
        return Units(sets, noun)


class StoredTerm(Stored):
    make = TermColumns
    name: str
    columns: Texts
    category: str | None
    # A level that is a whole number stays one, since plots print it.
    levels: tuple[tuple[int | float | str, str | None], ...]
    cells: tuple[tuple[float, float], ...] = ()


class StoredPairs(Stored):
    make = PairTotals
    pair_meat: _Square = field(name="between")
    self_meat: _Square = field(name="self")
    ordered_meat: _Directed = field(name="ordered")
    gradient: Annotated[str, ArrayMember("working")]
    residual_squares: Number
    degrees: Annotated[str, ArrayMember("units", 3, dtype=np.int64)]
    pairs: Count = field(name="count")
    both_directions: Count = field(name="in_both_directions")
    self_pairs: Count = field(name="self_count")
    max_multiplicity: Count = field(name="most_rows")
    squares: Count = field(name="squared_rows")
    self_squares: Count = field(name="self_squared_rows")


class StoredDeletions(Stored):
    make = PairDeletions
    deleted: Annotated[str, ArrayMember("working", "working", finite=False)]
    midpoint: Annotated[str, ArrayMember("working", "working", finite=False)]


class StoredWithinMeats(Stored):
    make: ClassVar[Any] = Meats
    own_sizes: ClassVar[Texts] = ("units",)
    pairs: StoredPairs
    unit_meat: _Square = field(name="units")
    first_meat: _Directed | None = field(name="first")
    second_meat: _Directed | None = field(name="second")


class StoredColumnMeats(Stored):
    make = ColumnMeats
    whole: _Square
    within: StoredWithinMeats
    count: Count


class StoredBlockMeats(Stored):
    make = BlockMeats
    whole: _Square
    overlap: _Square


class StoredMeats(StoredWithinMeats):
    own_sizes = ()
    row_meat: _Square | None = field(name="rows")
    pair_deletions: StoredDeletions | None
    by_column: StoredColumnMeats | None = None
    by_block: StoredBlockMeats | None = None


class StoredBias(Stored):
    make = Bias
    values: _ByTerm
    credit: str
    note: str


class StoredCellWeights(Stored):
    make = CellWeights
    total: _ByTerm
    by_unit: Annotated[str, ArrayMember("units", "terms")]
    by_block: Annotated[str, ArrayMember("blocks", "terms")] | None


class StoredStatistics(Stored):
    make = Statistics
    r2: Number | None
    within_r2: Number | None
    rmse: Number | None
    log_likelihood: Number | None
    deviance: Number | None
    pseudo_r2: Number | None


class StoredLinearised(Stored, kw_only=True):
    make: ClassVar[Any] = functools.partial(Fitted, units=_NO_UNITS)
    own_sizes = ("terms", "working", "directed", "deleted")
    terms: Texts
    coef: Annotated[str, ArrayMember("terms", finite=False)] = field(name="coefficients")
    rows: Count
    bread: Annotated[str, ArrayMember("terms", "working")]
    meats: StoredMeats
    basis: _Square | None
    gram: _Square | None
    dispersion: Number
    refits: _ByUnit | None = field(name="jackknife_shifts")
    block_refits: Annotated[str, ArrayMember("blocks", "terms", finite=False)] | None = field(
        name="block_shifts", default=None
    )
    remainder: _ByTerm | None = field(name="remaining_bias", default=None)
    shares: _ByUnit | None = field(name="information_shares")
    norms: Annotated[str, ArrayMember("terms", finite=False)] | None = field(name="column_norms")
    failed_refits: tuple[Count, ...]
    jackknife_error: Number
    refit_count: Count = field(name="refits")
    perfect: bool
    dropped_terms: Texts
    separating_terms: Texts
    rounded_terms: Texts
    instruments: Texts
    separate_parts: Count
    bias: StoredBias | None
    statistics: StoredStatistics
    warnings: Texts
    notes: Texts
    advice: Texts


class StoredEquation(StoredLinearised, kw_only=True):
    linearised: StoredLinearised | None = None
    cell_weights: StoredCellWeights | None = None
    groups: StoredUnits | None = None


class StoredReducedForms(Stored):
    make = ReducedForms
    terms: Texts
    instruments: Texts
    estimates: Annotated[str, ArrayMember("instrumented")]
    own: tuple[StoredEquation, ...]
    sums: tuple[StoredEquation, ...]


class StoredEffectSet(Stored):
    """Its values, and for each factor its name, the form of its labels, those, and their codes."""

    own_sizes = ("levels",)
    values: Annotated[str, ArrayMember("levels", finite=False)]
    factors: tuple[
        tuple[str, str, StoredLabels, Annotated[str, ArrayMember("levels", dtype=np.int32)]], ...
    ]


def _effect_set(values: pd.Series) -> SimpleNamespace:
    index = values.index
    index = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
    forms = ["object" if labels.dtype == object else "typed" for labels in index.levels]
    factors = zip(index.names, forms, index.levels, index.codes, strict=True)
    return SimpleNamespace(values=values, factors=list(factors))


def _series(stored: StoredEffectSet) -> pd.Series:
    try:
        names, forms, labels, codes = zip(*stored.factors, strict=True)
        index = pd.MultiIndex(list(map(_index, forms, labels)), codes, names=names)
    except (ValueError, TypeError, NotImplementedError):
        raise Damaged("its fixed effects have labels that do not match their codes") from None
    return pd.Series(stored.values, index if len(names) > 1 else index.get_level_values(0))


def _index(form: str, labels: Any) -> pd.Index:
    if form == "object":
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    return pd.Index(labels.tolist() if labels.dtype == object else labels, tupleize_cols=False)


class StoredEffects(Stored):
    sets: dict[str, Annotated[StoredEffectSet, Converted(_effect_set, _series)]]
    is_unique: bool = field(name="unique")

    @staticmethod
    def make(sets: dict[str, pd.Series], is_unique: bool) -> LabelledEffects:
        return LabelledEffects({name: one.rename(name) for name, one in sets.items()}, is_unique)


def _mask(stored: tuple[int, Any]) -> Any:
    rows, bits = stored
    require(len(bits) == (rows + 7) // 8, "the mask of the rows used has the wrong shape")
    return np.unpackbits(bits, count=rows).astype(bool)


_Mask = Annotated[
    tuple[Count, Annotated[str, ArrayMember("bytes", dtype=np.uint8)]],
    Converted(lambda mask: (len(mask), np.packbits(mask)), _mask),
]


class Manifest(Stored):
    make = SimpleNamespace
    description: StoredCall = field(name="call")
    family: Annotated[str, one_of(native.FAMILIES, "family")]
    is_adapted: bool = field(name="from_model")
    request: StoredRequest = field(name="variances")
    dropped: DroppedRows
    used: _Mask | None
    units: StoredUnits
    members: StoredUnits | None
    periods: StoredUnits | None
    term_columns: tuple[StoredTerm, ...] = field(name="terms")
    effects: tuple[tuple[str, Count], ...]
    fixef: StoredEffects | None
    fitted: StoredEquation = field(name="equation")
    first_stages: dict[str, StoredEquation]
    reduced_forms: StoredReducedForms | None = None
    has_old_kinds: bool = field(name="kinds_of_format_1", default=False)


class Format1Periods(Stored):
    added: _Square
    subtracted: _Square
    count: Count


class Format1Meats(StoredMeats, kw_only=True):
    make = dict
    periods: Format1Periods | None


class Format1Equation(StoredLinearised, kw_only=True):
    meats: Format1Meats
    onestep_shifts: _ByUnit | None

    @staticmethod
    def make(meats: dict[str, Any], onestep_shifts: Floats | None, **parts: Any) -> Fitted:
        """With the sums of onestep and dyadic_time as its linearised fit, where they find them."""
        periods = meats.pop("periods")
        own = Meats(**meats)
        fitted = Fitted(units=_NO_UNITS, meats=own, **parts)
        if periods:
            no_pairs = own.pairs._replace(pair_meat=0 * own.pairs.pair_meat)
            within = Meats(no_pairs, periods.subtracted)
            own = replace(own, by_column=ColumnMeats(periods.added, within, periods.count))
        return replace(fitted, linearised=replace(fitted, refits=onestep_shifts, meats=own))


class Format1Manifest(Manifest):
    fitted: Format1Equation = field(name="equation")  # type: ignore[assignment]
    first_stages: dict[str, Format1Equation]  # type: ignore[assignment]


@dataclass(frozen=True)
class NoFormula:
    """What a loaded fit has in the place of its `Predictor`."""

    fixef: LabelledEffects | None = None

    def refusal(self, method: str) -> InputError:
        return InputError(
            f"{method} needs the formula, and this fit was loaded from a file. A formula is Python "
            f"code, so loading never runs it. Fit the model again, and call {method} on that fit."
        )


def packed(inference: Inference, fixef: LabelledEffects | None, is_adapted: bool) -> bytes:
    fitted = inference.fitted
    contents = SimpleNamespace(
        description=inference.description,
        family=inference.family.name,
        is_adapted=is_adapted,
        request=inference.request,
        dropped=inference.sample.dropped,
        used=inference.sample.used,
        units=fitted.units,
        members=None if inference.real_units is fitted.units else inference.real_units,
        periods=inference.periods,
        term_columns=inference.term_columns,
        effects=inference.effects,
        fixef=fixef,
        fitted=fitted,
        first_stages=fitted.first_stages,
        reduced_forms=fitted.reduced_forms,
        has_old_kinds="corrected" in inference.kinds,
    )
    manifest, arrays = written(contents, Manifest)
    head = {"format": NAME, "version": VERSION, "written_by": __version__}
    return zipped(head | manifest, arrays)


def unpacked(file: io.BufferedIOBase) -> tuple[Inference, NoFormula | None]:
    members = ZipMembers(file)
    manifest = members.manifest()
    if not isinstance(manifest, dict) or manifest.get("format") != NAME:
        raise NotAFit(f"a zip archive whose {MANIFEST} describes no fit")
    require_version(manifest.get("version"), VERSION, manifest.get("written_by"))
    is_old = manifest["version"] == 1
    found = restored(manifest, Format1Manifest if is_old else Manifest, members)
    kinds = OLD_KINDS if is_old or found.has_old_kinds else KINDS
    _check_whole(found, kinds)

    def equation(stored: Fitted) -> Fitted:
        fitted = _with_units(stored, found.units)
        _require_sums(fitted, found.request, kinds)
        return fitted

    fitted = equation(found.fitted)
    first_stages = {term: equation(stage) for term, stage in found.first_stages.items()}
    if forms := found.reduced_forms:
        sums = tuple(_with_units(one, found.units) for one in forms.sums)
        forms = replace(forms, own=tuple(map(equation, forms.own)), sums=sums)
        _check_reduced_forms(forms, fitted.terms, tuple(first_stages))
    fitted = replace(fitted, first_stages=first_stages, reduced_forms=forms)
    facts = DesignFacts(
        found.description,
        native.FAMILIES[found.family],
        found.dropped,
        found.used,
        found.members,
        found.periods,
        found.effects,
        found.term_columns,
        thread_count(None),
    )
    predictor = None if found.is_adapted else NoFormula(found.fixef)
    return Inference(facts, fitted, found.request, kinds), predictor


def _check_whole(found: SimpleNamespace, kinds: Mapping[str, Kind]) -> None:
    request, rows = found.request, found.fitted.rows
    require(set(request.kinds) <= kinds.keys(), "its kinds of variance do not agree")
    # The summary asks for the dyadic sandwich, and a kind's warnings for the one that it contains.
    wanted = {"dyadic" * request.capability.has_scores, *request.asked}
    wanted = wanted.union(kinds[kind].contains for kind in request.kinds) - {""}
    require(request.asked and wanted <= set(request.kinds), "its kinds of variance do not agree")
    if found.used is not None:
        counts = (int(found.used.sum()), len(found.used))
        require(counts == (rows, rows + sum(found.dropped.values())), "its counts of rows differ")
    needs_values = bool(found.effects) and not found.is_adapted
    require(needs_values == (found.fixef is not None), "its fixed effects do not agree")
    with_cells = [len(one.cells) == len(one.columns) for one in found.term_columns if one.cells]
    require(with_cells == [True] * bool(found.fitted.cell_weights), "its cells do not agree")
    instruments = set(found.fitted.instruments)
    for term, stage in found.first_stages.items():
        require(instruments & set(stage.terms), f"the first stage of {term} has no instrument")


def _with_units(fitted: Fitted, units: Units) -> Fitted:
    """The core trusts its arguments, so all that a variance will take for granted is checked."""
    meats, degrees, width = fitted.meats, fitted.meats.pairs.degrees, fitted.bread.shape[1]
    require(len(fitted.terms) == len(fitted.coef), "its terms do not match its arrays")
    require(len(degrees) == len(units) >= 3, "its ids do not match its arrays")
    by_unit = (one for one in (fitted.refits, fitted.shares) if one is not None)
    count = len(fitted.groups or units)
    require(all(len(one) == count >= 3 for one in by_unit), "its shifts have the wrong shape")
    require(np.isfinite(fitted.coef).all() or fitted.gram is None, "a coefficient is not finite")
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
    own = fitted.linearised
    require(own is None or own.terms == fitted.terms, "its linearised fit has other terms")
    return replace(fitted, units=units, linearised=own and _with_units(own, units))


def _require_sums(fitted: Fitted, request: Request, kinds: Mapping[str, Kind]) -> None:
    kept = fitted.linearised
    of_format_1 = {"onestep": kept and kept.refits, "dyadic_time": kept and kept.meats.by_column}
    for kind in request.kinds:
        own = fitted.for_calibrated if kinds[kind].holds_size else fitted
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
        if kind in of_format_1:
            are_there &= of_format_1[kind] is not None
        if Need.DIRECTED in kinds[kind].needs:
            are_there &= len(meats.pairs.ordered_meat) == own.bread.shape[1]
        require(are_there, f"the sums of the {kind} variance are missing")


def _check_reduced_forms(forms: ReducedForms, terms: Texts, instrumented: Texts) -> None:
    count, equations = len(forms.terms) + 1, forms.own + forms.sums
    is_whole = (len(forms.own), len(forms.sums)) == (count, count * (count - 1) // 2)
    require(
        is_whole
        and instrumented == forms.terms
        and len(forms.estimates) == len(forms.terms)
        and set(forms.terms) <= set(terms)
        and all(one.terms == equations[0].terms for one in equations)
        and len(forms.excluded) == len(forms.instruments) >= len(forms.terms) > 0,
        "its reduced forms do not agree",
    )
