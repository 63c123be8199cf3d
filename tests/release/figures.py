"""Results as plain records, through public names only."""

import dataclasses
import json
import math

import numpy as np
import pandas as pd


def plain(value):
    """As JSON holds it. Ten digits are far inside the tolerance, and keep the files small."""
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    return value


def scaled(values, scale):
    """Figures with the scale of their tolerance, which broadcasts against them."""
    return {"values": np.asarray(values, dtype=float), "scale": np.asarray(scale, dtype=float)}


def stored(fit, tests=None):
    record = json.loads(fit.to_json(tests=tests))
    if len(record["effects"]) >= 3:
        # With three or more sets, the iid figures of 0.1.0 are wrong and must not be frozen.
        for coefficient in record["coefficients"]:
            del coefficient["se"]["iid"]
        record["tests"] = [test for test in record["tests"] if test["kind"] != "iid"]
    return record


def _wald(test):
    return dataclasses.asdict(test) | {"reject": test.reject()}


def _inference(result, kinds):
    """What a Fit and an Estimate share."""
    errors = np.asarray(result.se())
    restriction = np.eye(len(errors))[-1:], [0.1]
    record = {
        "coef": scaled(result.coef, errors),
        "confint": scaled(result.confint(level=0.9), errors[:, None]),
        "diagnostics": dataclasses.asdict(result.diagnostics),
    }
    for kind in kinds:
        se = np.asarray(result.se(kind))
        test = _wald(result.wald(restriction, kind=kind))
        del test["hypothesis"]  # for a matrix, it is only a description
        record[kind] = {"errors": scaled(se, se), "wald": test}
        if kind != "corrected":  # which has no single matrix
            record[kind]["vcov"] = scaled(result.vcov(kind), 2 * np.outer(se, se))
    if "jackknife" in kinds:
        record["leave_one_out"] = scaled(result.leave_one_out, errors)
    return record


def of_estimate(estimate, kinds):
    return _inference(estimate, kinds) | {"units": estimate.units, "sides": estimate.sides}


def of_methods(fit, new_rows):
    term, error = fit.coef.index[-1], fit.se().iloc[-1]
    influence, predicted = fit.influence(term), fit.predict(new_rows)
    tidy = fit.tidy(level=0.9, kind="corrected").rename_axis("term").reset_index()
    record = _inference(fit, ["jackknife", "dyadic"]) | {
        "tidy": tidy.to_dict("records"),
        "units": list(fit.leave_one_out.index),
        "terms": list(fit.leave_one_out.columns),
        "influence": {
            "units": list(influence.index),
            "shares": scaled(influence["share"], 4),
            "estimates": scaled(influence[["estimate", "change"]], error),
        },
        # A prediction has no standard error, and the terms' errors stand in for it.
        "predict": scaled(predicted, fit.se().max() * np.maximum(1, np.abs(predicted))),
        "sample": dataclasses.asdict(fit.sample) | {"used": np.flatnonzero(~fit.sample.used)},
        "dropped_terms": fit.dropped_terms,
    }
    if json.loads(fit.to_json())["instruments"]:
        record["first_stage"] = {name: _wald(test) for name, test in fit.first_stage().items()}
    return record
