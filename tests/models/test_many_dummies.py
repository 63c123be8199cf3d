"""Newton's method takes a long run of dummies as a set of effects. The fit must not show it."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import _native as native
from dyadreg._engine import likelihood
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
