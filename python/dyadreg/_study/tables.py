"""The paper's tables, simulated and empirical, with our figures beside its own."""

from __future__ import annotations

import csv
import math
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import TypeAlias

import numpy as np
from scipy import special

from dyadreg import arrays
from dyadreg._errors import DyadregWarning, InputError, listing
from dyadreg._inference.inference import Inference
from dyadreg._study import experiments
from dyadreg._study.experiments import DIRECTED, HEADLINE_KINDS, LEVEL, MULTILAYER, Results
from dyadreg._types import Floats, Integers, Labels, Mask

_PAPER_DRAWS = 5_000
_NONCENTRALITIES = (2, 5, 10)
# The chance that a faithful replication has any entry marked.
FAMILY_LEVEL = 0.05
_RESAMPLES = 200
_WIDTH = 80


def _printed_table(name: str) -> list[dict[str, str]]:
    """One of the paper's tables. Its entries stay text, which shows how they were rounded."""
    text = (resources.files("dyadreg._study") / "paper" / f"{name}.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


@dataclass(frozen=True)
class Entry:
    """`error` is the standard error of ours - paper, or of ours where the paper has no figure."""

    ours: float
    error: float
    printed: str | None

    @property
    def decimals(self) -> int:
        return 3 if self.printed is None else len(self.printed.partition(".")[2])

    @property
    def distance(self) -> float:
        """In standard errors, from the nearest value that rounds to the paper's."""
        if self.printed is None:
            return 0.0
        gap = abs(self.ours - float(self.printed)) - 10.0**-self.decimals / 2
        if gap <= 0:
            return 0.0
        return gap / self.error if self.error > 0 else math.inf

    def cell(self, bound: float) -> str:
        digits = self.decimals
        paper = "" if self.printed is None else f" {self.printed}"
        error = f"{self.error:.{digits + (self.error < 10.0**-digits and digits < 3)}f}"
        mark = "*" if self.distance > bound else " "
        return f"{self.ours:.{digits}f}{paper}{mark}({error.removeprefix('0') or '0'})"


def limit(comparisons: int, reps: int) -> float:
    """Bonferroni's bound on the distance, from a t since the errors are estimated too."""
    df = min(reps, _RESAMPLES) - 1
    return float(-special.stdtrit(df, FAMILY_LEVEL / (2 * comparisons)))


@dataclass(frozen=True)
class _DesignRow:
    """One design's draws, with the paper's figures for it."""

    results: Results
    printed: Mapping[str, str]
    picks: Integers  # the draws of each bootstrap sample

    def rate(self, events: Mask, printed: str | None, scale: float = 1.0) -> Entry:
        """A share of draws, with the binomial error at the rate that pools both studies."""
        ours, reps = float(events.mean()), len(events)
        if printed is None:
            return Entry(scale * ours, scale * math.sqrt(ours * (1 - ours) / reps), None)
        pooled = (ours * reps + float(printed) / scale * _PAPER_DRAWS) / (reps + _PAPER_DRAWS)
        error = math.sqrt(pooled * (1 - pooled) * (1 / reps + 1 / _PAPER_DRAWS))
        return Entry(scale * ours, scale * error, printed)

    def resampled(self, statistic: Callable[[Integers], Floats], column: str) -> Entry:
        """Any other figure, from the draws that the last axis of `statistic`'s argument picks.

        The bootstrap carries the noise of an estimated critical value.
        """
        reps, printed = self.picks.shape[1], self.printed.get(column)
        figures = np.concatenate([statistic(part) for part in np.split(self.picks, 10)])
        error = float(figures.std(ddof=1))
        if printed is not None:
            error *= math.sqrt(1 + reps / _PAPER_DRAWS)
        return Entry(float(statistic(np.arange(reps))), error, printed)

    def mean(self, name: str) -> Entry:
        return self.resampled(lambda at: self.results[name][at].mean(axis=-1), name)

    def spread(self, term: int, column: str) -> Entry:
        errors = self.results["error"][:, term]
        return self.resampled(lambda at: errors[at].std(axis=-1), column)

    def ratio(self, term: int, label: str, kind: str) -> Entry:
        errors, reported = self.results["error"][:, term], self.results[f"se {kind}"][:, term]
        return self.resampled(
            lambda at: reported[at].mean(axis=-1) / errors[at].std(axis=-1), f"{label}_ratio_{kind}"
        )

    def coverage(self, term: int, label: str) -> Entry:
        reach = special.ndtri(1 - LEVEL / 2) * self.results["se dyadic"][:, term]
        covered = np.abs(self.results["error"][:, term]) <= reach
        return self.rate(covered, self.printed[f"{label}_coverage"], 100)

    def sizes(
        self, hypothesis: str, kinds: Sequence[str] = HEADLINE_KINDS, in_paper: bool = True
    ) -> dict[str, Entry]:
        entries = {}
        for kind in kinds:
            rejected = experiments.p_values(self.results, hypothesis, kind) < LEVEL
            printed = self.printed.get(f"size_{kind}") if in_paper else None
            entries[kind] = self.rate(rejected, printed)
        return entries

    def power(self, hypothesis: str, noncentrality: int, kind: str) -> Entry:
        null = experiments.p_values(self.results, hypothesis, kind)
        shifted = experiments.p_values(self.results, hypothesis, kind, noncentrality)
        return self.resampled(
            lambda at: experiments.adjusted_power(null[at], shifted[at]),
            f"power{noncentrality}_{kind}",
        )


# One design's line in each panel of a table: the panel's title, and the entries by column.
_Lines: TypeAlias = Iterator[tuple[str, dict[str, Entry]]]


def _error_lines(row: _DesignRow, _: str) -> _Lines:
    terms = {"origin1": 1, "dest1": 3, "pair1": 5}
    means = {name: row.mean(name) for name in ("N", "delta", "multiplicity_ratio")}
    yield "Mean rows, and mean ratios from the true variance", means
    for label, term in terms.items():
        ratios = {kind: row.ratio(term, label, kind) for kind in ("dyadic", "jackknife", "iid")}
        yield f"Mean standard error over standard deviation, {label}", ratios
    coverages = {label: row.coverage(term, label) for label, term in terms.items()}
    yield "Coverage of the dyadic 95% interval, per cent", coverages


def _test_lines(row: _DesignRow, hypothesis: str) -> _Lines:
    yield "Size at 5%", row.sizes(hypothesis)
    yield "Size at 5%, other variances", row.sizes(hypothesis, ("iid", "oneway", "twoway"))
    yield from _power_lines(row, hypothesis)


def _multilayer_lines(row: _DesignRow, hypothesis: str) -> _Lines:
    means = {name: row.mean(name) for name in ("N", "kappa")}
    yield "Mean rows, and mean condition number of the true variance", means
    ratios = {name: row.mean(name) for name in ("delta", "multiplicity_ratio")}
    yield "Mean ratios from the true variance", ratios
    spreads = {f"layer {layer}": row.spread(2 + layer, f"sd{layer}") for layer in (1, 2, 3)}
    yield "Standard deviation of each layer's slope", spreads
    yield "Size at 5%, three equal slopes", row.sizes(hypothesis)
    yield "Size at 5%, other variances", row.sizes(hypothesis, ("iid", "pair"))
    yield "Size at 5%, equal slopes in layers 1 and 2", row.sizes("single", in_paper=False)
    yield from _power_lines(row, hypothesis, ", three equal slopes,")


def _power_lines(row: _DesignRow, hypothesis: str, label: str = "") -> _Lines:
    for step in _NONCENTRALITIES:
        powers: dict[str, Entry] = {
            kind: row.power(hypothesis, step, kind) for kind in HEADLINE_KINDS
        }
        yield f"Size-adjusted power{label} at noncentrality {step}", powers


@dataclass(frozen=True)
class SimulationTable:
    title: str
    designs: Mapping[str, experiments.LinearExperiment]
    lines: Callable[[_DesignRow, str], _Lines]
    hypothesis: str = ""

    def undefined_note(self, results: Mapping[str, Results]) -> str:
        own = [results[design] for design in self.designs]
        draws = sum(len(one["N"]) for one in own)
        if not self.hypothesis:
            count = sum(int((one["se dyadic"][:, 1::2] == 0).any(axis=1).sum()) for one in own)
            return (
                f"In {count:,} of {draws:,} draws one of these dyadic variances was negative, and "
                "its standard error counts as 0."
            )
        counts = {
            kind: sum(experiments.undefined(one, self.hypothesis, kind) for one in own)
            for kind in next(iter(self.designs.values())).kinds
        }
        listed = ", ".join(
            f"{kind} {count:,}" for kind, count in counts.items() if count or kind in HEADLINE_KINDS
        )
        return f"Undefined tests, kept with W = 0, in {draws:,} draws: {listed}."


SIMULATED = {
    "directed_se": SimulationTable("standard errors and coverage", DIRECTED, _error_lines),
    "directed_joint": SimulationTable(
        "push equals pull for both attributes", DIRECTED, _test_lines, "joint"
    ),
    "directed_single": SimulationTable(
        "push equals pull for the first attribute", DIRECTED, _test_lines, "single"
    ),
    "multilayer": SimulationTable(
        "equal slopes across layers", MULTILAYER, _multilayer_lines, "joint"
    ),
}
EMPIRICAL = ("gravity_coefficients", "gravity_wald", "gravity_subsamples")
TABLES = (*SIMULATED, *EMPIRICAL)


def panels(name: str, results: Mapping[str, Results]) -> dict[str, dict[str, dict[str, Entry]]]:
    """A simulated table's entries: by panel, then by design, then by column."""
    table, reps = SIMULATED[name], len(next(iter(results.values()))["N"])
    picks = np.random.default_rng(0).integers(reps, size=(_RESAMPLES, reps))
    found: dict[str, dict[str, dict[str, Entry]]] = {}
    for design, printed in zip(table.designs, _printed_table(name), strict=True):
        if design in results:
            row = _DesignRow(results[design], printed, picks)
            for title, line in table.lines(row, table.hypothesis):
                found.setdefault(title, {})[design] = line
    return found


def simulation_report(names: Sequence[str], reps: int, seed: int, workers: int | None) -> list[str]:
    designs = {design: one for name in names for design, one in SIMULATED[name].designs.items()}
    results = experiments.run(designs, reps=reps, seed=seed, workers=workers)
    tables = {name: panels(name, results) for name in names}
    every_panel = [panel for table in tables.values() for panel in table.values()]
    lines = [line for panel in every_panel for line in panel.values()]
    entries = [entry for line in lines for entry in line.values() if entry.printed is not None]
    bound = limit(len(entries), reps)
    parts = [
        _wrapped(
            f"{reps:,} draws of each design, seed {seed}. A cell has our figure, the paper's, and "
            "in brackets the simulation error of their difference. Where the paper has no figure, "
            "the error is that of ours. The calibrated test is our extension, not the paper's."
        )
    ]
    for name, table in tables.items():
        parts.append(_heading(f"{name}: {SIMULATED[name].title}"))
        parts += [f"{title}\n{_panel_text(panel, bound)}" for title, panel in table.items()]
        parts.append(_wrapped(SIMULATED[name].undefined_note(results)))
    agreeing = sum(entry.distance <= bound for entry in entries)
    verdict = (
        f"{agreeing} of {len(entries)} simulated entries agree with the paper. A * marks one that "
        f"is more than {bound:.1f} errors away after allowing for rounding, which chance alone "
        f"does to any of them in at most about {FAMILY_LEVEL:.0%} of runs. The paper's means of N, "
        "delta, kappa and multiplicity_ratio are noisier than its 5,000 draws imply, so a few of "
        "those are marked in a long run."
    )
    return [*parts, _wrapped(verdict)]


def _panel_text(panel: Mapping[str, Mapping[str, Entry]], bound: float) -> str:
    lines = [["", *next(iter(panel.values()))]]
    for design, line in panel.items():
        lines.append([design, *(entry.cell(bound) for entry in line.values())])
    return _aligned(lines)


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    """The first column to the left and the others to the right."""
    first, *rest = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        f"{label.ljust(first)} {'  '.join(map(str.rjust, cells, rest))}".rstrip()
        for label, *cells in lines
    )


