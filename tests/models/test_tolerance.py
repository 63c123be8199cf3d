"""A jackknife that may have a stated error: how large that is, and that every output says so."""

import json
import os
from functools import partial

import dyadreg
import model_oracle as definitions
import numpy as np
import oracle
import pytest
from dyadreg import InputError
from dyadreg._cli import main
from models.networks import hub_network, with_paths

DESIGNS = 100 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 20
DYAD = ("i", "j")
FORMULA = "y ~ a + b | i + j"

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def test_against_the_oracles_refits():
    data = hub_network("ols", 130, 700, seed=0)
    y, i, j, w = (data[name].to_numpy() for name in "yijw")
    design = np.column_stack([data.a, data.b, definitions.dummies(i), definitions.dummies(j)])

    def coefficients(rows):
        scaled = design[rows] * w[rows, None] ** 0.5, (y * w**0.5)[rows]
        return np.linalg.lstsq(*scaled, rcond=None)[0][:2]

    errors = np.sqrt(np.diag(oracle.jackknife(oracle.refits(coefficients, i, j))))
    fit, paths = with_paths(dyadreg.ols, FORMULA, data, dyad=DYAD, weights="w", tolerance=0.01)
    assert paths == {"sampled refits", "packed refits"}
    assert fit.diagnostics.refits < fit.diagnostics.units
    np.testing.assert_allclose(fit.se("jackknife"), errors, rtol=0.01)


def test_the_error_is_within_the_tolerance_in_19_of_20_designs():
    misses = 0
    for seed in range(DESIGNS):
        rng = np.random.default_rng(seed)
        family = ["ols", "poisson", "logit", "gamma"][seed % 4]
        units = int(rng.integers(300, 600))
        data = hub_network(family, units, units * rng.choice([5, 8, 15]), seed)
        formula = FORMULA if seed % 3 else "y ~ a + b | unit() + t"
        fit_with = partial(getattr(dyadreg, family), vcov="jackknife", debias=False)
        exact = fit_with(formula, data, dyad=DYAD, tolerance=1e-6)
        fit, paths = with_paths(fit_with, formula, data, dyad=DYAD, tolerance=0.01)
        assert "sampled refits" in paths
        assert fit.diagnostics.jackknife_error <= 0.01
        assert fit.leave_one_out.isna().equals(exact.leave_one_out.isna())
        misses += (np.abs(fit.se() / exact.se() - 1) > 0.01).any()
    assert misses <= DESIGNS / 20


def test_instruments_and_a_contrast_of_nearly_collinear_terms():
    data = hub_network("ols", 400, 3000, seed=1)
    noise = np.random.default_rng(2).normal(size=(2, len(data)))
    data["near"], data["z"] = data.a + noise[0] / 1000, data.b + noise[1] / 5
    exact, fit = (
        dyadreg.ols("y ~ a + near | i + j | b ~ z", data, dyad=DYAD, tolerance=tolerance)
        for tolerance in (1e-6, 0.01)
    )
    np.testing.assert_allclose(fit.se("jackknife"), exact.se("jackknife"), rtol=0.01)
    for kind in ("jackknife", "calibrated"):
        ours, theirs = (one.wald("a + near = 0", kind=kind).statistic for one in (fit, exact))
        assert ours == pytest.approx(theirs, rel=0.04)
    assert fit.first_stage()["b"].tolerance == 0.01


def test_every_output_labels_it(tmp_path, capsys):
    data = hub_network("poisson", 200, 2000, seed=0)
    exact, fit = (dyadreg.poisson(FORMULA, data, dyad=DYAD, tolerance=t) for t in (1e-6, 0.02))
    for format in ("text", "markdown", "latex", "html", "csv"):
        assert "relative error of 0.02" in " ".join(fit.summary(format).split())
        assert "relative error" not in exact.summary(format)
    record = json.loads(fit.to_json())
    assert record["tolerance"] == 0.02
    assert record["diagnostics"]["refits"] == fit.diagnostics.refits
    assert 1e-6 < record["diagnostics"]["jackknife_error"] <= 0.02
    label = "calibrated (our extension, backed by simulation only; tolerance 0.02)"
    assert label in str(fit.wald("a = 0"))
    assert "tolerance" not in str(fit.wald("a = 0", kind="dyadic"))
    assert fit.__maketables_stat__("se_type") == label
    for table in (fit.tidy(), fit.se(), fit.vcov()):
        assert table.attrs["variance"] == label
    legend = fit.plot_coefficients().get_legend().get_texts()
    assert label in [text.get_text().replace("\n", " ") for text in legend]
    of_refits = "jackknife (tolerance 0.02)"
    for table in (fit.se("jackknife"), fit.leave_one_out, fit.influence("a")):
        assert table.attrs["variance"] == of_refits
    assert of_refits in fit.plot_influence("a").get_ylabel()

    data.to_csv(path := tmp_path / "rows.csv", index=False)
    main(["fit", str(path), FORMULA, "--dyad", *DYAD, "--model=poisson", "--tolerance=0.02"])
    assert "relative error of 0.02" in " ".join(capsys.readouterr().out.split())
    arrays = (data.y, data[["a", "b"]], data.i, data.j)
    estimate = dyadreg.arrays.fit(*arrays, family="poisson", effects=arrays[2:], tolerance=0.02)
    np.testing.assert_allclose(estimate.se(), fit.se())
    assert label in repr(estimate)


@pytest.mark.parametrize("tolerance", [0, 1e-8, 1, 5, -0.01, np.nan, "0.01", True])
def test_a_bad_tolerance(tolerance):
    with pytest.raises(InputError, match="relative error"):
        dyadreg.ols(FORMULA, hub_network("ols", 9, 99, 0), dyad=DYAD, tolerance=tolerance)
