import pickle

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import DYAD, ols, panel, small_network
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = small_network

DATA = panel()


def dummies(*labels):
    return pd.get_dummies(pd.Series(zip(*labels, strict=True))).to_numpy(dtype=float)


def both_ends(d):
    return np.eye(8)[d.i] + np.eye(8)[d.j]


EFFECTS = {
    "i + j": lambda d: [dummies(d.i), dummies(d.j)],
    "i^year + j^year + g": lambda d: [dummies(d.i, d.year), dummies(d.j, d.year), dummies(d.g)],
    "unit()": lambda d: [both_ends(d)],
    "unit()^year": lambda d: [both_ends(d) * column[:, None] for column in dummies(d.year).T],
    "pair() + year": lambda d: [dummies(np.minimum(d.i, d.j), d.i + d.j), dummies(d.year)],
    "year^pair()": lambda d: [dummies(np.minimum(d.i, d.j), d.i + d.j, d.year)],
}


@pytest.mark.parametrize("effects", EFFECTS)
def test_fixed_effects_predict_as_their_dummies_do(effects):
    data = pd.concat([DATA, DATA[:6].assign(j=lambda d: d.i)], ignore_index=True)
    X = np.column_stack([data.x, *EFFECTS[effects](data)])
    root = np.sqrt(data.w.to_numpy())
    coef = np.linalg.lstsq(X * root[:, None], data.y * root, rcond=1e-10)[0]
    fit = ols(f"y ~ x | {effects}", data, weights="w", vcov="iid")
    new = data[::-3].assign(x=lambda d: d.x + 1).drop(columns=["y", "w"])
    assert_allclose(fit.predict(new), (X @ coef)[::-3] + coef[0], atol=1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        "x*g + C(year)",
        "center(x) + scale(z, fixed=True) + scale(center(q, fixed=True)**2, fixed=True)",
        "bs(x, df=5) + poly(z, 2)",
        "between(x) + within(x) + within(z, directed=True)",
        "C(i) + x",
        "1",
    ],
)
def test_a_row_is_predicted_alike_alone_and_after_a_pickle(terms):
    fit = ols(f"y ~ {terms}", DATA, vcov="iid")
    fitted = fit.predict(DATA)
    # Only least squares' own fitted values give the same coefficients with no residual.
    assert_allclose(fitted @ (DATA.y - fitted), 0, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA[7:8]), fitted[7:8])
    assert fit.predict(DATA[:0]).shape == (0,)


def test_new_values_use_the_pair_means_of_the_fit():
    fit = ols("y ~ between(x) + within(x)", DATA)
    moved = fit.predict(DATA.assign(x=DATA.x + 1))
    assert_allclose(moved - fit.predict(DATA), fit.coef["within(x)"])


def test_predictions_are_on_the_scale_of_the_outcome():
    fit = dyadreg.poisson("count ~ x", DATA, dyad=DYAD, offset="log(size)")
    assert_allclose(
        fit.predict(DATA), DATA["size"] * np.exp(fit.coef.Intercept + fit.coef.x * DATA.x)
    )
    fit = dyadreg.logit("link ~ x", DATA, dyad=DYAD)
    assert_allclose(fit.predict(DATA), 1 / (1 + np.exp(-fit.coef.Intercept - fit.coef.x * DATA.x)))


@pytest.mark.parametrize(
    ("model", "outcome", "options"), [("poisson", "count", {"offset": "q"}), ("logit", "link", {})]
)
def test_nonlinear_effects_predict_as_their_dummies_do(model, outcome, options):
    absorbed, written = (
        getattr(dyadreg, model)(f"{outcome} ~ x {rest}", DATA, dyad=DYAD, vcov="iid", **options)
        for rest in ("| g + year", "+ g + C(year)")
    )
    assert_allclose(absorbed.predict(DATA), written.predict(DATA), rtol=1e-7)


