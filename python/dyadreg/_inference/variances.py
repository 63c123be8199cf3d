"""The variances, each of which gives standard errors and tests: sandwiches, and jackknives.

The symbols are those of docs/methods.md.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.fitted import Fitted
from dyadreg._types import Floats, Mask

# Under this share of the sums it was made from, a variance is rounding error. A star network's
# dyadic variance is zero in exact arithmetic, and must not come out as a tiny standard error.
_MEAT_ROUNDING = 1e-13
# The sums may themselves be only rounding error, as with one cluster, or a dummy for one row. So
# they count as at least this share of a typical sum, which puts the floor at 1e-9 of a typical
# standard error.
_LEAST_SUM = 1e-5
# Under this share of a typical standard error, or of the sizes added up, a spread is only rounding.
_SHIFT_ROUNDING = 1e-11
# Of J. The floor is zero where only self pairs have information.
_LEAST_FLOOR = 1e-8
_MOST_LEVERAGE = 9  # the factor by which the floor may pass the pairs' sandwich, if it passes J
_NO_MEAT = 1e-10  # of J, or of the largest by block


def typical_squares(fit: Fitted) -> Floats:
    """The size that a meat's diagonal has when nothing cancels, to judge rounding error by."""
    pairs = fit.meats.pairs
    if fit.gram is None:
        return pairs.pair_meat.diagonal() + pairs.self_meat.diagonal()
    # In a likelihood, one outlier can inflate the residuals, and the outcome's unit the dispersion.
    scale = min(fit.dispersion, pairs.residual_squares / fit.rows)
    # A mix of reduced forms that fits exactly can round to below zero.
    return abs(scale) * fit.gram.diagonal()


def centred_terms(shifts: Floats) -> Floats:
    """Their squares add up to the jackknife variance."""
    return np.asarray((shifts - shifts.mean(axis=0)) * math.sqrt(1 - 1 / len(shifts)))


def effective_units(terms: Floats) -> Floats:
    """ν, from whitened terms z_g, whose last two axes are the units and the restrictions."""
    units, count = terms.shape[-2:]
    excess = ((terms**2).sum(axis=-1) ** 2).sum(axis=-1) - count / units
    with np.errstate(divide="ignore"):
        found = count * (count + 1) / np.maximum(excess, 0)
    return np.asarray(np.minimum(np.maximum(found, count + 1), units - 1))


class Variance(ABC):
    # Completes "The variance ... ", to say why a result is undefined and what to do.
    trouble: str
    undefined_df = math.inf  # what an undefined test reports for its denominator

    @abstractmethod
    def matrix(self) -> Floats: ...

    @abstractmethod
    def standard_errors(self) -> Floats:
        """NaN exactly where the test of that one coefficient is undefined."""

    def correlations(self) -> Floats:
        """Among the coefficients whose standard errors are defined."""
        errors = self.standard_errors()
        defined = ~np.isnan(errors)
        return np.asarray((self.matrix() / errors / errors[:, None])[np.ix_(defined, defined)])

    def degrees_of_freedom(self) -> Floats:
        """Of each coefficient's t statistic; infinite for the normal."""
        return np.full(len(self.standard_errors()), np.inf)

    @abstractmethod
    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        """W and its denominator's degrees of freedom for R and Rβ - r, or None if undefined."""


