"""Fixed effects, instruments and likelihoods from their definitions: explicit dummies, plain
Newton steps, real refits, and separation by linear programming. Nothing here is the package's."""

import itertools

import numpy as np
import oracle
from scipy.optimize import linprog
from scipy.stats import norm


def dummies(*columns):
    levels = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    return np.eye(levels.max() + 1)[levels]


def unit_dummies(i, j, by=None):
    """α_i + α_j, or with `by` one such set for each of its values."""
    by = np.zeros_like(i) if by is None else by
    both = dummies(np.concatenate([i, j]), np.concatenate([by, by]))
    return both[: len(i)] + both[len(i) :]


def residual_on(columns, basis, weights):
    root = np.sqrt(weights)[:, None]
    if not basis.size:
        return columns
    rest = columns - basis @ np.linalg.lstsq(basis * root, columns * root, rcond=1e-11)[0]
    return without_rounding(rest)


def without_rounding(values):
    """The tests' data are of order one, so anything this small is an exact zero."""
    return np.where(np.abs(values) < 1e-11, 0, values)


def separated_rows(family, y, design):
    """The most rows that some index moves towards their bound while it moves no other row."""
    side = np.where(y == 0, -1, (y == 1) * (family in ("logit", "probit")))
    bound = side != 0
    found = np.zeros(len(y), dtype=bool)
    if not bound.any():
        return found
    count, width = int(bound.sum()), design.shape[1]
    solution = linprog(
        np.concatenate([np.zeros(width), -np.ones(count)]),
        A_ub=np.hstack([-design[bound] * side[bound, None], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.hstack([design[~bound], np.zeros((len(y) - count, count))]),
        b_eq=np.zeros(len(y) - count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    found[bound] = solution.x[width:] > 0.5
    return found


def derivatives(family, y, index):
    """The mean; and the log-likelihood's first derivative in the index, and minus its second."""
    if family == "poisson":
        return np.exp(index), y - np.exp(index), np.exp(index)
    if family == "gamma":
        return np.exp(index), y * np.exp(-index) - 1, y * np.exp(-index)
    if family == "probit":
        one, zero = (s * np.exp(norm.logpdf(index) - norm.logcdf(s * index)) for s in (1, -1))
        curvature = y * one * (one + index) + (1 - y) * zero * (zero + index)
        return norm.cdf(index), y * one + (1 - y) * zero, curvature
    assert family == "logit"
    mean = 1 / (1 + np.exp(-index))
    return mean, y - mean, 1 / (2 + 2 * np.cosh(index))


def maximise(family, y, design, weights, offset):
    """The linear index at the maximum, for rows that are not separated."""
    left, singular, _ = np.linalg.svd(design, full_matrices=False)
    basis = left[:, singular > 1e-10 * singular[0]]
    index = offset.copy()
    for _ in range(500):
        _, score, curvature = derivatives(family, y, index)
        hessian = basis.T @ (basis * (weights * curvature)[:, None])
        step = basis @ np.linalg.solve(hessian, basis.T @ (weights * score))
        index += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            return index
    raise ArithmeticError("the oracle did not converge")


def binary_bias(family, index, X, D):
    """Each column of D is a group. A self row has a 2 there, which counts squared."""
    if family == "logit":
        F = 1 / (1 + np.exp(-index))
        slope, bend = F * (1 - F), F * (1 - F) * (1 - 2 * F)
        h = np.ones(len(F))
    else:
        slope, bend = norm.pdf(index), -index * norm.pdf(index)
        h = slope / (norm.cdf(index) * norm.sf(index))
    w, z = h * slope, h * bend
    X, D = residual_on(X, D, w), D[:, D.any(axis=0)] ** 2
    by_group = D.T @ (X * z[:, None]) / (D.T @ w)[:, None]
    return -np.linalg.solve(X.T @ (X * w[:, None]), by_group.sum(axis=0)) / 2


def three_way_bias(y, means, X, D, i, j, t):
    """With each pair's vectors over all the periods, which are zero where it has no row."""
    X, periods = residual_on(X, D, means), t.max() + 1
    total = np.zeros(X.shape[1])
    for own, other in ((i, j), (j, i)):
        units = np.unique(own)
        for unit, (k, x) in itertools.product(units, enumerate(X.T)):
            H_g, C_g, S_g, Q_g = np.zeros((4, periods, periods))
            for partner in np.unique(other[own == unit]):
                rows = (own == unit) & (other == partner)
                fitted, e, column = np.zeros((3, periods))
                fitted[t[rows]], e[t[rows]], column[t[rows]] = (
                    means[rows],
                    (y - means)[rows],
                    x[rows],
                )
                H = np.diag(fitted) - np.outer(fitted, fitted) / fitted.sum()
                H_g += H
                C_g += np.outer(H @ column, e)
                S_g += np.outer(e, e)
                Q_g -= np.diag(column) @ H + H @ np.diag(column)
            inverse = np.linalg.pinv(without_rounding(H_g), rcond=1e-11)
            part = -np.trace(inverse @ C_g) + np.trace(inverse @ Q_g @ inverse @ S_g) / 2
            total[k] += len(units) / (len(units) - 1) * part
    return np.linalg.solve(X.T @ (X * means[:, None]), total)


class Model:
    """X holds the regressors, D the dummies, and Z every exogenous column if X is instrumented."""

    def __init__(self, family, y, X, D, i, j, weights, offset, Z=None):
        self.family = family
        self.used = np.ones(len(y), dtype=bool)
        if family != "ols":
            self.used = ~separated_rows(family, y, np.hstack([X, D]))
        given = (y, X, D, i, j, weights, offset, X if Z is None else Z)
        self.y, self.X, self.D, self.i, self.j, self.weights, self.offset, self.Z = (
            each[self.used] for each in given
        )

    def coefficients(self, rows):
        y, X, D, w, offset, Z = (
            each[rows] for each in (self.y, self.X, self.D, self.weights, self.offset, self.Z)
        )
        if self.family == "ols":
            X = without_rounding(X - residual_on(X, np.hstack([Z, D]), w))
        else:
            kept = ~separated_rows(self.family, y, np.hstack([X, D]))
            y, X, D, w, offset = (each[kept] for each in (y, X, D, w, offset))
            if np.hstack([X, D]).any():
                y = maximise(self.family, y, np.hstack([X, D]), w, offset) - offset
        return oracle.least_squares(y, np.hstack([X, D]), w)[: X.shape[1]]

    def solve(self):
        """Call once `coefficients` has shown that the full fit is identified."""
        self.coef = self.coefficients(np.ones(len(self.y), dtype=bool))
        X, D, w = self.X, self.D, self.weights
        if self.family == "ols":
            residuals = residual_on((self.y - X @ self.coef)[:, None], D, w)[:, 0]
            self.fitted, working = self.y - residuals, w
            X = X - residual_on(X, np.hstack([self.Z, D]), w)
        else:
            index = maximise(self.family, self.y, np.hstack([X, D]), w, self.offset)
            self.fitted, residuals, curvature = derivatives(self.family, self.y, index)
            working = w * curvature
        X = residual_on(X, D, working)
        self.residuals, self.scores = residuals, X * (w * residuals)[:, None]
        self.bread = np.linalg.inv(X.T @ (X * working[:, None]))
        self.leave_one_out = oracle.refits(self.coefficients, self.i, self.j)
        frozen = w * residuals / working
        self.working_rows = X, working, frozen
        return self


def average(family, y, design, weights, offset, kept, changed):
    """The weighted mean over the kept rows of changed(predict), in the fit on those rows.

    predict(rows) is the fitted mean for another design. A separated row stays at its outcome.
    """
    used = kept.copy()
    if family != "ols":
        used[kept] = ~separated_rows(family, y[kept], design[kept])
    target, root = y[used], np.sqrt(weights[used])
    if family != "ols":
        target = maximise(family, y[used], design[used], weights[used], offset[used]) - offset[used]
    coef = np.linalg.lstsq(design[used] * root[:, None], target * root, rcond=1e-11)[0]

    def predict(rows):
        index = np.where(used, rows @ coef + offset, 0)
        return np.where(used, index if family == "ols" else derivatives(family, y, index)[0], y)

    return np.average(changed(predict)[..., kept], axis=-1, weights=weights[kept])
