"""Results are identical to the bit on any number of threads, at sizes that make several blocks."""

import numpy as np
import pytest
from arrays.agreement import assert_identical, assert_same_matrix, fit, quietly
from configurations import on_network, random_pairs
from dyadreg._rows import source


def hub():
    i, j = np.random.default_rng(0).integers(3000, size=(2, 70_001))
    return on_network(np.where(np.arange(len(i)) % 2, i, 0), j, 5)


def ill_conditioned_and_fragile():
    data = random_pairs(70_001, 50, 4)
    data.X[:, 1] += 1e5
    data.X[(data.i != 3) & (data.j != 3), 2] *= 1e-5
    return data


CASES = {
    "panel": lambda: random_pairs(100_003, 30, 7, weighted=True),
    "many pairs": lambda: random_pairs(90_001, 300, 3),
    "many units": lambda: random_pairs(70_001, 20_000, 3),
    "hub": hub,
    "fragile": ill_conditioned_and_fragile,
}


@pytest.mark.parametrize("route", [None, "factor", "batches"])
@pytest.mark.parametrize("case", CASES)
def test_threads(case, route):
    data = CASES[case]()
    with quietly():
        alone = fit(data, route, threads=1)
        for threads in (2, 3, 7):
            assert_identical(fit(data, route, threads=threads), alone)


def test_threads_with_downdates():
    data = CASES["many units"]()
    for threads in (2, 3, 7):
        assert_identical(fit(data, "downdate", threads=threads), fit(data, "downdate", threads=1))


def test_threads_with_hashed_pairs(monkeypatch):
    monkeypatch.setattr(source, "_DENSE_PAIR_BYTES", 0)
    data = CASES["many pairs"]()
    for threads in (2, 3, 7):
        assert_identical(fit(data, "batches", threads=threads), fit(data, "batches", threads=1))


@pytest.mark.parametrize("route", ["tables", "factor", "batches"])
def test_blocks_are_merged_correctly(route):
    data = random_pairs(90_001, 200, 3)
    estimate, X = fit(data, route, threads=3), data.X
    bread = np.linalg.inv(X.T @ X)
    scores = X * (data.y - X @ bread @ (X.T @ data.y))[:, None]
    ordered = np.zeros((200, 200, 3))
    np.add.at(ordered, (data.i, data.j), scores)
    selves = np.einsum("ggk->gk", ordered)
    units = ordered.sum(axis=0) + ordered.sum(axis=1) - selves
    pairs = (ordered + ordered.transpose(1, 0, 2))[np.triu_indices(200, 1)]
    assert_same_matrix(estimate.vcov("dyadic"), bread @ (units.T @ units - pairs.T @ pairs) @ bread)
    for unit in (0, 101, 199):
        kept = (data.i != unit) & (data.j != unit)
        refit = np.linalg.lstsq(X[kept], data.y[kept], rcond=None)[0]
        np.testing.assert_allclose(estimate.leave_one_out[unit], refit, atol=1e-11)
