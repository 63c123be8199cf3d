"""Files that earlier code wrote must open, whole, for good. Never write them again.

`format-1.dyadreg` is the fit below as 0.2.0 saved it, and `0.1.0.json` is a record from 509b101.
"""

import json
from pathlib import Path

import dyadreg
import pytest
from numpy.testing import assert_allclose
from store.inputs import DYAD, flows

KEPT = Path(__file__).parent / "kept"
pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


def fitted():
    formula = "demand ~ z + i(year, x, ref=2002) | origin + dest[tax] | price ~ cost"
    return dyadreg.ols(formula, flows(), dyad=DYAD, time="year", where="z < 2", vcov="all")


def test_a_saved_fit_of_format_1():
    kept, fit = dyadreg.load(KEPT / "format-1.dyadreg"), fitted()
    assert (kept.sample.used == fit.sample.used).all()
    assert_allclose(kept.leave_one_out, fit.leave_one_out, 1e-6)
    assert_allclose(kept.fixef()["origin"], fit.fixef()["origin"], 1e-6)
    # calibrated has changed since. test_kept_figures.py holds it to its old figures.
    for kind in json.loads(fit.to_json())["coefficients"][0]["se"].keys() - {"calibrated"}:
        found, expected = (one.estimate(["z", "price / z"], kind=kind) for one in (kept, fit))
        assert_allclose(found, expected, 1e-4)
    assert kept.first_stage()["price"].statistic == pytest.approx(
        fit.first_stage(kind="jackknife")["price"].statistic
    )
    assert kept.iplot().get_xlabel() == "year"


def test_a_record_of_the_first_release():
    record, fit = json.loads((KEPT / "0.1.0.json").read_text()), dyadreg.load(KEPT / "0.1.0.json")
    assert record["version"] == "0.1.0" and json.loads(fit.to_json()) == record
    assert fit.se().tolist() == [one["se"]["jackknife"] for one in record["coefficients"]]
    assert "jackknife" in dyadreg.etable(fit)
