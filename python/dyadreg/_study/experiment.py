"""What is measured on each draw of a linear design, and the tests that follow from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dyadreg import arrays
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._inference.variances import Variance
from dyadreg._study.designs import Draw
from dyadreg._study.runner import Results
from dyadreg._types import Floats

LEVEL = 0.05


@dataclass(frozen=True)
class LinearExperiment:
    """Least squares on a design, with hypotheses Rβ = r that are true in it."""

    design: Callable[[np.random.Generator], Draw]
    hypotheses: Mapping[str, Floats]
    kinds: tuple[KindName, ...]

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        draw = self.design(rng)
        estimate = arrays.ols(draw.y, draw.X, draw.i, draw.j, vcov=self.kinds, threads=1)
        # The same numbers as the public methods give, without a warning for each undefined one.
        return self.measure(draw, estimate._inference)

    def measure(self, draw: Draw, inference: Inference) -> dict[str, ArrayLike]:
        pairs, rows = inference.fitted.meats.pairs, len(draw.y)
        omega, bread = draw.omega(), np.linalg.inv(draw.X.T @ draw.X)
        smallest, *_, largest = np.linalg.eigvalsh(omega)
        error = inference.fitted.coef - draw.coef
        record: dict[str, ArrayLike] = {
            "N": rows,
            "delta": rows * float(pairs.degrees.sum(axis=1).max()) ** 3 / smallest**2,
            "multiplicity_ratio": pairs.squares / smallest,
            "kappa": largest / smallest,
            "error": error,
        }
        for kind in self.kinds:
            errors = inference.variance(kind).standard_errors()
            record[f"se {kind}"] = np.where(np.isnan(errors), 0, errors)
        for name, matrix in self.hypotheses.items():
            record[f"{name} gap"] = matrix @ error
            record[f"{name} variance"] = matrix @ bread @ omega @ bread @ matrix.T
            for kind in self.kinds:
                form, df_denom = _quadratic_form(inference.variance(kind), matrix)
                record[f"{name} {kind} form"], record[f"{name} {kind} df"] = form, df_denom
        return record


def _quadratic_form(variance: Variance, matrix: Floats) -> tuple[Floats, float]:
    """M with W = gap' M gap, read off the test itself, and zero where that is undefined.

    An alternative moves only the gap, so M gives the statistic under any of them with no refit.
    """
    axes = np.eye(len(matrix))
    form, df_denom = np.zeros_like(axes), math.inf
    for place, axis in enumerate(axes):
        result = variance.test(matrix, axis)
        if result is None:
            return form, df_denom
        form[place, place], df_denom = result
    for row, column in itertools.combinations(range(len(axes)), 2):
        result = variance.test(matrix, axes[row] + axes[column])
        assert result is not None  # whether a test is defined does not depend on the gap
        form[row, column] = (result[0] - form[row, row] - form[column, column]) / 2
        form[column, row] = form[row, column]
    return form, df_denom


def alternative(results: Results, hypothesis: str, noncentrality: float) -> Floats:
    """The paper's local alternative: equal steps along the root of the mean true variance."""
    values, axes = np.linalg.eigh(results[f"{hypothesis} variance"].mean(axis=0))
    root = axes * np.sqrt(values) @ axes.T
    return np.asarray(root.sum(axis=1) * math.sqrt(noncentrality / len(values)))


def p_values(results: Results, hypothesis: str, kind: str, noncentrality: float = 0) -> Floats:
    """One for each draw. An undefined test has W = 0, and so never rejects."""
    gap = results[f"{hypothesis} gap"] + alternative(results, hypothesis, noncentrality)
    statistic = np.einsum("nk,nkl,nl->n", gap, results[f"{hypothesis} {kind} form"], gap)
    count, df_denom = gap.shape[1], results[f"{hypothesis} {kind} df"]
    p = np.asarray(special.chdtrc(count, statistic))
    finite = np.isfinite(df_denom)
    df = df_denom[finite]
    p[finite] = special.fdtrc(count, df, statistic[finite] * df / (count * (df + count - 1)))
    return p


def undefined(results: Results, hypothesis: str, kind: str) -> int:
    return int((results[f"{hypothesis} {kind} form"][:, 0, 0] == 0).sum())


def adjusted_power(null: Floats, shifted: Floats) -> Floats:
    """From p-values along the last axis, at the cut-off that gives the test its nominal size."""
    return np.asarray((shifted < np.quantile(null, LEVEL, axis=-1, keepdims=True)).mean(axis=-1))
