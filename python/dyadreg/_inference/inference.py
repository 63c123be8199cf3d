"""Everything that can be asked of a fitted model. `Fit` and `Estimate` are its two views."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadreg._data.block import TermColumns
from dyadreg._data.sample import Sample, sample_of
from dyadreg._data.units import Units
from dyadreg._engine.concentration import ONE_UNIT_SHARE
from dyadreg._engine.design import Description, Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import EXACT, Request
from dyadreg._errors import InputError
from dyadreg._inference import bands
from dyadreg._inference.corrected import Corrected, PerTerm
from dyadreg._inference.diagnostics import Diagnostics, diagnose
from dyadreg._inference.jackknife import Jackknife
from dyadreg._inference.kinds import KINDS, labelled, resolve
from dyadreg._inference.sandwich import Sandwich
from dyadreg._inference.variance import Variance
from dyadreg._inference.wald import Restrictions, WaldTest, p_value, probability
from dyadreg._native.records import Family
from dyadreg._types import Floats, Mask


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


class Setting(NamedTuple):
    """All that an `Inference` takes from a `Design`. A saved fit has it without one."""

    description: Description
    family: Family
    dropped: Mapping[str, int]
    used: Mask | None
    members: Units | None
    periods: Units | None
    effects: tuple[tuple[str, int], ...]
    term_columns: tuple[TermColumns, ...]
    threads: int

    @classmethod
    def of(cls, design: Design) -> Setting:
        return cls(
            design.description,
            design.family,
            design.dropped or design.source.dropped,
            design.used,
            design.members,
            design.periods,
            tuple((effect.name, effect.levels) for effect in design.effects),
            design.layout.terms,
            design.source.threads,
        )


class Inference:
    """It keeps nothing of the design that is as long as the data, but for the mask of rows."""

    is_derived = False  # whether its terms are quantities that were made from the coefficients

    def __init__(self, design: Design | Setting, fitted: Fitted, request: Request) -> None:
        setting = design if isinstance(design, Setting) else Setting.of(design)
        self.description = setting.description
        self.family = setting.family
        self.dropped = setting.dropped
        self._used = setting.used
        self.real_units = setting.members or fitted.units  # `fitted.units` may be their clusters
        self.periods = setting.periods
        self.effects = setting.effects
        self.term_columns = setting.term_columns
        self.fitted = fitted.without_rows()
        self.request = request
        self.first_stages = {
            term: Inference(setting, stage, request) for term, stage in fitted.first_stages.items()
        }
        self._threads = setting.threads
        self._variances: dict[str, Variance] = {}

    def about(self, fitted: Fitted, request: Request | None = None) -> Inference:
        """The same model, with other quantities in the place of its coefficients."""
        other = copy.copy(self)
        for cached in ("pillars", "sandwich_is_positive_definite"):
            vars(other).pop(cached, None)
        other.fitted, other.request = fitted.without_rows(), request or self.request
        other._variances, other.first_stages, other.is_derived = {}, {}, True
        return other

    @property
    def sample(self) -> Sample:
        used = None if self._used is None else self._used.copy()
        return sample_of(self.fitted.rows, self.dropped, used)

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

    @property
    def per_term(self) -> PerTerm | None:
        corrected = self.variance("corrected") if "corrected" in self.request.kinds else None
        return corrected.per_term if isinstance(corrected, Corrected) else None

    @property
    def pair_share_of_scores(self) -> Floats:
        """By term, Σ D_d D_d' over Σ T_g T_g'. It is near a half if units add no dependence."""
        bread, meats = self.fitted.bread, self.fitted.meats
        pairs, units = (
            ((bread @ meat) * bread).sum(axis=1)
            for meat in (meats.pairs.pair_meat, meats.unit_meat)
        )
        return np.asarray(np.divide(pairs, units, out=np.zeros(len(bread)), where=units > 0))

    @cached_property
    def pillars(self) -> Mask | None:
        """By unit and term, whether the term rests on the unit. None if none does."""
        fitted = self.fitted
        if fitted.refits is not None and not fitted.failed_refits:
            return np.isnan(fitted.refits) if self.jackknife.undefined.any() else None
        found = None if fitted.shares is None else fitted.shares > ONE_UNIT_SHARE
        return found if found is not None and found.any() else None

    def tolerance(self, kind: str) -> float:
        return self.request.tolerance if KINDS[kind].uses_refits else EXACT

    def label(self, kind: str) -> str:
        return labelled(kind, self.tolerance(kind))

    def beyond_the_kind(self, kind: str) -> str:
        """Follows its label where there is no room for the summary's facts."""
        columns, bias, parts = self.description.cluster, self.fitted.bias, []
        if columns and KINDS[kind].uses_clusters:
            parts.append(f", by {' and '.join(dict.fromkeys(columns))} (our extension)")
        if bias and bias.credit:
            parts.append(f", for debiased estimates ({bias.credit})")
        return "".join(parts)

    def full_label(self, kind: str) -> str:
        return self.label(kind) + self.beyond_the_kind(kind)

    def caveat(self, kind: str) -> str:
        allowed, fitted = self.tolerance(kind), self.fitted
        found = (
            f"It is estimated at {fitted.jackknife_error:.2g} or less, from real refits for "
            f"{fitted.refit_count:,} of {len(fitted.units):,} {fitted.units.noun}s."
            if fitted.jackknife_error > EXACT
            else "This model needed none: they are exact."
        )
        errors = "jackknife standard errors" + f" behind {kind}" * (kind != "jackknife")
        approximate = f"The {errors} were allowed a relative error of {allowed:g}. {found}"
        is_labelled = allowed > EXACT and not fitted.failed_refits
        return " ".join(filter(None, [KINDS[kind].caveat, approximate * is_labelled]))

    def diagnostics(self) -> Diagnostics:
        has_omega = bool(self.fitted.terms) and self.sandwich_is_positive_definite
        return diagnose(self.fitted, has_omega, self.per_term)

    def table(
        self, kind: str | None, level: float = 0.95, simultaneous: bool = False
    ) -> CoefficientTable:
        from scipy import special

        tail = (1 - probability(level, "level", 0.95)) / 2
        variance, coef = self.variance(kind), self.fitted.coef.copy()
        errors, df = variance.standard_errors(), variance.degrees_of_freedom()
        if not isinstance(simultaneous, bool | np.bool_):
            raise InputError(f"simultaneous must be True or False, not {simultaneous!r}.")
        if simultaneous:
            correlations = variance.correlations()
            tail = (
                bands.simultaneous_tail(correlations, tail)
                if bands.has_band(correlations)
                else math.nan
            )
        ratio = coef / errors
        p_values = np.array([p_value(t * t, 1, nu) for t, nu in zip(ratio, df, strict=True)])
        normal = np.isinf(df)
        reach = -np.where(
            normal, special.ndtri(tail), special.stdtrit(np.where(normal, 1, df), tail)
        )
        return CoefficientTable(
            coef, errors, ratio, df, p_values, coef - reach * errors, coef + reach * errors
        )

    def wald(self, restrictions: Restrictions, kind: str | None) -> WaldTest:
        name, count = resolve(kind, self.request), len(restrictions.matrix)
        gap = restrictions.matrix @ self.fitted.coef - restrictions.values
        result = self.variance(name).test(restrictions.matrix, gap)
        statistic, df_denom = result or (math.nan, self.variance(name).undefined_df)
        p = p_value(statistic, count, df_denom) if result else math.nan
        labels = (name, restrictions.text, self.tolerance(name), self.beyond_the_kind(name))
        return WaldTest(statistic, count, df_denom, p, result is not None, *labels)

    def first_stage_restrictions(self, term: str) -> Restrictions:
        """That the excluded instruments have no part in this term's first stage."""
        terms, instruments = self.first_stages[term].fitted.terms, self.fitted.instruments
        matrix = np.eye(len(terms))[[name in instruments for name in terms]]
        return Restrictions(matrix, np.zeros(len(matrix)), " = ".join([*instruments, "0"]))

    def leave_one_out(self) -> Floats:
        if "jackknife" not in self.request.kinds and "onestep" in self.request.kinds:
            raise InputError(
                "Leave-one-out values and influence need the exact jackknife, which onestep only "
                'approximates. Fit again with vcov="jackknife".'
            )
        return self.fitted.coef + self.jackknife.shifts
