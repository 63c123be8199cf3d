"""where=, by= and scale= of the averages, against real refits with explicit dummies."""

import itertools

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pytest
from dyadreg import DyadregWarning, InputError
from inference.cases import formula_of, shocked
from inference.test_sunab import THREE, panel
from models.networks import EFFECTS
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def rows_of(family):
    return shocked(family, rows=420).eval("b = 1.0 * (b > 0)").eval("g = period % 2")


def fit_of(family, data, effects="", **options):
    options = {"vcov": "jackknife", "debias": False, "weights": "w"} | options
    model = getattr(dyadreg, family)
    return model(formula_of("y ~ a * b", effects), data, dyad=("i", "j"), **options)


def truth(family, data, effects, kept, groups, scale):
    """For each group: the slope in a, the change in b, and the prediction at a = 1."""
    D = np.hstack(EFFECTS[effects](data) or [np.ones((len(data), 1))])
    y, a, b, w = (data[name].to_numpy() for name in "yabw")

    def design(a, b):
        a, b = np.broadcast_arrays(a, b, y)[:2]
        return np.column_stack([a, b, a * b, D])

    X, target = design(a, b)[kept], y[kept]
    if family != "ols":
        target = definitions.maximise(family, target, X, w[kept], 0 * target)
    root = np.sqrt(w[kept])
    coef = np.linalg.lstsq(X * root[:, None], target * root, rcond=1e-11)[0]

    def at(a, b):
        index = design(a, b) @ coef
        is_index = family == "ols" or scale == "link"
        return index if is_index else definitions.derivatives(family, y, index)[0]

    terms = [(at(a + 1e-5, b) - at(a - 1e-5, b)) / 2e-5, at(a, 1) - at(a, 0), at(1, b)]
    return np.array([np.average(m, weights=w * kept * rows) for m in terms for rows in groups])


@pytest.mark.parametrize("scale", ["response", "link"])
@pytest.mark.parametrize("effects", ["", "t", "i + j"])
@pytest.mark.parametrize("family", ["ols", "poisson", "logit"])
def test_each_group_is_averaged_again_in_each_refit(family, effects, scale):
    data = rows_of(family)
    fit, options = fit_of(family, data, effects), {"where": "z1 > -0.5", "by": "g"}
    slopes = fit.avg_slopes(data, scale=scale, **options)
    assert slopes.index.tolist() == [("a", 0), ("a", 1), ("b", 0), ("b", 1)]
    groups = [((data.z1 > -0.5) & (data.g == g)).to_numpy() for g in (0, 1)]
    whole = truth(family, data, effects, data.w.to_numpy() > 0, groups, scale)
    refits = oracle.refits(
        lambda kept: truth(family, data, effects, np.asarray(kept), groups, scale), data.i, data.j
    )
    errors = np.sqrt(np.diag(oracle.jackknife(refits)))
    assert_allclose(slopes[["estimate", "std_error"]].T, [whole[:4], errors[:4]], 3e-6)
    if scale == "response":
        means = fit.avg_predictions(data, at={"a": 1}, **options)
        assert_allclose(means.estimate, whole[4:], 1e-6)
        # The residuals of a group that the model does not span move to first order.
        assert_allclose(means.std_error, errors[4:], 0.2 if family == "ols" and effects else 3e-6)


def test_the_mean_of_a_group_that_the_model_spans_is_exact():
    data = rows_of("ols")
    found = fit_of("ols", data, "i + g").avg_predictions(data, by=["g"])
    weighted = data.assign(y=data.y * data.w)

    def means(kept):
        sums = weighted[kept].groupby("g")[["y", "w"]].sum()
        return (sums.y / sums.w).to_numpy()

    expected = np.sqrt(np.diag(oracle.jackknife(oracle.refits(means, data.i, data.j))))
    assert_allclose(found.std_error, expected, 1e-7)


