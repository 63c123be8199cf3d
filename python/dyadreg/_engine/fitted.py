"""What a model hands to the variances."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import numpy as np

from dyadreg._engine.design import EXACT, Design, Removed, require_units
from dyadreg._rows.block import Block
from dyadreg._rows.ids import Units
from dyadreg._rows.source import Meats, Source
from dyadreg._types import Floats, Mask

ONE_UNIT_SHARE = 0.8
# A row counts for both its units, so the shares add up to two. Six units can be three pairs.
FEW_UNITS, _FEW_UNITS_SHARE = 6, 1.7
_MARGIN = 2.5  # so that the difference of two like terms counts as thin if one of them does


@dataclass(frozen=True)
class EffectErrors:
    """By row, the moments of the error in its estimated effects, which bias an average."""

    mean: Floats
    variance: Floats
    left: float  # the share of that bias that a correction is thought to leave


@dataclass(frozen=True)
class ByRow:
    """The rows at the estimate, where fixed effects or refits need them."""

    linear_index: Floats
    # For refits: the columns that were kept and the working response, less their effects.
    working: Block | None = None
    stiff: bool | None = None  # whether its weights are too uneven for double precision, if known
    errors: EffectErrors | None = None  # after a correction, if scores were asked for
    removed: Removed | None = None  # the effects that were taken from the working columns


@dataclass(frozen=True)
class Bias:
    """What was subtracted from the coefficients."""

    values: Floats
    credit: str  # empty if theory says that there is none
    note: str


@dataclass(frozen=True)
class CellWeights:
    """By term, the weight of its rows if it is a cell of sunab(), and else zero."""

    total: Floats
    by_unit: Floats
    by_block: Floats | None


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
    # With instruments: the design less its effects, its columns' norms, and the effects' rank.
    unprojected: tuple[Design, Floats, int] | None = None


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
    refits: Floats | None = None  # β_(g) - β, in a row for each unit; NaN where not identified
    groups: Units | None = None  # of units, if they were deleted together
    block_refits: Floats | None = None  # the same for each block of a cluster column
    # The fit as least squares, with shifts that are no refits: after a correction, or from scores.
    linearised: Fitted | None = None
    remainder: Floats | None = None  # the bias that a correction is thought to leave
    # Each unit's share of a term's information, for the terms that a few units carry; else zero.
    shares: Floats | None = None
    norms: Floats | None = None  # of the terms' columns, before any effects were partialled out
    failed_refits: tuple[int, ...] = ()
    tolerance: float = EXACT  # that the refits kept to
    jackknife_error: float = 0.0  # relative, of the worst standard error, as bounded or measured
    refit_count: int = 0  # of the units that had a real refit
    perfect: bool = False  # the residuals are only rounding error
    dropped_terms: tuple[str, ...] = ()
    separating_terms: tuple[str, ...] = ()  # those dropped that only separated rows had identified
    rounded_terms: tuple[str, ...] = ()  # those dropped as collinear within the rounding of float32
    first_stages: dict[str, Fitted] = field(default_factory=dict)  # by instrumented term
    reduced_forms: ReducedForms | None = None
    instruments: tuple[str, ...] = ()  # the excluded ones that were kept
    involves: Mask | None = None  # if the terms are quantities: the coefficients in each
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # facts that the summary should state
    advice: tuple[str, ...] = ()
    bias: Bias | None = None
    cell_weights: CellWeights | None = None
    separate_parts: int = 1  # of the network, if they were counted and none has most of the units
    statistics: Statistics = Statistics()
    by_row: ByRow | None = None
    scores: Scores | None = None

    @property
    def deleted(self) -> Units:
        """What each row of `refits` is without."""
        return self.groups or self.units

    @property
    def for_calibrated(self) -> Fitted:
        return self.linearised if self.linearised and self.bias else self

    def pair_errors(self) -> Floats:
        """A yardstick that is always at hand, never negative, and on the outcome's scale."""
        meat = self.meats.pairs.pair_meat + self.meats.pairs.self_meat
        return np.asarray(np.sqrt(np.abs(((self.bread @ meat) * self.bread).sum(axis=1))))

    def mapped(
        self,
        names: tuple[str, ...],
        values: Floats,
        gradients: Floats,
        shifted: Callable[[Floats], Floats] | None = None,
    ) -> Fitted:
        """With some functions of the coefficients in their place.

        `shifted` turns the coefficients' shifts into theirs. By default the gradients do.
        """
        involves = gradients != 0

        def moved(shifts: Floats | None) -> Floats | None:
            if shifts is None:
                return None
            if shifted:
                return shifted(shifts)
            lost = np.isnan(shifts) @ involves.T
            return np.where(lost, np.nan, np.nan_to_num(shifts) @ gradients.T)

        return replace(
            self,
            terms=names,
            coef=values,
            bread=gradients @ self.bread,
            refits=moved(self.refits),
            block_refits=moved(self.block_refits),
            linearised=self.linearised
            and self.linearised.mapped(names, values, gradients, shifted),
            remainder=None if self.remainder is None else gradients @ self.remainder,
            bias=self.bias and replace(self.bias, values=gradients @ self.bias.values),
            shares=self.shares_of(gradients),
            norms=None,
            involves=involves,
            cell_weights=None,
        )

    def shares_of(self, gradients: Floats) -> Floats | None:
        """A function is as thinly carried as any term in it, unless those terms matter little."""
        if self.shares is None:
            return None
        if self.gram is None:  # nothing tells how much a term matters
            return np.column_stack([(self.shares * (g != 0)).max(axis=1) for g in gradients])
        variance = self.bread @ self.gram @ self.bread.T
        thin = self.shares.any(axis=0)
        shares, among = self.shares[:, thin], variance[np.ix_(thin, thin)]

        def of_function(gradient: Floats) -> Floats:
            parts = np.sqrt(shares) * gradient[thin]
            own = ((parts @ among) * parts).sum(axis=1) / (gradient @ variance @ gradient or 1)
            largest = (shares * (gradient[thin] != 0)).max(axis=1, initial=0)
            return np.asarray(largest * are_carried(_MARGIN * own[:, None]))

        return np.column_stack(list(map(of_function, gradients)))

    def reordered(self, terms: tuple[str, ...]) -> Fitted:
        """The sums stay in their working coordinates. Only the map out of them changes."""
        if terms == self.terms:
            return self
        order = [self.terms.index(term) for term in terms]
        identity = np.eye(len(order))
        return replace(
            self.mapped(terms, self.coef[order], identity[order]),
            basis=(identity if self.basis is None else self.basis)[order],
            norms=None if self.norms is None else self.norms[order],
            involves=None,
        )

    def without_absent_units(self) -> Fitted:
        """A stream settles its ids before its sample, so some of its units may have no rows."""
        present = np.asarray(self.meats.pairs.degrees.any(axis=1))
        if present.all():
            return self
        units, old = self.units.only(present)
        require_units(units)
        pairs, forms = self.meats.pairs, self.reduced_forms
        if forms:
            own, sums = (
                tuple(map(Fitted.without_absent_units, fits)) for fits in (forms.own, forms.sums)
            )
            forms = replace(forms, own=own, sums=sums)
        return replace(
            self,
            units=units,
            meats=replace(self.meats, pairs=pairs._replace(degrees=pairs.degrees[old])),
            refits=None if self.refits is None else self.refits[old],
            shares=None if self.shares is None else self.shares[old],
            first_stages={k: fit.without_absent_units() for k, fit in self.first_stages.items()},
            reduced_forms=forms,
        )


