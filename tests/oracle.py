"""The estimators, straight from their definitions: slow, and independent of the package.

The variance functions take scores, a bread and refit coefficients, so any model can use them.
Ids are any arrays that numpy can compare and sort.
"""

import math
from collections import Counter

import numpy as np
import scipy.linalg

SANDWICH_KINDS = ("dyadic", "pair", "twoway", "oneway", "hetero", "ordered_pair")


def linked(kind, i, j):
    """The N × N indicator of the pairs of rows whose scores enter the middle matrix."""
    i, j = np.asarray(i), np.asarray(j)
    same_i, same_j, crossed = i[:, None] == i, j[:, None] == j, i[:, None] == j
    return {
        "dyadic": same_i | same_j | crossed | crossed.T,
        "pair": (same_i & same_j) | (crossed & crossed.T),
        "ordered_pair": same_i & same_j,
        "twoway": same_i | same_j,
        "oneway": same_i,
        "hetero": np.eye(len(i), dtype=bool),
    }[kind]


def meat(kind, scores, i, j, cluster=None):
    """The double sum of v_n v_m' over linked rows, and rows with the same value of `cluster`."""
    links = linked(kind, i, j)
    if cluster is not None:
        links = links | (np.asarray(cluster)[:, None] == np.asarray(cluster))
    return scores.T @ (links @ scores)


def sandwich(kind, scores, bread, i, j, cluster=None):
    """bread · meat · bread', where bread is the inverse Hessian."""
    return meat(kind, scores @ bread.T, i, j, cluster)


def units_of(i, j):
    return np.unique(np.concatenate([i, j]))


def refits(fit_rows, i, j):
    """β_(g) for each unit in sorted order; `fit_rows` maps a mask of kept rows to coefficients."""
    return np.array([fit_rows((i != unit) & (j != unit)) for unit in units_of(i, j)])


def jackknife(leave_one_out):
    count = len(leave_one_out)
    centred = leave_one_out - leave_one_out.mean(axis=0)
    return (count - 1) / count * np.einsum("ga,gb->ab", centred, centred)


def least_squares(y, X, weights=None):
    """Coefficients by QR, with NaN for each one that the rows do not identify."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    y, X = y * root, X * root[:, None]
    if not X.any():
        return np.full(X.shape[1], np.nan)
    norms = np.linalg.norm(X, axis=0)
    norms[norms == 0] = 1
    X = X / norms
    singular, directions = np.linalg.svd(np.linalg.qr(X, mode="r"))[1:]
    rank = int((singular > 1e-11).sum())
    if rank == X.shape[1]:
        q, r = np.linalg.qr(X)
        return np.linalg.solve(r, q.T @ y) / norms
    coef = np.linalg.lstsq(X, y, rcond=1e-11 / singular[0])[0] / norms
    coef[np.linalg.norm(directions[rank:], axis=0) > 1e-8] = np.nan
    return coef


def scaled_condition(X):
    return np.linalg.cond(X / np.linalg.norm(X, axis=0))


def wald_statistic(gap, variance):
    """W, or NaN unless the variance of the gap Rβ − r is positive definite."""
    diagonal = np.diag(variance)
    if not (np.isfinite(variance).all() and (diagonal > 0).all()):
        return math.nan
    scale = np.sqrt(diagonal)
    correlation = variance / np.outer(scale, scale)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return math.nan
    return float(gap / scale @ np.linalg.solve(correlation, gap / scale))


def effective_units(terms):
    """ν_J, from one row of q terms for each unit."""
    G, q = terms.shape
    lengths = np.einsum("ga,ab,gb->g", terms, np.linalg.inv(terms.T @ terms), terms)
    spread = (lengths**2).sum() - q / G
    return min(max(q * (q + 1) / spread, q + 1), G - 1) if spread > 0 else G - 1


def pairs_of(i, j):
    """A mask of rows for each pair of two different units."""
    ends = {frozenset(pair) for pair in zip(i.tolist(), j.tolist(), strict=True)}
    return [(i == a) & (j == b) | (i == b) & (j == a) for a, b in (p for p in ends if len(p) == 2)]


def local_shifts(X, w, u, deleted, D, power=2):
    """The local formula, for each mask of rows in `deleted`. c_l has the dummies to that power."""
    weighted, shifts = X * w[:, None], []
    W = X.T @ weighted
    for own in deleted:
        A, T = X[own].T @ weighted[own], X[own].T @ (w * u)[own]
        s, r = D[own].T @ weighted[own], D[own].T @ (w * u)[own]
        left = w[~own] @ D[~own] ** power
        c = np.divide(1, left, out=np.zeros_like(left), where=left > 0)
        # A direction that keeps next to none of its information gets no shift.
        kept, axes = scipy.linalg.eigh(W - A - s.T @ (s * c[:, None]), W)
        along = axes.T @ (T + s.T @ (c * r))
        shifts.append(-axes[:, kept > 1e-4] @ (along[kept > 1e-4] / kept[kept > 1e-4]))
    return np.reshape(shifts, (-1, X.shape[1]))


def pair_deletions(X, w, u, i, j, D=None):
    """Each pair's a_d and b_d. The dummies D are partialled out of X and the residuals u."""
    D = np.empty((len(X), 0)) if D is None else D
    W, pairs = X.T @ (X * w[:, None]), pairs_of(i, j)
    influences = [-np.linalg.solve(W, X[own].T @ (w * u)[own]) for own in pairs]
    return np.reshape(influences, (-1, X.shape[1])), local_shifts(X, w, u, pairs, D)