def _heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH)


# The empirical tables, on the trade data of Santos Silva and Tenreyro (2006).
_KINDS = ("iid", "dyadic", "jackknife")
_IDS = ("s2_ex", "s1_im")
# The paper tried 12 subsamples of each size, and gives no count for 80.
_PAPER_SUBSAMPLES = {40: "12 of 12", 60: "11 of 12", 80: "", 100: "", 120: ""}
_MOST_SUBSAMPLES = 500


@dataclass(frozen=True)
class Trade:
    """The rows with positive trade."""

    terms: list[str]
    y: Floats
    X: Floats
    i: Labels
    j: Labels

    def inference(self) -> Inference:
        return arrays.ols(self.y, self.X, self.i, self.j, vcov="calibrated", threads=1)._inference


def load_trade(path: str | os.PathLike[str]) -> Trade:
    from dyadreg._read.fileset import read

    terms = [row["term"] for row in _printed_table("gravity_coefficients")]
    data = read(path)
    absent = [name for name in ("trade", *_IDS, *terms[:-1]) if name not in data]
    if absent:
        raise InputError(
            f"{os.fspath(path)} lacks the columns {listing(absent)}. The gravity tables need the "
            'data of "The Log of Gravity" by Santos Silva and Tenreyro.'
        )
    try:
        values = data[["trade", *terms[:-1]]].to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Trade and the regressors must be numbers: {error}.") from None
    used = values[:, 0] > 0
    X = np.column_stack([values[used, 1:], np.ones(used.sum())])
    first, second = (data[name].to_numpy()[used] for name in _IDS)
    return Trade(terms, np.log(values[used, 0]), X, first, second)


