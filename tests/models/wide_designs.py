"""Small random designs whose weights span many orders, and a verdict on our fit of each."""

import warnings

import dyadreg
import model_oracle as definitions
import numpy as np
import pandas as pd
from precise_oracle import PreciseFit

EFFECTS = {
    "": lambda d: [np.ones((len(d), 1))],
    " | i": lambda d: [definitions.dummies(d.i)],
    " | i + j": lambda d: [definitions.dummies(d.i), definitions.dummies(d.j)],
    " | unit()": lambda d: [definitions.unit_dummies(d.i.to_numpy(), d.j.to_numpy())],
    " | i + j + t": lambda d: [definitions.dummies(d[name]) for name in "ijt"],
}
TERMS = ["a", "b", "c"]
TOLERANCE = 1e-5  # in standard errors


def draw(family, seed, orders=12):
    rng = np.random.default_rng(seed)
    units, rows = rng.integers(5, 9), rng.integers(30, 90)
    i, j = rng.integers(units, size=(2, rows))
    data = pd.DataFrame({"i": i, "j": j, "t": rng.integers(3, size=rows)})
    data["a"], data["b"] = rng.normal(size=(2, rows))
    data["c"] = 1.0 * (rng.random(rows) < rng.choice([0.1, 0.5]))
    index = data.a / 2 - data.b / 3 + data.c / 2 + np.sin(i) / 2 + np.cos(j) / 2
    if family == "poisson":
        data["y"] = 1.0 * rng.poisson(np.exp(index + rng.choice([-1, 0.5])))
    else:
        data["y"] = index + rng.logistic(size=rows)
        data["y"] = data.y if family == "ols" else 1.0 * (data.y > 0)
    by_row, by_unit = rng.random(rows), rng.random(units)
    shape = [by_row, by_unit[i], (by_unit[i] + by_unit[j]) / 2, by_row < 0.5][rng.integers(4)]
    data["w"] = 10.0 ** (orders * (shape - rng.random()))
    return data, list(EFFECTS)[rng.integers(len(EFFECTS))]


def verdict(family, data, effects):
    """One of "right", "no estimate" (rightly refused), "refused: ..." and "NaN: ...".

    A wrong number is an AssertionError. ArithmeticError means that the oracle has no answer.
    """
    y, i, j, w = (data[name].to_numpy() for name in "yijw")
    X, D = data[TERMS].to_numpy(), np.hstack(EFFECTS[effects](data))
    truth = PreciseFit(family, y, X, D, w)
    used = truth.used
    spare = used.sum() - np.linalg.matrix_rank(np.hstack([X, D])[used]) if used.any() else 0
    exists = np.isfinite(truth.coef).any() and spare > 0 and len({*i[used], *j[used]}) > 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            formula = f"y ~ {' + '.join(TERMS)}{effects}"
            options = {
                "weights": "w",
                "debias": False,
                "vcov": ["jackknife", "hetero"],
                "threads": 1,
            }
            fit = getattr(dyadreg, family)(formula, data, dyad=("i", "j"), **options)
        except dyadreg.InputError as error:
            return f"refused: {error}" if exists and used.sum() > 4 else "no estimate"
        errors = {kind: fit.se(kind) for kind in ("hetero", "pair")}
    np.testing.assert_array_equal(fit.sample.used, used)
    if np.isnan(truth.coef).any():  # which columns are dropped is then a convention
        assert fit.dropped_terms
        return "right"
    assert not fit.dropped_terms

    scale = np.sqrt(truth.variances("hetero", i, j))
    # A coefficient cannot be more exact than its own rounding.
    allowed = TOLERANCE * scale + 1e-11 * (1 + np.abs(truth.coef))
    np.testing.assert_array_less(np.abs(fit.coef[TERMS] - truth.coef), allowed)
    lost = False
    for kind, ours in errors.items():
        lost |= ours[TERMS].isna().any()
        gaps = np.abs(ours[TERMS] - np.sqrt(truth.variances(kind, i, j))).fillna(0)
        np.testing.assert_array_less(gaps, TOLERANCE * scale + 1e-300, err_msg=kind)

    ours = fit.leave_one_out[TERMS]
    if any("did not converge" in str(one.message) for one in caught):
        assert ours.isna().all(axis=None)
        return "NaN: a refit"
    refits = np.array(
        [
            PreciseFit(family, y[rest], X[rest], D[rest], w[rest], truth.index[rest]).coef
            for rest in (used & (i != unit) & (j != unit) for unit in ours.index)
        ]
    )
    np.testing.assert_array_equal(ours.isna(), np.isnan(refits))
    spread = np.sqrt(np.nansum((refits - truth.coef) ** 2, axis=0))
    is_off = (np.abs(ours - refits) > allowed + TOLERANCE * spread).any()
    assert not is_off.any(), ours - refits
    return "NaN: a standard error" if lost else "right"