class Sandwich(Variance):
    def __init__(self, fit: Fitted, added: Floats, subtracted: Floats | float = 0) -> None:
        self._fit, self._meat = fit, added - subtracted
        self._gross = (added + subtracted).diagonal().copy()
        self._floor = _MEAT_ROUNDING * len(added)
        self.trouble = "is not positive definite."
        if fit.gram is not None:  # scores alone give no jackknife
            self.trouble += ' The jackknife, kind="jackknife", is never negative.'

    @cached_property
    def _scale(self) -> Floats:
        """In these units each entry's rounding error is the same, whatever the columns' own."""
        return np.sqrt(self._gross + _LEAST_SUM * typical_squares(self._fit))

    @property
    def _loadings(self) -> Floats:
        return self._fit.bread * self._scale

    @property
    def _scaled_meat(self) -> Floats:
        divisor = np.where(self._scale > 0, self._scale, 1)
        return np.asarray(self._meat / divisor / divisor[:, None])

    def matrix(self) -> Floats:
        product = self._fit.bread @ self._meat @ self._fit.bread.T
        return (product + product.T) / 2

    def standard_errors(self) -> Floats:
        variances = self.matrix().diagonal()
        positive = variances > self._floor * (self._loadings**2).sum(axis=1)
        return np.sqrt(np.where(positive, variances, np.nan))

    def is_positive_definite(self) -> bool:
        return bool(np.linalg.eigvalsh(self._scaled_meat)[0] > self._floor)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        # Orthonormal rows state the same hypothesis, without the conditioning of R V R'.
        loadings = restrictions @ self._loadings
        # The bread may be as ill-conditioned as the design, so only rounding counts as dependence.
        factor = native.factor_columns(
            loadings.T, _MEAT_ROUNDING * np.linalg.norm(loadings, axis=1)
        )
        if factor.collinear.any():
            return None
        basis = factor.basis
        directions = basis.T @ loadings
        variances, axes = np.linalg.eigh(directions @ self._scaled_meat @ directions.T)
        if not variances[0] > self._floor:
            return None
        return float(((gap @ basis @ axes) ** 2 / variances).sum()), math.inf


class StudentSandwich(Sandwich):
    """Referred to a t or an F. This is our extension, for estimates that cannot be refitted."""

    undefined_df = math.nan

    def degrees_of_freedom(self) -> Floats:
        rows = zip(np.eye(len(self._fit.terms)), self.standard_errors(), strict=True)
        return np.array(
            [math.nan if math.isnan(se) else self._effective_units(row[None]) for row, se in rows]
        )

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        result, count = super().test(restrictions, gap), len(restrictions)
        if result is None or count > len(self._fit.units) - 2:
            return None
        return result[0], self._effective_units(restrictions) - count + 1

    def _effective_units(self, restrictions: Floats) -> float:
        """Satterthwaite's ν. The noise is that of the sums added, however much is subtracted."""
        fit, count = self._fit, len(restrictions)
        assert fit.linearised is not None and fit.linearised.refits is not None
        loadings = restrictions @ fit.bread
        variance = loadings @ self._meat @ loadings.T

        def noise(meat: Floats, degrees: float) -> float:
            share = np.linalg.solve(variance, loadings @ meat @ loadings.T).trace() / count
            return float(share**2 / degrees)

        terms = np.linalg.qr(fit.linearised.refits @ restrictions.T).Q
        total = noise(fit.meats.unit_meat, float(effective_units(terms)))
        if column := fit.meats.by_column:
            total += noise(column.whole, column.count - 1)
        return float(min(max(1 / total, count + 1), len(fit.units) - 1))


class Jackknife(Variance):
    trouble = "is singular: the units' deletions do not move it in every direction."

    def __init__(self, fit: Fitted, threads: int) -> None:
        assert fit.refits is not None  # the kind declared that it needs them
        self.shifts = fit.refits
        self._fit = fit
        self._threads = threads

    @cached_property
    def _typical(self) -> Floats:
        return self._fit.bread * np.sqrt(typical_squares(self._fit))

    @cached_property
    def _matrix(self) -> Floats:
        if not self.shifts.size:
            return np.empty((0, 0))
        return native.centred_gram(self.shifts, self._threads) * (1 - 1 / len(self.shifts))

    def matrix(self) -> Floats:
        return self._matrix.copy()

    def standard_errors(self) -> Floats:
        variances = self._matrix.diagonal()
        floor = _SHIFT_ROUNDING**2 * (self._typical**2).sum(axis=1)
        return np.sqrt(np.where(variances > floor, variances, np.nan))

    def standardised(self) -> Floats:
        """By unit and coefficient, the terms z_g. Their squares are the shares of its variance."""
        return centred_terms(self.shifts) / self.standard_errors()

    def shares(self, term: int) -> Floats:
        """Each unit's share of one coefficient's variance."""
        squares = (self.shifts[:, term] - self.shifts[:, term].mean()) ** 2
        total = squares.sum()
        return np.asarray(squares / total) if total > 0 else np.full(len(squares), np.nan)

    def whiten(self, restrictions: Floats) -> tuple[Floats, Floats] | None:
        """U with U'(R V R')U = I, and each unit's term z_g, with Σ z_g z_g' = I; if they exist."""
        units, count = len(self.shifts), len(restrictions)
        used = restrictions.any(axis=0)
        if count >= units or np.isnan(self._matrix.diagonal()[used]).any():
            return None
        terms = centred_terms(self.shifts[:, used] @ restrictions[:, used].T)
        # From the terms and not from V, whose condition number is the square of theirs.
        root = native.root_of_rows(native.Rows([terms]), 1)
        # Judged against the sizes that were added up, since their differences may be only noise.
        gross = np.abs(restrictions[:, used]) @ np.sqrt(self._matrix.diagonal()[used])
        gross = np.maximum(gross, np.linalg.norm(restrictions @ self._typical, axis=1))
        factor = native.factor_columns(root, _SHIFT_ROUNDING * gross)
        return None if factor.collinear.any() else (factor.basis, terms @ factor.basis)

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        whitened = self.whiten(restrictions)
        if whitened is None:
            return None
        return float(((gap @ whitened[0]) ** 2).sum()), math.inf


