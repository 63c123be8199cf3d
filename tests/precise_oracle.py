"""A likelihood with explicit dummies in 70 digits, for weights that double precision cannot hold.

Separation comes from a linear programme, and the rank from the unweighted columns.
"""

import decimal
from decimal import Decimal

import model_oracle
import numpy as np
import oracle
from scipy.special import erfcx, log_ndtr

DIGITS = 70
exact = np.frompyfunc(Decimal, 1, 1)


def independent_columns(design):
    kept = []
    for place in range(design.shape[1]):
        if np.linalg.matrix_rank(design[:, [*kept, place]], tol=1e-9) > len(kept):
            kept.append(place)
    return kept


def solve(matrix, right):
    """Gaussian elimination, for a positive definite matrix."""
    table = np.column_stack([matrix, right])
    for place in range(len(table)):
        row = table[place] / table[place, place]
        table -= np.outer(table[:, place], row)
        table[place] = row
    return table[:, len(table) :]


def row_terms(family, y, index):
    """One row's score and curvature."""
    if family == "ols":
        return y - index, Decimal(1)
    if family == "poisson":
        return y - (mean := index.exp()), mean
    sign = 2 * y - 1
    if family == "logit":
        odds = (-sign * index).exp()
        return sign * odds / (1 + odds), odds / (1 + odds) ** 2
    # One row's own rounding is only a slight change of its weight. It is the sums that need digits.
    z = float(sign * index)
    hazard = Decimal(-z * z / 2 - np.log(2 * np.pi) / 2 - log_ndtr(z)).exp()
    if z < 0:
        hazard = Decimal(np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2)))
    return sign * hazard, hazard * (hazard + sign * index)


def maximise(family, y, design, weights, coef, reported):
    def terms(at):
        rows = [row_terms(family, *row) for row in zip(y, design @ at, strict=True)]
        return np.array(rows).T * weights

    score, curvature = terms(coef)
    for _ in range(1000):
        hessian = design.T @ (design * curvature[:, None])
        hessian += np.diag(hessian.diagonal() / 10**60)
        step = solve(hessian, design.T @ score)[:, 0]
        moves = design @ step
        # Effects that only the very lightest rows determine need not settle.
        heavy = curvature + abs(score) > max(weights) / 10**45
        if all(abs(moves[heavy]) < 1e-12) and all(abs(step[reported]) < 1e-12):
            return coef, score, hessian
        scale = 1 / max(1, max(abs(moves) / (abs(design @ coef) / 2 + 2)))
        scale = Decimal(scale)
        while (after := terms(coef + scale * step))[0] @ moves < -(score @ moves) / 2:
            scale /= 2
            if scale * max(abs(moves)) < 0.01:
                break
        coef = coef + scale * step
        score, curvature = terms(coef) if scale * max(abs(moves)) < 0.01 else after
    raise ArithmeticError("the oracle did not converge")


class PreciseFit:
    """`coef` is NaN for a column of X that the rows used do not identify."""

    def __init__(self, family, y, X, D, weights, start=None):
        design = np.hstack([D, X])
        self.used = np.ones(len(y), dtype=bool)
        if family != "ols":
            self.used = ~model_oracle.separated_rows(family, y, design)
        self.coef, self.index = np.full(X.shape[1], np.nan), np.zeros(len(y))
        design, y, weights = design[self.used], y[self.used], weights[self.used]
        if not design.any():
            return
        kept = independent_columns(design)
        columns = exact(design[:, kept])
        begin = np.zeros(len(kept))
        if start is not None:
            begin = np.linalg.lstsq(design[:, kept], start[self.used], rcond=None)[0]
        with decimal.localcontext(prec=DIGITS):
            coef, score, hessian = maximise(
                family,
                exact(y),
                columns,
                exact(weights),
                exact(begin),
                np.array(kept) >= D.shape[1],
            )
            influence = solve(hessian, columns.T * score).T.astype(float)
        self.index[self.used] = design[:, kept] @ coef.astype(float)
        self.influence = np.zeros((len(y), X.shape[1]))
        for at, place in enumerate(range(D.shape[1], design.shape[1])):
            if np.linalg.matrix_rank(np.delete(design, place, 1), tol=1e-9) < len(kept):
                self.coef[at] = coef[kept.index(place)]
                self.influence[:, at] = influence[:, kept.index(place)]

    def variances(self, kind, i, j):
        return np.diag(oracle.meat(kind, self.influence, i[self.used], j[self.used]))
