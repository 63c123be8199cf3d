"""The result of the array layer."""

from __future__ import annotations

from typing import Any

import numpy as np

from dyadreg._errors import InputError, warn
from dyadreg._inference import cautions
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._inference.wald import WaldTest, from_matrices
from dyadreg._types import Floats, Integers, Labels, Mask
from dyadreg._version import Frozen


class Estimate(Frozen):
    """Coefficients with their variances, as numpy arrays. The functions of `arrays` make it.

    Wherever `kind` is None, the call's own is used: the default, or the first in its `vcov`.
    """

    _inference: Inference

    def __init__(self, inference: Inference) -> None:
        vars(self)["_inference"] = inference
        warn(*cautions.for_fit(inference))

    @property
    def coef(self) -> Floats:
        """The K coefficients."""
        return self._inference.fitted.coef.copy()

    @property
    def bias(self) -> Floats | None:
        """What was subtracted from each coefficient, or None if the fit is not debiased."""
        bias = self._inference.fitted.bias
        return None if bias is None else bias.values.copy()

    @property
    def kind(self) -> str:
        """The kind of variance that is used wherever `kind` is None."""
        return self._inference.headline

    @property
    def units(self) -> Labels:
        """The G ids, sorted. If bipartite, the first column's come first."""
        return self._inference.fitted.units.labels.copy()

    @property
    def sides(self) -> Integers | None:
        """If bipartite, 0 for each unit of the first column and 1 for each of the second."""
        return self._inference.fitted.units.sides

    @property
    def used(self) -> Mask | None:
        """For each row given, whether it was used. None for batches."""
        return self._inference.sample.used

    @property
    def leave_one_out(self) -> Floats:
        """The G by K coefficients from deleting each unit in turn."""
        return self._inference.leave_one_out()

    @property
    def diagnostics(self) -> Diagnostics:
        """The network's counts, and figures that qualify the variances."""
        return self._inference.diagnostics()

    def vcov(self, kind: KindName | None = None) -> Floats:
        """The K by K variance matrix, as it is, even if it is indefinite."""
        return self._inference.variance(kind).matrix()

    def se(self, kind: KindName | None = None) -> Floats:
        """The K standard errors; NaN, with a warning, where a variance is not positive."""
        warn(*cautions.for_errors(self._inference, kind))
        return self._inference.variance(kind).standard_errors()

    def confint(
        self, *, level: float = 0.95, kind: KindName | None = None, simultaneous: bool = False
    ) -> Floats:
        """The K by 2 lower and upper confidence limits; if `simultaneous`, for all at once."""
        table = self._inference.table(kind, level, simultaneous)
        warn(*cautions.for_intervals(self._inference, kind, simultaneous))
        return np.column_stack([table.conf_low, table.conf_high])

    def wald(self, hypothesis: Any, *, kind: KindName | None = None) -> WaldTest:
        """Test Rβ = 0 for a q by K matrix R, or Rβ = r for the tuple (R, r)."""
        if isinstance(hypothesis, str):
            raise InputError("An Estimate has no names for its terms: give R, or the tuple (R, r).")
        restrictions = from_matrices(hypothesis, len(self._inference.fitted.coef))
        return cautions.checked_test(self._inference, restrictions, kind)

    def __repr__(self) -> str:
        inference, fitted = self._inference, self._inference.fitted
        kinds = inference.request.kinds
        named = map(inference.label, kinds) if inference.request.is_approximate else kinds
        return (
            f"<Estimate of {len(fitted.coef)} coefficients from {fitted.rows:,} rows and "
            f"{len(fitted.units):,} units; variances: {', '.join(named)}>"
        )
