"""Names for the arrays that pass between the layers."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Codes: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]


Record = TypeVar("Record")


def amended(record: Record, **fields: Any) -> Record:
    """`dataclasses.replace` in a tenth of the time, for a record that checks and caches nothing."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **fields)
    return other
