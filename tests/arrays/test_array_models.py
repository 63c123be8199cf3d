"""`arrays.fit`: every family with absorbed effects, against explicit dummies and real refits."""

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pytest
from dyadreg import DyadregWarning, InputError, arrays
from numpy.testing import assert_allclose, assert_array_equal

FAMILIES = ["ols", "poisson", "logit", "probit", "gamma"]


def rows(family):
    rng = np.random.default_rng(1)
    t, i, j = np.indices((4, 8, 8)).reshape(3, -1)
    X, offset = rng.normal(size=(len(i), 2)), rng.normal(size=len(i)) / 3
    index = X @ [0.4, -0.3] + np.sin(i) / 2 + t / 4 + offset
    y = {
        "ols": index + rng.normal(size=len(i)),
        "poisson": rng.poisson(np.exp(index)),
        "gamma": np.exp(index) * rng.gamma(2, size=len(i)),
    }.get(family, index + rng.normal(size=len(i)) > 0.5)
    return y * 1.0, X, i, j, t, rng.uniform(0.5, 2, len(i)), offset


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_matches_its_definition(family, absorbed):
    y, X, i, j, t, w, offset = rows(family)
    effects = [i, np.array(list("abcd"))[t]] * absorbed
    D = np.hstack([definitions.dummies(i), definitions.dummies(t)])[:, : 12 * absorbed]
    less_offset = y - offset if family == "ols" else y
    truth = definitions.Model(family, less_offset, X, D, i, j, w, offset).solve()
    ours = arrays.fit(
        y,
        X,
        i,
        j,
        family=family,
        effects=effects,
        weights=w,
        offset=offset,
        vcov="all",
        debias=False,
    )
    assert ours.used.all()
    assert_allclose(ours.coef, truth.coef, rtol=1e-8)
    assert_allclose(ours.leave_one_out, truth.leave_one_out, rtol=1e-6)
    for kind in oracle.SANDWICH_KINDS:
        expected = oracle.sandwich(kind, truth.scores, truth.bread, i, j)
        assert_allclose(ours.vcov(kind), expected, atol=1e-7 * np.abs(expected).max())


def test_separated_rows_are_dropped_with_a_warning_and_marked():
    y, X, i, j, t, w, _ = rows("poisson")
    y[t == 2], w[0] = 0, 0
    with pytest.warns(DyadregWarning, match="64 as separated"):
        ours = arrays.fit(y, X, i, j, family="poisson", effects=[t], weights=w)
    assert_array_equal(ours.used, (t != 2) & (w > 0))
    table = {"y": y, "a": X[:, 0], "b": X[:, 1], "i": i, "j": j, "t": t}
    with pytest.warns(DyadregWarning):
        formula = dyadreg.poisson("y ~ a + b | t", table, dyad=("i", "j"), weights=w)
    assert_allclose(ours.se(), formula.se(), rtol=1e-9)


def test_a_weight_of_zero_is_marked_without_a_warning():
    y, X, i, j, _, w, _ = rows("ols")
    w[5] = 0
    assert_array_equal(arrays.ols(y, X, i, j, weights=w).used, w > 0)
    assert arrays.ols_batches(lambda: [(y, X, i, j)]).used is None


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", -1), ("logit", 2), ("probit", 1.5), ("gamma", -2)]
)
def test_a_bad_outcome_names_its_row_among_those_given(family, value):
    y, X, i, j, _, w, _ = rows(family)
    y[[3, 9]], w[3] = value, 0
    with pytest.raises(InputError, match=f"Row 9 .* the outcome {value}"):
        arrays.fit(y, X, i, j, family=family, weights=w)


def test_what_it_cannot_fit_is_refused_with_the_cause():
    y, X, i, j, t, _, offset = rows("poisson")
    gap = np.where(np.arange(len(y)) == 7, np.nan, 1)
    separating = np.column_stack([X, (y == 0) & (t == 1)])
    for options, cause in [
        ({"family": "binomial"}, "one of ols, poisson"),
        ({"effects": t}, "a list with an array of ids"),
        ({"effects": list(t)}, "a list with an array of ids"),
        ({"effects": [t[1:]]}, r"effects\[0\] has 255"),
        ({"effects": [i, t * gap]}, r"Row 7 .* effects\[1\] has no id"),
        ({"offset": offset * gap}, "Row 7 .* offset"),
        ({"X": X * gap[:, None]}, "Row 7 .* column 0"),
        ({"X": np.column_stack([X, t]), "effects": [t]}, "or the effects: column 2"),
        ({"X": separating}, "separated rows are dropped: column 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            arrays.fit(**{"y": y, "X": X, "i": i, "j": j, "family": "poisson"} | options)
