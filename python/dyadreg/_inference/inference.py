"""Everything that can be asked of a fitted model. `Fit` and `Estimate` are its two views."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadreg._data.sample import Sample, describe_dropped, sample_of
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Request
from dyadreg._errors import InputError, listing, warn
from dyadreg._inference.corrected import Corrected
from dyadreg._inference.diagnostics import Diagnostics, diagnose
from dyadreg._inference.jackknife import Jackknife
from dyadreg._inference.kinds import KINDS, resolve
from dyadreg._inference.sandwich import Sandwich
from dyadreg._inference.variance import Variance
from dyadreg._inference.wald import Restrictions, WaldTest, p_value, probability
from dyadreg._types import Floats


@dataclass(frozen=True)
class CoefficientTable:
    """One entry for each coefficient."""

    estimate: Floats
    std_error: Floats
    statistic: Floats
    df_denom: Floats
    p_value: Floats
    conf_low: Floats
    conf_high: Floats


class Inference:
    """It keeps nothing of the design that is as long as the data, but for the mask of rows."""

    def __init__(self, design: Design, fitted: Fitted, request: Request) -> None:
        self.description = design.description
        self._dropped = design.dropped or design.source.dropped
        self._used = design.used
        self.effects = tuple((effect.name, effect.levels) for effect in design.effects)
        self.fitted = fitted.without_rows()
        self.request = request
        self.first_stages = {
            term: Inference(design, stage, request) for term, stage in fitted.first_stages.items()
        }
        self._threads = design.source.threads
        self._variances: dict[str, Variance] = {}

    @property
    def sample(self) -> Sample:
        used = None if self._used is None else self._used.copy()
        return sample_of(self.fitted.rows, self._dropped, used)

    @property
    def headline(self) -> str:
        return self.request.asked[0]

    def variance(self, kind: str | None) -> Variance:
        name = resolve(kind, self.request)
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

    def table(self, kind: str | None, level: float = 0.95) -> CoefficientTable:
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
        return CoefficientTable(
            coef, errors, ratio, df, p_values, coef - reach * errors, coef + reach * errors
        )

    def standard_errors(self, kind: str | None) -> Floats:
        warn(self.standard_error_warning(kind))
        return self.variance(kind).standard_errors()

    def wald(self, restrictions: Restrictions, kind: str | None) -> WaldTest:
        name, count = resolve(kind, self.request), len(restrictions.matrix)
        gap = restrictions.matrix @ self.fitted.coef - restrictions.values
        result = self.variance(name).test(restrictions.matrix, gap)
        if result is None:
            df_denom = self.variance(name).undefined_df
            return WaldTest(math.nan, count, df_denom, math.nan, False, name, restrictions.text)
        statistic, df_denom = result
        p = p_value(statistic, count, df_denom)
        return WaldTest(statistic, count, df_denom, p, True, name, restrictions.text)

    def wald_with_warnings(self, restrictions: Restrictions, kind: str | None) -> WaldTest:
        test = self.wald(restrictions, kind)
        warn(restrictions.warning)
        warn(self.test_warning(test))
        return test

    def first_stage_restrictions(self, term: str) -> Restrictions:
        """That the excluded instruments have no part in this term's first stage."""
        terms, instruments = self.first_stages[term].fitted.terms, self.fitted.instruments
        matrix = np.eye(len(terms))[[name in instruments for name in terms]]
        return Restrictions(matrix, np.zeros(len(matrix)), " = ".join([*instruments, "0"]))

    def test_warning(self, test: WaldTest) -> str | None:
        if test.defined:
            return None
        return (
            f"The {test.kind} test of {test.hypothesis} is undefined, and does not reject. The "
            f"variance of what it tests {self.variance(test.kind).trouble}"
        )

    def standard_error_warning(self, kind: str | None) -> str | None:
        """For standard errors that are NaN for a reason that `warnings` has not given."""
        name, variance = resolve(kind, self.request), self.variance(kind)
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
        found = [
            *self._dropped_warnings(),
            *self.description.warnings,
            *self.fitted.warnings,
            lookalikes,
            perfect if self.fitted.perfect else None,
            *self._deletion_warnings(),
        ]
        return [message for message in found if message]

    def _dropped_warnings(self) -> list[str]:
        messages = []
        if self._dropped.keys() - self.description.expected_drops:
            sample = self.sample
            messages.append(
                f"Dropped {sample.rows_in - sample.rows_used:,} of {sample.rows_in:,} rows: "
                f"{describe_dropped(sample.dropped)}."
            )
        if self.fitted.dropped_terms:
            separating = " A term that separates rows ends so, once they are gone." * (
                "separated" in self._dropped
            )
            spanned = " or the fixed effects" if self.effects else ""
            messages.append(
                f"Dropped as collinear with earlier terms{spanned}: "
                f"{listing(self.fitted.dropped_terms, 12)}.{separating}"
            )
        return messages

    def _deletion_warnings(self) -> list[str]:
        fitted, messages = self.fitted, []
        if fitted.failed_refits:
            units = listing(map(fitted.units.name, fitted.failed_refits))
            messages.append(
                f"The refit without unit {units} did not converge, so the whole jackknife is NaN. "
                "The rows that are left are nearly separated, or their weights are too uneven for "
                "double precision. No other kind of variance is safer on such data."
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
