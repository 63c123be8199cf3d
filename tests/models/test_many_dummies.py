"""Newton's method and the refits take many dummies as a set of effects. No result may show it."""

from functools import partial
from unittest import mock

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
import pytest
from dyadreg import _native as native
from dyadreg._engine import deletions, likelihood
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def cells(family):
    rng = np.random.default_rng(3)
    t, i, j = np.indices((6, 16, 16)).reshape(3, -1)
    x, w, cell = rng.normal(size=len(t)), rng.uniform(1, 2, len(t)), rng.integers(15, size=len(t))
    index = 0.3 * x + 0.05 * cell + 0.2 * np.sin(i) - 0.3
    y = {
        "poisson": rng.poisson(np.exp(index)),
        "gamma": rng.gamma(2, np.exp(index)),
        "logit": index + rng.logistic(size=len(t)) > 0,
    }[family]
    data = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "w": w, "cell": cell, "y": 1.0 * y})
    return data.assign(some=data.y * (cell != 4), nested=np.where(t == 2, 20, cell))


@pytest.mark.parametrize(
    ("family", "formula", "options", "is_a_set"),
    [
        ("poisson", "y ~ i(cell, ref=0) | i^t + j^t", {}, True),
        ("poisson", "y ~ x + C(cell)", {"weights": "w", "offset": "w"}, True),
        ("poisson", "y ~ 0 + C(cell) + x", {}, True),
        ("poisson", "some ~ x + i(cell, ref=0) | i + j", {}, True),  # one cell is separated
        ("poisson", "y ~ i(nested, ref=0) + x | t", {}, True),  # one is collinear
        ("poisson", "y ~ I(1 * (cell > 9)) + i(cell, ref=3) | j", {}, True),
        ("poisson", "y ~ 0 + x + i(cell, ref=0)", {}, False),  # a set would add a constant
        ("poisson", "y ~ i(cell, x) | i", {}, False),
        ("gamma", "y ~ x + i(cell, ref=0) | t[w]", {}, True),
        ("logit", "y ~ x + i(cell, ref=0) | i + j", {}, True),
        ("logit", "y ~ x + C(i) + C(j)", {}, True),
    ],
)
def test_the_fit_is_that_of_the_columns(family, formula, options, is_a_set, monkeypatch):
    def fit():
        return getattr(dyadreg, family)(formula, cells(family), dyad=("i", "j"), **options)

    found, as_a_set = [], likelihood._maximise_over_dummies
    monkeypatch.setattr(
        likelihood, "_maximise_over_dummies", lambda one: found.append(as_a_set(one)) or found[-1]
    )
    quick = fit()
    assert (found[-1] is not None) == is_a_set
    monkeypatch.setattr(likelihood, "_maximise_over_dummies", lambda _: None)
    dense = fit()
    assert_array_equal(quick.coef.index, dense.coef.index)
    assert_array_equal(quick.sample.used, dense.sample.used)
    assert_allclose(quick.coef, dense.coef, rtol=1e-8, atol=1e-10)
    assert_allclose(quick.se(), dense.se(), rtol=2e-6)
    assert_allclose(quick.predict(cells(family)), dense.predict(cells(family)), rtol=1e-8)


def test_a_run_ends_at_a_shared_row_another_value_or_a_constant():
    one = np.eye(5)
    columns = [one[0], one[0] + one[1], one[2], 2 * one[3], np.ones(5), one[4], one[1], one[3]]
    run = native.dummy_run(native.Rows([*columns, one[1]]))
    assert run[:3] == (5, 3, True)
    assert_array_equal(run.codes, [0, 2, 0, 3, 1])
    assert native.dummy_run(native.Rows(columns[:4]))[:3] == (1, 2, False)


def thin_cells(family, seed):
    """Cell 13 is unit 0's alone. Without 1, 14 is separated. Without 2, 15 and 16 are one pair."""
    rng = np.random.default_rng(seed)
    t, i, j = np.indices((8, 12, 12)).reshape(3, -1)
    cell, x = rng.integers(13, size=len(t)), rng.normal(size=len(t))
    cell[(i == 0) & (j < 4) & (t > 4)] = 13
    cell[(t == 1) & (j == i + 5) & (i > 0)] = 14
    cell[(i == 7) & (j == 8)] = np.repeat([15, 16], 4)
    cell[(i == 2) & (j == 9) & (t < 3)] = 15
    mean = np.exp(1 + 0.3 * x + 0.03 * cell + np.sin(i) + np.cos(j * t))
    y = rng.poisson(mean * rng.gamma(4, 1 / 4, len(t))) + 0.5 * (family == "gamma")
    if family == "poisson":
        y[cell == 14] = 3 * (i[cell == 14] == 1)
    return pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "cell": cell, "y": 1.0 * y})


@pytest.mark.parametrize("family", ["ols", "poisson", "gamma"])
@pytest.mark.parametrize("effects", ["i^j + t", "i + j", "unit()"])
def test_refits_take_the_cells_as_levels(family, effects):
    data = thin_cells(family, len(effects))
    y, i, j, t = (data[name].to_numpy() for name in "yijt")
    sets = {
        "i^j + t": [definitions.dummies(i, j), definitions.dummies(t)],
        "i + j": [definitions.dummies(i), definitions.dummies(j)],
        "unit()": [definitions.unit_dummies(i, j)],
    }
    X = np.column_stack([data.x, definitions.dummies(data.cell)[:, 1:]])
    model = definitions.Model(family, y, X, np.hstack(sets[effects]), i, j, 1 + 0 * y, 0 * y)
    expected = oracle.refits(model.coefficients, model.i, model.j)
    formula = f"y ~ x + i(cell, ref=0) | {effects}"
    fit_on = partial(getattr(dyadreg, family), formula, data, dyad=("i", "j"), debias=False)
    with mock.patch.object(deletions, "_CLOSED_FORMS", False):
        native.paths_taken()
        fit = fit_on(threads=2)
        assert {"probed refits", "packed refits"} <= set(native.paths_taken())
        alone = fit_on(threads=1)
    assert np.isnan(expected[0, 13]) and np.isnan(expected[1, 14]) == (family == "poisson")
    assert np.isnan(expected[2, 15:]).all() == ("^" in effects)
    errors = np.sqrt(np.nanvar(expected, axis=0) * 11)
    assert_allclose(fit.leave_one_out / errors, expected / errors, atol=1e-5, rtol=0)
    assert_array_equal(fit.leave_one_out, alone.leave_one_out)