class _Tally:
    """Formats entries, and counts those more than one unit from the paper's last digit."""

    def __init__(self) -> None:
        self.entries = self.marked = 0

    def cell(self, ours: float, printed: str) -> str:
        digits = len(printed.partition(".")[2])
        agrees = abs(round(ours, digits) - float(printed)) < 1.5 * 10.0**-digits
        self.entries += 1
        self.marked += not agrees
        return f"{ours:.{digits}f} {printed}{' ' if agrees else '*'}"

    def verdict(self) -> str:
        return (
            f"{self.entries - self.marked} of {self.entries} entries agree with the paper to one "
            "unit in the last digit."
        )


def _coefficients(trade: Trade) -> str:
    inference, tally = trade.inference(), _Tally()
    fitted = inference.fitted
    ours = {"coef": fitted.coef}
    ours |= {f"se_{kind}": inference.variance(kind).standard_errors() for kind in _KINDS}
    lines = [["", *(f"{name} " for name in ours)]]
    for place, row in enumerate(_printed_table("gravity_coefficients")):
        lines.append([row["term"], *(tally.cell(ours[name][place], row[name]) for name in ours)])
    return (
        f"Least squares of log trade, on {fitted.rows:,} rows and {len(fitted.units):,} countries: "
        f"ours, the paper's\n{_aligned(lines)}\n{tally.verdict()}"
    )


