"""The bias corrections of docs/methods.md, and the variances after them, with explicit dummies."""

import math
from dataclasses import dataclass, replace

import kind_oracle
import model_oracle as definitions
import numpy as np
import oracle
from scipy.stats import norm


def remaining_share(family, n, is_plain_binary):
    """r over the bias. This and the next function hold every constant that was tuned."""
    if is_plain_binary:  # with no weights and no lag
        return 1.5 / n**2
    return 2 / math.sqrt(n) if family == "gamma" else 2 / n


def remaining_bias(bias, share, of_the_lag, rise, bandwidth):
    """r. `rise` is ρ before its cap."""
    if not bandwidth:
        return share * bias
    beyond = min(abs(rise), 0.9) ** bandwidth
    own = of_the_lag * math.hypot(share, beyond / (1 - beyond))
    return np.where(np.abs(own) > np.abs(share * bias), own, share * bias)


def derivatives(family, y, index):
    if family == "ols":
        return index, y - index, np.ones(len(y))
    return definitions.derivatives(family, y, index)


def mean_derivatives(family, index):
    """The mean, and its first three derivatives in the index."""
    if family == "logit":
        F = 1 / (1 + np.exp(-index))
        f = F * (1 - F)
        return F, f, f * (1 - 2 * F), f * (1 - 6 * f)
    if family == "probit":
        f = norm.pdf(index)
        return norm.cdf(index), f, -index * f, (index**2 - 1) * f
    if family == "ols":
        return index, 1 + 0 * index, 0 * index, 0 * index
    return (np.exp(index),) * 4


@dataclass(frozen=True)
class Lags:
    """The terms that are earlier outcomes, and each row's place in its history."""

    orders: dict[int, int]  # by the term's place
    histories: np.ndarray
    periods: np.ndarray

    @property
    def bandwidth(self):
        mean = len(self.histories) / len(np.unique(self.histories))
        return math.floor(mean ** (1 / 3) + 1e-9) + max(self.orders.values()) - 1


