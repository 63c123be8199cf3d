"""Fits to show: a healthy one, one with awkward names, and one with undefined entries."""

import dyadreg
import numpy as np
import pytest

DYAD = ("origin", "destination")


@pytest.fixture
def flows():
    return dyadreg.simulate.directed(units=40, seed=0)


@pytest.fixture
def fit(flows):
    return dyadreg.ols("y ~ z1_origin + z1_destination + s", flows, dyad=DYAD)


@pytest.fixture
def awkward(flows):
    levels = ["!", "<b>&amp;", "$x$ 5% #1", "a|b\\c", "*a* _b_ `c`", 'β Côte ~^"q"', "a--b, {c}"]
    flows["g"] = np.resize(levels, len(flows))
    flows["=1+1"], flows["[x]"] = flows["s"], flows["z1_origin"]
    flows["long_" * 30] = flows["z2_origin"] * 1e9
    for column in DYAD:
        flows[column] = "$\\bad{" + flows[column].astype(str) + "$"
    return dyadreg.ols(f"y ~ `=1+1` + `[x]` + C(g) + {'long_' * 30}", flows, dyad=DYAD)


@pytest.fixture
def undefined(flows):
    flows["only"] = flows["origin"] == 3
    kinds = ["jackknife", "calibrated"]
    with pytest.warns(dyadreg.DyadregWarning, match="not identified"):
        return dyadreg.ols("y ~ s + only", flows.astype({"only": float}), dyad=DYAD, vcov=kinds)
