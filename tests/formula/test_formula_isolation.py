"""A fit neither keeps, changes nor sees more than it is given."""

import gc
import pickle
import weakref

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from formula.flows import DYAD, assert_same_fit, ols, panel, small_network

pytestmark = small_network

MODELS = [
    ("ols", "y ~ x + g + center(z) + bs(q, df=4) + poly(size, 2) + between(x)"),
    ("ols", "y ~ scale(z, fixed=True) | pair() + year | x ~ q"),
    ("poisson", "count ~ x + C(year) | unit()"),
    ("logit", "link ~ x"),
]
secret = np.ones(168)


def fit_of(model, data, **options):
    return getattr(dyadreg, model[0])(model[1], data, dyad=DYAD, threads=1, **options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("wrap", [dict, lambda arrays: pd.DataFrame(arrays, copy=False)])
def test_the_data_is_neither_changed_nor_kept(model, wrap):
    original = panel()
    arrays = {name: original[name].to_numpy().copy() for name in original}
    data = wrap(arrays)
    fit = fit_of(model, data, weights=arrays["w"])
    fit.predict(data)
    pd.testing.assert_frame_equal(pd.DataFrame(data), original)
    references = {name: weakref.ref(array) for name, array in arrays.items()}
    del data, arrays
    gc.collect()
    assert [name for name, reference in references.items() if reference() is not None] == []
    assert_same_fit(fit, fit_of(model, original, weights="w"))


@pytest.mark.parametrize("model", MODELS)
def test_a_pickle_grows_with_the_rows_only_by_the_mask(model):
    few, many = panel(), pd.concat([panel(seed=seed) for seed in range(20)])
    small, large = (pickle.dumps(fit_of(model, data, weights=data.w)) for data in (few, many))
    assert len(large) - len(small) <= len(many) - len(few) + 100
    assert_same_fit(pickle.loads(small), fit_of(model, few, weights="w"))


def test_a_fit_cannot_be_changed():
    fit = ols("y ~ x", panel())
    with pytest.raises(AttributeError):
        fit.coef = 0
    with pytest.raises(AttributeError):
        fit.anything = 0
    for part in (fit.coef, fit.se(), fit.vcov(), fit.tidy(), fit.leave_one_out, fit.influence("x")):
        part.iloc[:] = 0
    fit.sample.used[:] = False
    fit.sample.dropped["filtered"] = 1
    fit.dropped_terms.append("x")
    fresh = ols("y ~ x", panel())
    assert_same_fit(fit, fresh)
    assert fit.leave_one_out.equals(fresh.leave_one_out)
    assert (fit.sample.used.all(), fit.sample.dropped, fit.dropped_terms) == (True, {}, [])


@pytest.mark.parametrize("name", ["secret", "local", "panel", "table", "pd", "len"])
def test_the_callers_variables_are_not_seen(name):
    local = panel()
    for formula, options in [
        (f"y ~ {name}", {}),
        (f"y ~ I(x * {name})", {}),
        (f"y ~ {name}(x)", {}),
        ("y ~ x", {"where": f"x > {name}"}),
        ("y ~ x", {"weights": f"w * {name}"}),
    ]:
        with pytest.raises(InputError, match=f"Unknown (column|function) '{name}'"):
            ols(formula, local, **options)
