"""Networks of near neighbours, whose effects get a factor, against a sparse direct solve."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import _native as native
from models.networks import assert_matches, without_closed_forms
from scipy import sparse
from scipy.sparse.linalg import splu

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def network(shape, units, rows, seed=0):
    """The ids and the rows are shuffled, so that the solver must find the order by itself."""
    rng = np.random.default_rng(seed)
    i, step = np.arange(rows) % units, rng.integers(3, size=rows)
    side = int(units**0.5)
    j = {
        "chain": i + step,
        "ring": (i + step) % units,
        "parts": i + step + 10 * (i // (units // 3)),
        "lattice": i + rng.choice([0, 1, side], rows),
        "villages": (i // 400 + (rng.random(rows) < 1e-3)) * 400 + rng.integers(400, size=rows),
        "tree": np.where(step, i // 2, i),
    }[shape]
    names = rng.permutation(j.max() + units)
    data = pd.DataFrame({"i": names[i], "j": names[j], "t": rng.integers(3, size=rows), "o": 0.0})
    data["a"], data["b"] = rng.normal(size=(2, rows)) + np.sin(5 * i / units)
    data["y"], data["w"] = data.a + 9 * j / units + rng.normal(size=rows), rng.uniform(0.3, 3, rows)
    return data.sample(frac=1, random_state=0, ignore_index=True)


def direct_residuals(data, effects):
    def dummies(column, size):
        return sparse.csr_array((np.ones(len(data)), (data.index, data[column])), (len(data), size))

    size = data[["i", "j"]].max(axis=None) + 1
    sets = {name: dummies(name, size) for name in "ijt"}
    sets["unit()"] = sets["i"] + sets["j"]
    D = sparse.csc_array(sparse.hstack([sets[name] for name in effects.split(" + ")]))
    weighted, rest = D.T * data.w.to_numpy(), data[["a", "b", "y"]].to_numpy()
    # A small ridge makes the factor exist, and repeating the solve takes its bias out.
    factor = splu((weighted @ D + 1e-9 * sparse.identity(D.shape[1])).tocsc(), "COLAMD")
    for _ in range(4):
        rest = rest - D @ factor.solve(weighted @ rest)
    return rest


@pytest.mark.parametrize(
    ("shape", "units", "effects", "path"),
    [
        ("chain", 3000, "i + j", "factored levels"),
        ("ring", 3000, "i + j + t", "factored levels"),
        ("parts", 3000, "j + i", "factored levels"),
        ("lattice", 10_000, "i + j", "sparse levels"),
        ("tree", 4000, "i + j", "sparse levels"),
        ("villages", 24_000, "i + j", "merged levels"),
        ("chain", 3000, "unit()", "factored levels"),
    ],
)
def test_the_fit(shape, units, effects, path):
    data = network(shape, units, 8 * units)
    if effects == "unit()":  # its iteration is slow where the network is bipartite
        data["j"] += data.i.max() + 1
    native.paths_taken()
    fit = dyadreg.ols(f"y ~ a + b | {effects}", data, dyad=("i", "j"), weights="w", vcov="hetero")
    assert path in native.paths_taken()
    rest = direct_residuals(data, effects)
    X, y, w = rest[:, :2], rest[:, 2], data.w.to_numpy()
    influence = np.linalg.solve(X.T * w @ X, X.T * w)
    residuals = y - X @ (influence @ y)
    np.testing.assert_allclose(fit.coef, influence @ y, atol=1e-10)
    np.testing.assert_allclose(fit.se(), np.linalg.norm(influence * residuals, axis=1), rtol=1e-9)
    np.testing.assert_allclose(fit.predict(data), data.y - residuals, atol=1e-8)


@pytest.mark.parametrize(("family", "scale"), [("ols", 1), ("gamma", 1), ("gamma", 1e-6)])
def test_the_refits(family, scale):
    data = network("ring", 70, 420)
    data["w"] *= scale
    data["y"] = np.exp(data.y / 5)
    without_closed_forms(
        assert_matches, family, data, "i + j", also={"factored levels", "packed refits"}
    )


def test_the_bits_do_not_depend_on_the_threads():
    data = network("chain", 9000, 140_000).assign(y=lambda d: np.exp(d.y / 5))
    one, three = (
        dyadreg.poisson("y ~ a + b | i + j", data, dyad=("i", "j"), tolerance=0.02, threads=threads)
        for threads in (1, 3)
    )
    assert one.leave_one_out.equals(three.leave_one_out)