class BlockJackknife(Variance):
    """A part from deleting units, and any from deleting blocks and from a bias that remains.

    It is referred to an F. Like `Calibrated`, it is our extension, which the paper's theorems do
    not cover. Every matrix is for one hypothesis, in coordinates where its J is the identity, and
    has a first axis for the hypotheses that are done together.
    """

    undefined_df = math.nan

    def __init__(self, fit: Fitted, threads: int) -> None:
        self._fit, self._jackknife = fit, Jackknife(fit, threads)
        self.trouble = Jackknife.trouble
        if fit.block_refits is not None:
            self.trouble = (
                "is undefined: without some block of the cluster column there is no estimate, as "
                "for a period's own dummy, or the blocks and units are too few for the test."
            )

    def _from_units(self, loadings: Floats, terms: Floats) -> tuple[Floats, Floats]:
        """That part of the variance, and one over its degrees of freedom."""
        return _identity(loadings), np.zeros(len(loadings))

    def _block_weights(self, loadings: Floats) -> Floats:
        """For one restriction, the root of max(0, 1 - overlap / meat)."""
        meats = self._fit.meats.by_block
        assert meats is not None
        sizes, axes = np.linalg.eigh(_sandwiched(loadings, meats.whole))
        is_real = sizes > _NO_MEAT * np.maximum(sizes[:, -1:], 1)
        roots = np.sqrt(np.where(is_real, sizes, 1))[:, None]
        inward = (axes * is_real[:, None] / roots).swapaxes(1, 2)
        shares, turn = np.linalg.eigh(_sandwiched(inward @ loadings, meats.overlap))
        kept = _sandwiched(turn, np.sqrt(np.maximum(1 - shares, 0))[:, None] * _identity(turn))
        return np.asarray(axes * roots @ kept @ inward)

    def _variance(self, maps: Floats, terms: Floats) -> tuple[Floats, Floats]:
        """And its ν, for maps from the coefficients and the units' terms z_g."""
        fit, loadings, count = self._fit, maps @ self._fit.bread, maps.shape[1]
        total, own = self._from_units(loadings, terms)
        noisy = [(total, own)]
        if fit.block_refits is not None:
            shifts = maps @ np.nan_to_num(centred_terms(fit.block_refits)).T
            unweighted = shifts @ shifts.swapaxes(1, 2)
            total = total + _sandwiched(self._block_weights(loadings), unweighted)
            # Taking the overlap away takes away none of this noise.
            noisy.append((unweighted, np.full(len(maps), 1 / (len(fit.block_refits) - 1))))
        if fit.remainder is not None:
            total = total + _sandwiched(maps, np.outer(fit.remainder, fit.remainder))
        # Satterthwaite's rule, in Krishnamoorthy and Yu's form for several restrictions.
        noise = np.zeros(len(maps))
        for part, own in noisy:
            share = np.linalg.solve(total, part)
            squares = np.einsum("skl,slk->s", share, share) + np.einsum("skk->s", share) ** 2
            noise += own * squares / (count + count**2)
        noise = np.minimum(noise, np.max([own for _, own in noisy], axis=0))
        return total, np.divide(1, noise, out=np.full(len(maps), np.inf), where=noise > 0)

    @cached_property
    def _by_term(self) -> Floats:
        """The standard errors, and then their degrees of freedom."""
        errors, found = (
            self._jackknife.standard_errors(),
            np.full((2, len(self._undefined)), np.nan),
        )
        if len(own := np.flatnonzero(~np.isnan(errors) & ~self._undefined)):
            maps = (np.eye(len(errors))[own] / errors[own, None])[:, None]
            terms = self._jackknife.standardised()[:, own].T[..., None]
            variances, found[1, own] = self._variance(maps, terms)
            found[0, own] = errors[own] * np.sqrt(variances.ravel())
        return found

    @cached_property
    def _undefined(self) -> Mask:
        shifts = self._fit.block_refits
        return np.isnan(self._fit.coef if shifts is None else shifts.sum(axis=0))

    def standard_errors(self) -> Floats:
        return np.array(self._by_term[0])

    def degrees_of_freedom(self) -> Floats:
        return np.array(self._by_term[1])

    def matrix(self) -> Floats:
        """With the jackknife's correlations. `test` differs, since its floor is its own."""
        matrix, errors = self._jackknife.matrix(), self._jackknife.standard_errors()
        if self._fit.block_refits is not None:
            loadings = self._fit.bread / np.nan_to_num(errors, nan=1)[:, None]
            shifts = centred_terms(self._fit.block_refits)
            shifts *= self._block_weights(loadings[:, None]).ravel()
            matrix += shifts.T @ shifts
        with np.errstate(invalid="ignore"):
            scale = self.standard_errors() / np.sqrt(matrix.diagonal())
        return np.asarray(matrix * np.outer(scale, scale))

    def test(self, restrictions: Floats, gap: Floats) -> tuple[float, float] | None:
        count, whitened = len(restrictions), self._jackknife.whiten(restrictions)
        if whitened is None or count > len(self._fit.deleted) - 2:
            return None
        if self._undefined[restrictions.any(axis=0)].any():
            return None
        basis, terms = whitened
        (variance,), (units,) = self._variance((basis.T @ restrictions)[None], terms[None])
        if not units - count + 1 > 0:
            return None
        gap = gap @ basis
        return float(gap @ np.linalg.solve(variance, gap)), float(units - count + 1)


