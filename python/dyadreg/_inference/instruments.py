"""Tests of instrumented terms that hold however weak the instruments are, and how weak they are."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadreg._engine.fitted import ReducedForms, scales_of
from dyadreg._inference.kinds import Kind
from dyadreg._inference.wald import WaldTest, p_value
from dyadreg._types import Floats

# Montiel Olea and Pflueger's critical value for one instrument, which is safe for any number.
STRONG_F = 23.1
OVERID = "the instruments agree"
_ANGLES = 48

Intervals = tuple[tuple[float, float], ...]


@dataclass(frozen=True, kw_only=True)
class AndersonRubinTest(WaldTest):
    """A `WaldTest` of the instruments, in the regression of y less the tested values' part.

    Attributes
    ----------
    level : float
    intervals : tuple of (low, high), or None
        The confidence set: the values that the test does not reject. It can be one interval, two
        rays, the whole line, or empty. None for several terms, or if the test is undefined.
    conf_low, conf_high : float
        The lowest and the highest value in that set, or NaN.
    """

    level: float
    intervals: Intervals | None

    @property
    def conf_low(self) -> float:
        return outer_limits(self.intervals)[0]

    @property
    def conf_high(self) -> float:
        return outer_limits(self.intervals)[1]

    def __str__(self) -> str:
        test = f"Anderson and Rubin's test of {super().__str__()}"
        if self.intervals is None:
            return test
        return f"{test}\n  {100 * self.level:g}% set: {in_words(self.intervals)}"


def outer_limits(intervals: Intervals | None) -> tuple[float, float]:
    return (intervals[0][0], intervals[-1][1]) if intervals else (math.nan, math.nan)


def in_words(intervals: Intervals) -> str:
    return ", and ".join(f"{low:.4g} to {high:.4g}" for low, high in intervals) or "empty"


class InstrumentTests:
    """Under one kind of variance."""

    def __init__(self, forms: ReducedForms, kind: Kind, threads: int) -> None:
        self.forms, self._build, self._threads = forms, kind.build, threads
        self._sets: dict[float, Intervals | None] = {}

    @cached_property
    def effective_f(self) -> dict[str, float]:
        """Montiel Olea and Pflueger's, of each term's first stage given the others."""
        found = {}
        for term in self.forms.terms:
            stage, tested = self.forms.first_stage(term)
            # Along principal axes, so that the order of the instruments cannot matter.
            loadings, pairs = tested @ stage.bread, stage.meats.pairs
            _, axes = np.linalg.eigh(loadings @ (pairs.pair_meat + pairs.self_meat) @ loadings.T)
            tested = axes.T @ tested
            own = stage.mapped(("",) * len(tested), tested @ stage.coef, tested)
            noise = float((self._build(own, self._threads).standard_errors() ** 2).sum())
            found[term] = math.inf if stage.perfect else float(own.coef @ own.coef) / noise
        return found

    @cached_property
    def weak(self) -> tuple[str, ...]:
        return tuple(term for term, figure in self.effective_f.items() if not figure >= STRONG_F)

    @property
    def replaces_wald(self) -> bool:
        """Only where that is needed or free, since spare instruments cost this test power."""
        is_exact = self.forms.own[1].perfect  # then the two tests are the same
        return (len(self.forms.instruments) == 1 and not is_exact) or bool(self.weak)

    @property
    def spare_instruments(self) -> int:
        return len(self.forms.instruments) - len(self.forms.terms)

    def overid(self) -> tuple[float, float] | None:
        """That the residual's coefficients on the instruments are a mix of the first stages'."""
        (residual, *stages), excluded = self.forms.own, self.forms.excluded
        excluded = excluded / residual.pair_errors()
        slopes = excluded @ np.column_stack([stage.coef for stage in stages])
        spare = np.linalg.qr(slopes, mode="complete").Q[:, len(stages) :].T @ excluded
        return self._build(residual, self._threads).test(spare, spare @ residual.coef)

    def test(self, values: Floats) -> tuple[float, float] | None:
        """W and its denominator's degrees of freedom, for a value of each instrumented term."""
        return self._test(np.array([1, *(self.forms.estimates - values)]))

    def _test(self, mix: Floats) -> tuple[float, float] | None:
        fitted, excluded = self.forms.mixed(mix), self.forms.excluded
        return self._build(fitted, self._threads).test(excluded, excluded @ fitted.coef)

    def confidence_set(self, alpha: float) -> Intervals | None:
        """Of the only term. Its values and infinity form a circle, which is searched by angle."""
        if alpha not in self._sets:
            self._sets[alpha] = self._invert(alpha)
        return self._sets[alpha]

    def _invert(self, alpha: float) -> Intervals | None:
        from scipy import optimize

        angles, p_values = self._scan
        if np.isnan(p_values).all():
            return None
        # A test that is undefined does not reject.
        is_in = ~(p_values < alpha)
        ends = [-math.inf] * int(is_in[0])
        for (low, high), change in zip(itertools.pairwise(angles), np.diff(is_in), strict=True):
            if change:
                angle = optimize.brentq(
                    lambda at: np.nan_to_num(self._p_value(at), nan=1) - alpha,
                    low,
                    high,
                    xtol=1e-13,
                )
                mix = self._mix(angle)
                ends.append(float(self.forms.estimates[0] - mix[1] / mix[0]))
        ends += [math.inf] * int(is_in[-1])
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    @cached_property
    def _scan(self) -> tuple[Floats, Floats]:
        """With the estimate among the angles, since a strong instrument's set is narrow."""
        correlation = self._correlation
        at_estimate = math.atan2(-correlation, math.sqrt(1 - correlation**2))
        angles = np.sort([*np.linspace(-math.pi / 2, math.pi / 2, _ANGLES + 1), at_estimate])
        p_values = [self._p_value(angle) for angle in angles[:-1]]
        return angles, np.array([*p_values, p_values[0]])

    @cached_property
    def _correlation(self) -> float:
        """Of the residual with the first stage's."""
        (both,) = self.forms.sums
        return min(max(both.meats.pairs.residual_squares / both.rows / 2 - 1, -0.9999), 0.9999)

    def _mix(self, angle: float) -> Floats:
        """Equal steps turn the tested outcome's residuals alike, and the value rises with them."""
        correlation = self._correlation
        apart = math.cos(angle) / math.sqrt(1 - correlation**2)
        return scales_of(self.forms.own) * [apart, -correlation * apart - math.sin(angle)]

    def _p_value(self, angle: float) -> float:
        result = self._test(self._mix(angle))
        return p_value(result[0], len(self.forms.instruments), result[1]) if result else math.nan
