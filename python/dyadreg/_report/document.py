"""The summary in words and rounded figures, before any format's markup."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

from dyadreg._engine.design import iid_has_units
from dyadreg._engine.fitted import Statistics
from dyadreg._errors import listing
from dyadreg._inference.wald import WaldTest
from dyadreg._report import figures
from dyadreg._report.columns import visible, width
from dyadreg._report.figures import UNDEFINED, counted, figure
from dyadreg._report.report import LEVEL, Report, model_name
from dyadreg._rows.sample import describe_dropped

GAP = 2
_ROOM_FOR_NAMES = 12
_UNDEFINED_NOTE = (
    "An entry is undefined where its variance is not positive definite, or where deleting some "
    "unit leaves no estimate. An undefined test does not reject."
)


@dataclass(frozen=True)
class Column:
    """Its head and cells are ours; only a `Grid`'s caption and names hold the user's text."""

    head: str
    cells: tuple[str, ...]
    group: str = ""

    @property
    def width(self) -> int:
        return max(map(len, (self.head, *self.cells)))


@dataclass(frozen=True)
class Grid:
    caption: str
    corner: str
    names: tuple[str, ...]
    columns: tuple[Column, ...]

    def groups(self) -> list[tuple[str, list[Column]]]:
        runs = itertools.groupby(self.columns, lambda column: column.group)
        return [(group, list(columns)) for group, columns in runs]

    @property
    def name_width(self) -> int:
        return max(map(width, (self.corner, *self.names)))

    def panels(self, room: int) -> list[Grid]:
        """Split the columns into grids that fit, keeping each group whole where it can be."""
        room -= min(self.name_width, _ROOM_FOR_NAMES)
        panels: list[list[Column]] = [[]]
        for _, group in self.groups():
            for part in [group] if span(group) <= room else [[column] for column in group]:
                if panels[-1] and span(panels[-1] + part) > room:
                    panels.append([])
                panels[-1] += part
        return [
            replace(self, caption="" if place else self.caption, columns=tuple(columns))
            for place, columns in enumerate(panels)
        ]


@dataclass(frozen=True)
class Document:
    title: str
    facts: tuple[tuple[str, str], ...]
    grids: tuple[Grid, ...]
    notes: tuple[str, ...]


def span(columns: Iterable[Column]) -> int:
    """The width of some columns, with the gap before each and room for their groups' heads."""
    runs = itertools.groupby(columns, lambda column: column.group)
    return sum(max(GAP + len(group), sum(GAP + one.width for one in run)) for group, run in runs)


def compose(report: Report) -> Document:
    grids = [
        *([_coefficients(report)] if report.terms else []),
        *([_coefficients(report.estimates)] if report.estimates else []),
        *(_tests(f"Test of {tests[0].hypothesis}", tests) for tests in report.tests),
        *(
            _tests(f"First stage of {term}: test of {tests[0].hypothesis}", tests)
            for term, tests in report.first_stages.items()
        ),
    ]
    undefined = any(UNDEFINED in column.cells for grid in grids for column in grid.columns)
    notes = [
        *report.advice,
        _UNDEFINED_NOTE if undefined else None,
        *report.redundancies,
        *report.notes,
        *report.caveats.values(),
        report.scope,
    ]
    description = report.inference.description
    return Document(
        _one_line(f"{model_name(report.inference)}: {description.formula or description.outcome}"),
        tuple((label, _one_line(fact)) for label, fact in _facts(report).items() if fact),
        tuple(grids),
        tuple(visible(note) for note in notes if note),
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
    strengths = (
        f"{figures.statistic(f)} for {term}" for term, f in inference.effective_f().items()
    )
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
        f"{figures.STATISTICS[name]} {figures.goodness(name, value)}"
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

    def column(head: str, values: Iterable[float], group: str = "") -> Column:
        cells = map(figure, values) if head == apart else map(figure, values, finest)
        return Column(head, tuple(cells), group)

    test = f"{headline}, {LEVEL:.0%} interval"
    columns = [
        column("estimate", table.estimate),
        *([column("plain", table.estimate + bias.values)] if bias and bias.credit else []),
        *(column(kind, errors[kind], "standard error") for kind in errors),
        Column("df", tuple(map(figures.degrees, table.df_denom)), test),
        Column("p", tuple(map(figures.probability, table.p_value)), test),
        column("low", table.conf_low, test),
        column("high", table.conf_high, test),
    ]
    return Grid(
        "",
        "quantity" if is_derived else "term",
        tuple(map(visible, report.terms)),
        _filled(columns),
    )


def _tests(caption: str, tests: tuple[WaldTest, ...]) -> Grid:
    columns = [
        Column("W", tuple(figures.statistic(test.statistic) for test in tests)),
        Column("df", tuple(str(test.df) for test in tests)),
        Column("df denom", tuple(figures.degrees(test.df_denom) for test in tests)),
        Column("p", tuple(figures.probability(test.p_value) for test in tests)),
    ]
    kinds = tuple(test.kind for test in tests)
    return Grid(_one_line(caption), "variance", kinds, _filled(columns))


def _filled(columns: list[Column]) -> tuple[Column, ...]:
    return tuple(column for column in columns if any(column.cells))
