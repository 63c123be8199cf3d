"""The summary of one fit, in words and rounded figures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import NamedTuple

from dyadreg._engine.design import COMPARISON, iid_has_units
from dyadreg._engine.fitted import Statistics
from dyadreg._errors import listing
from dyadreg._inference.instruments import OVERID
from dyadreg._inference.wald import WaldTest
from dyadreg._report.document import (
    STATISTICS,
    UNDEFINED,
    Document,
    Figure,
    Grid,
    counted,
    figure,
    goodness,
    visible,
    wald_or_f,
)
from dyadreg._report.report import LEVEL, Report, model_name
from dyadreg._rows.sample import describe_dropped

_UNDEFINED_NOTE = (
    "An entry is undefined where its variance is not positive definite, or where deleting some "
    "unit leaves no estimate. An undefined test does not reject."
)


class _Column(NamedTuple):
    head: str
    figures: list[str]
    group: str = ""


def summarise(report: Report) -> Document:
    tables = [
        *([_coefficients(report)] if report.terms else []),
        *([_coefficients(report.estimates)] if report.estimates else []),
        *(_tests(f"Test of {tests[0].hypothesis}", tests) for tests in report.tests),
        *(
            _tests(f"First stage of {term}: test of {tests[0].hypothesis}", tests)
            for term, tests in report.first_stages.items()
        ),
        *([_tests(f"Hansen's test that {OVERID}", report.overid)] if report.overid else []),
    ]
    undefined = any((UNDEFINED,) in row[1:] for table in tables for row in table.rows)
    notes = [
        *report.advice,
        _UNDEFINED_NOTE if undefined else None,
        *report.redundancies,
        *report.notes,
        *report.caveats.values(),
        report.scope,
    ]
    description = report.inference.description
    title = f"{model_name(report.inference)}: {description.formula or description.outcome}"
    return Document(
        tuple(tables),
        tuple(visible(note) for note in notes if note),
        title=_one_line(title),
        facts=tuple((label, _one_line(fact)) for label, fact in _facts(report).items() if fact),
        bullet="* ",
    )


def _one_line(text: str) -> str:
    return visible(" ".join(line.strip() for line in text.strip().split("\n")))


def _facts(report: Report) -> dict[str, str | None]:
    inference, counts = report.inference, report.diagnostics
    description, sample = inference.description, inference.sample
    used = f"{sample.rows_used:,}" + (f" of {sample.rows_in:,}" if sample.dropped else "")
    degrees = " to ".join(f"{n:,}" for n in sorted({counts.min_degree, counts.max_degree}))
    units = f"{len(inference.real_units):,} in {' and '.join(description.dyad)}"
    pairs = f"most rows in one: {counts.max_multiplicity:,}; "
    pairs += f"same-pair count: {counts.same_pair_count:,}"
    if description.cluster:
        columns = " and ".join(dict.fromkeys(description.cluster))
        selves = f", with {counts.self_rows:,} inside a cluster"
        network = {
            "Units": units,
            "Clusters": f"{counts.units:,} in {columns}, which take the units' place; "
            f"rows per cluster: {degrees}",
            "Pairs": f"{counts.pairs:,} of clusters; {pairs}",
        }
    else:
        selves = f", with {counted(counts.self_rows, 'self row')}" if counts.self_rows else ""
        network = {
            "Units": f"{units}; rows per unit: {degrees}",
            "Pairs": f"{counts.pairs:,}; {pairs}",
        }
    values, blocks = inference.column_counts
    if values:
        deleted = f"; the jackknife also deletes {blocks:,} blocks of them" if blocks else ""
        network["Clusters"] = (
            f"{values:,} in {description.shared}, which cut across the units: rows that share one "
            f"may be dependent too{deleted}"
        )
    if description.model == COMPARISON:  # the other counts are each fit's own
        return {"Units": units, "Methods": report.methods}
    strengths = (f"{wald_or_f(f)} for {term}" for term, f in inference.effective_f().items())
    return {
        "Rows": f"{used}{selves}",
        "Dropped rows": describe_dropped(sample.dropped),
        **network,
        "Periods": f"{len(inference.periods):,} in {description.time}"
        if inference.periods
        else None,
        "Where": description.where,
        "Weights": description.weights,
        "Offset": description.offset,
        "Fixed effects": ", ".join(
            f"{name} ({counted(levels, 'level')})" for name, levels in inference.effects
        ),
        "Instruments": ", ".join(inference.fitted.instruments),
        "Effective F": ", ".join(strengths),
        "Dropped terms": f"{listing(inference.fitted.dropped_terms, 30)} (collinear)"
        if inference.fitted.dropped_terms
        else None,
        "Fit": _statistics(inference.fitted.statistics),
        "Methods": report.methods if report.terms else None,
    }


def _statistics(statistics: Statistics) -> str:
    shown = asdict(statistics)
    if statistics.pseudo_r2 is None:  # for least squares, they say no more than the RMSE
        del shown["log_likelihood"], shown["deviance"]
    return "; ".join(
        f"{STATISTICS[name]} {goodness(name, value)}"
        for name, value in shown.items()
        if value is not None
    )


def _coefficients(report: Report) -> Grid:
    table, headline = report.table, report.headline
    errors, is_derived = report.errors, report.inference.is_derived
    bias = None if is_derived else report.inference.fitted.bias
    apart = "iid" if iid_has_units(report.inference.family) and headline != "iid" else None
    # One precision for a whole row, so that its figures can be compared.
    finest = [
        min((error for error in row if not math.isnan(error)), default=math.nan)
        for row in zip(*(errors[kind] for kind in errors if kind != apart), strict=True)
    ]

    def column(head: str, values: Iterable[float], group: str = "") -> _Column:
        cells = map(figure, values) if head == apart else map(figure, values, finest)
        return _Column(head, list(cells), group)

    test = f"{headline}, {LEVEL:.0%} interval"
    columns = [
        column("estimate", table.estimate),
        *([column("plain", table.estimate + bias.values)] if bias and bias.credit else []),
        *(column(kind, errors[kind], "standard error") for kind in errors),
        _Column("df", list(map(_degrees, table.df_denom)), test),
        _Column("p", list(map(_probability, table.p_value)), test),
        column("low", table.conf_low, test),
        column("high", table.conf_high, test),
    ]
    return _table("quantity" if is_derived else "term", report.terms, columns)


def _tests(caption: str, tests: tuple[WaldTest, ...]) -> Grid:
    columns = [
        _Column("W", [wald_or_f(test.statistic) for test in tests]),
        _Column("df", [str(test.df) for test in tests]),
        _Column("df denom", [_degrees(test.df_denom) for test in tests]),
        _Column("p", [_probability(test.p_value) for test in tests]),
    ]
    return _table("variance", [test.kind for test in tests], columns, _one_line(caption))


def _table(corner: str, names: Sequence[str], columns: list[_Column], caption: str = "") -> Grid:
    heads, figures, groups = zip(*(one for one in columns if any(one.figures)), strict=True)
    cells = ([(Figure(number),) for number in numbers] for numbers in figures)
    rows = tuple(zip([(visible(name),) for name in names], *cells, strict=True))
    return Grid(tuple((head,) for head in (corner, *heads)), (rows,), caption, ("", *groups))


def _probability(value: float) -> str:
    if math.isnan(value):
        return UNDEFINED
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _degrees(value: float) -> str:
    """Blank for the normal and χ², which have no denominator."""
    if math.isnan(value):
        return UNDEFINED
    return "" if math.isinf(value) else f"{value:.1f}"
