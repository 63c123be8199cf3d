"""The formats for programs, JSON and CSV, in full precision.

The JSON is kept for good: within one `FORMAT`, keys may be added, but none changes or goes.
"""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from dyadreg._inference.wald import WaldTest
from dyadreg._report.report import LEVEL, Report
from dyadreg._version import __version__

FORMAT = 1
_HEADLINE_FIGURES = ("statistic", "df_denom", "p_value", "conf_low", "conf_high")
TERM_DIAGNOSTICS = ("effective_units", "within_pair_share", "largest_unit_share")
_COUNTS = (
    "pairs",
    "max_degree",
    "min_degree",
    "max_multiplicity",
    "same_pair_count",
    "dependent_count",
    "self_rows",
    "units_in_both_columns",
)
_RATIOS = ("reciprocity", "delta", "multiplicity_ratio", "kappa")


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _coefficient(report: Report, place: int) -> dict[str, Any]:
    by_term = {name: getattr(report.diagnostics, name) for name in TERM_DIAGNOSTICS}
    bias = None if report.inference.is_derived else report.inference.fitted.bias
    return {
        "term": report.terms[place],
        "estimate": _number(report.table.estimate[place]),
        "bias": None if bias is None else _number(bias.values[place]),
        "se": {kind: _number(errors[place]) for kind, errors in report.errors.items()},
        **{name: _number(getattr(report.table, name)[place]) for name in _HEADLINE_FIGURES},
        **{name: None if v is None else _number(v[place]) for name, v in by_term.items()},
        **_source_of_test(report, place),
    }


def _source_of_test(report: Report, place: int) -> dict[str, Any]:
    """In a confidence set, null is an infinite end."""
    inference = report.inference
    if report.terms[place] != inference.anderson_rubin_term(None):
        is_tested = not (inference.without_t_test(None) | inference.untestable)[place]
        return {"test": "t" if is_tested else "none", "confidence_set": None}
    intervals = inference.confidence_set(LEVEL)
    ends = None if intervals is None else [list(map(_number, one)) for one in intervals]
    return {"test": "anderson_rubin", "confidence_set": ends}


def _coefficients(report: Report | None) -> list[dict[str, Any]]:
    return [_coefficient(report, place) for place in range(len(report.terms))] if report else []


def _test(test: WaldTest) -> dict[str, Any]:
    return {
        "hypothesis": test.hypothesis,
        "kind": test.kind,
        "statistic": _number(test.statistic),
        "df": test.df,
        "df_denom": _number(test.df_denom),
        "p_value": _number(test.p_value),
        "defined": test.defined,
    }


def as_json(report: Report) -> str:
    inference, counts = report.inference, report.diagnostics
    description = inference.description
    record = {
        "format": FORMAT,
        "version": __version__,
        "model": description.model,
        "formula": description.formula,
        "outcome": description.outcome,
        "dyad": list(description.dyad),
        "bipartite": inference.real_units.bipartite,
        "cluster": description.cluster,
        "cluster_column": description.shared,
        "time": description.time,
        "debias": inference.request.debias,
        "where": description.where,
        "weights": description.weights,
        "offset": description.offset,
        "effects": [{"name": name, "levels": int(n)} for name, n in inference.effects],
        "instruments": list(inference.fitted.instruments),
        "rows_in": int(inference.sample.rows_in),
        "rows": int(counts.rows),
        "units": len(inference.real_units),
        "clusters": counts.units if description.cluster else None,
        **dict(zip(("cluster_values", "cluster_blocks"), inference.column_counts, strict=True)),
        "periods": len(inference.periods) if inference.periods else None,
        "dropped": {reason: int(rows) for reason, rows in inference.sample.dropped.items()},
        "dropped_terms": list(inference.fitted.dropped_terms),
        "headline": report.headline,
        "level": LEVEL,
        "tolerance": inference.request.tolerance,
        "coefficients": _coefficients(report),
        "estimates": _coefficients(report.estimates),
        "tests": [_test(test) for tests in report.tests for test in tests],
        "first_stages": [
            {"term": term, **_test(test)}
            for term, tests in report.first_stages.items()
            for test in tests
        ],
        "overid": list(map(_test, report.overid)),
        "effective_f": {term: _number(f) for term, f in inference.effective_f().items()},
        "diagnostics": {name: int(getattr(counts, name)) for name in _COUNTS}
        | {name: _number(getattr(counts, name)) for name in _RATIOS}
        | {"jackknife_error": _number(counts.jackknife_error), "refits": counts.refits},
        "statistics": {k: _number(v) for k, v in asdict(inference.fitted.statistics).items()},
        "methods": report.credits,
        "caveats": report.caveats,
        "notes": [*report.notes, *filter(None, [report.scope])],
        "advice": list(report.advice),
        "warnings": list(report.warnings),
    }
    return json.dumps(record, indent=2, allow_nan=False)


def as_csv(*reports: Report, models: Sequence[str] = ()) -> str:
    """One rectangle: the coefficients, and then any quantities and tests."""
    errors = dict.fromkeys(f"se_{kind}" for report in reports for kind in report.errors)
    heads = ["model"] * bool(models) + ["term", "estimate", *errors, "kind", "statistic"]
    heads += ["df", "df_denom", "p_value", "conf_low", "conf_high", "type", "note"]
    heads += ["bias"] * any(report.inference.fitted.bias for report in reports)
    lines = [_csv_line(heads)]
    for report, model in zip(reports, models or [""], strict=True):
        rows = (row | {"model": _inert(model)} for row in _csv_rows(report))
        lines += [_csv_line([row.get(head) for head in heads]) for row in rows]
    return "\n".join(lines)


def _csv_rows(report: Report) -> Iterator[dict[str, Any]]:
    rows = []
    for kind_of_row, own in (("coefficient", report), ("estimate", report.estimates)):
        for entry in _coefficients(own):
            errors = {f"se_{kind}": error for kind, error in entry["se"].items()}
            notes = [f"{name} is undefined." for name, error in errors.items() if error is None]
            notes += report.caveats.values()
            if ends := entry["confidence_set"]:
                notes.append("The test and the interval are Anderson and Rubin's.")
                if ends[0][0] is None:
                    entry |= {"conf_low": -math.inf, "conf_high": math.inf}
            rows.append((entry | errors | {"type": kind_of_row, "kind": report.headline}, notes))
    groups = [("test", tests[0].hypothesis, tests) for tests in report.tests]
    groups += [("first_stage", term, tests) for term, tests in report.first_stages.items()]
    groups += [("overid", test.hypothesis, (test,)) for test in report.overid]
    for kind_of_row, name, tests in groups:
        for test in tests:
            notes = ["" if test.defined else "The test is undefined."]
            notes.append(report.caveats.get(test.kind, ""))
            rows.append((_test(test) | {"type": kind_of_row, "term": name}, notes))

    remarks = [report.scope]
    if bias := report.inference.fitted.bias:
        remarks.append(bias.note)
    if report.scope or report.caveats:  # else every method is the paper's, or standard
        remarks.append(f"Methods: {report.methods}.")
    for row, notes in rows:
        yield row | {"term": _inert(row["term"]), "note": " ".join(filter(None, notes + remarks))}


def _csv_line(cells: list[Any]) -> str:
    # With its own line ending, the writer quotes a name that holds either kind of line break.
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def _inert(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "'")) else name
