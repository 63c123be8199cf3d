"""What an adapter reads from another library's result. Arrays cover the rows that it kept."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._engine.design import Offer, offer_with_refits, scores_alone
from dyadreg._errors import InputError, listing
from dyadreg._rows.block import Layout
from dyadreg._types import Floats, Mask

USE_SCORES = "If you have its scores and Hessian, use dyadreg.arrays.from_scores."


@dataclass(frozen=True)
class KeptRows:
    """Which rows the library kept, and what it remembers that ids can be checked against."""

    kept: Mask  # for each row that it was given
    dropped: dict[str, int]
    labels: pd.Index | None = None  # the pandas index of the kept rows
    table: pd.DataFrame | None = None  # the kept rows of the user's data
    advice: str = ""  # for ids of the wrong length


@dataclass(frozen=True)
class Ingredients:
    """Enough to fit the same model ourselves."""

    family: str
    y: Floats
    columns: Sequence[Floats]  # in the order of the layout
    layout: Layout
    offset: Floats | None = None
    effects: Sequence[tuple[str, Any]] = ()  # each set's name, and each row's label in it


@dataclass(frozen=True)
class ScoresOnly:
    """A model that is not one of ours. Any weights are already applied."""

    scores: Floats
    hessian: Floats
    why: str  # a sentence on why it cannot be refitted


@dataclass(frozen=True)
class Foreign:
    name: str  # for people, such as "statsmodels OLS"
    outcome: str
    terms: tuple[str, ...]
    coef: Floats
    rows: KeptRows
    model: Ingredients | ScoresOnly
    weights: Floats | None = None
    formula: str | None = None
    dropped_terms: tuple[str, ...] = ()
    weights_name: str = "weights"
    offset_name: str = "offset"

    @property
    def layout(self) -> Layout:
        return self.model.layout if isinstance(self.model, Ingredients) else Layout(self.terms)

    @property
    def offer(self) -> Offer:
        if isinstance(self.model, ScoresOnly):
            return scores_alone(self.model.why)
        return offer_with_refits(native.FAMILIES[self.model.family])


def floats(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)


def term_names(names: Iterable[object]) -> tuple[str, ...]:
    index = pd.Index([str(name) for name in names])
    if index.has_duplicates:
        raise InputError(
            f"More than one column is named {listing(index[index.duplicated()].unique())}. "
            "Give each its own name, and fit again."
        )
    return tuple(index)


def not_covered(what: str, covered: str) -> InputError:
    return InputError(f"from_model does not cover {what}. It covers {covered}. {USE_SCORES}")


def frequency_weights(instead: str) -> InputError:
    return InputError(
        "This fit has frequency weights, and dyadreg never reads a weight as a count of rows. "
        f"Repeat the rows, or fit again with {instead}."
    )
