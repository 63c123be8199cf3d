"""What every format shows: the kinds of variance, the tests, and what must be said about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dyadreg._inference.advice import advise
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import Inference, Table
from dyadreg._inference.result import Result
from dyadreg._inference.wald import Restrictions, WaldTest
from dyadreg._types import Floats

LEVEL = 0.95
MODELS = {"ols": "Least squares", "poisson": "Poisson", "logit": "Logit"}
CAVEATS = {
    "onestep": "onestep is approximate: it takes one step from the full fit and does not refit.",
    "corrected": "corrected is our extension of the paper, backed by simulation only.",
}
_TAGS = {"onestep": "approximate", "corrected": "our extension, backed by simulation only"}
_USUAL_KINDS = ("iid", "dyadic", "jackknife")


@dataclass(frozen=True)
class Report:
    result: Result
    diagnostics: Diagnostics
    headline: str
    table: Table  # under the headline
    errors: dict[str, Floats]  # by kind, in the order of the columns
    tests: tuple[tuple[WaldTest, ...], ...]  # by hypothesis, then by kind with the headline first
    first_stages: dict[str, tuple[WaldTest, ...]]
    caveats: dict[str, str]  # by kind
    scope: str | None  # what the paper's theorems do not cover
    notes: tuple[str, ...]
    advice: tuple[str, ...]
    redundancies: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def terms(self) -> tuple[str, ...]:
        return self.result.inference.fitted.terms


def shown_kinds(inference: Inference) -> tuple[str, ...]:
    request = inference.request
    usual = [kind for kind in _USUAL_KINDS if kind in request.kinds]
    return tuple(dict.fromkeys([*usual, *request.asked]))


def labelled(kind: str) -> str:
    """A kind's name with its caveat, for places that have no footnotes."""
    return f"{kind} ({_TAGS[kind]})" if kind in _TAGS else kind


def model_name(result: Result) -> str:
    model = result.description.model
    if model == "ols" and result.first_stages:
        return "Two-stage least squares"
    return MODELS.get(model, model)


def gather(result: Result, hypotheses: Sequence[Restrictions] = ()) -> Report:
    inference = result.inference
    kinds, headline = shown_kinds(inference), inference.request.resolve(None)
    redundancies = tuple(one.warning for one in hypotheses if one.warning)
    warnings = [*result.warnings, *map(inference.standard_error_warning, kinds), *redundancies]

    def under_each_kind(stage: Inference, hypothesis: Restrictions) -> tuple[WaldTest, ...]:
        tests = tuple(stage.wald(hypothesis, kind) for kind in dict.fromkeys([headline, *kinds]))
        warnings.extend(map(stage.test_warning, tests))
        return tests

    tests = tuple(under_each_kind(inference, hypothesis) for hypothesis in hypotheses)
    first_stages = {
        term: under_each_kind(stage, result.first_stage_restrictions(term))
        for term, stage in result.first_stages.items()
    }
    diagnostics = inference.diagnostics()
    return Report(
        result=result,
        diagnostics=diagnostics,
        headline=headline,
        table=inference.table(None, LEVEL),
        errors={kind: inference.variance(kind).standard_errors() for kind in kinds},
        tests=tests,
        first_stages=first_stages,
        caveats={kind: CAVEATS[kind] for kind in kinds if kind in CAVEATS},
        scope=_scope(result, diagnostics),
        notes=(*result.description.notes, *_separate_sides(result, diagnostics)),
        advice=tuple(advise(inference)),
        redundancies=redundancies,
        warnings=tuple(dict.fromkeys(message for message in warnings if message)),
    )


def _separate_sides(result: Result, diagnostics: Diagnostics) -> list[str]:
    if result.inference.fitted.units.bipartite:
        return ["The fit is bipartite: the two sides share no unit, even where ids are equal."]
    if not diagnostics.units_in_both_columns:
        return ["No id occurs in both columns, so the two sides share no unit."]
    return []


def _scope(result: Result, diagnostics: Diagnostics) -> str | None:
    description = result.description
    if description.model not in MODELS:
        return "The paper's theorems cover only plain least squares without self rows."
    features = {
        "Poisson": description.model == "poisson",
        "logit": description.model == "logit",
        "instruments": bool(result.first_stages),
        "fixed effects": bool(description.effects),
        "weights": description.weights is not None,
        "self rows": diagnostics.self_rows > 0,
    }
    beyond = [name for name, present in features.items() if present]
    if not beyond:
        return None
    listed = " or ".join(filter(None, [", ".join(beyond[:-1]), beyond[-1]]))
    return f"The paper's theorems do not cover {listed}."
