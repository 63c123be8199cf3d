"""Every kind's test from its definition in docs/methods.md, with or without a cluster column."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import model_oracle as definitions
import numpy as np
import oracle
import scipy.linalg
import scipy.stats

KINDS = ("calibrated", "jackknife", "iid", *oracle.SANDWICH_KINDS)  # of a model that has refits


def blocks_of(values, are_periods):
    """Each row's block, for values that numpy sorts in their true order."""
    ranks = np.unique(values, return_inverse=True)[1]
    T = ranks.max() + 1
    return ranks * min(T, max(4, round(1.5 * math.sqrt(T)))) // T if are_periods else ranks % 50


def satterthwaite(total, parts):
    """The ν of a variance, from the (matrix, ν) parts that its noise comes from."""
    q, inverse = len(total), 0.0
    for part, nu in parts:
        H = np.linalg.solve(total, part)
        inverse += (np.trace(H @ H) + np.trace(H) ** 2) / (nu * (q + q**2))
    return max(1 / inverse, min(nu for _, nu in parts)) if inverse else math.inf


def p_value(statistic, q, df_denom):
    if math.isinf(df_denom):
        return scipy.stats.chi2.sf(statistic, q)
    return scipy.stats.f.sf(statistic * df_denom / (q * (df_denom + q - 1)), q, df_denom)


@dataclass(frozen=True)
class Estimates:
    """Estimates, with how each row and each deletion moves them. Each has a column."""

    values: np.ndarray
    influences: np.ndarray  # by row
    i: np.ndarray
    j: np.ndarray
    without_units: np.ndarray | None = None
    pair_shifts: np.ndarray | None = None  # b_d, in the order of oracle.pairs_of
    iid: np.ndarray | None = None
    cluster: np.ndarray | None = None
    blocks: np.ndarray | None = None
    without_blocks: np.ndarray | None = None
    remaining_bias: np.ndarray | None = None

    @cached_property
    def _pairs(self):
        return np.array(oracle.pairs_of(self.i, self.j))

    def variance(self, kind, R):
        """The variance of R times the values, and its ν."""
        R = np.atleast_2d(R)
        if kind == "iid":
            return R @ self.iid @ R.T, math.inf
        if kind == "dyadic_t":
            return self._student_sandwich(R)
        if kind in oracle.SANDWICH_KINDS:
            return oracle.meat(kind, self.influences @ R.T, self.i, self.j, self.cluster), math.inf
        if kind == "jackknife":
            parts = [(oracle.jackknife(self.without_units @ R.T), math.inf)]
        else:
            a = -(self._pairs @ self.influences)
            parts = [oracle.calibrated_variance(self.without_units, a, self.pair_shifts, R)]
        total = parts[0][0]
        if self.blocks is not None:
            J_B, Z = oracle.jackknife(self.without_blocks @ R.T), self._block_scale(R)
            total = total + Z @ J_B @ Z.T
            parts.append((J_B, len(self.without_blocks) - 1))
        if self.remaining_bias is not None and kind == "calibrated":
            total = total + np.outer(R @ self.remaining_bias, R @ self.remaining_bias)
        return total, satterthwaite(total, parts)

    def _student_sandwich(self, R):
        influences, q = self.influences @ R.T, len(R)
        C = oracle.meat("dyadic", influences, self.i, self.j, self.cluster)
        units = oracle.units_of(self.i, self.j)
        T = np.array([influences[(self.i == g) | (self.j == g)].sum(axis=0) for g in units])
        inverse = (np.trace(np.linalg.solve(C, T.T @ T)) / q) ** 2 / oracle.effective_units(T)
        if self.cluster is not None:
            S = definitions.dummies(self.cluster).T @ influences
            inverse += (np.trace(np.linalg.solve(C, S.T @ S)) / q) ** 2 / (len(S) - 1)
        return C, min(max(1 / inverse, q + 1), len(units) - 1)

    def _block_scale(self, R):
        """Z."""
        influences, same = self.influences @ R.T, self.blocks[:, None] == self.blocks
        M = influences.T @ same @ influences
        overlap = influences.T @ (same & oracle.linked("dyadic", self.i, self.j)) @ influences
        J = oracle.jackknife(self.without_units @ R.T)
        sizes, axes = scipy.linalg.eigh(M, J)
        axes = axes[:, sizes > 1e-9 * sizes.max()]
        omega, E = scipy.linalg.eigh(axes.T @ overlap @ axes, axes.T @ M @ axes)
        E = axes @ E
        return M @ E @ np.diag(np.sqrt(np.maximum(0, 1 - omega))) @ E.T

    def test(self, kind, R, r=0.0):
        """W, its denominator's degrees of freedom and the p-value, all NaN if it is undefined."""
        R = np.atleast_2d(R)
        (C, nu), q = self.variance(kind, R), len(R)
        W = oracle.wald_statistic(R @ self.values - r, C)
        if math.isnan(W) or nu <= q - 1:
            return math.nan, math.nan, math.nan
        return W, nu - q + 1, p_value(W, q, nu - q + 1)

    def errors(self, kind):
        """Each value's standard error and degrees of freedom, both NaN without a variance."""
        found = [self.variance(kind, row) for row in np.eye(len(self.values))]
        rows = [(math.sqrt(C[0, 0]), nu) if C[0, 0] > 0 else (math.nan,) * 2 for C, nu in found]
        return np.transpose(rows)

    def vcov(self, kind):
        identity = np.eye(len(self.values))
        if kind not in ("jackknife", "calibrated"):
            return self.variance(kind, identity)[0]
        V = oracle.jackknife(self.without_units)
        if self.blocks is not None:
            scales = [self._block_scale(row[None])[0, 0] for row in identity]
            V = V + oracle.jackknife(self.without_blocks * scales)
        ratios = self.errors(kind)[0] / np.sqrt(np.diag(V))
        return V * np.outer(ratios, ratios)

    def through(self, function):
        """The same for a function of the values, which returns several numbers."""
        steps = 1e-30j * np.eye(len(self.values))  # a complex step has no cancellation
        gradient = np.array([np.imag(function(self.values + step)) / 1e-30 for step in steps])

        def at(rows):
            return None if rows is None else np.array([function(row) for row in rows])

        bias = self.remaining_bias
        return replace(
            self,
            values=np.array(function(self.values)),
            influences=self.influences @ gradient,
            without_units=at(self.without_units),
            pair_shifts=self.pair_shifts @ gradient,
            iid=None if self.iid is None else gradient.T @ self.iid @ gradient,
            remaining_bias=None if bias is None else bias @ gradient,
            without_blocks=at(self.without_blocks),
        )


