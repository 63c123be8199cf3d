"""Varying slopes, against explicit columns and real refits."""

import dyadreg
import numpy as np
import pytest
from dyadreg import InputError
from formula.flows import DYAD, assert_same_numbers, ols, panel
from hypothesis import assume, given
from hypothesis import strategies as st
from models.networks import SLOPES, assert_matches, hub_network, networks, with_paths
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@pytest.mark.parametrize("family", ["ols", "instruments", "poisson", "logit", "probit", "gamma"])
@given(data=st.data(), effects=st.sampled_from(list(SLOPES)))
def test_every_family_and_kind(family, data, effects):
    model, instrumented = family.replace("instruments", "ols"), family == "instruments"
    rows = data.draw(networks(model))
    assume(not (instrumented and "z2" in effects))
    assume(len(rows) > 100 or effects != "pair()[period]")
    assert_matches(model, rows, effects, instrumented)


@pytest.mark.parametrize(
    ("absorbed", "written"),
    [
        ("y ~ x | g[year]", "y ~ x + C(g):I(year - 2002) | g"),
        ("y ~ x | g + g[[year]]", "y ~ x + C(g):I(year - 2002) | g"),
        ("y ~ x | g[[z]]", "y ~ x + C(g):z"),
        ("y ~ 0 + x | g[[z, q]]", "y ~ 0 + x + C(g):z + C(g):q"),
        ("y ~ x | g[z + q]", "y ~ x + C(g):I(z + q) | g"),
        ("y ~ x | g^year[log(size)]", "y ~ x + C(g):C(year):log(size) | g^year"),
        ("y ~ x | year^g + (g^year[[z]])", "y ~ x + C(g):C(year):z | g^year"),
        ("y ~ x | g.str[:1][z]", "y ~ x + C(g):z | g"),
        ("y ~ x | i + i^g + i[[year]]", "y ~ x + C(i):I(year - 2002) | i^g"),
        ("y ~ x | i^g + i[[year]]", "y ~ x + C(i):I(year - 2002) | i^g"),
    ],
)
def test_the_syntax_means_what_fixests_does(absorbed, written):
    data = panel(12)
    fit, expected = ols(absorbed, data), ols(written, data)
    shared = list(fit.coef.index)
    assert shared == [name for name in ("Intercept", "x") if name in expected.coef]
    for kind in ("iid", "dyadic", "jackknife"):
        assert_allclose(fit.se(kind), expected.se(kind)[shared], rtol=1e-6)
    later = data.assign(
        year=np.where("^year" in absorbed or "year^" in absorbed, data.year, 2010), z=3.0
    )
    assert_allclose(fit.predict(later), expected.predict(later), atol=1e-7)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("g[z]^year", "slopes come once"),
        ("g[z][q]", "slopes come once"),
        ("(g + i)[z]", r"write a\^c \+ b\^c"),
        ("g[1]", "a slope needs a column"),
        ("g[]", "a slope needs a column"),
        ("i[g]", "must be one column of numbers"),
        ("g[z^2]", "not a power"),
    ],
)
def test_what_fixest_refuses_is_refused(effects, message):
    with pytest.raises(InputError, match=message):
        ols(f"y ~ x | {effects}", panel())


def test_a_slope_that_one_row_cannot_give_predicts_nothing_else():
    data = panel()
    data.loc[0, "g"] = "alone"
    fit = ols("y ~ x | g[z]", data)
    assert fit.predict(data)[0] == pytest.approx(data.y[0])
    assert np.isnan(fit.predict(data.assign(z=data.z + 1))).tolist() == [True] + [False] * (
        len(data) - 1
    )


def test_a_term_that_the_slopes_absorb_is_dropped():
    assert ols("y ~ x + year | i^j[year]", panel()).dropped_terms == ["year"]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_neither_the_columns_scale_nor_the_threads_matter(scale):
    data = panel(12)
    fits = [
        dyadreg.poisson("count ~ x | i^j[year] + i^year", rows, dyad=DYAD, threads=threads)
        for rows, threads in ((data, 1), (data, 3), (data.assign(year=data.year * scale), 1))
    ]
    assert fits[0].to_json() == fits[1].to_json()
    assert_same_numbers(fits[2], fits[0], tolerance=1e-6)


def test_very_uneven_weights_take_the_factor_in_32_digits():
    data = panel(9).assign(w=lambda d: 1e12 ** ((d.i < 4) == (d.j < 4)))
    options = {"weights": "w", "vcov": "dyadic"}
    fit, _ = with_paths(ols, "y ~ x | i[z] + j", data, also={"stiff effects"}, **options)
    assert fit.coef["x"] == pytest.approx(ols("y ~ x + C(i):z | i + j", data, **options).coef["x"])


def test_a_tolerance_refits_a_sample():
    data = hub_network("ols", 400, 8000, 0)
    exact = ols("y ~ a | i[t] + j", data)
    fit, paths = with_paths(ols, "y ~ a | i[t] + j", data, tolerance=0.05)
    assert paths == {"sampled refits", "single refits"}
    assert fit.diagnostics.refits < exact.diagnostics.refits
    assert_allclose(fit.se("jackknife"), exact.se("jackknife"), rtol=0.05)


def test_debias_refuses_them():
    with pytest.raises(InputError, match="varying slopes"):
        dyadreg.logit("link ~ x | i[z]", panel(), dyad=DYAD, debias=True)
