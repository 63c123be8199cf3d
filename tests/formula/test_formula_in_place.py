"""Dropped rows are passed over where they lie, with the bits that a clean table gives."""

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import _native as native
from dyadreg._rows import source
from formula.flows import DYAD, quietly


def table(units, rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(dict(zip("abcdefy", rng.normal(size=(7, rows)), strict=True)))
    data["i"], data["j"] = rng.integers(units, size=(2, rows))
    data["w"], data["g"] = rng.uniform(1, 2, rows), rng.choice(["p", "q"], rows)
    data["twice"], data["only"] = 2 * data.a, 1.0 * (data.i == 1)
    data["c"] = data.c.mask(rng.random(rows) < 0.1).mask(data.index == 3, np.inf)
    return data


def fit(formula, data, **options):
    native.paths_taken()
    with quietly():
        result = dyadreg.ols(formula, data, dyad=DYAD, vcov="all", **options)
    return result, native.paths_taken()


@pytest.mark.parametrize("units", [10, 900])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "terms", ["", "+ I(e**2) + e + f:w", "+ g", "+ twice", "+ only", "+ w - 1"]
)
def test_the_same_as_a_clean_table(units, weights, terms):
    data, formula = table(units, 3000), f"y ~ a + b + c + d {terms}"
    ours, paths = fit(formula, data, weights=weights, where="f > -1")
    clean, _ = fit(formula, data[np.isfinite(data.c) & (data.f > -1)], weights=weights)
    assert "skipped rows" in paths
    assert ours.leave_one_out.equals(clean.leave_one_out)
    for kind in ("dyadic", "twoway", "hetero", "iid"):
        assert ours.vcov(kind).equals(clean.vcov(kind))


def test_a_packed_copy_is_made_only_if_there_is_room(monkeypatch):
    data, formula = table(20_000, 200_000), "y ~ a + b + c + d + e + f"
    packed, paths = fit(formula, data)
    assert "packed rows" in paths
    monkeypatch.setattr(source, "has_room", lambda size: False)
    scattered, paths = fit(formula, data)
    assert "packed rows" not in paths
    assert scattered.leave_one_out.equals(packed.leave_one_out)
