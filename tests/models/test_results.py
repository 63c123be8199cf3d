"""fixef, resid, the link scale, statistics, and models with effects alone."""

import json
from dataclasses import asdict
from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import DYAD, ols, panel
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore:Dropped|This .* has .* fixed effects")

TESTS = Path(__file__).parents[1]
STATISTICS = pd.read_csv(
    TESTS / "expected" / "statistics.csv", keep_default_na=False, na_values="NA"
)


@pytest.mark.parametrize("case", STATISTICS.to_dict("records"), ids=lambda case: case["formula"])
def test_statistics_are_fixests(case):
    data = pd.read_csv(TESTS / "cases" / "diverging_refit.csv").assign(w=lambda d: 1 + d.index % 3)
    options = {name: case[name] for name in ("weights", "offset") if case[name]}
    fit = getattr(dyadreg, case["model"])(
        case["formula"], data, dyad=DYAD, vcov="hetero", **options
    )
    found = asdict(fit.statistics)
    assert found == json.loads(fit.to_json())["statistics"]
    assert_allclose(np.array(list(found.values()), float), [case[name] for name in found], 1e-6)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x", "y ~ year + I(year**2) + x + I(2 * x)"])
@pytest.mark.parametrize("level", [0, 1e7])
def test_r2_is_exact_at_any_level_and_on_a_stream(formula, level, tmp_path):
    data = panel().assign(y=lambda d: d.y + level)
    data.to_parquet(tmp_path / "rows.parquet")
    total = np.cov(data.y, aweights=data.w, ddof=0) * (1 - ("0 +" in formula) / len(data))
    for rows in (data, dyadreg.scan(tmp_path)):
        fit = ols(formula, rows, weights="w")
        squares = np.average(fit.resid(data) ** 2, weights=data.w)
        assert_allclose(
            [fit.statistics.r2, fit.statistics.rmse**2], [1 - squares / total, squares], 1e-5
        )


def test_a_streamed_likelihood_has_the_same_statistics(tmp_path):
    (data := panel()).to_parquet(tmp_path / "rows.parquet")
    first, second = (
        asdict(dyadreg.poisson("count ~ x", rows, dyad=DYAD, offset="z", vcov="pair").statistics)
        for rows in (data, dyadreg.scan(tmp_path))
    )
    assert_allclose(*(np.array(list(one.values()), float) for one in (first, second)))


def test_residuals_and_the_link():
    data = panel().assign(count=lambda d: d["count"].mask(d.index == 2))
    fit = dyadreg.poisson("count ~ x | i", data, dyad=DYAD, offset="z")
    assert_allclose(np.exp(fit.predict(data, scale="link")), fit.predict(data))
    assert_allclose(fit.resid(data), data["count"] - fit.predict(data))
    with pytest.raises(InputError, match='"response" or "link"'):
        fit.predict(data, "xb")


def summed(effects, data):
    """Each row's effects, looked up by their labels."""
    total = np.zeros(len(data))
    for name, values in effects.items():
        slope = data.eval(name.partition("[[")[2][:-2]) if "[[" in name else 1
        pair = {"first unit": np.minimum(data.i, data.j), "second unit": np.maximum(data.i, data.j)}
        for end in DYAD if "unit()" in name else "i":
            keys = data.assign(unit=data[end], **pair)[values.index.names]
            total += slope * keys.merge(values.rename("value").reset_index(), "left").value
    return total


@pytest.mark.parametrize(
    ("effects", "is_unique"),
    [
        ("g", True),
        ("i + j + year", True),
        ("i^year + j^year + i^j", True),
        ("year + unit()", True),
        ("unit()^year + g", True),
        ("pair() + year^g", True),
        ("g[z, q] + year", True),
        ("i[z] + j[z]", True),
        ("unit()[z]", True),
        ("g + year[[z]]", True),
        ("i^j[year] + i^year", False),
        ("i + low", False),
    ],
)
def test_the_effects_add_up_to_the_index(effects, is_unique):
    data = panel().assign(low=lambda d: d.i < 4)
    fit = dyadreg.poisson(
        f"count ~ x | {effects}", data.assign(count=data["count"] + 1), dyad=DYAD, vcov="pair"
    )
    if is_unique:
        found = fit.fixef()
        again = dyadreg.poisson(
            f"count ~ x | {effects}",
            data.assign(count=data["count"] + 1)[::-1],
            dyad=DYAD,
            vcov="pair",
        )
        for name, values in again.fixef().items():
            pd.testing.assert_series_equal(values, found[name], atol=1e-7)
    else:
        with pytest.warns(DyadregWarning, match="Only each row's sum"):
            found = fit.fixef()
    assert_allclose(
        summed(found, data) + fit.coef["x"] * data.x, fit.predict(data, "link"), atol=1e-7
    )


def test_the_effects_are_pyfixests():
    import pyfixest

    data = panel()
    theirs = pyfixest.feols("y ~ x | i + g + year", data).fixef(atol=1e-12, btol=1e-12)
    for (name, ours), other in zip(
        ols("y ~ x | i + g + year", data).fixef().items(), theirs.values(), strict=True
    ):
        assert_allclose(
            ours, [other.get(str(level), 0) for level in ours.index], atol=1e-6, err_msg=name
        )


def test_the_first_importer_is_the_reference_in_each_year():
    data = panel().assign(i=lambda d: "u" + d.i.astype(str), j=lambda d: "u" + d.j.astype(str))
    effects = ols("y ~ x | i^year + j^year", data, bipartite=True).fixef()
    assert effects["j^year"]["u0"].to_dict() == {2001: 0, 2002: 0, 2003: 0}


@pytest.mark.parametrize("family", ["ols", "poisson", "logit", "gamma"])
def test_effects_alone(family):
    data = panel().assign(y=lambda d: d["size"] if family == "gamma" else d.link * (d.i != 2))
    options = {"dyad": DYAD, "weights": "w"} | ({"offset": "z"} if family == "poisson" else {})
    fit = getattr(dyadreg, family)("y ~ 1 | i + j", data, vcov="all", **options)
    dummies = getattr(dyadreg, family)("y ~ C(j) | i", data, vcov="pair", debias=False, **options)
    used = data[fit.sample.used]
    assert fit.sample.dropped == dummies.sample.dropped
    assert_allclose(fit.predict(used), dummies.predict(used), atol=1e-8)
    assert_allclose(fit.fixef()["j"][1:], dummies.coef, atol=1e-7)
    assert fit.statistics.deviance == pytest.approx(dummies.statistics.deviance)
    assert fit.tidy().empty and fit.confint(simultaneous=True).empty and fit.leave_one_out.empty
    assert json.loads(fit.to_json())["coefficients"] == []
    for format in ("text", "markdown", "latex", "html"):
        assert "RMSE" in fit.summary(format)
    with pytest.raises(InputError):
        fit.wald("x = 0")
