"""The simulation designs, which draw arrays. `dyadreg.simulate` checks options and adds labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dyadreg._errors import InputError
from dyadreg._types import Floats, Integers

# Of U[-1, 1], and so of every primitive.
_VARIANCE = 1 / 3
_MOST_GRAPHS = 1_000


@dataclass(frozen=True)
class Draw:
    """One data set. Its errors are `loadings` times independent shocks of equal variance."""

    y: Floats
    X: Floats
    i: Integers
    j: Integers
    coef: Floats
    loadings: Any  # a sparse matrix, row by shock

    def omega(self) -> Floats:
        """The variance of X'u, given the graph and the regressors."""
        exposure = self.loadings.T @ self.X
        return np.asarray(_VARIANCE * (exposure.T @ exposure))


@dataclass(frozen=True)
class _Shocks:
    """`count` shocks. Each of `entries` gives every row one of them, times a factor."""

    count: int
    entries: Sequence[tuple[Integers, float | Floats]]


def _primitives(rng: np.random.Generator, shape: Any, tails: float | None) -> Floats:
    if tails is None:
        return np.asarray(rng.uniform(-1, 1, shape))
    return np.asarray(rng.standard_t(tails, shape) * math.sqrt(_VARIANCE * (tails - 2) / tails))


def _complete(
    rng: np.random.Generator,
    X: Floats,
    ends: tuple[Integers, Integers],
    coef: Floats,
    families: Sequence[_Shocks],
    tails: float | None = None,
) -> Draw:
    rows, width = len(X), sum(len(family.entries) for family in families)
    places, factors = np.empty((rows, width), dtype=np.int64), np.empty((rows, width))
    column = start = 0
    for family in families:
        for shock, factor in family.entries:
            places[:, column], factors[:, column] = start + shock, factor
            column += 1
        start += family.count
    loadings = sparse.csr_array(
        (factors.ravel(), places.ravel(), np.arange(rows + 1) * width), shape=(rows, start)
    )
    return Draw(X @ coef + loadings @ _primitives(rng, start, tails), X, *ends, coef, loadings)


def _graph(
    rng: np.random.Generator, units: int, density: float, ordered: bool, hubs: float = 0.0
) -> tuple[Integers, Integers]:
    """Independent links, drawn again until every unit has one."""
    possible = ~np.eye(units, dtype=bool) if ordered else ~np.tri(units, dtype=bool)
    chance: float | Floats = density
    if hubs:
        pull = np.arange(1.0, units + 1) ** -hubs
        products = np.outer(pull, pull)
        chance = density * products / products[possible].mean()
    for _ in range(_MOST_GRAPHS):
        linked = (rng.random((units, units)) < chance) & possible
        if (linked.any(axis=0) | linked.any(axis=1)).all():
            return np.divmod(np.flatnonzero(linked), units)
    raise InputError(
        f"Each of {_MOST_GRAPHS:,} graphs with {units:,} units and density {density:g} left a unit "
        f"without a link. Raise the density{', or lower hubs' if hubs else ''}."
    )


def _repeated(
    rng: np.random.Generator, units: int, density: float, times: int
) -> tuple[Integers, Integers, Integers, Integers]:
    """For each row of a graph seen several times: its two units, its pair and its occasion."""
    first, second = _graph(rng, units, density, False)
    pair = np.repeat(np.arange(len(first)), times)
    return first[pair], second[pair], pair, np.tile(np.arange(times), len(first))


@dataclass(frozen=True)
class Directed:
    """Columns: a constant, two attributes of the origin, the same of the destination, and s."""

    units: int = 80
    density: float = 0.52
    push: Sequence[float] = (1.0, 0.5)
    pull: Sequence[float] = (1.0, 0.5)
    unit_scale: float = 1.0
    pair_scale: float = 1.0
    hubs: float = 0.0
    tails: float | None = None

    def __call__(self, rng: np.random.Generator) -> Draw:
        units = self.units
        i, j = _graph(rng, units, self.density, True, self.hubs)
        z1, z2, theta = _primitives(rng, (3, units), self.tails)
        s = (theta[i] + theta[j]) / 2
        X = np.column_stack([np.ones(len(i)), z1[i], z2[i], z1[j], z2[j], s])
        sending, receiving = self.unit_scale / math.sqrt(2), 0.6 * self.unit_scale / math.sqrt(2)
        high, low = np.maximum(i, j), np.minimum(i, j)
        shocks = [
            _Shocks(units, [(i, sending), (j, receiving)]),
            _Shocks(units, [(i, sending)]),
            _Shocks(units, [(j, receiving)]),
            _Shocks(math.comb(units, 2), [(high * (high - 1) // 2 + low, self.pair_scale)]),
            _Shocks(len(i), [(np.arange(len(i)), 1.0)]),
        ]
        coef = np.array([0.0, *self.push, *self.pull, 1.0])
        return _complete(rng, X, (i, j), coef, shocks, self.tails)


@dataclass(frozen=True)
class Multilayer:
    """Columns: each layer's constant, and then each layer's slope."""

    units: int = 80
    density: float = 0.52
    slopes: Sequence[float] = (1.0, 1.0, 1.0)
    spread: float = 0.0

    def __call__(self, rng: np.random.Generator) -> Draw:
        units, layers = self.units, len(self.slopes)
        i, j, pair, layer = _repeated(rng, units, self.density, layers)
        rows, first, second = np.arange(len(i)), i * layers + layer, j * layers + layer
        sizes = _primitives(rng, units * layers, None)
        X = np.zeros((len(i), 2 * layers))
        X[rows, layer] = 1
        X[rows, layers + layer] = sizes[first] + sizes[second]
        scale = (float(units) ** (-np.linspace(0, self.spread, layers) / 2) / 2)[layer]
        shocks = [
            _Shocks(units, [(i, scale), (j, scale)]),
            _Shocks(units * layers, [(first, scale), (second, scale)]),
            _Shocks(len(i) // layers, [(pair, 0.5)]),
            _Shocks(len(i), [(rows, 0.5)]),
        ]
        return _complete(rng, X, (i, j), np.array([0.0] * layers + list(self.slopes)), shocks)


def panel(
    rng: np.random.Generator,
    *,
    units: int,
    years: int,
    density: float,
    between: float,
    within: float,
) -> Draw:
    """Columns: a constant, the pair's mean of x, the rest of x, s, and each later year's dummy."""
    i, j, pair, year = _repeated(rng, units, density, years)
    first, second, pairs = i * years + year, j * years + year, len(i) // years
    lasting, theta = _primitives(rng, (2, units), None)
    passing = _primitives(rng, units * years, None)
    x = (lasting[i] + lasting[j] + passing[first] + passing[second]) / 2
    mean = x.reshape(pairs, years).mean(axis=1)[pair]
    s = (theta[i] + theta[j] + _primitives(rng, pairs, None)[pair]) / 2
    X = np.column_stack([np.ones(len(i)), mean, x - mean, s, np.eye(years)[year, 1:]])
    shocks = [
        _Shocks(units, [(i, 0.5), (j, 0.5)]),
        _Shocks(units * years, [(first, 0.5), (second, 0.5)]),
        _Shocks(pairs, [(pair, 0.5)]),
        _Shocks(len(i), [(np.arange(len(i)), 0.5)]),
    ]
    coef = np.array([0.0, between, within, 1.0, *(0.1 * np.arange(1, years))])
    return _complete(rng, X, (i, j), coef, shocks)
