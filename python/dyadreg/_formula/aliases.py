"""The levels that a text in C(...) stands for, as a label does for Stata's code."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._formula.comparison import Side, rows_named
from dyadreg._formula.functions import Categories


def named_texts(categories: Categories) -> list[str]:
    levels = () if categories.levels is None else categories.levels
    references = categories.indicators.references if categories.indicators else ()
    named = (getattr(categories.contrasts, "base", None), *levels, *references)
    return [one for one in named if isinstance(one, str)]


def with_aliases(categories: Categories, side: Side) -> Categories:
    """Only those that these rows show. `Levels` gathers them over all the rows."""
    if np.ndim(side.value) != 1:
        return categories
    values = pd.Series(side.value)
    found: set[tuple[str, Any]] = set()
    for text, rows in rows_named(side, named_texts(categories)):
        found.update((text, level) for level in values[rows].drop_duplicates().tolist())
    return replace(categories, aliases=frozenset(found))