class Calibrated(BlockJackknife):
    """The jackknife less the pairs' own deletions, and floored by them."""

    def _taken(self, shares: Floats) -> Floats:
        """All of P is too much where the units' shocks are strong, and so it is a small share."""
        return np.asarray(shares * np.minimum(1, 2 * shares))

    def _highest_floor(self, loadings: Floats) -> Floats | float:
        """The local formula has a pole where a pair holds nearly all of some direction."""
        by_pair = ((loadings @ self._fit.meats.pairs.pair_meat) * loadings).sum(axis=2)
        return np.asarray(np.maximum(1, _MOST_LEVERAGE * by_pair))

    def _noise(self, from_units: Floats, terms: Floats) -> Floats:
        from_pairs = (1 - from_units) / (terms.shape[1] - 1)
        return np.asarray(from_units / effective_units(terms) + from_pairs)

    def _from_units(self, loadings: Floats, terms: Floats) -> tuple[Floats, Floats]:
        assert self._fit.meats.pair_deletions is not None
        deleted, floor = (_sandwiched(loadings, meat) for meat in self._fit.meats.pair_deletions)
        shares, axes = np.linalg.eigh(deleted)
        left = _identity(axes) - axes * self._taken(shares)[:, None] @ axes.swapaxes(1, 2)
        sizes, axes = np.linalg.eigh(floor)
        sizes = np.minimum(sizes, self._highest_floor(axes.swapaxes(1, 2) @ loadings))
        roots = np.sqrt(np.maximum(sizes, _LEAST_FLOOR))[:, None]
        ratios, turn = np.linalg.eigh(_sandwiched((axes / roots).swapaxes(1, 2), left))
        lengths = np.sqrt(np.maximum(ratios, 1))[:, None]
        inward, outward = axes / roots @ turn / lengths, axes * roots @ turn * lengths
        from_units = np.clip(1 - ((deleted @ inward) * inward).sum(axis=1), 0, 1).mean(axis=1)
        return outward @ outward.swapaxes(1, 2), self._noise(from_units, terms)


def _sandwiched(outer: Floats, middle: Floats) -> Floats:
    return np.asarray(outer @ middle @ outer.swapaxes(1, 2))


def _identity(like: Floats) -> Floats:
    return np.broadcast_to(np.eye(like.shape[1]), (len(like), like.shape[1], like.shape[1]))
