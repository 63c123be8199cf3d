"""Our figures beside the paper's, with the simulation error of each difference."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import TypeAlias

import numpy as np
from scipy import special

from dyadreg._study.configurations import PAPER_DRAWS
from dyadreg._types import Floats, Integers

# The chance that a faithful replication has any entry marked.
FAMILY_LEVEL = 0.05
_RESAMPLES = 200

# Computes a figure from the draws that the last axis of its argument picks.
Statistic: TypeAlias = Callable[[Integers], Floats]


def printed_table(name: str) -> list[dict[str, str]]:
    """One of the paper's tables. Its entries stay text, which shows how they were rounded."""
    text = (resources.files("dyadreg._study") / "paper" / f"{name}.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


@dataclass(frozen=True)
class Entry:
    """`error` is the standard error of ours - paper, or of ours where the paper has no figure."""

    ours: float
    error: float
    printed: str | None

    @property
    def decimals(self) -> int:
        return 3 if self.printed is None else len(self.printed.partition(".")[2])

    @property
    def distance(self) -> float:
        """In standard errors, from the nearest value that rounds to the paper's."""
        if self.printed is None:
            return 0.0
        gap = abs(self.ours - float(self.printed)) - 10.0**-self.decimals / 2
        if gap <= 0:
            return 0.0
        return gap / self.error if self.error > 0 else math.inf


def limit(comparisons: int, reps: int) -> float:
    """Bonferroni's bound on the distance, from a t since the errors are estimated too."""
    df = min(reps, _RESAMPLES) - 1
    return float(-special.stdtrit(df, FAMILY_LEVEL / (2 * comparisons)))


def resamples(reps: int) -> Integers:
    return np.random.default_rng(0).integers(reps, size=(_RESAMPLES, reps))


def rate(events: Floats, printed: str | None, scale: float = 1.0) -> Entry:
    """A share of draws, with the binomial error at the rate that pools both studies."""
    ours, reps = float(events.mean()), len(events)
    if printed is None:
        return Entry(scale * ours, scale * math.sqrt(ours * (1 - ours) / reps), None)
    pooled = (ours * reps + float(printed) / scale * PAPER_DRAWS) / (reps + PAPER_DRAWS)
    error = math.sqrt(pooled * (1 - pooled) * (1 / reps + 1 / PAPER_DRAWS))
    return Entry(scale * ours, scale * error, printed)


def resampled(statistic: Statistic, picks: Integers, printed: str | None) -> Entry:
    """Any other figure. The bootstrap carries the noise of an estimated critical value."""
    reps = picks.shape[1]
    error = float(np.concatenate([statistic(part) for part in np.split(picks, 10)]).std(ddof=1))
    if printed is not None:
        error *= math.sqrt(1 + reps / PAPER_DRAWS)
    return Entry(float(statistic(np.arange(reps))), error, printed)


@dataclass(frozen=True)
class Panel:
    """Part of a table: a few columns, with a row for each design."""

    title: str
    columns: Sequence[str]
    rows: dict[str, list[Entry]]

    def compared(self) -> list[Entry]:
        return [entry for row in self.rows.values() for entry in row if entry.printed is not None]

    def text(self, bound: float) -> str:
        cells = [[_cell(entry, bound) for entry in row] for row in self.rows.values()]
        lines = [["", *self.columns]]
        lines += [[name, *row] for name, row in zip(self.rows, cells, strict=True)]
        return f"{self.title}\n{aligned(lines)}"


def _cell(entry: Entry, bound: float) -> str:
    digits = entry.decimals
    paper = "" if entry.printed is None else f" {entry.printed}"
    error = f"{entry.error:.{digits + (entry.error < 10.0**-digits and digits < 3)}f}"
    mark = "*" if entry.distance > bound else " "
    return f"{entry.ours:.{digits}f}{paper}{mark}({error.removeprefix('0') or '0'})"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """The first column to the left and the others to the right."""
    first, *rest = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        f"{label.ljust(first)} {'  '.join(map(str.rjust, cells, rest))}".rstrip()
        for label, *cells in lines
    )
