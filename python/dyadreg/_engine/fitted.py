"""What a model hands to the variances."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from dyadreg._data.block import Block
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._sources.source import Meats, Source
from dyadreg._types import Floats


@dataclass(frozen=True)
class ByRow:
    """The rows at the estimate, where fixed effects or refits need them."""

    linear_index: Floats
    # For refits: the columns that were kept and the working response, less their effects.
    working: Block | None = None
    stiff: bool | None = None  # whether its weights are too uneven for double precision, if known


@dataclass(frozen=True)
class Bias:
    """What was subtracted from the coefficients."""

    values: Floats
    credit: str  # empty if theory says that there is none
    note: str
    warning: str | None = None


@dataclass(frozen=True)
class Statistics:
    """How well the model fits, as fixest defines it. None where a figure has no meaning.

    Attributes
    ----------
    r2, within_r2 : float or None
        For least squares without instruments, the share of the outcome's variance that the model
        explains; and of what the fixed effects leave of it.
    rmse : float or None
        The root of the mean squared residual, on the outcome's scale.
    log_likelihood : float or None
        For least squares, only without weights or instruments.
    deviance : float or None
        For least squares, the sum of squared residuals.
    pseudo_r2 : float or None
        For a likelihood, one less the log-likelihood over that of an intercept alone.
    """

    r2: float | None = None
    within_r2: float | None = None
    rmse: float | None = None
    log_likelihood: float | None = None
    deviance: float | None = None
    pseudo_r2: float | None = None


@dataclass(frozen=True)
class Scores:
    """Least squares on these rows, with these working coefficients, gave the meats."""

    source: Source
    basis: Floats | None
    coef: Floats


@dataclass(frozen=True)
class Fitted:
    """`gram` and `meats` are in working coordinates, X @ basis. The rest is in the user's."""

    terms: tuple[str, ...]
    coef: Floats
    units: Units
    rows: int
    meats: Meats
    bread: Floats  # V = bread @ meat @ bread.T
    basis: Floats | None = None
    gram: Floats | None = None
    dispersion: float = 1.0  # the iid meat is dispersion * gram
    downdates: Floats | None = None  # one row for each unit; NaN where not identified
    refits: Floats | None = None  # the same
    # Each unit's share of a term's information, for the terms that a few units carry; else zero.
    shares: Floats | None = None
    norms: Floats | None = None  # of the terms' columns, before any effects were partialled out
    failed_refits: tuple[int, ...] = ()
    jackknife_error: float = 0.0  # relative, of the worst standard error, as bounded or measured
    refit_count: int = 0  # of the units that had a real refit
    perfect: bool = False  # the residuals are only rounding error
    dropped_terms: tuple[str, ...] = ()
    separating_terms: tuple[str, ...] = ()  # those dropped that only separated rows had identified
    rounded_terms: tuple[str, ...] = ()  # those dropped as collinear within the rounding of float32
    first_stages: dict[str, Fitted] = field(default_factory=dict)  # by instrumented term
    instruments: tuple[str, ...] = ()  # the excluded ones that were kept
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # facts that the summary should state
    advice: tuple[str, ...] = ()
    bias: Bias | None = None
    separate_parts: int = 1  # of the network, if they were counted and none has most of the units
    statistics: Statistics = Statistics()
    by_row: ByRow | None = None
    scores: Scores | None = None  # only if they were asked for

    def pair_errors(self) -> Floats:
        """A yardstick that is always at hand, never negative, and on the outcome's scale."""
        meat = self.meats.pairs.pair_meat + self.meats.pairs.self_meat
        return np.asarray(np.sqrt(np.abs(((self.bread @ meat) * self.bread).sum(axis=1))))

    def without_rows(self) -> Fitted:
        """What a result keeps: nothing as long as the data."""
        if self.by_row is None and self.scores is None:
            return self
        stages = {term: stage.without_rows() for term, stage in self.first_stages.items()}
        return replace(self, by_row=None, scores=None, first_stages=stages)

    def mapped(self, names: tuple[str, ...], values: Floats, gradients: Floats) -> Fitted:
        """With some functions of the coefficients in their place, but without their shifts."""
        shares = self.shares
        if shares is not None:  # a function is as thinly carried as any term in it
            shares = np.column_stack([(shares * (row != 0)).max(axis=1) for row in gradients])
        return replace(
            self,
            terms=names,
            coef=values,
            bread=gradients @ self.bread,
            downdates=None,
            refits=None,
            shares=shares,
            norms=None,
        )

    def reordered(self, terms: tuple[str, ...]) -> Fitted:
        """The sums stay in their working coordinates. Only the map out of them changes."""
        if terms == self.terms:
            return self
        order = [self.terms.index(term) for term in terms]
        downdates, refits = (
            None if shifts is None else np.ascontiguousarray(shifts[:, order])
            for shifts in (self.downdates, self.refits)
        )
        return replace(
            self,
            terms=terms,
            coef=self.coef[order],
            bread=self.bread[order],
            basis=(np.eye(len(order)) if self.basis is None else self.basis)[order],
            downdates=downdates,
            refits=refits,
            shares=None if self.shares is None else self.shares[:, order],
            norms=None if self.norms is None else self.norms[order],
        )

    def without_absent_units(self) -> Fitted:
        """A stream settles its ids before its sample, so some of its units may have no rows."""
        pairs = self.meats.pairs
        present = np.asarray(pairs.degrees.any(axis=1))
        if present.all():
            return self
        units, old = self.units.only(present)
        require_units(units)
        return replace(
            self,
            units=units,
            meats=replace(self.meats, pairs=pairs._replace(degrees=pairs.degrees[old])),
            downdates=None if self.downdates is None else self.downdates[old],
            refits=None if self.refits is None else self.refits[old],
            shares=None if self.shares is None else self.shares[old],
            first_stages={k: fit.without_absent_units() for k, fit in self.first_stages.items()},
        )


def require_units(units: Units) -> None:
    if (count := len(units)) < 3:
        columns = "the two id columns" if units.noun == "unit" else "the columns in cluster"
        raise InputError(
            f"The rows used have {count} {units.noun}{'s' * (count != 1)}, and inference on pairs "
            f"needs at least 3. Check {columns}."
        )


def require_rows(rows: int, columns: int, effects: int = 0) -> None:
    if rows <= columns + effects:
        absorbed = f" and {effects:,} fixed effects" if effects else ""
        raise InputError(
            f"The model has {columns:,} columns{absorbed} but only {rows:,} rows are used. "
            "It needs more rows than columns."
        )