def test_instruments_are_not_needed():
    fit = ols("y ~ z | x ~ q + g", DATA)
    assert_allclose(fit.predict({"x": [2.0], "z": [3.0]}), fit.coef @ [1, 2, 3])
    absorbed, written = ols("y ~ z | g | x ~ q", DATA), ols("y ~ z + g | x ~ q", DATA)
    assert_allclose(absorbed.predict(DATA), written.predict(DATA), atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "column", "value"),
    [
        ("x + g", "g", "d"),
        ("x | g^year", "g", "d"),
        ("x | year", "year", 1999),
        ("x | unit()", "i", 99),
        ("x | pair()", "j", 99),
        ("between(x)", "j", 99),
    ],
)
def test_unseen_levels_warn_and_gaps_do_not(terms, column, value):
    fit = ols(f"y ~ {terms}", DATA)
    expected = [np.nan, *fit.predict(DATA[1:4])]
    new = DATA[:4].copy()
    new.loc[0, column] = value
    with pytest.warns(DyadregWarning, match="NaN for 1 rows"):
        assert_allclose(fit.predict(new), expected)
    new.loc[0, column] = None
    assert_allclose(fit.predict(new), expected)


def test_infinite_terms_give_nan():
    predicted = ols("y ~ log(size)", DATA).predict({"size": [np.nan, 0, 1, np.inf, -1]})
    assert_array_equal(np.isnan(predicted), [True, True, False, True, True])


def test_effects_that_the_data_leaves_apart_give_no_prediction():
    joined = (DATA.i < 4) == (DATA.j < 4)
    fit = ols("y ~ x | i + j", DATA[joined], vcov="iid")
    with pytest.warns(DyadregWarning, match=f"{(~joined).sum()} rows"):
        assert_array_equal(np.isnan(fit.predict(DATA)), ~joined)


def test_a_new_pair_of_known_units_is_predicted():
    data = DATA.assign(y=2 * DATA.x + DATA.i**2 - DATA.j + 1e-9 * DATA.z)
    fit = ols("y ~ x | i + j", data, where="i + j != 7")
    assert_allclose(fit.predict(data), data.y, atol=1e-6)


@pytest.mark.parametrize("terms", ["x + C(i)", "x | i", "x | unit()"])
def test_ids_match_by_value_whatever_the_other_rows_hold(terms):
    data = DATA.astype({"i": str, "j": str}).replace({"7": "rest"})
    fit, numeric = ols(f"y ~ {terms}", data, vcov="iid"), (DATA.i < 7) & (DATA.j < 7)
    assert_allclose(fit.predict(DATA[numeric]), fit.predict(data)[numeric])


def test_a_category_that_looks_like_a_number_can_be_predicted_alone():
    data = DATA.replace({"g": {"a": "1"}})
    fit = ols("y ~ g", data)
    assert_allclose(fit.predict({"g": ["1"]}), fit.coef.Intercept)


def test_refusals_leave_the_fit_as_it_was():
    fit = ols("y ~ x + g", DATA)
    before = pickle.dumps(fit)
    for new in (DATA.assign(x=DATA.g), DATA.assign(g=DATA.x)):
        with pytest.raises(InputError, match="one type"):
            fit.predict(new)
    assert pickle.dumps(fit) == before
    with pytest.raises(InputError, match="Unknown column 'g'"):
        fit.predict(DATA[["x"]])
    with pytest.raises(InputError, match="other rows"):
        ols("y ~ I(x - x.mean())", DATA).predict(DATA)
    with pytest.raises(InputError, match="offset was an array"):
        dyadreg.poisson("count ~ x", DATA, dyad=DYAD, offset=DATA.q).predict(DATA)


@pytest.mark.parametrize("terms", ["x + twice", "x + own | i"])
def test_a_dropped_term_predicts_only_where_it_is_still_collinear(terms):
    data = DATA.assign(twice=2 * DATA.x, own=np.cos(DATA.i))
    with pytest.warns(DyadregWarning, match="ollinear"):
        fit = ols(f"y ~ {terms}", data)
    new = data[:3].copy()
    new.loc[0, ["twice", "own"]] += 1
    with pytest.warns(DyadregWarning, match="NaN for 1 rows"):
        assert_allclose(fit.predict(new), [np.nan, *fit.predict(data)[1:3]])


def test_no_exposure_predicts_nothing_happening():
    fit = dyadreg.poisson("count ~ x", DATA, dyad=DYAD, offset="log(size)")
    assert_array_equal(fit.predict({"x": [1, 1], "size": [0, np.nan]}), [0, np.nan])
