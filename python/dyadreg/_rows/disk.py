"""Arrays as long as the rows, in nameless temporary files. A disk of None stands for memory."""

from __future__ import annotations

import math
import os
import shutil
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dyadreg import _native as native
from dyadreg._errors import InputError

_LEAST_BYTES = 2**22  # a smaller array stays in memory
_SPAN_ROWS = 2**20
_SPAN_CELLS = 2**23
ELSEWHERE = "Set the environment variable TMPDIR to a folder on a local disk with enough room."


@dataclass(frozen=True)
class Disk:
    folder: bytes

    @property
    def least_bytes(self) -> int:
        return _LEAST_BYTES

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def too_small(self, needed: float, free: float) -> InputError:
        return InputError(
            f"This fit keeps its rows in temporary files. They need about {_size(needed)}, and "
            f"{os.fsdecode(self.folder)} has {_size(free)} free. {ELSEWHERE}"
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def empty(disk: Disk | None, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    if disk is None:
        return np.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return native.bytes_in(disk, size).view(dtype).reshape(shape)


def span_rows(width: int = 1) -> int:
    return min(_SPAN_ROWS, max(1, _SPAN_CELLS // max(width, 1)))


def spans(disk: Disk | None, rows: int, width: int = 1) -> list[slice]:
    """Runs of rows that are short enough for so many columns of them to be in memory."""
    step = span_rows(width) if disk else max(rows, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def rows_of(disk: Disk | None, values: NDArray[Any], kept: NDArray[np.bool_]) -> NDArray[Any]:
    """values[..., kept], in the same kind of storage."""
    found, done = empty(disk, (*values.shape[:-1], int(np.count_nonzero(kept))), values.dtype), 0
    for span in spans(disk, len(kept)):
        part = values[..., span].compress(kept[span], axis=-1)
        found[..., done : done + part.shape[-1]] = part
        done += part.shape[-1]
    return found
