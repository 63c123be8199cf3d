"""Small panels with shocks to units and periods, and comparisons of results with the oracles."""

import kind_oracle
import model_oracle as definitions
import numpy as np
import pandas as pd
import scipy.stats
from models.networks import EFFECTS
from numpy.testing import assert_allclose


def shocked(family="ols", units=9, periods=7, rows=260, seed=0, unit_scale=0.5, period_scale=0.6):
    """Random rows, with self rows. `a` is moved by the instruments z1 to z3, and so is `c`."""
    rng = np.random.default_rng(seed)
    i, j = rng.integers(units, size=(2, rows))
    period = rng.permutation(rows) % periods
    data = pd.DataFrame({"i": i, "j": j, "period": period, "t": rng.integers(2, size=rows)})

    def draw():
        own, shared = unit_scale * rng.normal(size=units), period_scale * rng.normal(size=periods)
        return rng.normal(size=rows) + own[i] + own[j] + shared[period]

    for name in ("b", "z1", "z2", "z3"):
        data[name] = draw()
    noise = draw()
    data["a"] = (data.z1 + data.z2 / 2 + noise / 2 + draw() / 2) / 2
    data["c"] = (data.z2 - data.z3 + noise / 2 + draw() / 2) / 2
    data["w"] = rng.uniform(0.5, 2, rows)
    index = data.a / 3 - data.b / 5 + noise / 3
    outcomes = {
        "ols": index + noise / 2,
        "poisson": rng.poisson(np.exp(1.5 + index)),
        "gamma": np.exp(index) * rng.gamma(3, size=rows),
    }
    y = outcomes.get(family, index + rng.logistic(size=rows) > 0)
    return data.assign(y=1.0 * y, Intercept=1.0)


def formula_of(terms, effects, instruments=""):
    return " | ".join(filter(None, [terms, effects, instruments]))


def solved(family, data, terms, effects="", weights=None, exogenous=None, y=None):
    """The oracle's fit. Without effects it has an intercept, which comes first."""
    first = ["Intercept"] * (not effects)
    D = np.hstack([np.empty((len(data), 0)), *EFFECTS[effects](data)])
    w = data[weights].to_numpy() if weights else np.ones(len(data))
    X, Z = (data[[*first, *own]].to_numpy() for own in (terms, exogenous or terms))
    y, i, j = (np.asarray(each) for each in (data.y if y is None else y, data.i, data.j))
    return definitions.Model(family, y, X, D, i, j, w, 0 * w, Z).solve()


def estimates(family, data, terms, effects="", weights=None, cluster=None, time=None, **more):
    """Takes the options of a fit."""
    model = solved(family, data, terms, effects, weights, **more)
    return kind_oracle.estimates_of(model, data[cluster] if cluster else None, time == cluster)


def assert_test(test, expected, rtol=1e-5):
    assert test.defined == np.isfinite(expected[0]), test.kind
    if test.defined:
        assert_allclose([test.statistic, test.df_denom], expected[:2], rtol, err_msg=test.kind)
        # A small p-value magnifies the statistic's error, so it is judged at our statistic.
        p_value = kind_oracle.p_value(test.statistic, test.df, test.df_denom)
        assert_allclose(test.p_value, p_value, 1e-8, err_msg=test.kind)


def assert_table(table, truth, kind, rtol=1e-5):
    """A table with the columns of `tidy`, at the level of 95%."""
    errors, nu = truth.errors(kind)
    has_error = np.isfinite(errors)
    assert_allclose(table.estimate, truth.values, 1e-6, 1e-9, err_msg=kind)
    assert_allclose(table.std_error, errors, rtol, err_msg=kind)
    found = table.get("df_denom", np.full(len(table), np.inf))
    assert_allclose(found[has_error], nu[has_error], rtol, err_msg=kind)
    half = scipy.stats.t.ppf(0.975, np.minimum(nu, 1e12)) * errors
    assert_allclose(table.conf_high - table.estimate, half, 3 * rtol, err_msg=kind)