@pytest.mark.parametrize(
    ("family", "kind", "debias"),
    [
        *itertools.product(["ols", "poisson"], ["dyadic", "calibrated", "iid"], [False]),
        ("logit", "calibrated", True),
    ],
)
def test_a_slope_that_is_a_coefficient_has_its_error(family, kind, debias):
    data = rows_of(family)
    fit = fit_of(family, data, "i + j", vcov=kind, debias=debias)
    found = fit.avg_slopes(data, "a", by="b", scale="link")
    assert_allclose(found, fit.estimate(["a", "a + a:b"]), 1e-5)


def test_a_sandwich_takes_each_rows_influence_on_its_group():
    data = rows_of("poisson")
    fit, inside = fit_of("poisson", data, "t", vcov="hetero"), (data.z1 > 0).to_numpy()
    found = fit.avg_slopes(data, "b", where="z1 > 0")

    def at(row, step):
        moved = data.assign(w=data.w * (1 + step * (data.index == row)))
        return truth("poisson", moved, "t", data.w.to_numpy() > 0, [inside], "response")[1]

    influences = [(at(row, 1e-5) - at(row, -1e-5)) / 2e-5 for row in data.index]
    assert_allclose(found.std_error, np.linalg.norm(influences), 1e-5)


@pytest.mark.parametrize("model", ["ols", "poisson"])
def test_the_slope_on_the_treated_is_the_average_of_the_cells(model):
    """R's etwfe writes the model so. Its dropped columns are zero in every row."""
    data = panel(hub=True).assign(cohort=lambda rows: rows.start.fillna(0))
    fits = [
        getattr(dyadreg, model)(f"y ~ {term} | {THREE}", data, dyad=("i", "j"), vcov="jackknife")
        for term in ("on:C(cohort):C(t)", "sunab(start, t, pre=False)")
    ]
    found = fits[0].avg_slopes(data, "on", where="on == 1", scale="link")
    assert_allclose(found, fits[1].aggregate(), 1e-5)
    assert fits[0].avg_slopes(data, "on", where="on == 1").p_value.notna().all()


def test_separated_rows_count_only_on_the_outcomes_scale():
    data = rows_of("poisson")
    data.loc[data.i == 0, "y"] = 0
    fit, rest = fit_of("poisson", data, "i"), data[data.i != 0]
    other = fit_of("poisson", rest, "i")
    found, expected = (f.avg_slopes(d, scale="link") for f, d in ((fit, data), (other, rest)))
    assert_allclose(found, expected, 1e-6)
    found, expected = (f.avg_slopes(d, where="i > 3") for f, d in ((fit, data), (other, rest)))
    assert_allclose(found, expected, 1e-5)


def test_a_group_of_one_unit_has_no_test():
    data = rows_of("ols")
    with pytest.warns(DyadregWarning, match="rests on one"):
        found = fit_of("ols", data, vcov="dyadic").avg_slopes(data, "a", where="i == 2")
    assert found.p_value.isna().all()


def test_a_file_gives_the_columns_that_the_groups_need(tmp_path):
    data = rows_of("ols").assign(region=lambda rows: rows.g.map({0: "north"}))
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    found = fit_of("ols", path).avg_slopes(path, "a", by="region", where="c > 0")
    assert found.index.names == ["term", "region"] and found.index[0] == ("a", "north")
    assert_allclose(found, fit_of("ols", data).avg_slopes(data, "a", by="g", where="c > 0"), 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "a > 99"}, "No row that the fit used"),
        ({"where": "a + 1"}, "true or false"),
        ({"by": "regoin"}, "Unknown column"),
        ({"by": 3}, "by must be"),
        ({"scale": "log"}, "scale must be"),
        ({"where": "lag(a) > 0"}, "needs the column of periods"),
    ],
)
def test_what_is_refused(options, message):
    data = rows_of("ols")
    with pytest.raises(InputError, match=message):
        fit_of("ols", data).avg_slopes(data, **options)