class Correction:
    """`sets` has each set's dummies."""

    def __init__(self, family, y, X, sets, i, j, weights=None, lags=None):
        self.family, self.y, self.X, self.i, self.j = family, y, X, i, j
        self.sets = [D[:, D.any(axis=0)] for D in sets]
        self.D, self.lags, self.bandwidth = (
            np.hstack(self.sets),
            lags,
            lags.bandwidth if lags else 0,
        )
        self.is_expected = family in ("logit", "probit") and weights is None
        self.weights = np.ones(len(y)) if weights is None else weights
        self.plain_index = self._maximise(np.hstack([X, self.D]), np.zeros(len(y)))
        plain = oracle.least_squares(self.plain_index, np.hstack([X, self.D]))[: X.shape[1]]
        w, xi, feedback, _ = self._parts(self.plain_index)
        partialled = definitions.residual_on(X, self.D, w)
        self.bias, of_the_lag = (oracle.least_squares(own, partialled, w) for own in (xi, feedback))
        self.coef = plain - self.bias
        self.index = self._maximise(self.D, X @ self.coef)

        kish = self.weights.mean() ** 2 / (self.weights**2).mean()
        n = kish * min(D.sum(axis=0).mean() for D in self.sets)
        self.share = remaining_share(family, n, self.is_expected and not lags)
        places = list(lags.orders) if lags else []
        at_zero = self.plain_index - X[:, places] @ plain[places]
        low, high = (
            mean_derivatives(family, at_zero + x * self.coef[places].sum())[0] for x in (0, 1)
        )
        rise = (high - low).mean()
        self.remaining = remaining_bias(self.bias, self.share, of_the_lag, rise, self.bandwidth)

    def _maximise(self, design, offset):
        if self.family != "ols":
            return definitions.maximise(self.family, self.y, design, self.weights, offset)
        rest = definitions.residual_on((self.y - offset)[:, None], design, self.weights)
        return self.y - rest[:, 0]

    def _parts(self, index):
        """Each row's w, ξ, the lag's part of ξ, and p. A self row's dummy of 2 counts squared."""
        squares = self.D**2
        _, score, curvature = derivatives(self.family, self.y, index)
        s, w = self.weights * score, self.weights * curvature
        F, slope, bend, _ = mean_derivatives(self.family, index)
        if self.is_expected:
            w = slope**2 / (F * (1 - F))
        H = w @ squares
        # For least squares and Poisson this part lies in the effects, and so biases nothing.
        if self.is_expected or self.family in ("ols", "poisson"):
            p = squares @ (1 / H)
            xi = -bend / slope * p / 2
        else:
            above, below = (derivatives(self.family, self.y, index + h)[2] for h in (1e-4, -1e-4))
            kappa, p = np.log(above / below) / 2e-4, squares @ (s**2 @ squares / H**2)
            xi = -s * (squares / (H - squares * w[:, None])).sum(axis=1) - kappa * p / 2
        feedback = np.zeros(len(s))
        for n in range(len(s) if self.lags else 0):
            periods = self.lags.periods
            pair = np.flatnonzero(self.lags.histories == self.lags.histories[n])
            earlier = sorted(pair[periods[pair] < periods[n]], key=periods.item)
            for lag, m in enumerate(earlier[::-1][: self.bandwidth], 1):
                feedback[n] -= (
                    len(pair) / (len(pair) - lag) * s[m] * (self.D[n] * self.D[m] @ (1 / H))
                )
        return w, xi + feedback, feedback, p

    def _working_rows(self):
        _, score, curvature = derivatives(self.family, self.y, self.index)
        w = self.weights * curvature
        u = definitions.residual_on((score / curvature)[:, None], np.hstack([self.X, self.D]), w)
        return definitions.residual_on(self.X, self.D, w), w, u[:, 0]

    def linearised(self, cluster=None, are_periods=False):
        """What `calibrated` takes its variance from."""
        (X, w, u), i, j = self._working_rows(), self.i, self.j

        def shifts(masks, power=1):
            return oracle.local_shifts(X, w, u, masks, self.D, power)

        found = kind_oracle.Estimates(
            self.coef,
            X * (w * u)[:, None] @ np.linalg.inv(X.T @ (X * w[:, None])),
            i,
            j,
            self.coef + shifts([(i == g) | (j == g) for g in oracle.units_of(i, j)]),
            shifts(oracle.pairs_of(i, j), 2),
            remaining_bias=self.remaining,
        )
        if cluster is None:
            return found
        blocks = kind_oracle.blocks_of(cluster, are_periods)
        without = self.coef + shifts([blocks == block for block in np.unique(blocks)])
        return replace(found, cluster=cluster, blocks=blocks, without_blocks=without)

    def averages(self, term, cluster=None, are_periods=False):
        """The mean prediction, and the mean slope in the column of X at this place."""
        F = np.column_stack(mean_derivatives(self.family, self.index))
        m, slope, bend = (F[:, k : k + 2] * [1, self.coef[term]] for k in range(3))
        direct = np.zeros((len(self.coef), 2))
        direct[term, 1] = np.average(F[:, 1], weights=self.weights)
        w, xi, feedback, p = self._parts(self.plain_index)
        fitted = xi - definitions.residual_on(xi[:, None], self.D, w)[:, 0]
        by_row = slope * (fitted - feedback)[:, None] + bend * p[:, None] / 2
        bias = np.average(by_row, axis=0, weights=self.weights)
        (_, working, u), coefficients = self._working_rows(), self.linearised(cluster, are_periods)
        found, gradient = kind_oracle.average_of(
            coefficients, self.X, self.D, working, working * u, self.weights, m, slope, direct
        )
        remaining = self.remaining @ gradient + self.share * bias
        return replace(found, values=found.values - bias, remaining_bias=remaining), bias
