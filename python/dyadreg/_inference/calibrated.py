"""The jackknife kinds that are referred to an F: `calibrated`, and either with a cluster column.

These are our extensions. Simulation supports them; the paper's theorems do not cover them. The
symbols are those of docs/methods.md. Every matrix here is for one hypothesis, in coordinates where
its J is the identity, and has a first axis for the hypotheses that are done together.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dyadreg._engine.fitted import Fitted
from dyadreg._inference.variances import Jackknife, Variance, centred_terms, effective_units
from dyadreg._types import Floats, Mask

# Of J. The floor is zero where only self pairs have information.
_LEAST_FLOOR = 1e-8
_NO_MEAT = 1e-10  # of J, or of the largest by block


class BlockJackknife(Variance):
    """A part from deleting units, and any from deleting blocks and from a bias that remains."""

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
        sizes, axes = np.linalg.eigh(_between(loadings, meats.whole))
        is_real = sizes > _NO_MEAT * np.maximum(sizes[:, -1:], 1)
        roots = np.sqrt(np.where(is_real, sizes, 1))[:, None]
        inward = (axes * is_real[:, None] / roots).swapaxes(1, 2)
        shares, turn = np.linalg.eigh(_between(inward @ loadings, meats.overlap))
        kept = _between(turn, np.sqrt(np.maximum(1 - shares, 0))[:, None] * _identity(turn))
        return np.asarray(axes * roots @ kept @ inward)

    def _variance(self, maps: Floats, terms: Floats) -> tuple[Floats, Floats]:
        """And its ν, for maps from the coefficients and the units' terms z_g."""
        fit, loadings, count = self._fit, maps @ self._fit.bread, maps.shape[1]
        total, own = self._from_units(loadings, terms)
        noisy = [(total, own)]
        if fit.block_refits is not None:
            shifts = maps @ np.nan_to_num(centred_terms(fit.block_refits)).T
            unweighted = shifts @ shifts.swapaxes(1, 2)
            total = total + _between(self._block_weights(loadings), unweighted)
            # Taking the overlap away takes away none of this noise.
            noisy.append((unweighted, np.full(len(maps), 1 / (len(fit.block_refits) - 1))))
        if fit.remainder is not None:
            total = total + _between(maps, np.outer(fit.remainder, fit.remainder))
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
        errors, found = self._jackknife.standard_errors(), np.full((2, len(self._lost)), np.nan)
        if len(own := np.flatnonzero(~np.isnan(errors) & ~self._lost)):
            maps = (np.eye(len(errors))[own] / errors[own, None])[:, None]
            terms = (centred_terms(self._jackknife.shifts[:, own]) / errors[own]).T[..., None]
            variances, found[1, own] = self._variance(maps, terms)
            found[0, own] = errors[own] * np.sqrt(variances.ravel())
        return found

    @cached_property
    def _lost(self) -> Mask:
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
        if whitened is None or count > len(self._fit.units) - 2:
            return None
        if self._lost[restrictions.any(axis=0)].any():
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

    def _noise(self, from_units: Floats, terms: Floats) -> Floats:
        from_pairs = (1 - from_units) / (terms.shape[1] - 1)
        return np.asarray(from_units / effective_units(terms) + from_pairs)

    def _from_units(self, loadings: Floats, terms: Floats) -> tuple[Floats, Floats]:
        assert self._fit.meats.pair_deletions is not None
        deleted, floor = (_between(loadings, meat) for meat in self._fit.meats.pair_deletions)
        shares, axes = np.linalg.eigh(deleted)
        left = _identity(axes) - axes * self._taken(shares)[:, None] @ axes.swapaxes(1, 2)
        sizes, axes = np.linalg.eigh(floor)
        roots = np.sqrt(np.maximum(sizes, _LEAST_FLOOR))[:, None]
        ratios, turn = np.linalg.eigh(_between((axes / roots).swapaxes(1, 2), left))
        lengths = np.sqrt(np.maximum(ratios, 1))[:, None]
        inward, outward = axes / roots @ turn / lengths, axes * roots @ turn * lengths
        from_units = np.clip(1 - ((deleted @ inward) * inward).sum(axis=1), 0, 1).mean(axis=1)
        return outward @ outward.swapaxes(1, 2), self._noise(from_units, terms)


def _between(outer: Floats, middle: Floats) -> Floats:
    return np.asarray(outer @ middle @ outer.swapaxes(1, 2))


def _identity(like: Floats) -> Floats:
    return np.broadcast_to(np.eye(like.shape[1]), (len(like), like.shape[1], like.shape[1]))
