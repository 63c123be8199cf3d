"""Experiments that test one coefficient, x, whose true value is known; and their tables."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dyadreg
import numpy as np
from dyadreg._inference.advice import advise
from dyadreg._study.experiment import LEVEL
from dyadreg._study.runner import Results
from numpy.typing import ArrayLike
from scipy import special

KINDS = ("dyadic", "jackknife", "corrected", "calibrated")


@dataclass(frozen=True)
class OneTerm:
    model: str
    formula: str
    design: Callable[[np.random.Generator], Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    truth: float = 1
    kinds: tuple[str, ...] = KINDS

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        # The jackknife leads, so that the advice is what the default call would give.
        options = {"dyad": ("i", "j"), "vcov": ["jackknife", *self.kinds], **self.options}
        estimator, data = getattr(dyadreg, self.model), self.design(rng)
        with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
            try:
                fit = estimator(self.formula, data, threads=1, progress=False, **options)
            except dyadreg.InputError:  # no links at all, or x separates them
                fit = None
        if fit is None or "x" not in fit.coef:
            return {"error": math.nan, "reach": [math.nan] * len(self.kinds), "advised": False}
        inference, place = fit._inference, fit.coef.index.get_loc("x")
        tables = [inference.table(kind, 1 - LEVEL) for kind in self.kinds]
        return {
            "error": fit.coef["x"] - self.truth,
            "reach": [(table.conf_high - table.estimate)[place] for table in tables],
            "advised": any("conservative" in message for message in advise(inference)),
        }


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def error_note(reps: int) -> str:
    error = math.sqrt(LEVEL * (1 - LEVEL) / reps)
    return f"{reps:,} draws; a size of {LEVEL} has a simulation error of {error:.3f}"


def show_one_term(title: str, results: Mapping[str, Results], kinds: Sequence[str] = KINDS) -> None:
    """An undefined test does not reject."""
    rows = []
    for name, own in results.items():
        errors, reaches = own["error"], own["reach"].T
        spread = np.nanstd(errors)
        ideal = special.ndtri(1 - LEVEL / 2) * spread
        cells = [
            f"{(np.abs(errors) > reach).mean():.3f} ({np.nanmedian(reach) / ideal:.2f})"
            for reach in reaches
        ]
        undefined = " / ".join(map(str, np.isnan(reaches).sum(axis=1)))
        bias = f"{np.nanmean(errors):.3f} ({np.nanmean(errors) / spread:.2f})"
        rows.append([name, *cells, bias, undefined, f"{own['advised'].mean():.2f}"])
    show(
        f"{title}: size, and the median interval over the ideal ({error_note(len(errors))})",
        ["Design", *kinds, "Bias (in standard deviations)", "Undefined", "Called conservative"],
        rows,
    )
