"""Fits that 0.2.0 saved, under every kind that it had, give the figures that they gave then.

`kept/0.2.0` holds the files, and what `figures` returned for each in that release. Never write
them again.
"""

import json
import math
import warnings
from functools import partial
from pathlib import Path

import dyadreg
import numpy as np
import pytest
from numpy.testing import assert_allclose

KEPT = Path(__file__).parent / "kept" / "0.2.0"
NAMES = sorted(path.stem for path in KEPT.glob("*.dyadreg"))
pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def of_test(test):
    return [test.statistic, test.df, test.df_denom, test.p_value]


def of_kind(fit, kind):
    return {
        "tidy": lambda: fit.tidy(kind=kind, level=0.9),
        "vcov": lambda: fit.vcov(kind),
        "band": lambda: fit.confint(kind=kind, simultaneous=True),
        "joint": lambda: of_test(fit.wald("x = 0.5, 2*z = -0.5", kind=kind)),
        "nonlinear": lambda: of_test(fit.wald("x / z = -1", kind=kind)),
        "quantity": lambda: fit.estimate("exp(x) - z", kind=kind),
        "first stage": lambda: list(map(of_test, fit.first_stage(kind=kind).values())),
    }


def figures(fit, kinds):
    """Those that the fit does not refuse."""
    calls = {name: partial(getattr, fit, name) for name in ("coef", "leave_one_out")}
    for kind in (None, *kinds):
        calls |= {f"{name} {kind}": call for name, call in of_kind(fit, kind).items()}
    found = {}
    for name, call in calls.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                found[name] = np.asarray(call(), dtype=float).tolist()
        except dyadreg.InputError:
            continue
    return found


def assert_as_kept(fit, name, key):
    kept = json.loads((KEPT / "figures.json").read_text())[name]
    found = figures(fit, kept["kinds"])
    assert len(kept[key]) > 3
    for call, expected in kept[key].items():
        assert_allclose(found[call], expected, 1e-7, 1e-13, err_msg=call)


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_fit_gives_its_figures_also_when_saved_again(name, tmp_path):
    fit = dyadreg.load(KEPT / f"{name}.dyadreg")
    assert_as_kept(fit, name, "saved")
    fit.save(tmp_path / "again")
    assert_as_kept(dyadreg.load(tmp_path / "again"), name, "saved")


@pytest.mark.parametrize("name", NAMES)
def test_a_record_gives_its_figures(name):
    assert_as_kept(dyadreg.load(KEPT / f"{name}.json"), name, "record")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("suffix", ["dyadreg", "json"])
def test_the_reports_have_the_kinds_that_the_fit_had(name, suffix):
    then = json.loads((KEPT / f"{name}.json").read_text())
    fit = dyadreg.load(KEPT / f"{name}.{suffix}")
    now = json.loads(fit.to_json())
    assert now["headline"] == then["headline"]
    for found, expected in zip(now["coefficients"], then["coefficients"], strict=True):
        assert found["se"] == pytest.approx(expected["se"], rel=1e-7)
        assert math.isclose(found["p_value"], expected["p_value"], rel_tol=1e-6, abs_tol=1e-13)
    assert then["headline"] in fit.summary() and then["headline"] in dyadreg.etable(fit)
