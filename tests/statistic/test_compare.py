import dyadreg
import numpy as np
import oracle
import pytest
from dyadreg import DyadregWarning, InputError
from inference.cases import shocked
from inference.test_sunab import fit_of, panel
from numpy.testing import assert_allclose

DYAD = ("i", "j")
DATA = shocked("poisson", units=14, rows=500)


def linear(data=DATA, formula="log1p(y) ~ a", **options):
    return dyadreg.ols(formula, data, dyad=DYAD, **options)


def counted(data=DATA):
    return dyadreg.poisson("y ~ a | t", data, dyad=DYAD, where="i > 1 and j > 1")


def test_a_difference_has_the_jackknife_of_real_refits(tmp_path):
    counted().save(tmp_path / "ppml")
    joined = dyadreg.compare({"ols": linear(), "ppml": dyadreg.load(tmp_path / "ppml")})
    assert list(joined.coef.index) == ["ols/Intercept", "ols/a", "ppml/a"]

    def ratio(kept):
        return [linear(DATA[kept]).coef["a"] / counted(DATA[kept]).coef["a"]]

    error = oracle.jackknife(oracle.refits(ratio, DATA.i, DATA.j)).item() ** 0.5
    found = joined.estimate("ols/a / ppml/a")
    assert_allclose(found.iloc[0, :2], [*ratio(DATA.y >= 0), error], 1e-5)
    assert joined.wald("ols/a = ppml/a").kind == "jackknife"
    assert joined.se()["ols/a"] == pytest.approx(linear().se("jackknife")["a"])

    joined.save(tmp_path / "joined")
    assert dyadreg.load(tmp_path / "joined").summary() == joined.summary()
    assert "ppml/a" in dyadreg.etable(joined)


def test_it_takes_fits_statistics_and_averages_of_cells():
    fits = dyadreg.ols("y ~ csw(a, b)", DATA, dyad=DYAD)
    assert dyadreg.compare(fits).wald("a/a = a + b/a").defined
    slope = dyadreg.jackknife(lambda d: {"a": np.polyfit(d.a, d.y, 1)[0]}, DATA, dyad=DYAD)
    assert_allclose(
        *dyadreg.compare({"s": slope, "f": fits["a"]}).leave_one_out[["s/a", "f/a"]].T.values
    )
    staggered = {model: fit_of("sunab(start, t)", panel(), model) for model in ("ols", "poisson")}
    assert dyadreg.compare(staggered).wald("ols/ATT = poisson/ATT").defined


def test_a_term_that_rests_on_one_unit_still_has_no_test():
    with pytest.warns(DyadregWarning, match="rests on one|undefined for x/I"):
        joined = dyadreg.compare({"x": linear(formula="y ~ a + I(i == 3)"), "z": linear()})
        assert joined.tidy().p_value.isna().tolist() == [False, False, True, False, False]


def mean(**options):
    return dyadreg.jackknife(lambda d: d.y.mean(), DATA, dyad=DYAD, groups=7, **options)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: linear(vcov="dyadic"), "In the model b: The jackknife variance was not computed"),
        (lambda: linear(bipartite=True), "delete different things"),
        (mean, "units in a, groups in b"),
        (lambda: linear(cluster="period"), "cut across the units"),
        (lambda: linear(DATA.assign(i=DATA.i + 99, j=DATA.j + 99)), "No unit is in two"),
        (lambda: 0.5, "takes a dict of fits"),
    ],
)
def test_what_is_refused(other, message):
    with pytest.raises(InputError, match=message):
        dyadreg.compare({"a": linear(), "b": other()})


def test_groups_must_be_dealt_alike():
    assert dyadreg.compare({"a": mean(), "b": mean()}).vcov().iloc[0, 1] > 0
    with pytest.raises(InputError, match="different groups"):
        dyadreg.compare({"a": mean(), "b": mean(seed=1)})
