"""Rows that are kept as they come, and then sorted, with only a span of them in memory."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dyadreg import _native as native
from dyadreg._data.disk import Disk, empty, span_rows
from dyadreg._types import Integers

Part: TypeAlias = dict[Hashable, NDArray[Any]]  # some rows of each column

_LARGEST_FILE = 2**28


class Spool:
    """Parts in a few files, however small each is."""

    def __init__(self, disk: Disk) -> None:
        self.parts: list[Part] = []
        self.bytes = 0
        self._disk = disk
        self._room = np.empty(0, np.uint8)

    def add(self, part: Part) -> None:
        self.parts.append({key: self._copy(values) for key, values in part.items()})

    def _copy(self, values: NDArray[Any]) -> NDArray[Any]:
        aligned = -(-values.nbytes // 8) * 8
        if aligned > len(self._room):
            size = max(aligned, min(self.bytes, _LARGEST_FILE))
            self._room = empty(self._disk, (size,), np.uint8)
        copy = self._room[: values.nbytes].view(values.dtype).reshape(values.shape)
        copy[...] = values
        self._room = self._room[aligned:]
        self.bytes += aligned
        return copy


def write_in_order(parts: Iterable[Part], out: Part) -> None:
    start = 0
    for part in parts:
        for key, values in part.items():
            out[key][start : start + len(values)] = values
        start += len(values)


def write_sorted(parts: Iterable[Part], out: Part, by: Hashable, counts: Integers) -> None:
    """A stable sort by a column of codes, given the rows that each code has.

    Rows go first to ranges of codes and then to their places, so that no write jumps far.
    """
    ends = np.cumsum(counts, dtype=np.int64)
    starts = ends - counts
    # A code whose rows cross into another span is a range by itself. Any other range fits in one.
    before, after = starts // span_rows(), (ends - 1) // span_rows()
    is_cut = before != after
    is_first = np.append(True, (before[1:] != before[:-1]) | is_cut[1:])
    range_of = np.cumsum(is_first, dtype=np.int32) - 1
    firsts = np.flatnonzero(is_first)
    cursors = starts[firsts]
    for part in parts:
        places = native.next_places(range_of.take(part[by]), cursors)
        for key, values in part.items():
            out[key][places] = values
    for first, end, code in zip(starts[firsts], cursors, firsts, strict=True):
        codes = out[by][first:end]
        if counts[code] < len(codes) and (codes[1:] < codes[:-1]).any():
            places = native.next_places(codes, starts)
            for column in out.values():
                column[places] = column[first:end].copy()
