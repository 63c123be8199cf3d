"""The paper's four simulation tables, from our draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from dyadreg._study.comparison import Entry, Panel, printed_table, rate, resampled, resamples
from dyadreg._study.configurations import DIRECTED, HEADLINE_KINDS, MULTILAYER
from dyadreg._study.experiment import LEVEL, LinearExperiment, adjusted_power, p_values, undefined
from dyadreg._study.runner import Results
from dyadreg._types import Integers

NONCENTRALITIES = (2, 5, 10)


@dataclass(frozen=True)
class Row:
    """One design's draws, with the paper's figures for it."""

    results: Results
    printed: Mapping[str, str]
    picks: Integers

    def mean(self, name: str) -> Entry:
        values = self.results[name]
        return resampled(lambda at: values[at].mean(axis=-1), self.picks, self.printed[name])

    def spread(self, term: int, column: str) -> Entry:
        errors = self.results["error"][:, term]
        return resampled(lambda at: errors[at].std(axis=-1), self.picks, self.printed[column])

    def ratio(self, term: int, label: str, kind: str) -> Entry:
        errors, reported = self.results["error"][:, term], self.results[f"se {kind}"][:, term]
        return resampled(
            lambda at: reported[at].mean(axis=-1) / errors[at].std(axis=-1),
            self.picks,
            self.printed[f"{label}_ratio_{kind}"],
        )

    def coverage(self, term: int, label: str) -> Entry:
        reach = special.ndtri(1 - LEVEL / 2) * self.results["se dyadic"][:, term]
        covered = np.abs(self.results["error"][:, term]) <= reach
        return rate(covered.astype(float), self.printed[f"{label}_coverage"], 100)

    def size(self, hypothesis: str, kind: str, in_paper: bool = True) -> Entry:
        rejected = p_values(self.results, hypothesis, kind) < LEVEL
        return rate(rejected.astype(float), self.printed.get(f"size_{kind}") if in_paper else None)

    def power(self, hypothesis: str, noncentrality: int, kind: str) -> Entry:
        null = p_values(self.results, hypothesis, kind)
        shifted = p_values(self.results, hypothesis, kind, noncentrality)
        return resampled(
            lambda at: adjusted_power(null[at], shifted[at]),
            self.picks,
            self.printed.get(f"power{noncentrality}_{kind}"),
        )


# A block's title, and how a row gives each of its columns.
_Layout = dict[str, dict[str, Callable[[Row], Entry]]]


def _by_kind(
    method: Callable[..., Entry], kinds: tuple[str, ...] = HEADLINE_KINDS, **options: object
) -> dict[str, Callable[[Row], Entry]]:
    return {kind: partial(method, kind=kind, **options) for kind in kinds}


def _means(*names: str) -> dict[str, Callable[[Row], Entry]]:
    return {name: partial(Row.mean, name=name) for name in names}


def _powers(hypothesis: str, label: str = "") -> _Layout:
    return {
        f"Size-adjusted power{label} at noncentrality {step}": _by_kind(
            Row.power, hypothesis=hypothesis, noncentrality=step
        )
        for step in NONCENTRALITIES
    }


def _directed_errors() -> _Layout:
    terms = {"origin1": 1, "dest1": 3, "pair1": 5}
    return {
        "Mean rows, and mean ratios from the true variance": _means(
            "N", "delta", "multiplicity_ratio"
        ),
        **{
            f"Mean standard error over standard deviation, {label}": _by_kind(
                Row.ratio, ("dyadic", "jackknife", "iid"), term=term, label=label
            )
            for label, term in terms.items()
        },
        "Coverage of the dyadic 95% interval, per cent": {
            label: partial(Row.coverage, term=term, label=label) for label, term in terms.items()
        },
    }


def _directed_tests(hypothesis: str) -> _Layout:
    others = ("iid", "oneway", "twoway")
    return {
        "Size at 5%": _by_kind(Row.size, hypothesis=hypothesis),
        "Size at 5%, other variances": _by_kind(Row.size, others, hypothesis=hypothesis),
        **_powers(hypothesis),
    }


def _multilayer() -> _Layout:
    return {
        "Mean rows, and mean condition number of the true variance": _means("N", "kappa"),
        "Mean ratios from the true variance": _means("delta", "multiplicity_ratio"),
        "Standard deviation of each layer's slope": {
            f"layer {layer}": partial(Row.spread, term=2 + layer, column=f"sd{layer}")
            for layer in (1, 2, 3)
        },
        "Size at 5%, three equal slopes": _by_kind(Row.size, hypothesis="joint"),
        "Size at 5%, other variances": _by_kind(Row.size, ("iid", "pair"), hypothesis="joint"),
        "Size at 5%, equal slopes in layers 1 and 2": _by_kind(
            Row.size, hypothesis="single", in_paper=False
        ),
        **_powers("joint", ", three equal slopes,"),
    }


@dataclass(frozen=True)
class SimulationTable:
    name: str
    title: str
    experiments: Mapping[str, LinearExperiment]
    hypothesis: str | None
    layout: _Layout

    def blocks(self, results: Mapping[str, Results]) -> list[Panel]:
        picks = resamples(len(next(iter(results.values()))["N"]))
        rows = {
            design: Row(results[design], printed, picks)
            for design, printed in zip(self.experiments, printed_table(self.name), strict=True)
            if design in results
        }
        return [
            Panel(
                title,
                list(columns),
                {name: [entry(row) for entry in columns.values()] for name, row in rows.items()},
            )
            for title, columns in self.layout.items()
        ]

    def undefined_note(self, results: Mapping[str, Results]) -> str:
        own = [results[design] for design in self.experiments]
        draws = sum(len(one["N"]) for one in own)
        if self.hypothesis is None:
            count = sum(int((one["se dyadic"][:, 1::2] == 0).any(axis=1).sum()) for one in own)
            return (
                f"In {count:,} of {draws:,} draws one of these dyadic variances was negative, and "
                "its standard error counts as 0."
            )
        counts = {
            kind: sum(undefined(one, self.hypothesis, kind) for one in own)
            for kind in next(iter(self.experiments.values())).kinds
        }
        listed = ", ".join(
            f"{kind} {count:,}" for kind, count in counts.items() if count or kind in HEADLINE_KINDS
        )
        return f"Undefined tests, kept with W = 0, in {draws:,} draws: {listed}."


SIMULATION_TABLES = {
    table.name: table
    for table in (
        SimulationTable(
            "directed_se", "standard errors and coverage", DIRECTED, None, _directed_errors()
        ),
        SimulationTable(
            "directed_joint",
            "push equals pull for both attributes",
            DIRECTED,
            "joint",
            _directed_tests("joint"),
        ),
        SimulationTable(
            "directed_single",
            "push equals pull for the first attribute",
            DIRECTED,
            "single",
            _directed_tests("single"),
        ),
        SimulationTable(
            "multilayer", "equal slopes across layers", MULTILAYER, "joint", _multilayer()
        ),
    )
}