def estimates_of(model, cluster=None, are_periods=False):
    """From a solved model_oracle.Model, by real refits. `cluster` is for the rows it was given."""
    dispersion = 1.0
    if model.family in ("ols", "gamma"):
        rank = np.linalg.matrix_rank(np.hstack([model.X, model.D]))
        dispersion = model.weights @ model.residuals**2 / (len(model.y) - rank)
    found = Estimates(
        model.coef,
        model.scores @ model.bread,
        model.i,
        model.j,
        model.leave_one_out,
        oracle.pair_deletions(*model.working_rows, model.i, model.j, model.D)[1],
        dispersion * model.bread,
    )
    if cluster is None:
        return found
    cluster = np.asarray(cluster)[model.used]
    blocks = blocks_of(cluster, are_periods)
    refits = np.array([model.coefficients(blocks != block) for block in np.unique(blocks)])
    return replace(found, cluster=cluster, blocks=blocks, without_blocks=refits)


def average_of(coefficients, X, D, working, scores, weights, m, slope, direct):
    """The weighted mean of the columns of m, linearised, from the `coefficients`' Estimates.

    `slope` is m's derivative in the row's index. `direct`, term by column, is the weighted mean of
    its derivative in the coefficients at a fixed index. Also returns the mean's gradient in them.
    """
    total, theta = weights.sum(), np.average(m, axis=0, weights=weights)
    gradient = (
        definitions.residual_on(X, D, working).T @ (slope * weights[:, None]) / total + direct
    )
    pull = slope * (weights / working)[:, None]
    p = pull - definitions.residual_on(pull, D, working)
    own = (weights[:, None] * (m - theta) + p * scores[:, None]) / total
    i, j, blocks = coefficients.i, coefficients.j, coefficients.blocks

    def without(masks, refits):
        """The rows that are left share the weight, as a coefficient's shift already allows."""
        lost = [own[mask].sum(axis=0) * total / weights[~mask].sum() for mask in masks]
        return theta - lost + (refits - coefficients.values) @ gradient

    units = [(i == g) | (j == g) for g in oracle.units_of(i, j)]
    by_pair = np.array([own[mask].sum(axis=0) for mask in oracle.pairs_of(i, j)])
    found = replace(
        coefficients,
        values=theta,
        influences=own + coefficients.influences @ gradient,
        without_units=without(units, coefficients.without_units),
        pair_shifts=coefficients.pair_shifts @ gradient - by_pair,
        iid=None,
    )
    if blocks is not None:
        masks = [blocks == block for block in np.unique(blocks)]
        found = replace(found, without_blocks=without(masks, coefficients.without_blocks))
    return found, gradient
