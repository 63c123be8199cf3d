"""Rows in temporary files. The core takes them whole, and Python a span at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from dyadreg._data.block import Block
from dyadreg._data.disk import Disk, computed_by_span, spans
from dyadreg._data.units import Units
from dyadreg._sources.held import HeldSource
from dyadreg._sources.source import Merge, State, Step, Transform

_SINGLE_COLUMNS = (
    "y",
    "first",
    "second",
    "weights",
    "offset",
    "periods",
    "index",
    "first_cluster",
    "second_cluster",
)


class DiskSource(HeldSource):
    disk: Disk

    def __init__(
        self, block: Block, units: Units, threads: int, disk: Disk, progress: bool | None
    ) -> None:
        super().__init__(block, units, threads)
        self.disk, self.progress = disk, progress

    def fold(self, step: Step[State], merge: Merge[State]) -> State:
        state, columns = None, _columns(self.block)
        for span in spans(self.disk, self.rows):
            part = [None if column is None else column[span] for column in columns]
            state = step(_with(self.block, part), state, self.threads)
        return cast(State, state)

    def _apply(self, transform: Transform) -> None:
        last = self.block

        def compute(columns: list[Any]) -> list[Any]:
            nonlocal last
            last = transform(_with(self.block, columns), self.threads)
            return _columns(last)

        width = len(self.block.columns)
        columns = computed_by_span(self.disk, self.rows, _columns(self.block), compute, width)
        self.block = _with(last, columns)


def _columns(block: Block) -> list[Any]:
    return [*(getattr(block, name) for name in _SINGLE_COLUMNS), *block.columns]


def _with(block: Block, columns: Sequence[Any]) -> Block:
    singles = dict(zip(_SINGLE_COLUMNS, columns, strict=False))
    return replace(block, x=columns[len(singles) :], **singles)
