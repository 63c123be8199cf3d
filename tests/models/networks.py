"""Small awkward networks, and the check of a fit against explicit dummies and real refits."""

import warnings
from unittest import mock

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pandas as pd
from dyadreg import _native as native
from dyadreg._engine import deletions
from hypothesis import assume, reject
from hypothesis import strategies as st

EFFECTS = {
    "": lambda d: [],
    "t": lambda d: [definitions.dummies(d.t)],
    "i + j": lambda d: [definitions.dummies(d.i), definitions.dummies(d.j)],
    "i^t + j^t": lambda d: [definitions.dummies(d.i, d.t), definitions.dummies(d.j, d.t)],
    "i + j + t": lambda d: [definitions.dummies(d[name]) for name in "ijt"],
    "i^t + j^t + i^j": lambda d: [definitions.dummies(d[a], d[b]) for a, b in ("it", "jt", "ij")],
    "unit()": lambda d: [definitions.unit_dummies(d.i, d.j)],
    "unit() + t": lambda d: [definitions.unit_dummies(d.i, d.j), definitions.dummies(d.t)],
    "pair()": lambda d: [definitions.dummies(np.minimum(d.i, d.j), np.maximum(d.i, d.j))],
    "unit()^t + pair()": lambda d: [
        definitions.unit_dummies(d.i, d.j, d.t),
        definitions.dummies(np.minimum(d.i, d.j), np.maximum(d.i, d.j)),
    ],
}


def _slopes(groups, values, centred=True):
    means = values @ groups / groups.sum(axis=0) if centred else 0
    return definitions.without_rounding(groups * (np.asarray(values)[:, None] - means))


def _lines(groups, *columns):
    return [groups, *(_slopes(groups, column.to_numpy()) for column in columns)]


SLOPES = {
    "t[z2]": lambda d: _lines(definitions.dummies(d.t), d.z2),
    "i[period] + j": lambda d: [
        *_lines(definitions.dummies(d.i), d.period),
        *EFFECTS["i + j"](d)[1:],
    ],
    "j[period, w] + t": lambda d: [
        *_lines(definitions.dummies(d.j), d.period, d.w),
        *EFFECTS["t"](d),
    ],
    "pair()[period]": lambda d: _lines(*EFFECTS["pair()"](d), d.period),
    "i^t + j[[period]]": lambda d: [
        definitions.dummies(d.i, d.t),
        _slopes(definitions.dummies(d.j), d.period, centred=False),
    ],
    "unit()[period]": lambda d: [
        units := definitions.unit_dummies(d.i, d.j),
        _slopes(units, d.period - d.period.mean(), centred=False),
    ],
}

PATHS = {"exact downdates", "expansion", "packed refits", "single refits", "sampled refits"}
WITH_OFFSET = ("poisson", "gamma")


@st.composite
def networks(draw, family):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    units, rows = draw(st.integers(5, 8)), draw(st.integers(70, 150))
    i, j = rng.integers(units, size=(2, rows))
    shape = draw(st.sampled_from(["any", "no self rows", "hub", "two parts"]))
    if shape == "no self rows":
        j = np.where(i == j, (j + 1) % units, j)
    elif shape == "hub":
        i[::2] = 0
    elif shape == "two parts":
        i[::2] += units
        j[::2] += units
    data = pd.DataFrame({"i": i, "j": j, "t": rng.integers(2, size=rows)})
    data["z1"], data["z2"], noise = rng.normal(size=(3, rows))
    data["a"] = data.z1 + data.z2 + noise
    # A rare dummy is easily separated, or left without variation, by one deletion.
    rare = draw(st.booleans())
    data["b"] = (rng.random(rows) < 0.06) * 1.0 if rare else rng.normal(size=rows)
    data["w"] = rng.uniform(0.2, 3, rows) if draw(st.booleans()) else 1.0
    data["o"] = rng.normal(size=rows) / 2 if family in WITH_OFFSET else 0.0
    index = data.a / 4 - data.b / 2 + np.sin(i) / 2 + np.cos(j) / 2 + data.o
    if family == "poisson":
        level = draw(st.sampled_from([-0.5, 1.0]))
        data["y"] = rng.poisson(np.exp(index + level)) * rng.uniform(0.5, 2, rows)
    elif family == "gamma":
        data["y"] = np.exp(index) * rng.gamma(draw(st.sampled_from([0.5, 3])), size=rows)
    elif family in ("logit", "probit"):
        data["y"] = (index + rng.logistic(size=rows) > 0) * 1.0
    else:
        data["y"] = index + noise + rng.normal(size=rows)
    return data


