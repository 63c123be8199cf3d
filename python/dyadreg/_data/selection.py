"""The rows that are kept, for taking them from many columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._types import Codes, Mask

MOST_PLACES = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Selection:
    kept: Mask
    threads: int = 1

    @cached_property
    def places(self) -> Codes:
        return native.places_of(np.ascontiguousarray(self.kept), self.threads)

    def of(self, values: Any) -> Any:
        """`values` is an array of numpy's or of pandas'."""
        if not (
            type(values) is np.ndarray
            and values.shape == self.kept.shape
            and values.dtype.kind in "fiu"
            and values.itemsize >= 4
            and values.itemsize <= 8
            and values.flags.aligned
            and 0 < len(values) <= MOST_PLACES
        ):
            return values[self.kept]
        bits: Any = values.view(np.int64 if values.itemsize == 8 else np.int32)
        return native.take(bits, self.places, self.threads).view(values.dtype)