def calibrated_variance(leave_one_out, influences, shifts, R):
    """C and ν, or None where they are undefined."""
    R = np.atleast_2d(R)
    used, q, G = R.any(axis=0), len(R), len(leave_one_out)
    deleted = leave_one_out[:, used] @ R[:, used].T
    J = jackknife(deleted)
    if q > G - 2 or math.isnan(wald_statistic(np.ones(q), J)):
        return None
    b, m = shifts @ R.T, (influences + shifts) @ R.T / 2
    P, F = b.T @ b, m.T @ m
    sizes, U = scipy.linalg.eigh(F, J)
    if ((highest := np.maximum(1, 9 * ((influences @ R.T @ U) ** 2).sum(axis=0))) < sizes).any():
        F = J @ U @ np.diag(np.minimum(sizes, highest)) @ U.T @ J
    rho, U = scipy.linalg.eigh(P, J)
    tapered = J @ U @ np.diag(rho * np.minimum(1, 2 * rho)) @ U.T @ J
    mu, E = scipy.linalg.eigh(J - tapered, F)
    v = np.maximum(mu, 1)
    share = np.clip(1 - np.diag(E.T @ P @ E) / v, 0, 1).mean()
    nu = 1 / (share / effective_units(deleted - deleted.mean(axis=0)) + (1 - share) / (G - 1))
    return F @ E @ np.diag(v) @ E.T @ F, nu


def calibrated_test(coef, leave_one_out, influences, shifts, R, r=0.0):
    """W and its denominator's degrees of freedom, or None where the test is undefined."""
    R = np.atleast_2d(R)
    found = calibrated_variance(leave_one_out, influences, shifts, R)
    if found is None:
        return None
    (C, nu), used = found, R.any(axis=0)
    gap = R[:, used] @ coef[used] - r
    return float(gap @ np.linalg.solve(C, gap)), nu - len(R) + 1


def counts(i, j):
    """The exact diagnostics, by brute force."""
    rows = list(zip(np.asarray(i).tolist(), np.asarray(j).tolist(), strict=True))
    degrees = Counter(unit for row in rows for unit in set(row))
    pairs = Counter(frozenset(row) for row in rows)
    seen = set(rows)
    return {
        "rows": len(rows),
        "units": len(degrees),
        "pairs": len(pairs),
        "max_degree": max(degrees.values()),
        "min_degree": min(degrees.values()),
        "max_multiplicity": max(pairs.values()),
        "same_pair_count": int(linked("pair", i, j).sum()),
        "dependent_count": int(linked("dyadic", i, j).sum()),
        "self_rows": sum(a == b for a, b in rows),
        "two_way_pairs": sum(a < b and (b, a) in seen for a, b in seen),
        "units_on_both_sides": len({a for a, _ in rows} & {b for _, b in rows}),
    }


class LeastSquares:
    """A weighted fit with every variance. Rows of weight zero are left out."""

    def __init__(self, y, X, i, j, weights=None):
        w = np.ones(len(y)) if weights is None else np.asarray(weights, dtype=float)
        y, X, i, j, w = (np.asarray(each)[w > 0] for each in (y, X, i, j, w))
        self.y, self.X, self.i, self.j, self.weights = y, X, i, j, w
        self.units = units_of(i, j)
        self.coef = least_squares(y, X, w)
        self.residuals = y - X @ self.coef
        self.scores = X * (w * self.residuals)[:, None]
        q, r = np.linalg.qr(X * np.sqrt(w)[:, None])
        inverse = np.linalg.inv(r)
        self.bread = inverse @ inverse.T
        # A⁻¹ v_n by way of Q, which does not square the condition number.
        self.influences = (q * (np.sqrt(w) * self.residuals)[:, None]) @ inverse.T
        # Refitting the residuals gives β_(g) − β with no cancellation.
        self.shifts = refits(lambda k: least_squares(self.residuals[k], X[k], w[k]), i, j)
        self.leave_one_out = self.coef + self.shifts

    def vcov(self, kind):
        if kind == "jackknife":
            return jackknife(self.shifts)
        if kind == "iid":
            rows, columns = self.X.shape
            return self.weights @ self.residuals**2 / (rows - columns) * self.bread
        return meat(kind, self.influences, self.i, self.j)

    def se(self, kind):
        variances = np.diag(self.vcov(kind))
        return np.sqrt(np.where(variances < 0, np.nan, variances))
