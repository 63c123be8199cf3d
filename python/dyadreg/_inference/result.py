"""A fitted model with its labels: all that a report can show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dyadreg._errors import listing
from dyadreg._inference.inference import Inference
from dyadreg._inference.wald import Restrictions
from dyadreg._models.design import ModelFit
from dyadreg._types import Mask
from dyadreg._variance.kinds import Request

REASONS = {
    "filtered": "by the where condition",
    "missing_id": "for a missing id",
    "missing_value": "for a missing value",
    "infinite": "for an infinite value, such as log(0)",
    "zero_weight": "for a weight of zero",
    "separated": "as separated (the model fits them only at infinity)",
    "by_library": "by the library that fitted the model (missing, infinite or singleton)",
}


class _Counts(dict[str, int]):
    """A reason that dropped no row is not listed, but still reads as zero."""

    def __missing__(self, reason: str) -> int:
        if reason not in REASONS:
            raise KeyError(reason)
        return 0


@dataclass(frozen=True, eq=False)
class Sample:
    """Which rows a fit used.

    Attributes
    ----------
    rows_in, rows_used : int
    dropped : dict
        The count for each reason. A row counts under the first that applies of "filtered",
        "missing_id", "missing_value", "infinite", "zero_weight" and "separated". For
        `from_model`, "by_library" counts the rows that the other library left out.
    used : array of bool, or None
        For each row given, whether it was used. None for data read in batches.
    """

    rows_in: int
    rows_used: int
    dropped: dict[str, int]
    used: Mask | None = field(default=None, repr=False)


def sample_of(rows_used: int, dropped: Mapping[str, int], used: Mask | None) -> Sample:
    counts = _Counts({reason: dropped[reason] for reason in REASONS if dropped.get(reason)})
    return Sample(
        rows_used + sum(counts.values()), rows_used, counts, None if used is None else used.copy()
    )


def describe_dropped(dropped: Mapping[str, int]) -> str:
    return "; ".join(
        f"{dropped[why]:,} {text}" for why, text in REASONS.items() if dropped.get(why)
    )


@dataclass(frozen=True)
class Description:
    model: str  # "ols", "poisson" or "logit"; or, for another library's result, a name for people
    formula: str | None
    outcome: str
    dyad: tuple[str, str]
    sample: Sample
    effects: tuple[tuple[str, int], ...] = ()  # each set's name and its number of levels
    weights: str | None = None
    offset: str | None = None
    where: str | None = None
    notes: tuple[str, ...] = ()  # facts that the summary should state
    warnings: tuple[str, ...] = ()  # beyond those that `Result` derives


class Result:
    def __init__(
        self, model: ModelFit, description: Description, request: Request, threads: int
    ) -> None:
        self.description = description
        self.inference = Inference(model.fitted, request, threads)
        self.dropped_terms = model.dropped_terms
        self.instruments = model.instruments
        self.first_stages = {
            term: Inference(fitted, request, threads) for term, fitted in model.first_stages.items()
        }
        self.warnings = tuple(self._warnings())

    def _warnings(self) -> list[str]:
        sample, messages = self.description.sample, []
        if set(sample.dropped) - {"filtered"}:
            messages.append(
                f"Dropped {sample.rows_in - sample.rows_used:,} of {sample.rows_in:,} rows: "
                f"{describe_dropped(sample.dropped)}."
            )
        if self.dropped_terms:
            separating = " A term that separates rows ends so, once they are gone." * (
                "separated" in sample.dropped
            )
            spanned = " or the fixed effects" if self.description.effects else ""
            messages.append(
                f"Dropped as collinear with earlier terms{spanned}: "
                f"{listing(self.dropped_terms, 12)}.{separating}"
            )
        return [*messages, *self.description.warnings, *self.inference.warnings()]

    def first_stage_restrictions(self, term: str) -> Restrictions:
        """That the excluded instruments have no part in this term's first stage."""
        terms = self.first_stages[term].fitted.terms
        matrix = np.eye(len(terms))[
            [place for place, t in enumerate(terms) if t in self.instruments]
        ]
        return Restrictions(matrix, np.zeros(len(matrix)), " = ".join([*self.instruments, "0"]))
