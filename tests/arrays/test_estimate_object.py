"""An Estimate is immutable, knows which kinds it has, and pickles within one version."""

import pickle

import pytest
from arrays.agreement import assert_identical, fit
from configurations import sample
from dyadreg import InputError, _version
from numpy.testing import assert_array_equal


def test_pickle_opens_in_the_same_version():
    estimate = fit(sample(), bipartite=True)
    copy = pickle.loads(pickle.dumps(estimate))
    assert_identical(copy, estimate)
    assert_array_equal(copy.sides, estimate.sides)


def test_pickle_is_refused_by_another_version(monkeypatch):
    stored = pickle.dumps(fit(sample()))
    monkeypatch.setattr(_version, "__version__", "99.0")
    with pytest.raises(InputError, match=r"99\.0"):
        pickle.loads(stored)


def test_nothing_it_returns_can_change_it():
    estimate = fit(sample())
    with pytest.raises(AttributeError):
        estimate.coef = 0
    for array in (
        estimate.coef,
        estimate.units,
        estimate.leave_one_out,
        estimate.vcov(),
        estimate.vcov("dyadic"),
        estimate.diagnostics.effective_units,
    ):
        array[...] = 0
    assert_identical(estimate, fit(sample()))
    assert estimate.units.any()


def test_the_first_kind_is_the_headline():
    estimate = fit(sample(), vcov=["hetero", "jackknife"])
    assert_array_equal(estimate.se(), estimate.se("hetero"))
    assert estimate.wald([0, 1, 0]).kind == "hetero"


@pytest.mark.parametrize("vcov", [None, "all"])
@pytest.mark.parametrize(("units", "kind"), [(39, "calibrated"), (40, "jackknife")])
def test_the_default_is_the_headline_and_heads_all(vcov, units, kind):
    assert fit(sample(units=units), vcov=vcov).wald([0, 1, 0]).kind == kind


@pytest.mark.parametrize(
    ("asked", "absent"),
    [("dyadic", "jackknife"), ("jackknife", "twoway"), ("jackknife", "calibrated")],
)
def test_a_kind_that_was_not_computed_says_how_to_get_it(asked, absent):
    with pytest.raises(InputError, match=f"vcov=.*{absent}"):
        fit(sample(), vcov=asked).se(absent)


@pytest.mark.parametrize("level", [0, 1, 95, "0.9"])
def test_levels_lie_between_zero_and_one(level):
    with pytest.raises(InputError, match="between 0 and 1"):
        fit(sample()).confint(level=level)
