"""The order of the periods, which are ids and so are not sorted by time."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np

from dyadreg._data.units import Units
from dyadreg._errors import InputError, listing
from dyadreg._types import Integers

_NUMBER = re.compile(r"[0-9]+")


def ranks_in_time(periods: Units, column: str) -> Integers:
    moments = _moments(periods.labels.tolist(), column)
    order = sorted(range(len(moments)), key=moments.__getitem__)
    return np.argsort(order)


def _moments(labels: list[Any], column: str) -> list[Any]:
    """Something to sort by: numbers, dates, or texts such as wave12 and 2020q3."""
    with contextlib.suppress(ValueError):
        return [float(label) if isinstance(label, str) else label for label in labels]
    import pandas as pd

    from dyadreg._files.dates import as_dates

    if (dates := as_dates(pd.Series(labels, dtype=object), column)) is not None:
        return list(dates)
    numbers = [tuple(map(int, _NUMBER.findall(label))) for label in labels]
    is_one_pattern = len({_NUMBER.sub("0", label.casefold()) for label in labels}) == 1
    if is_one_pattern and all(len(own) == 1 or own[0] >= 1000 for own in numbers):
        return numbers
    raise InputError(
        f"The order in time of {column} cannot be told from its values, {listing(labels, 3)}. "
        "Give the periods as numbers or as dates."
    )
