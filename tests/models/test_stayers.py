"""Workers who seldom move tie the firms loosely, and a year's sum over them rounds coarsely."""

import dyadreg
import numpy as np
import pandas as pd
import pytest


def careers(seed, workers=60_000, years=10, firms=6000):
    rng = np.random.default_rng(seed)
    sizes = 1 / rng.random(firms)
    offers = rng.choice(firms, (workers, years), p=sizes / sizes.sum())
    hired = np.maximum.accumulate((rng.random(offers.shape) < 1e-3) * np.arange(years), axis=1)
    j = np.take_along_axis(offers, hired, 1).ravel()
    i, t = np.divmod(np.arange(len(j)), years)
    x, noise = rng.normal(size=(2, len(j)))
    y = x + rng.normal(size=workers)[i] + rng.normal(size=firms)[j] + np.sin(t) + noise
    return pd.DataFrame({"i": i, "j": workers + j, "t": t, "x": x, "y": y})


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_predictions_solve_the_normal_equations(seed):
    data = careers(seed)
    fit = dyadreg.ols("y ~ x | i + j + t", data, dyad=("i", "j"), vcov="dyadic")
    residuals = data.y - fit.predict(data)
    assert residuals.notna().all()
    assert abs((residuals * data.x).mean()) < 1e-9
    for name in "ijt":
        assert residuals.groupby(data[name]).mean().abs().max() < 1e-8