def assert_matches(family, data, effects, instrumented=False, clustered=False):
    """The clusters are of two units each."""
    data = data.assign(Intercept=1.0, period=np.arange(len(data)) % 5)
    sets = (EFFECTS | SLOPES)[effects](data)
    data = data.assign(group_i=data.i // 2, group_j=data.j // 2)
    terms = ["Intercept"] * (not effects) + ["a", "b"]
    Z = data[[*terms[:-2], "b", "z1", "z2"]].to_numpy() if instrumented else None
    y, i, j, w, o = (data[name].to_numpy() for name in "yijwo")
    if clustered:
        i, j = i // 2, j // 2
    D = np.hstack([np.empty((len(data), 0)), *sets])
    truth = definitions.Model(family, y, data[terms].to_numpy(), D, i, j, w, o, Z)
    rank = np.linalg.matrix_rank(np.hstack([truth.X, truth.D])) if truth.used.any() else 0
    assume(truth.used.sum() > rank + 8 and len({*truth.i, *truth.j}) > 2)
    try:
        assume(np.isfinite(truth.coefficients(np.ones(truth.used.sum(), dtype=bool))).all())
        truth.solve()
    except (ArithmeticError, np.linalg.LinAlgError):
        reject()  # so nearly separated that the oracle's plain Newton steps give no answer

    parts = ["y ~ b" if instrumented else "y ~ a + b", effects, "a ~ z1 + z2" * instrumented]
    options = {"offset": "o"} if family in WITH_OFFSET else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dyadreg.DyadregWarning)
        fit = getattr(dyadreg, family)(
            " | ".join(filter(None, parts)),
            data,
            dyad=("i", "j"),
            weights="w",
            vcov=["jackknife", "all"],
            debias=False,
            cluster=("group_i", "group_j") if clustered else None,
            **options,
        )
    np.testing.assert_array_equal(fit.sample.used, truth.used)
    assert list(fit.coef.index) == terms

    scale = np.sqrt(np.diag(oracle.sandwich("hetero", truth.scores, truth.bread, truth.i, truth.j)))

    def assert_close(ours, theirs, unit):
        np.testing.assert_allclose(np.asarray(ours) / unit, theirs / unit, rtol=1e-6, atol=1e-6)

    assert_close(fit.coef, truth.coef, scale)
    assert_close(fit.leave_one_out, truth.leave_one_out, scale)
    assert_close(fit.predict(data[truth.used]), truth.fitted, 1)
    variances = {
        kind: oracle.sandwich(kind, truth.scores, truth.bread, truth.i, truth.j)
        for kind in oracle.SANDWICH_KINDS
    }
    variances["jackknife"] = oracle.jackknife(truth.leave_one_out)
    variances["iid"] = truth.bread
    if family in ("ols", "gamma"):
        absorbed = np.linalg.matrix_rank(D) if sets else 0
        variances["iid"] = truth.bread * (w @ truth.residuals**2) / (len(y) - len(terms) - absorbed)
    for kind, variance in variances.items():
        assert_close(fit.vcov(kind), variance, np.outer(scale, scale))

    R = np.eye(len(terms))[terms.index("a")]
    deletions = oracle.pair_deletions(*truth.working_rows, truth.i, truth.j, truth.D)
    with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
        # The local formula has its slopes centred on the rows used.
        for rows in (R, np.eye(len(terms))[-2:]) if effects in EFFECTS or truth.used.all() else ():
            rows = np.atleast_2d(rows)
            # wald would give Anderson and Rubin's test, or none where a few units carry a term.
            if instrumented or fit._inference.untestable.any():
                ours = fit._inference.variance("calibrated").test(rows, rows @ fit.coef.to_numpy())
            else:
                test = fit.wald(rows, kind="calibrated")
                ours = (test.statistic, test.df_denom) if test.defined else None
            if expected := oracle.calibrated_test(
                truth.coef, truth.leave_one_out, *deletions, rows
            ):
                # Both are ratios of several powers of the refits, which are within 1e-6.
                np.testing.assert_allclose(ours, expected, 1e-4, 1e-9)
            else:
                assert ours is None
    return fit


def hub_network(family, units, rows, seed):
    """With self rows, weights and a dummy for a few rows."""
    rng = np.random.default_rng(seed)
    i, j = (units * rng.random((2, rows)) ** 2).astype(int)
    data = pd.DataFrame({"i": i, "j": j, "t": rng.integers(3, size=rows), "o": 0.0})
    data["a"], data["w"] = rng.normal(size=rows) + np.sin(i), rng.uniform(0.3, 3, rows)
    data["b"] = 1.0 * (rng.random(rows) < 0.05)
    index = data.a / 3 + data.b / 2 + np.cos(i) / 3 + np.cos(j) / 3
    outcomes = {
        "ols": index + rng.normal(size=rows),
        "poisson": rng.poisson(np.exp(index)),
        "gamma": np.exp(index) * rng.gamma(3, size=rows),
    }
    return data.assign(y=1.0 * outcomes.get(family, index + rng.logistic(size=rows) > 0))


def with_paths(call, *arguments, also=(), **options):
    """The result, and the jackknife's ways that it took. It must `also` have taken these paths."""
    native.paths_taken()
    result = call(*arguments, **options)
    taken = set(native.paths_taken())
    assert taken.issuperset(also)
    return result, PATHS & taken


def without_closed_forms(call, *arguments, **options):
    with mock.patch.object(deletions, "_CLOSED_FORMS", False):
        return with_paths(call, *arguments, **options)
