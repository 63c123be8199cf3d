import io

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError, simulate

REGRESSORS = ["z1_origin", "z2_origin", "z1_destination", "z2_destination", "s"]


def same(first, second):
    return np.equal.outer(np.asarray(first), np.asarray(second)).astype(float)


def shared_units(i, j):
    return same(i, i) + same(i, j) + same(j, i) + same(j, j)


def directed_truth(data, unit_scale=1.0, pair_scale=1.0, push=(1, 0.5), pull=(1, 0.5), **_):
    """The design, the coefficients, and the covariance of each two rows' errors."""
    i, j = data.origin, data.destination
    by_unit = same(i, i) + 0.36 * same(j, j) + 0.3 * (same(i, j) + same(j, i))
    by_pair = shared_units(i, j) == 2
    covariance = unit_scale**2 * by_unit + pair_scale**2 * by_pair + np.eye(len(data))
    X = np.column_stack([np.ones(len(data)), data[REGRESSORS]])
    return X, [0, *push, *pull, 1], covariance / 3


def repeated_covariance(data, occasion, scale):
    shared, twice = shared_units(data.i, data.j), 1 + same(occasion, occasion)
    return (np.outer(scale, scale) * shared + (shared == 2)) * twice / 12


def multilayer_truth(data, units, spread=0.0, slopes=(1, 1, 1), **_):
    layers = pd.get_dummies(data.layer).to_numpy(float)
    scale = units ** (-spread * (data.layer.to_numpy() - 1) / (len(slopes) - 1) / 2)
    X = np.column_stack([layers, layers * data[["x"]].to_numpy()])
    return X, [0] * len(slopes) + list(slopes), repeated_covariance(data, data.layer, scale)


def panel_truth(data, years, between=1, within=1, **_):
    mean = data.groupby(["i", "j"]).x.transform("mean")
    dummies = pd.get_dummies(data.year).to_numpy(float)[:, 1:]
    X = np.column_stack([np.ones(len(data)), mean, data.x - mean, data.s, dummies])
    coef = [0, between, within, 1, *np.arange(1, years) / 10]
    return X, coef, repeated_covariance(data, data.year, np.ones(len(data)))


CASES = [
    (simulate.directed, directed_truth, {"units": 7}),
    (
        simulate.directed,
        directed_truth,
        {"units": 7, "unit_scale": 2, "pair_scale": 0.5, "hubs": 0.5, "tails": 9, "pull": (3, 0)},
    ),
    (simulate.multilayer, multilayer_truth, {"units": 6, "spread": 0.45, "slopes": (1, 2, 3)}),
    (simulate.panel, panel_truth, {"units": 6, "years": 3, "density": 0.7, "within": -1}),
]
SIMULATORS = [simulate.directed, simulate.multilayer, simulate.panel]


@pytest.mark.parametrize(("simulator", "truth", "options"), CASES)
def test_omega_is_the_double_sum_over_rows(simulator, truth, options):
    data, omega = simulator(**options, seed=0, return_omega=True)
    X, _, covariance = truth(data, **options)
    np.testing.assert_allclose(omega, X.T @ covariance @ X, atol=1e-10)


@pytest.mark.parametrize(("simulator", "truth", "options"), CASES)
def test_scores_whitened_by_omega_have_unit_variance(simulator, truth, options):
    rng, scores = np.random.default_rng(0), []
    for _ in range(400):
        data, omega = simulator(**options, seed=rng, return_omega=True)
        X, coef, _ = truth(data, **options)
        scores.append(np.linalg.solve(np.linalg.cholesky(omega), X.T @ (data.y - X @ coef)))
    products = np.einsum("nk,nl->nkl", scores, scores)
    distance = (products.mean(axis=0) - np.eye(len(coef))) / products.std(axis=0) * 400**0.5
    assert np.abs(distance).max() < 4


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_frames_are_seeded_and_ordinary(simulator):
    data = simulator(units=12, seed=1)
    pd.testing.assert_frame_equal(data, simulator(units=12, seed=1, return_omega=True)[0])
    assert not data.equals(simulator(units=12, seed=2))
    assert len(pd.concat([data, data])) == 2 * len(data)
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(data.to_parquet())), data)


@pytest.mark.parametrize(
    ("simulator", "formula"),
    [
        (simulate.directed, "y ~ " + " + ".join(REGRESSORS)),
        (simulate.multilayer, "y ~ 0 + C(layer) + C(layer):x"),
        (simulate.panel, "y ~ between(x) + within(x) + s + C(year)"),
    ],
)
def test_omega_is_labelled_as_the_documented_formula_is(simulator, formula):
    data, omega = simulator(units=12, seed=0, return_omega=True)
    fit = dyadreg.ols(formula, data, dyad=tuple(data.columns[:2]))
    assert list(fit.coef.index) == list(omega.index) == list(omega.columns)


def test_no_unit_is_isolated_and_hubs_attract_links():
    for seed in range(20):
        data = simulate.directed(units=20, density=0.07, seed=seed)
        assert {*data.origin, *data.destination} == set(range(1, 21))
        assert (data.origin != data.destination).all()
    degrees = simulate.directed(density=0.15, hubs=0.8, seed=0).origin.value_counts()
    assert degrees[1] > 5 * degrees.median()


@pytest.mark.parametrize(
    ("simulator", "options", "words"),
    [
        (simulate.directed, {"units": 2}, "units must be"),
        (simulate.directed, {"units": 10.5}, "units must be"),
        (simulate.directed, {"units": 10**8}, "memory"),
        (simulate.directed, {"density": 52}, "at most 1"),
        (simulate.directed, {"density": 1e-4, "units": 10}, "Raise the density"),
        (simulate.directed, {"push": 1}, "list of 2"),
        (simulate.directed, {"tails": 2}, "above 2"),
        (simulate.directed, {"hubs": -1}, "at least 0"),
        (simulate.directed, {"seed": -1}, "seed must be"),
        (simulate.multilayer, {"slopes": []}, "one or more"),
        (simulate.panel, {"years": 1}, "years must be"),
        (simulate.panel, {"within": float("nan")}, "finite"),
    ],
)
def test_bad_options_are_named(simulator, options, words):
    with pytest.raises(InputError, match=words):
        simulator(**options)


def test_only_the_three_designs_are_public():
    assert dir(simulate) == ["directed", "multilayer", "panel"]
