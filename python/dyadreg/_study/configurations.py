"""The paper's eighteen simulated configurations, in the order of its tables."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dyadreg._inference.kinds import KindName
from dyadreg._study import designs
from dyadreg._study.experiment import LinearExperiment

PAPER_DRAWS = 5_000
UNITS = (40, 80, 160)
HEADLINE_KINDS: tuple[KindName, ...] = ("dyadic", "jackknife", "calibrated")

_PUSH_IS_PULL = np.array([[0.0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0]])
_EQUAL_SLOPES = np.array([[0.0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]])
DIRECTED_HYPOTHESES = {"joint": _PUSH_IS_PULL, "single": _PUSH_IS_PULL[:1]}
MULTILAYER_HYPOTHESES = {"joint": _EQUAL_SLOPES, "single": _EQUAL_SLOPES[:1]}

# A name also seeds its draws, so changing one changes its numbers.
DIRECTED = {
    f"G={units} p={density:.3f}": LinearExperiment(
        partial(designs.directed, units=units, density=density),
        DIRECTED_HYPOTHESES,
        ("iid", "oneway", "twoway", *HEADLINE_KINDS),
    )
    for units in UNITS
    for density in (math.log(units) / units, 2 / math.sqrt(units), 0.52)
}
MULTILAYER = {
    f"G={units} s={spread:.2f}": LinearExperiment(
        partial(designs.multilayer, units=units, spread=spread),
        MULTILAYER_HYPOTHESES,
        ("iid", "pair", *HEADLINE_KINDS),
    )
    for units in UNITS
    for spread in (0.0, 0.25, 0.45)
}
