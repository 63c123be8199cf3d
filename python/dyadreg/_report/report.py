"""What every format shows: the kinds of variance, the tests, and what must be said about them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dyadreg import _native as native
from dyadreg._engine.design import EXACT, iid_has_units
from dyadreg._inference import cautions
from dyadreg._inference.cautions import advise
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import CoefficientTable, Inference
from dyadreg._inference.instruments import in_words
from dyadreg._inference.kinds import OURS
from dyadreg._inference.wald import Restrictions, WaldTest
from dyadreg._types import Floats

LEVEL = 0.95
_USUAL_KINDS = ("iid", "dyadic", "jackknife")
_POISSON_IID = "The iid error is only for counts: it changes with the units of any other outcome."


@dataclass(frozen=True)
class Report:
    inference: Inference
    diagnostics: Diagnostics
    headline: str
    table: CoefficientTable  # under the headline
    errors: dict[str, Floats]  # by kind, in the order of the columns
    tests: tuple[tuple[WaldTest, ...], ...]  # by hypothesis, then by kind with the headline first
    first_stages: dict[str, tuple[WaldTest, ...]]
    caveats: dict[str, str]  # by kind
    credits: dict[str, str]  # whose each method is
    scope: str | None  # what the paper's theorems do not cover
    notes: tuple[str, ...]
    advice: tuple[str, ...]
    redundancies: tuple[str, ...]
    warnings: tuple[str, ...]
    estimates: Report | None = None  # of quantities
    overid: tuple[WaldTest, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return self.inference.fitted.terms

    @property
    def methods(self) -> str:
        """The credits in a line."""
        by_credit = keys_by_value(self.credits.items())
        return "; ".join(f"{', '.join(own)}: {credit}" for credit, own in by_credit.items())


def keys_by_value(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    keys: dict[str, list[str]] = {}
    for key, value in pairs:
        keys.setdefault(value, []).append(key)
    return keys


def shown_kinds(inference: Inference) -> tuple[str, ...]:
    request = inference.request
    usual = [kind for kind in _USUAL_KINDS if kind in request.kinds]
    if iid_has_units(inference.family) and {"iid", "hetero"} <= set(request.kinds):
        usual.insert(1, "hetero")
    return tuple(dict.fromkeys([*usual, *request.asked]))


def model_name(inference: Inference) -> str:
    if (family := native.FAMILIES.get(inference.description.model)) is None:
        return inference.description.model
    name = family.title.capitalize()
    if inference.first_stages:
        name = "Two-stage least squares" if family.linear else f"{name} with instruments"
    return f"{name}, debiased" if inference.fitted.bias and inference.fitted.bias.credit else name


def gather(
    inference: Inference,
    hypotheses: Sequence[tuple[Inference, Restrictions]] = (),
    quantities: Inference | None = None,
) -> Report:
    """Each hypothesis comes with what it restricts."""
    estimates = gather(quantities) if quantities else None
    kinds, headline = shown_kinds(inference), inference.headline
    redundancies = tuple(one.warning for _, one in hypotheses if one.warning)
    asked = inference.request.asked
    doubts = [
        check(inference, kind)
        for check in (cautions.small_errors, cautions.few_groups)
        for kind in asked
    ]
    doubts.append(
        cautions.weak_instruments(inference, headline) if inference.fitted.terms else None
    )
    warnings: list[str | None] = [
        *cautions.for_fit(inference),
        *(cautions.undefined_errors(inference, kind) for kind in kinds),
        *redundancies,
        *(estimates.warnings if estimates else ()),
    ]

    def under_each_kind(stage: Inference, hypothesis: Restrictions) -> tuple[WaldTest, ...]:
        tests = tuple(stage.wald(hypothesis, kind) for kind in dict.fromkeys([headline, *kinds]))
        for test in tests:
            warnings.append(cautions.undefined_test(stage, hypothesis, test))
            if test.kind in asked:
                doubts.append(cautions.large_statistic(stage, hypothesis, test))
        if not tests[0].defined:
            doubts.append(cautions.weak_instruments(stage, headline, hypothesis.involved))
        return tests

    tests = tuple(under_each_kind(*hypothesis) for hypothesis in hypotheses)
    first_stages = {
        term: under_each_kind(stage, inference.first_stage_restrictions(term))
        for term, stage in inference.first_stages.items()
    }
    has_overid = inference.is_overidentified and not inference.is_derived
    overid = tuple(map(inference.overid, dict.fromkeys([headline, *kinds] * has_overid)))
    doubts += [cautions.undefined_overid(inference, test) for test in overid[:1]]
    diagnostics = inference.diagnostics()
    if quantities:
        doubts += [
            *cautions.weak_terms(quantities),
            cautions.weak_instruments(quantities, headline),
        ]
    advice = [*cautions.weak_terms(inference), *doubts, *advise(inference)]
    return Report(
        inference=inference,
        diagnostics=diagnostics,
        headline=headline,
        table=inference.table(None, LEVEL),
        errors={kind: inference.variance(kind).standard_errors() for kind in kinds},
        tests=tests,
        first_stages=first_stages,
        caveats={kind: caveat for kind in kinds if (caveat := inference.caveat(kind))},
        credits=credits_of(inference, kinds),
        scope=_scope(inference, diagnostics),
        notes=(
            *inference.description.notes,
            *inference.fitted.notes,
            *_averages(inference),
            *_anderson_rubin(inference),
            *([bias.note] if (bias := inference.fitted.bias) else []),
            *_separate_sides(inference, diagnostics),
            *([_POISSON_IID] if "iid" in kinds and iid_has_units(inference.family) else []),
        ),
        advice=tuple(dict.fromkeys(filter(None, advice))),
        estimates=estimates,
        overid=overid,
        redundancies=redundancies,
        warnings=tuple(dict.fromkeys(message for message in warnings if message)),
    )


def credits_of(inference: Inference, kinds: Sequence[str]) -> dict[str, str]:
    credits, bias = {kind: inference.kinds[kind].credit for kind in kinds}, inference.fitted.bias
    if inference.description.cluster or inference.description.shared:
        credits["cluster"] = OURS
    if any(inference.tolerance(kind) > EXACT for kind in kinds):
        credits["tolerance"] = OURS
    return credits | ({"debias": bias.credit} if bias and bias.credit else {})


def _averages(inference: Inference) -> list[str]:
    return [
        f"ATT is the average over the treated rows of the {len(term.cells):,} cells of "
        f"{term.name}, and {term.category}::k is that at k since the onset. coef has the cells."
        for term in inference.term_columns
        if term.cells and not inference.is_derived
    ]


def _anderson_rubin(inference: Inference) -> list[str]:
    if not (term := inference.anderson_rubin_term(None)):
        return []
    intervals = inference.confidence_set(LEVEL)
    note = (
        f"The {inference.headline} tests and interval of {term} are Anderson and Rubin's, which "
        "hold however weak the instruments are."
    )
    if intervals is None:
        return []
    if not intervals:
        note += " It rejects every value: the instruments disagree, so some are not valid."
    elif len(intervals) > 1 or math.isinf(intervals[0][0]):
        note += f" The first stage is too weak to bound {term}. Its set is {in_words(intervals)}."
    return [note]


def _separate_sides(inference: Inference, diagnostics: Diagnostics) -> list[str]:
    if inference.description.cluster:
        one_set = "The clusters are one set for both sides, though the units are bipartite."
        return [one_set] if inference.real_units.bipartite else []
    if inference.fitted.units.bipartite:
        return ["The fit is bipartite: the two sides share no unit, even where ids are equal."]
    if not diagnostics.units_in_both_columns:
        return ["No id occurs in both columns, so the two sides share no unit."]
    return []


def _scope(inference: Inference, diagnostics: Diagnostics) -> str | None:
    description = inference.description
    if (family := native.FAMILIES.get(description.model)) is None:
        return "The paper's theorems cover only plain least squares without self rows."
    features = {
        family.title: not family.linear,
        "instruments": bool(inference.first_stages),
        "fixed effects": bool(inference.effects),
        "weights": description.weights is not None,
        "clusters" if description.cluster else "self rows": bool(
            description.cluster or diagnostics.self_rows
        ),
        "a cluster column": bool(description.shared),
        "averages of cells": any(term.cells for term in inference.term_columns),
    }
    beyond = [name for name, present in features.items() if present]
    if not beyond:
        return None
    listed = " or ".join(filter(None, [", ".join(beyond[:-1]), beyond[-1]]))
    return f"The paper's theorems do not cover {listed}."
