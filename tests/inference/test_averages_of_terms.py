"""Averages through splines, conditions, gaps and labels; grids; and their growth."""

from unittest import mock

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from dyadreg._formula.terms import TermEncoder
from formula.flows import DYAD, ols, panel
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

DATA = panel().assign(day=lambda d: pd.Timestamp("2021-06-10") + pd.to_timedelta(d.index % 40, "D"))


@pytest.mark.parametrize(
    "terms",
    [
        "cr(x, df=4)",
        "cc(x, df=4) | i",
        "bs(x, df=4, include_intercept=True)",
        "x + poly(x, 2)",
        "x:g + x:C(year) + z + g",
        "0 + g + x:g + C(year):x:z",
    ],
)
def test_averages_are_those_of_the_predictions(terms):
    fit = ols(f"y ~ {terms}", DATA)
    low, mean, high = (fit.predict(DATA.assign(x=0.2 + step)).mean() for step in (-1e-5, 0, 1e-5))
    assert_allclose(fit.avg_predictions(DATA, at={"x": 0.2}).estimate, mean)
    assert_allclose(fit.avg_slopes(DATA, "x", at={"x": 0.2}).estimate, (high - low) / 2e-5, 1e-6)


def test_a_collinear_column_changes_no_average():
    first, second = (ols(f"y ~ {one}cr(x, df=4)", DATA).avg_slopes(DATA) for one in ("", "0 + "))
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "I(day >= '2021-07-01')",
        "I(1 * (day < '2021-07-01'))",
        "I(g == 'b')",
        "g.isin(['a', 'c'])",
        "I(z > 0)",
        "I((z > 0) & (z < 1))",
        "C(z > 0)",
    ],
)
def test_a_variable_in_a_condition_has_one_contrast(term, as_text):
    data = DATA.astype({"day": str}) if as_text else DATA
    fit = ols(f"y ~ x + {term}", data, vcov="jackknife")
    assert_allclose(fit.avg_slopes(data), fit.tidy()[1:], rtol=1e-7)


def test_a_condition_in_a_product_and_two_conditions():
    fit = ols("y ~ I(x * (z > 0)) + I(g == 'b') + I(g == 'c')", DATA)
    expected = [(DATA.z > 0).mean() * fit.coef.iloc[1], DATA.x.mean() * fit.coef.iloc[1]]
    assert_allclose(sorted(fit.avg_slopes(DATA).estimate), sorted([*expected, *fit.coef[2:]]))


def test_a_filled_gap_has_no_slope():
    data = DATA.assign(gift=DATA.x.where(DATA.z > 0))
    fit = ols("y ~ gift.fillna(0) + isna(gift)", data)
    assert_allclose(fit.avg_slopes(data).estimate, fit.coef.iloc[1] * data.gift.notna().mean())


def test_at_takes_statas_labels_and_a_date_that_no_row_has(tmp_path):
    DATA.astype({"g": "category"}).to_stata(path := tmp_path / "rows.dta", write_index=False)
    fit = ols("y ~ C(g)", path)
    means = DATA.groupby("g").y.mean()
    assert_allclose(fit.avg_predictions(path, at={"g": ["c", "a"]}).estimate, means[["c", "a"]])
    fit = ols("y ~ I(day >= '2021-07-01')", DATA)
    assert_allclose(fit.avg_predictions(DATA, at={"day": "2030-01-01"}).estimate, fit.coef.sum())


def test_a_dict_gives_the_change_between_two_values():
    fit = dyadreg.logit("link ~ x + g", DATA, dyad=DYAD)
    table = fit.avg_slopes(DATA, {"x": [-2, 2], "g": ["c", "b"]})
    means = [fit.predict(DATA.assign(**one)).mean() for one in ({"x": 2}, {"x": -2})]
    assert table.index.tolist() == ["x: 2 - -2", "g: b - c"]
    assert_allclose(table.estimate.iloc[0], means[0] - means[1])
    for other in (1, "sd", [0, 1, 2]):
        with pytest.raises(InputError, match="takes the two values"):
            fit.avg_slopes(DATA, {"x": other})


def test_a_grid_may_have_more_points_than_rows_up_to_a_limit():
    fit, grid = ols("y ~ x", DATA[:45], vcov="jackknife"), np.linspace(-1, 1, 260)
    curve, X = fit.avg_predictions(DATA[:45], at={"x": grid}), np.array([grid**0, grid])
    assert_allclose(curve.estimate, fit.coef @ X)
    assert_allclose(curve.std_error**2, (X * (fit.vcov().to_numpy() @ X)).sum(axis=0))
    with pytest.raises(InputError, match=r"1,000,000 combinations.*limit is 10,000"):
        ols("y ~ x + z", DATA).avg_predictions(DATA, at=dict.fromkeys("xz", range(1000)))


@pytest.mark.parametrize("dummies", [False, True])
def test_the_columns_encoded_are_in_proportion_to_the_terms(dummies):
    def encoded(count):
        wide = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), count)))
        data = DATA.assign(level=DATA.index % count).join(wide := wide.add_prefix("x"))
        fit = ols(f"y ~ {'i(level)' if dummies else ' + '.join(wide)}", data)
        widths, expand = [], TermEncoder.expand

        def counted(*args, **options):
            widths.append(len((found := expand(*args, **options))[1]))
            return found

        with mock.patch.object(TermEncoder, "expand", counted):
            fit.avg_slopes(data)
        return sum(widths)

    assert encoded(16) <= 4 * encoded(4)
