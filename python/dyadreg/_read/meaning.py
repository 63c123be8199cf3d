"""What a file says about a column beyond its values. It travels in the Arrow field's metadata."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dyadreg._read.dates import OrderProofs
from dyadreg._types import Floats

# Where `read` notes, in a DataFrame's attrs, which columns are Stata's dates.
STATA_DATES = "stata_dates"
_KEY = b"dyadreg"
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "y": 12}


@dataclass(frozen=True)
class Meaning:
    value_labels: dict[int, str] | None = None
    date_unit: str | None = None  # the letter of Stata's format: the d of %td
    date_proofs: OrderProofs | None = None  # for dates in text, from all the rows

    @classmethod
    def of(cls, field: pa.Field) -> Meaning:
        stored = json.loads((field.metadata or {}).get(_KEY, "{}"))
        if labels := stored.get("value_labels"):
            stored["value_labels"] = {int(code): label for code, label in labels.items()}
        return cls(**stored)

    def field(self, name: str, kind: pa.DataType) -> pa.Field:
        metadata = None if self == Meaning() else {_KEY: json.dumps(asdict(self))}
        return pa.field(name, kind, metadata=metadata)


def stata_moments(counts: Floats, unit: str) -> Any:
    """The moments at which Stata's periods begin. It counts from 1960, with 52 weeks a year."""
    absent = ~np.isfinite(counts)
    whole = np.floor(np.where(absent, 0, counts)).astype(np.int64)
    if unit in _MONTHS_IN:
        months = (whole - 1960 * (unit == "y")) * _MONTHS_IN[unit]
        moments = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    elif unit == "w":
        years = np.datetime64("1960") + (whole // 52).astype("timedelta64[Y]")
        moments = years + (whole % 52 * 7).astype("timedelta64[D]")
    else:
        step = "timedelta64[D]" if unit == "d" else "timedelta64[ms]"
        moments = np.datetime64("1960-01-01") + whole.astype(step)
    return np.where(absent, np.datetime64("NaT", "us"), moments.astype("datetime64[us]"))