@dataclass(frozen=True)
class ReducedForms:
    """The regression on the instruments of any mix of the outcome and the instrumented terms.

    Coefficients and shifts are linear in the mix, and meats are quadratic. So the regressions of
    each variable, and of each sum of two, give all the others with no further pass over the rows.
    """

    terms: tuple[str, ...]  # the instrumented ones
    instruments: tuple[str, ...]
    estimates: Floats  # of those terms
    own: tuple[Fitted, ...]  # of the residual at the estimates, and then of each term
    sums: tuple[Fitted, ...]  # of each two of those, scaled alike; without refits

    @property
    def excluded(self) -> Floats:
        """The rows of the identity that pick the instruments' coefficients."""
        names = self.own[0].terms
        return np.eye(len(names))[[name in self.instruments for name in names]]

    def mixed(self, mix: Floats) -> Fitted:
        scaled = mix / (scales := scales_of(self.own))
        of_own = scales**2 * scaled * (2 * scaled - scaled.sum())
        squares = [*of_own, *(a * b for a, b in itertools.combinations(scaled, 2))]
        linear = {
            name: _combined(mix, [getattr(one, name) for one in self.own])
            for name in ("coef", "refits", "block_refits", "remainder")
        }
        quadratic = {
            name: _combined(squares, [getattr(one, name) for one in self.own + self.sums])
            for name in ("meats", "dispersion")
        }
        return replace(self.own[0], **linear, **quadratic)

    def first_stage(self, term: str) -> tuple[Fitted, Floats]:
        """Of what the other instrumented terms leave of it, as in Sanderson and Windmeijer.

        Also returns the combinations of its coefficients that those terms do not use up. Under iid
        errors they are uncorrelated, and of equal variance.
        """
        place, stage, excluded = self.terms.index(term), self.own[0], self.excluded
        assert stage.gram is not None
        bread = excluded @ stage.bread
        whitened = np.linalg.solve(np.linalg.cholesky(bread @ stage.gram @ bread.T), excluded)
        if len(self.terms) == 1:
            return self.own[1], whitened
        slopes = whitened @ np.column_stack([one.coef for one in self.own[1:]])
        others = np.delete(slopes, place, axis=1)
        axes, root = np.linalg.qr(others, mode="complete")
        used = len(self.terms) - 1
        explained = np.linalg.solve(root[:used], axes[:, :used].T @ slopes[:, place])
        mix = np.array([0, *np.insert(-explained, place, 1)])
        return self.mixed(mix), axes[:, used:].T @ whitened


def are_carried(shares: Floats) -> Mask:
    """For each column of the units' shares, whether a few units have nearly all."""
    carried = shares.max(axis=0) > ONE_UNIT_SHARE
    if len(shares) >= 2 * FEW_UNITS and shares.max() > _FEW_UNITS_SHARE / FEW_UNITS:
        largest = np.partition(shares, -FEW_UNITS, axis=0)[-FEW_UNITS:]
        carried |= largest.sum(axis=0) > _FEW_UNITS_SHARE
    return np.asarray(carried)


def scales_of(own: Sequence[Fitted]) -> Floats:
    """So that in a sum of two variables, neither is lost in the other's rounding."""
    squares = np.array([one.meats.pairs.residual_squares / one.rows for one in own])
    return np.asarray(np.where(squares > 0, squares, 1) ** -0.5)


def _combined(weights: Any, parts: Sequence[Any]) -> Any:
    """The weighted sum of some records, field by field. Counts are the same in all."""
    first = parts[0]
    if is_dataclass(first) or isinstance(first, tuple):
        fields = (vars(part).values() if is_dataclass(part) else part for part in parts)
        make: Any = type(first)
        return make(*(_combined(weights, alike) for alike in zip(*fields, strict=True)))
    if np.asarray(first).dtype.kind != "f":
        return first
    return sum(weight * part for weight, part in zip(weights, parts, strict=True))
