"""Everything that can be asked of a fitted model. `Fit` and `Estimate` are its two views."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadreg._engine.design import EXACT, Description, Design, Request, amended
from dyadreg._engine.fitted import ONE_UNIT_SHARE, Fitted
from dyadreg._errors import InputError
from dyadreg._inference.diagnostics import Diagnostics, diagnose
from dyadreg._inference.instruments import (
    OVERID,
    AndersonRubinTest,
    InstrumentTests,
    Intervals,
    outer_limits,
)
from dyadreg._inference.kinds import KINDS, OURS, Kind, resolve
from dyadreg._inference.variances import Jackknife, Sandwich, Variance
from dyadreg._inference.wald import (
    Restrictions,
    WaldTest,
    is_band,
    p_value,
    probability,
    simultaneous_tail,
)
from dyadreg._native.records import Family
from dyadreg._rows.block import TermColumns
from dyadreg._rows.ids import Units
from dyadreg._rows.sample import Sample, sample_of
from dyadreg._types import Floats, Mask

_SIMULATED = "backed by simulation only"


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


class DesignFacts(NamedTuple):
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
    def of(cls, design: Design) -> DesignFacts:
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


def _without_rows(fitted: Fitted) -> Fitted:
    if fitted.by_row is None and fitted.scores is None:
        return fitted
    linearised = fitted.linearised and _without_rows(fitted.linearised)
    return amended(fitted, by_row=None, scores=None, linearised=linearised)


def student_reach(df: float, tail: float) -> float:
    """In standard errors, to a limit with this probability beyond it."""
    from scipy import special

    return float(-special.ndtri(tail) if math.isinf(df) else -special.stdtrit(df, tail))


class Inference:
    """It keeps nothing of the design that is as long as the data, but for the mask of rows."""

    is_derived = False  # whether its terms are quantities that were made from the coefficients
    is_first_stage = False

    def __init__(
        self,
        design: Design | DesignFacts,
        fitted: Fitted,
        request: Request,
        kinds: Mapping[str, Kind] = KINDS,
    ) -> None:
        facts = design if isinstance(design, DesignFacts) else DesignFacts.of(design)
        self.description = facts.description
        self.family = facts.family
        self.dropped = facts.dropped
        self._used = facts.used
        self.real_units = facts.members or fitted.units  # `fitted.units` may be their clusters
        self.periods = facts.periods
        self.effects = facts.effects
        self.term_columns = facts.term_columns
        self.fitted = _without_rows(fitted)
        self.request = request
        self.kinds = kinds  # a saved fit keeps the definitions of its release
        self.first_stages = {
            term: Inference(facts, stage, request, kinds)
            for term, stage in fitted.first_stages.items()
        }
        for stage in self.first_stages.values():
            stage.is_first_stage = True
        self._threads = facts.threads
        self._variances: dict[str, Variance] = {}
        self._coefficients = fitted.terms
        self._forms = fitted.reduced_forms
        self._instrument_tests: dict[str, InstrumentTests] = {}

    def about(self, fitted: Fitted, request: Request | None = None) -> Inference:
        """The same model, with other quantities in the place of its coefficients."""
        other = copy.copy(self)
        for cached in ("jackknife", "sandwich_is_positive_definite"):
            vars(other).pop(cached, None)
        other.fitted, other.request = _without_rows(fitted), request or self.request
        other._variances, other.first_stages, other.is_derived = {}, {}, True
        return other

    def restated(self, fitted: Fitted, term_columns: tuple[TermColumns, ...]) -> Inference:
        """The same, for quantities that stand as coefficients."""
        other = self.about(replace(fitted, involves=None))
        other.first_stages, other.is_derived = self.first_stages, False
        other.term_columns, other._coefficients = term_columns, fitted.terms
        return other

    @property
    def shown(self) -> Inference:
        """What tables and plots have: for sunab(), the averages of its cells."""
        if self.fitted.cell_weights is None:
            return self
        from dyadreg._inference.aggregates import Aggregates

        return Aggregates(self).shown()

    @property
    def named(self) -> Inference:
        """All that a text can name: the coefficients, and any such averages."""
        if self.fitted.cell_weights is None:
            return self
        from dyadreg._inference.aggregates import Aggregates

        return Aggregates(self).beside_cells()

    @property
    def sample(self) -> Sample:
        used = None if self._used is None else self._used.copy()
        return sample_of(self.fitted.rows, self.dropped, used)

    @property
    def column_counts(self) -> tuple[int | None, int | None]:
        """Of a cluster column's values, and of its blocks."""
        meats, shifts = self.fitted.meats.by_column, self.fitted.block_refits
        return meats.count if meats else None, None if shifts is None else len(shifts)

    @property
    def headline(self) -> str:
        return self.request.asked[0]

    def variance(self, kind: str | None) -> Variance:
        name = resolve(kind, self.request)
        if name not in self._variances:
            self._variances[name] = self.kinds[name].build(self.fitted, self._threads)
        return self._variances[name]

    @cached_property
    def jackknife(self) -> Jackknife:
        """Over the units alone."""
        resolve("jackknife", self.request)
        return Jackknife(self.fitted, self._threads)

    @cached_property
    def sandwich_is_positive_definite(self) -> bool:
        meats = self.fitted.meats
        return Sandwich(self.fitted, meats.unit_meat, meats.pairs.pair_meat).is_positive_definite()

    @property
    def essential_units(self) -> Mask:
        """By unit and term, whether the term rests on the unit. It has no rows if no term does."""
        fitted, found = self.fitted, np.zeros((0, len(self.fitted.terms)), bool)
        if fitted.refits is not None and not fitted.failed_refits:
            found = np.isnan(fitted.refits)
        elif fitted.shares is not None:
            found = fitted.shares > ONE_UNIT_SHARE
        return found if np.count_nonzero(found) else found[:0]

    @property
    def rests_on_one_unit(self) -> Mask:
        """By term."""
        return np.asarray(self.essential_units.any(axis=0))

    @property
    def untestable(self) -> Mask:
        """By term, whether no kind has a valid test: few units carry it, or the fit is perfect."""
        fitted = self.fitted
        if not self.kinds["calibrated"].holds_size:  # saved by a release that tested them
            return np.zeros(len(fitted.terms), bool)
        found = self.rests_on_one_unit | (fitted.perfect and not self.is_first_stage)
        return found if fitted.shares is None else found | fitted.shares.any(axis=0)

    def uses_refits(self, kind: str) -> bool:
        own, bias = self.kinds[kind], self.fitted.bias
        is_linearised = bias and bias.credit and not self.fitted.instruments
        return own.uses_refits and not (own.holds_size and is_linearised)

    def tolerance(self, kind: str) -> float:
        return self.request.allowed_error if self.uses_refits(kind) else EXACT

    def label(self, kind: str) -> str:
        """A kind's name with its caveats, for places that have no footnotes."""
        tags = [f"our extension, {_SIMULATED}"] * (self.kinds[kind].credit == OURS)
        tags += [f"tolerance {self.tolerance(kind):g}"] * (self.tolerance(kind) > EXACT)
        return f"{kind} ({'; '.join(tags)})" if tags else kind

    def beyond_the_kind(self, kind: str) -> str:
        """Follows its label where there is no room for the summary's facts."""
        call, own, parts = self.description, self.kinds[kind], []
        if call.cluster and own.uses_groups:
            parts.append(f", by {' and '.join(dict.fromkeys(call.cluster))} (our extension)")
        if call.shared and own.uses_column:
            parts.append(f", also by {call.shared}{' (our extension)' * own.uses_refits}")
        if self.fitted.bias and self.fitted.bias.credit:
            parts.append(f", for debiased estimates ({self.fitted.bias.credit})")
        return "".join(parts)

    def full_label(self, kind: str) -> str:
        return self.label(kind) + self.beyond_the_kind(kind)

    def caveat(self, kind: str) -> str:
        allowed, fitted, sentences = self.tolerance(kind), self.fitted, []
        if self.kinds[kind].credit == OURS:
            sentences.append(f"{kind} is our extension of the paper, {_SIMULATED}.")
        if allowed > EXACT and not fitted.failed_refits:
            errors = "jackknife standard errors" + f" behind {kind}" * (kind != "jackknife")
            sentences.append(f"The {errors} were allowed a relative error of {allowed:g}.")
            sentences.append(
                f"It is estimated at {fitted.jackknife_error:.2g} or less, from real refits for "
                f"{fitted.refit_count:,} of {len(fitted.units):,} {fitted.units.noun}s."
                if fitted.jackknife_error > EXACT
                else "This model needed none: they are exact."
            )
        return " ".join(sentences)

    def diagnostics(self) -> Diagnostics:
        has_omega = bool(self.fitted.terms) and self.sandwich_is_positive_definite
        jackknife = None if self.fitted.refits is None else self.jackknife
        return diagnose(self.fitted, has_omega, jackknife)

    def table(
        self, kind: str | None, level: float = 0.95, simultaneous: bool = False
    ) -> CoefficientTable:
        table, tail = self.t_table(kind, level, simultaneous)
        tested = (table.df_denom, table.p_value, table.conf_low, table.conf_high)
        weak, untestable = self.without_t_test(kind), self.untestable
        for column in tested:
            column[weak] = math.nan
        if term := self.anderson_rubin_term(kind):
            test, tests = self.anderson_rubin(np.zeros(1), kind), self.instrument_tests(kind)
            ends = outer_limits(tests.confidence_set(2 * tail) if tail > 0 else None)
            for column, figure in zip(tested, (test.df_denom, test.p_value, *ends), strict=True):
                column[self.fitted.terms.index(term)] = figure
        for column in (table.statistic, table.p_value, table.conf_low, table.conf_high):
            column[untestable] = math.nan
        return table

    def t_table(
        self, kind: str | None, level: float, simultaneous: bool = False
    ) -> tuple[CoefficientTable, float]:
        """And the probability beyond each limit."""
        tail = (1 - probability(level, "level", 0.95)) / 2
        variance, coef = self.variance(kind), self.fitted.coef.copy()
        errors, df = variance.standard_errors(), variance.degrees_of_freedom()
        if is_band(simultaneous):
            tail = simultaneous_tail(variance.correlations(), tail)
        ratio = coef / errors
        p_values = np.array([p_value(t * t, 1, nu) for t, nu in zip(ratio, df, strict=True)])
        reach = np.array([student_reach(nu, tail) for nu in df])
        low, high = coef - reach * errors, coef + reach * errors
        return CoefficientTable(coef, errors, ratio, df, p_values, low, high), tail

    def wald(self, restrictions: Restrictions, kind: str | None) -> WaldTest:
        name, matrix = resolve(kind, self.request), restrictions.matrix
        is_valid = not (restrictions.involved & self.untestable).any()
        if is_valid and (values := self._instrumented_values(restrictions, name)) is not None:
            return self.anderson_rubin(values, name, text=restrictions.text)
        result = None
        if is_valid and not (restrictions.involved & self.without_t_test(name)).any():
            gap = (
                matrix @ np.where(restrictions.involved, self.fitted.coef, 0) - restrictions.values
            )
            result = self.variance(name).test(matrix, gap)
        return self._as_test(result, len(matrix), name, restrictions.text)

    def _as_test(
        self, result: tuple[float, float] | None, count: int, kind: str, text: str
    ) -> WaldTest:
        statistic, df_denom = result or (math.nan, self.variance(kind).undefined_df)
        p = p_value(statistic, count, df_denom) if result else math.nan
        tolerance, remark = self.tolerance(kind), self.full_label(kind).removeprefix(kind)
        return WaldTest(statistic, count, df_denom, p, bool(result), kind, text, tolerance, remark)

    def instrument_tests(self, kind: str | None) -> InstrumentTests:
        name = resolve(kind, self.request)
        if self._forms is None:
            raise InputError(
                "This fit was saved by a release that kept no reduced form. Fit the model again."
                if self.first_stages
                else "This fit has no instruments. Write y ~ x | endogenous ~ instruments."
            )
        if name not in self._instrument_tests:
            self._instrument_tests[name] = InstrumentTests(
                self._forms, self.kinds[name], self._threads
            )
        return self._instrument_tests[name]

    def effective_f(self, kind: str | None = None) -> dict[str, float]:
        return self.instrument_tests(kind).effective_f if self._forms else {}

    def _in_place_of_wald(self, kind: str | None) -> InstrumentTests | None:
        """The tests that this kind takes for the instrumented terms, if any."""
        if self._forms is None or not self.kinds[resolve(kind, self.request)].holds_size:
            return None
        return tests if (tests := self.instrument_tests(kind)).replaces_wald else None

    def anderson_rubin_term(self, kind: str | None) -> str | None:
        """The term whose p-value and interval are from Anderson and Rubin's test."""
        tests = self._in_place_of_wald(kind)
        if tests is None or len(tests.forms.terms) > 1 or self.fitted.involves is not None:
            return None
        return tests.forms.terms[0]

    def confidence_set(self, level: float, kind: str | None = None) -> Intervals | None:
        """Of that term."""
        return self.instrument_tests(kind).confidence_set(1 - level)

    def without_t_test(self, kind: str | None) -> Mask:
        """By term, whether it has a weak first stage, or is a quantity made from such a term."""
        if (tests := self._in_place_of_wald(kind)) is None:
            return np.zeros(len(self.fitted.terms), bool)
        is_weak = np.isin(self._coefficients, tests.weak)
        return is_weak if self.fitted.involves is None else self.fitted.involves @ is_weak

    def _instrumented_values(self, restrictions: Restrictions, kind: str) -> Floats | None:
        """If the hypothesis gives a value to each instrumented term, and says nothing else."""
        if (tests := self._in_place_of_wald(kind)) is None or self.fitted.involves is not None:
            return None
        places = list(map(self.fitted.terms.index, tests.forms.terms))
        own = restrictions.matrix[:, places]
        if len(own) != len(places) or np.delete(restrictions.involved, places).any():
            return None
        return np.asarray(np.linalg.solve(own, restrictions.values), dtype=float)

    def anderson_rubin(
        self, values: Floats, kind: str | None, level: float | None = None, text: str = ""
    ) -> AndersonRubinTest:
        """With its confidence set only if a `level` is given."""
        name, tests = resolve(kind, self.request), self.instrument_tests(kind)
        forms, intervals = tests.forms, None
        text = text or ", ".join(map("{} = {:g}".format, forms.terms, values))
        if level is not None and len(forms.terms) == 1:
            intervals = tests.confidence_set(1 - level)
        test = self._as_test(tests.test(values), len(forms.instruments), name, text)
        return AndersonRubinTest(**vars(test), level=level or math.nan, intervals=intervals)

    def overid(self, kind: str | None) -> WaldTest:
        name, tests = resolve(kind, self.request), self.instrument_tests(kind)
        if not (spare := tests.spare_instruments):
            raise InputError(
                "There are as many instruments as instrumented terms, so they cannot disagree. "
                "This test needs more."
            )
        is_valid = not (self.kinds[name].holds_size and tests.weak)
        return self._as_test(tests.overid() if is_valid else None, spare, name, OVERID)

    @property
    def is_overidentified(self) -> bool:
        return bool(self._forms and len(self._forms.instruments) > len(self._forms.terms))

    def first_stage_restrictions(self, term: str) -> Restrictions:
        """That the excluded instruments have no part in this term's first stage."""
        terms, instruments = self.first_stages[term].fitted.terms, self.fitted.instruments
        matrix = np.eye(len(terms))[[name in instruments for name in terms]]
        text = " = ".join([*instruments, "0"])
        if self._forms and (others := [one for one in self._forms.terms if one != term]):
            matrix, text = self._forms.first_stage(term)[1], f"{text}, given {', '.join(others)}"
        return Restrictions(matrix, np.zeros(len(matrix)), text)

    def leave_one_out(self) -> Floats:
        return self.fitted.coef + self.jackknife.shifts
