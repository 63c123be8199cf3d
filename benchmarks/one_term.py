"""Experiments that test one coefficient, whose true value is known; and their tables."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dyadreg
import numpy as np
from dyadreg._study.experiments import LEVEL, Experiment, Results, run
from numpy.typing import ArrayLike
from scipy import special

# The default call computes the other two as well.
KINDS = (None, "jackknife", "dyadic")
# The rules were tuned on seed 0.
SEED = 2027


@dataclass(frozen=True)
class OneTerm:
    model: str
    formula: str
    design: Callable[[np.random.Generator], Any]
    options: Mapping[str, Any] = field(default_factory=dict)  # only what describes the data
    truth: float = 1
    term: str = "x"
    is_average: bool = False  # of the term's slope

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
            try:
                return self._measure(self.design(rng))
            except (dyadreg.InputError, KeyError):  # no links at all, or the term separates them
                nothing = [math.nan] * len(KINDS)
                return {"error": math.nan, "plain": math.nan, "p": nothing, "reach": nothing}

    def _measure(self, data: Any) -> dict[str, ArrayLike]:
        options = {"dyad": ("i", "j"), "threads": 1, "progress": False, **self.options}
        fit, term = getattr(dyadreg, self.model)(self.formula, data, **options), self.term
        error = fit.coef.get(term, math.nan) - self.truth
        plain = error + (0 if fit.bias is None else fit.bias[term])
        if term == "ATT":
            rows = [fit.aggregate(kind=kind).loc[term] for kind in KINDS]
            error = rows[0].estimate - self.truth
            p = [fit.wald(f"ATT = {self.truth}", kind=kind).p_value for kind in KINDS]
        elif self.is_average:
            rows = [fit.avg_slopes(data, term, kind=kind).loc[term] for kind in KINDS]
            error, plain = rows[0].estimate - self.truth, math.nan
            p = [float(row.conf_low <= self.truth <= row.conf_high) for row in rows]
        else:
            rows = [fit.tidy(kind=kind).loc[term] for kind in KINDS]
            hypothesis = (fit.coef.index == term, self.truth)
            p = [fit.wald(hypothesis, kind=kind).p_value for kind in KINDS]
        reach = [(row.conf_high - row.conf_low) / 2 for row in rows]
        return {"error": error, "plain": plain, "p": p, "reach": reach}


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def show_sizes(title: str, results: Mapping[str, Results]) -> None:
    """An undefined test does not reject."""
    rows = []
    for name, own in results.items():
        errors, spread = own["error"], np.nanstd(own["error"])
        ideal = special.ndtri(1 - LEVEL / 2) * spread
        cells = [
            f"{(p < LEVEL).mean():.3f} ({np.nanmedian(reach) / ideal:.2f})"
            if np.isfinite(p).any()
            else ""
            for p, reach in zip(own["p"].T, own["reach"].T, strict=True)
        ]
        joint = f"{(own['joint'] < LEVEL).mean():.3f}" if "joint" in own else ""
        biases = [np.nanmean(own[key]) for key in ("error", "plain") if np.isfinite(own[key]).any()]
        bias = " / ".join(f"{one / spread:.2f}" for one in biases)
        rows.append([name, *cells, joint, bias, int(np.isnan(own["p"][:, 0]).sum())])
    error = math.sqrt(LEVEL * (1 - LEVEL) / len(errors))
    show(
        f"{title}: size (width). {len(errors):,} draws; simulation error {error:.3f}",
        ["Design", "Default", *KINDS[1:], "Default, q = 2", "Bias / plain, in s.d.", "No test"],
        rows,
    )


def study(about: str, studies: Mapping[str, Mapping[str, Experiment]]) -> None:
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("--only", default="", help="the tables or designs with these words")
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for title, designs in studies.items():
        if chosen := {k: one for k, one in designs.items() if options.only in f"{title}: {k}"}:
            results = run(chosen, reps=options.reps, seed=options.seed, workers=options.workers)
            show_sizes(title, results)
