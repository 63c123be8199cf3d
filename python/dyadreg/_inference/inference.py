"""Everything that can be asked of a fitted model. It returns warnings as text and issues none."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadreg._errors import InputError, listing
from dyadreg._inference.diagnostics import Diagnostics, diagnose
from dyadreg._inference.wald import Restrictions, WaldTest, p_value, probability
from dyadreg._models.fitted import Fitted
from dyadreg._types import Floats
from dyadreg._variance.base import Variance
from dyadreg._variance.corrected import Corrected
from dyadreg._variance.jackknife import Jackknife
from dyadreg._variance.kinds import KINDS, Request
from dyadreg._variance.sandwich import Sandwich


@dataclass(frozen=True)
class Table:
    """One entry for each coefficient."""

    estimate: Floats
    std_error: Floats
    statistic: Floats
    df_denom: Floats
    p_value: Floats
    conf_low: Floats
    conf_high: Floats


class Inference:
    def __init__(self, fitted: Fitted, request: Request, threads: int) -> None:
        self.fitted = fitted
        self.request = request
        self._threads = threads
        self._variances: dict[str, Variance] = {}

    def variance(self, kind: str | None) -> Variance:
        name = self.request.resolve(kind)
        if name not in self._variances:
            self._variances[name] = KINDS[name].build(self.fitted, self._threads)
        return self._variances[name]

    @property
    def jackknife(self) -> Jackknife:
        variance = self.variance("jackknife")
        assert isinstance(variance, Jackknife)
        return variance

    @cached_property
    def sandwich_is_positive_definite(self) -> bool:
        variance = self.variance("dyadic")
        assert isinstance(variance, Sandwich)
        return variance.is_positive_definite()

    def diagnostics(self) -> Diagnostics:
        corrected = self.variance("corrected") if "corrected" in self.request.kinds else None
        per_term = corrected.per_term if isinstance(corrected, Corrected) else None
        return diagnose(self.fitted, self.sandwich_is_positive_definite, per_term)

    def table(self, kind: str | None, level: float = 0.95) -> Table:
        from scipy import special

        tail = (1 - probability(level, "level", 0.95)) / 2
        variance, coef = self.variance(kind), self.fitted.coef.copy()
        errors, df = variance.standard_errors(), variance.degrees_of_freedom()
        ratio = coef / errors
        p_values = np.array([p_value(t * t, 1, nu) for t, nu in zip(ratio, df, strict=True)])
        normal = np.isinf(df)
        reach = -np.where(
            normal, special.ndtri(tail), special.stdtrit(np.where(normal, 1, df), tail)
        )
        return Table(
            coef, errors, ratio, df, p_values, coef - reach * errors, coef + reach * errors
        )

    def wald(self, restrictions: Restrictions, kind: str | None) -> WaldTest:
        name, count = self.request.resolve(kind), len(restrictions.matrix)
        gap = restrictions.matrix @ self.fitted.coef - restrictions.values
        result = self.variance(name).test(restrictions.matrix, gap)
        if result is None:
            df_denom = math.nan if name == "corrected" else math.inf
            return WaldTest(math.nan, count, df_denom, math.nan, False, name, restrictions.text)
        statistic, df_denom = result
        p = p_value(statistic, count, df_denom)
        return WaldTest(statistic, count, df_denom, p, True, name, restrictions.text)

    def test_warning(self, test: WaldTest) -> str | None:
        if test.defined:
            return None
        return (
            f"The {test.kind} test of {test.hypothesis} is undefined, and does not reject. The "
            f"variance of what it tests {self.variance(test.kind).trouble}"
        )

    def standard_error_warning(self, kind: str | None) -> str | None:
        """For standard errors that are NaN for a reason that `warnings` has not given."""
        name, variance = self.request.resolve(kind), self.variance(kind)
        undefined = np.isnan(variance.standard_errors())
        deletions = self.jackknife if isinstance(variance, Corrected) else variance
        if isinstance(deletions, Jackknife):
            undefined &= ~deletions.undefined
        if not undefined.any():
            return None
        terms = listing(np.array(self.fitted.terms)[undefined])
        return f"The {name} standard error is NaN for {terms}. The variance {variance.trouble}"

    def warnings(self) -> list[str]:
        """What the user should hear as soon as the model is fitted."""
        lookalikes = self.fitted.units.lookalike_warning()
        perfect = (
            "The model fits perfectly, so its standard errors and tests are only rounding error. "
            "Check that the outcome is not among the terms."
        )
        found = [lookalikes, perfect if self.fitted.perfect else None, *self._deletion_warnings()]
        return [message for message in found if message]

    def _deletion_warnings(self) -> list[str]:
        fitted, messages = self.fitted, []
        if fitted.failed_refits:
            units = listing(map(fitted.units.name, fitted.failed_refits))
            messages.append(
                f"The refit without unit {units} did not converge, so the whole jackknife is NaN. "
                'Look at that unit\'s rows, or use vcov="dyadic" or "onestep".'
            )
        for kind in ("onestep",) if fitted.failed_refits else ("jackknife", "onestep"):
            variance = self.variance(kind) if kind in self.request.kinds else None
            if not isinstance(variance, Jackknife) or not variance.undefined.any():
                continue
            lost, terms = np.isnan(variance.shifts), np.array(fitted.terms)
            culprits = np.flatnonzero(lost.any(axis=1))
            cases = [
                f"{listing(terms[lost[unit]], 4)} without unit {fitted.units.name(int(unit))}"
                for unit in culprits[:4]
            ]
            more = f"; and so for {len(culprits) - 4:,} more units" if len(culprits) > 4 else ""
            messages.append(
                f"Some coefficients are not identified once a unit is deleted: {'; '.join(cases)}"
                f"{more}. Their {kind} entries are NaN, and all others keep their values."
            )
        return messages

    def leave_one_out(self) -> Floats:
        if "jackknife" not in self.request.kinds and "onestep" in self.request.kinds:
            raise InputError(
                "Leave-one-out values and influence need the exact jackknife, which onestep only "
                'approximates. Fit again with vcov="jackknife".'
            )
        return self.fitted.coef + self.jackknife.shifts
