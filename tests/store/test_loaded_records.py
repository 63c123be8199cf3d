"""A JSON record gives all that it holds, and refuses the rest."""

import json
import pickle
import warnings
from functools import partial
from pathlib import Path

import dyadreg
import numpy as np
import pytest
from dyadreg._report.formats import render
from dyadreg._report.stored import as_json
from store.saved_cases import CASES, FORMATS, drawn, everything, made, outcome

# What 0.1.0 (commit 509b101) wrote for fits of flows.csv. Never write it again.
OLD = json.loads((Path(__file__).parent / "first_release" / "records.json").read_text("utf-8"))
LACKS = "refused: This fit was loaded from a JSON record, which lacks"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def from_text(text, encoding="utf-8", action="ignore"):
        Path("record.json").write_text(text, encoding)
        with warnings.catch_warnings():
            warnings.simplefilter(action, dyadreg.DyadregWarning)
            return dyadreg.load("record.json")

    return from_text


@pytest.mark.parametrize("name", CASES)
def test_each_result_is_the_fits_own_or_is_refused(name, load):
    fit = made(name)
    tests = ["x = z", "x * z = 1", "x = 0.5, 2*z = -0.5"] if len(fit.coef) else None
    text = fit.to_json(tests=tests)
    loaded = pickle.loads(pickle.dumps(load(text)))
    assert isinstance(loaded, dyadreg.Fit) and loaded.to_json() == text
    for format in FORMATS:
        assert loaded.summary(format) == fit.summary(format, tests=tests)

    expected, found = everything(fit), everything(loaded)
    refused = {key for key, (result, _) in found.items() if str(result).startswith("refused")}
    different = {key for key in expected if found[key][0] != expected[key][0]} - refused
    # The sample lacks its mask, and the reports keep the sentences about all the stored tests.
    assert different <= {"sample", "json", *FORMATS}
    assert vars(loaded.sample) == vars(fit.sample) | {"used": None}
    for key in refused:
        assert found[key][0].startswith(LACKS) or expected[key][0].startswith("refused")
    shown = json.loads(text)["coefficients"][0]["se"] if tests else ()
    held = {f"{what} {kind}" for kind in shown for what in ("se", "wald")}
    # It has only the headline's degrees of freedom.
    record = json.loads(text)
    with_own_df = {"calibrated", "dyadic_t", *["jackknife"] * bool(record["cluster_blocks"])}
    held |= {f"tidy {kind}" for kind in set(shown) - (with_own_df - {record["headline"]})}
    if any(one["test"] == "anderson_rubin" for one in record["coefficients"]):
        held.remove("tidy calibrated")  # whose set it has only at its own level
    assert refused & {"coef", "bias", "diagnostics", "statistics", *held} == set()


@pytest.mark.parametrize("name", OLD)
def test_the_records_of_the_first_release(name, load):
    record = OLD[name]
    fit = load(json.dumps(record))
    assert json.loads(fit.to_json()) == record
    table = fit.tidy()
    for entry in record["coefficients"]:
        for column in ("estimate", "statistic", "p_value", "conf_low", "conf_high"):
            assert table.loc[entry["term"], column] == entry[column] or entry[column] is None
        for kind, error in entry["se"].items():
            np.testing.assert_equal(fit.se(kind)[entry["term"]], np.float64(error))
    for test in record["tests"]:
        found = fit.wald(test["hypothesis"], kind=test["kind"])
        np.testing.assert_equal(found.statistic, np.float64(test["statistic"]))
    for test in record["first_stages"]:
        assert fit.first_stage(kind=test["kind"])[test["term"]].statistic == test["statistic"]
    assert (fit.sample.rows_in, fit.diagnostics.units) == (record["rows_in"], record["units"])
    assert f"{record['rows']:,}" in fit.summary()


def test_another_level_follows_from_an_old_record(load):
    low, high = load(json.dumps(OLD["ols"])).confint(level=0.9, kind="dyadic").loc["x"]
    reach = 1.6448536270 * 0.1590820229
    assert (low, high) == pytest.approx((0.4543880476 - reach, 0.4543880476 + reach), rel=1e-9)


def test_what_is_lacking_is_named(load):
    fit = load(json.dumps(OLD["ols two sets"]))
    for call, what in [
        (fit.vcov, "the variance matrix"),
        (partial(fit.confint, simultaneous=True), "the variance matrix"),
        (partial(fit.wald, "x = 0"), "the variance matrix that a new test needs. It has only: 'x"),
        (partial(fit.wald, np.eye(2)), "the variance matrix that a new test needs"),
        (partial(fit.summary, tests="x = 0"), "the variance matrix that a new test needs"),
        (partial(fit.estimate, "2 * x"), "the variance matrix that a new quantity needs"),
        (partial(fit.se, "calibrated"), "the calibrated variance. It has: jackknife, iid"),
        (partial(fit.influence, "x"), "the leave-one-out values"),
        (partial(drawn, fit.plot_influence, "x"), "the leave-one-out values"),
        (fit.anderson_rubin, "the reduced form that this test needs"),
        (fit.fixef, "the values of the fixed effects"),
        (lambda: fit.statistics, "the statistics of fit, since dyadreg 0.1.0 had none"),
        (partial(fit.save, "fit"), "the matrices that save writes"),
    ]:
        assert outcome(call)[0].startswith(f"{LACKS} {what}")


def test_stored_quantities(load):
    fit = made("calibrated first")
    loaded = load(as_json(report := fit._report(None, ["exp(x)", "x / z"])))
    for wanted in ("x / z", ["x / z", "exp(x)"], {"ratio": "x / z"}):
        for kind in (None, "jackknife", "dyadic"):
            ours, theirs = (partial(one.estimate, wanted, kind=kind) for one in (loaded, fit))
            assert outcome(ours)[0] == outcome(theirs)[0]
    assert loaded.summary() == render(report, "text")


def test_tests_given_as_matrices_stay_apart(load):
    fit, tests = made("dyadic alone"), [np.eye(3)[1:], np.eye(3)[:1]]
    assert load(fit.to_json(tests=tests)).summary() == fit.summary(tests=tests)


def test_the_warnings_are_repeated_on_loading(load):
    with pytest.warns(dyadreg.DyadregWarning, match="rests on one pair or one unit"):
        load(made("undefined refits").to_json(), action="always")


def test_the_first_releases_wrong_iid_errors_are_pointed_out(load):
    record = json.loads(json.dumps(OLD["ols three sets"]))
    for entry in record["coefficients"]:
        entry["se"]["iid"] = 0.1
    with pytest.warns(dyadreg.DyadregWarning, match="iid standard errors and tests are wrong"):
        assert "0.1.0 wrote this record" in load(json.dumps(record), action="always").summary()


@pytest.mark.parametrize(
    "digits", ["0.4543880476", "0.1914683256", "0.07911702521", "0.000771386139"]
)
def test_a_changed_figure_is_noticed(load, digits):
    with pytest.raises(dyadreg.InputError, match="is damaged"):
        load(json.dumps(OLD["ols"]).replace(digits, f"0.9{digits[3:]}"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_that_a_shell_encoded(load, encoding):
    assert load(json.dumps(OLD["ols"]), encoding).coef["x"] == 0.4543880476