def _wald_tests(trade: Trade) -> str:
    from dyadreg._postfit.hypothesis import parse

    inference, tally = trade.inference(), _Tally()
    lines = [["", *(f"{kind} " for kind in _KINDS), "calibrated"]]
    for row in _printed_table("gravity_wald"):
        restrictions = parse(row["hypothesis"], trade.terms, ())
        cells = [tally.cell(inference.wald(restrictions, k).statistic, row[k]) for k in _KINDS]
        label = row["hypothesis"] if row["q"] == "1" else f"all {row['q']}"
        lines.append([label, *cells, f"{inference.wald(restrictions, 'calibrated').statistic:.2f}"])
    return f"W for exporter = importer: ours, the paper's\n{_aligned(lines)}\n{tally.verdict()}"


def indefinite_subsamples(trade: Trade, size: int, reps: int, seed: int) -> tuple[int, int]:
    """How many random sets of countries give an indefinite Ω, and how many a collinear design."""
    countries, codes = np.unique(np.concatenate([trade.i, trade.j]), return_inverse=True)
    first, second = codes.reshape(2, -1)
    indefinite = collinear = 0
    for draw in range(reps):
        rng = experiments.generator(seed, f"{size} countries", draw)
        chosen = rng.permutation(len(countries)) < size
        rows = chosen[first] & chosen[second]
        sample = trade.y[rows], trade.X[rows], first[rows], second[rows]
        try:
            # In so few countries, a rare dummy often rests on a handful.
            with warnings.catch_warnings(action="ignore", category=DyadregWarning):
                estimate = arrays.ols(*sample, vcov="dyadic", threads=1)
        except InputError:  # a rare dummy is zero throughout
            collinear += 1
        else:
            indefinite += not estimate._inference.sandwich_is_positive_definite
    return indefinite, collinear


def _subsamples(trade: Trade, reps: int, seed: int) -> str:
    trade.inference()  # so that any fault in the data is reported as such
    reps = min(reps, _MOST_SUBSAMPLES)
    lines = [["Countries", "ours", "share", "paper", "collinear"]]
    for size, paper in _PAPER_SUBSAMPLES.items():
        indefinite, collinear = indefinite_subsamples(trade, size, reps, seed)
        fits = reps - collinear
        share = f"{indefinite / fits:.0%}" if fits else ""
        lines.append([str(size), f"{indefinite} of {fits}", share, paper, str(collinear)])
    note = (
        "The paper finds it consistently positive definite from 80 countries up. A subsample "
        "whose regressors are collinear is counted apart."
    )
    return (
        "Random subsamples whose estimated Omega is not positive definite\n"
        f"{_aligned(lines)}\n{_wrapped(note)}"
    )


def empirical_report(
    names: Sequence[str], data: str | os.PathLike[str], reps: int, seed: int
) -> list[str]:
    trade = load_trade(data)
    makers = {
        "gravity_coefficients": lambda: _coefficients(trade),
        "gravity_wald": lambda: _wald_tests(trade),
        "gravity_subsamples": lambda: _subsamples(trade, reps, seed),
    }
    return [part for name in names for part in (_heading(name), makers[name]())]
