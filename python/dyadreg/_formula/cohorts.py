"""sunab(): a column for each cohort of treated pairs, in each period since its onset."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._formula.functions import Indicators
from dyadreg._rows.block import TermColumns, spelt_number
from dyadreg._types import Floats

_EXACT_STEPS = 1024  # halves and quarters of a year are not rounded


@dataclass(frozen=True, order=True)
class CohortCell:
    """The never treated have an infinite cohort, and the always treated a cohort of minus that."""

    age: float  # the period less the cohort
    cohort: float

    def __str__(self) -> str:
        return f"{spelt_number(self.age)}:cohort::{spelt_number(self.cohort)}"


def cells_of(cohorts: Floats, periods: Floats) -> pd.Series:
    if np.isinf(periods).any():
        raise InputError("a period is infinite")
    cohorts = np.where(np.isnan(cohorts), np.inf, cohorts)
    # A complex number holds both, and sorts as a cell does.
    both = np.column_stack([periods - cohorts + 0.0, cohorts]).view(complex).ravel()
    codes, found = pd.factorize(both, sort=True)
    if (found.real[np.isfinite(found.real)] * _EXACT_STEPS % 1).any():
        raise InputError(
            "the periods since the onset are fractions, whose rounding would split them. Count "
            "whole periods, as 12 * year + month does"
        )
    cells = [CohortCell(one.real, one.imag) for one in found.tolist()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(cells, dtype=object)))


def always_treated(cells: Sequence[CohortCell], name: str) -> set[float]:
    """The cohorts that have no row before their onset."""
    periods = {np.sign(cell.age + cell.cohort) for cell in cells if math.isfinite(cell.cohort)}
    if len(periods) == 3:
        raise InputError(
            f"In {name}, the periods run through zero, so fixest would take them as counted from "
            "each onset. Give calendar periods, and cohorts in the same units, all above zero."
        )
    found = {cell.cohort for cell in cells} - {cell.cohort for cell in cells if cell.age < 0}
    if codes := [spelt_number(cohort) for cohort in found if -math.inf < cohort <= 0]:
        raise InputError(
            f"In {name}, the cohort {listing(codes)} could mean never treated, or treated in every "
            "period. Give the never treated a gap or np.inf, or leave the others out with where."
        )
    return found


def with_references(own: Indicators, cells: Sequence[CohortCell], name: str) -> Indicators:
    """As cells: all those of the controls, and each treated cohort's reference."""
    treated = {cell.cohort for cell in cells if cell.age >= 0}
    if not treated:
        raise InputError(f"In {name}, no row that is used is treated: every cohort starts later.")
    references = [cell for cell in cells if cell.cohort not in treated]
    for cohort in sorted(treated):
        before = [cell for cell in cells if cell.cohort == cohort and cell.age < 0]
        named = [cell for cell in before if cell.age in own.references]
        if own.references and not named:
            raise InputError(
                f"In {name}, the cohort {spelt_number(cohort)} has no row in a reference period. "
                f"Before its onset it has {listing(spelt_number(cell.age) for cell in before)}."
            )
        references += named or (before[-1:] if own.has_leads else before)
    return replace(own, references=tuple(references))


def described(
    name: str, own: Indicators, cells: Iterable[CohortCell], columns: list[str]
) -> TermColumns:
    """Its levels are the ages, each with the name of its average."""
    references = set(own.references)
    kept = [cell for cell in cells if cell not in references]
    treated = {cell.cohort for cell in kept} if own.has_leads else set()
    path: dict[float, str | None] = {c.age: None for c in references if c.cohort in treated}
    path |= {cell.age: f"{own.name}::{spelt_number(cell.age)}" for cell in kept}
    places = tuple((cell.age, cell.cohort) for cell in kept)
    return TermColumns(name, tuple(columns), own.name, tuple(sorted(path.items())), places)
