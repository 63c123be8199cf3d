import numpy as np
import pytest
from dyadreg import DyadregWarning, arrays, simulate
from dyadreg._inference.cautions import advise


def advice(data, **options):
    X = data.drop(columns=["origin", "destination", "y"]).assign(constant=1.0)
    return advise(arrays.ols(data.y, X, data.origin, data.destination, **options)._inference)


def about(words, messages):
    return [message for message in messages if words in message]


def test_a_healthy_fit_nearly_always_gets_none():
    assert sum(bool(advice(simulate.directed(seed=seed))) for seed in range(100)) <= 2


def test_a_dominant_unit_is_named_once():
    data = simulate.directed(seed=0)
    data.loc[data.origin == 17, "y"] += 40
    messages = advice(data)
    (dominant,) = about("dominates", messages)
    assert dominant.startswith("Unit 17 ")
    assert dominant.count("column ") <= 3


@pytest.mark.parametrize("vcov", ["dyadic", ["jackknife", "dyadic"]])
def test_an_indefinite_sandwich_is_reported_only_if_it_was_asked_for(vcov):
    data = simulate.directed(units=8, seed=0)
    messages = advice(data, vcov=vcov)
    assert len(about("not positive definite", messages)) == 1
    assert "jackknife" in vcov or len(messages) == 1
    assert not about("not positive definite", advice(data))


def test_coefficients_without_a_jackknife_are_passed_over():
    data = simulate.directed(units=8, density=1, seed=0)
    data.insert(3, "only_unit_1", (data.origin == 1).astype(float))
    data.loc[data.origin == 5, "y"] += 40
    with pytest.warns(DyadregWarning, match="not identified"):
        messages = advice(data)
    assert about("dominates", messages)
    assert not about("column 0", messages) and not about("nan", messages)


def test_advice_is_free_of_the_columns_scales():
    data = simulate.directed(units=15, seed=0)
    data.loc[data.origin == 5, "y"] += 40
    rescaled = data.assign(s=data.s * 1e6, y=np.pi * data.y)
    assert advice(data) == advice(rescaled) != []
