"""Size and width of the default call on simulated data, for docs/evidence.md.

python benchmarks/size_study.py [--only WORDS] [--reps N] [--seed S] [--workers N]
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from dyadreg import DyadregWarning, arrays
from dyadreg._study import designs
from dyadreg._study.experiments import DIRECTED, DIRECTED_HYPOTHESES, MULTILAYER
from model_designs import STUDIES
from numpy.typing import ArrayLike
from one_term import KINDS, study
from scipy import special
from statistic_designs import STATISTICS


@dataclass(frozen=True)
class Contrast:
    """Least squares, with true hypotheses of one restriction and of two."""

    design: Callable[[np.random.Generator], designs.Draw]
    hypotheses: Mapping[str, np.ndarray]
    from_scores: bool = False

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        draw, single = self.design(rng), self.hypotheses["single"]
        with warnings.catch_warnings(action="ignore", category=DyadregWarning):
            fits = [arrays.ols(draw.y, draw.X, draw.i, draw.j, threads=1)] * len(KINDS)
            if self.from_scores:
                scores = draw.X * (draw.y - draw.X @ fits[0].coef)[:, None]
                parts = fits[0].coef, scores, draw.X.T @ draw.X, draw.i, draw.j
                fits[0] = arrays.from_scores(*parts, threads=1)
            tests = [fit.wald(single, kind=kind) for fit, kind in zip(fits, KINDS, strict=True)]
            joint = fits[0].wald(self.hypotheses["joint"]).p_value
        error = float(single[0] @ fits[0].coef)
        reach = [
            special.stdtrit(min(test.df_denom, 1e9), 0.975) * abs(error) / test.statistic**0.5
            for test in tests
        ]
        p = [test.p_value for test in tests]
        return {"error": error, "plain": math.nan, "p": p, "reach": reach, "joint": joint}


def directed(units: int, density: float = 0.52, **options: float) -> Contrast:
    design = designs.Directed(units=units, density=density, **options)
    return Contrast(design, DIRECTED_HYPOTHESES)


LINEAR = {
    "Dense, 20 units": directed(20),
    "Sparse, 30 units": directed(30, math.log(30) / 30),
    "Hubs, 80 units": directed(80, 0.15, hubs=0.8),
    "Heavy tails, 40 units": directed(40, tails=4),
    "No dependence, 20 units": directed(20, unit_scale=0, pair_scale=0),
    "No dependence, 40 units": directed(40, unit_scale=0, pair_scale=0),
}
FROM_SCORES = {
    f"{name}, {units} units": Contrast(directed(units, density).design, DIRECTED_HYPOTHESES, True)
    for name, units, density in [("Dense", 20, 0.52), ("Dense", 80, 0.52), ("Sparse", 80, 0.055)]
}
PAPER = {
    name: Contrast(one.design, one.hypotheses) for name, one in (DIRECTED | MULTILAYER).items()
}

if __name__ == "__main__":
    linear = {"The paper's designs": PAPER, "Least squares": LINEAR, "Scores alone": FROM_SCORES}
    study(__doc__, linear | STUDIES | {"Any statistic": STATISTICS})
