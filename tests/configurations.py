"""Networks of several shapes with data on them, by seed or as Hypothesis strategies."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st

SHAPES = ("undirected", "directed", "repeated", "bipartite", "hub", "disconnected", "sparse")


@dataclass(frozen=True)
class Sample:
    y: np.ndarray
    X: np.ndarray
    i: np.ndarray
    j: np.ndarray
    weights: np.ndarray | None = None

    @property
    def arrays(self):
        return self.y, self.X, self.i, self.j

    def take(self, rows):
        weights = None if self.weights is None else self.weights[rows]
        return Sample(*(array[rows] for array in self.arrays), weights)

    def but(self, **changes):
        return replace(self, **changes)


def network(shape, units, rng):
    """The two id columns, with no self rows. `units` is at least 6."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    half = units // 2
    if shape == "repeated":
        times = rng.integers(0, 4, len(i))
        return i.repeat(times), j.repeat(times)
    if shape == "sparse":
        ring = np.tile(np.arange(4 * units), 2)
        return ring, (ring + rng.integers(1, 4 * units, len(ring))) % (4 * units)
    kept = {
        "undirected": i < j,
        "directed": rng.random(len(i)) < 0.8,
        "bipartite": (i < half) & (j >= half),
        "hub": (i == 0) | (j == 0) | (j == i + 1),
        "disconnected": (i < half) == (j < half),
    }[shape]
    times = 2 if shape in ("bipartite", "hub", "disconnected") else 1
    return np.tile(i[kept], times), np.tile(j[kept], times)


def on_network(i, j, width=3, weighted=False, seed=0):
    """An intercept, regressors and errors, all with shocks that a unit's rows share."""
    rng = np.random.default_rng(seed)
    i, j = np.asarray(i), np.asarray(j)
    shocks = rng.normal(size=(max(i.max(), j.max()) + 1, width + 1))
    draws = rng.normal(size=(len(i), width + 1)) + shocks[i] + 0.5 * shocks[j]
    X = np.ascontiguousarray(draws[:, 1:])
    X[:, 0] = 1
    weights = rng.uniform(0.2, 3, len(i)) if weighted else None
    return Sample(X @ rng.normal(size=width) + draws[:, 0], X, i, j, weights)


def sample(shape="directed", units=12, width=3, *, self_rows=False, weighted=False, seed=0):
    rng = np.random.default_rng([seed, 1])
    i, j = network(shape, units, rng)
    if self_rows:
        selves = rng.integers(units, size=units // 2)
        i, j = np.append(i, selves), np.append(j, selves)
    return on_network(i, j, width, weighted, seed)


def random_pairs(rows, units, width=3, *, weighted=False, seed=0):
    i, j = np.random.default_rng([seed, 2]).integers(units, size=(2, rows))
    return on_network(i, j, width, weighted, seed)


seeds = st.integers(0, 2**32 - 1)


def samples(self_rows=None, weighted=None):
    """Samples in which every deletion leaves every coefficient identified."""
    return st.builds(
        sample,
        st.sampled_from(SHAPES),
        st.integers(7, 14),
        st.integers(1, 4),
        self_rows=st.booleans() if self_rows is None else st.just(self_rows),
        weighted=st.booleans() if weighted is None else st.just(weighted),
        seed=seeds,
    )


@st.composite
def ragged_samples(draw):
    """Any small multigraph, on which a deletion may leave few rows or none."""
    unit = st.integers(0, 6)
    rows = draw(
        st.lists(st.tuples(unit, unit), min_size=5, max_size=25).filter(
            lambda pairs: len(np.unique(pairs)) >= 3
        )
    )
    i, j = np.array(rows).T
    return on_network(i, j, draw(st.integers(1, 3)), draw(st.booleans()), draw(seeds))
