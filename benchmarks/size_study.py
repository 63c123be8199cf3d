"""Size and power of each test, on the paper's designs and beyond them.

    python benchmarks/size_study.py [--only PART] [--reps N] [--seed S] [--workers N] [--plot FILE]

It prints the tables of docs/evidence.md for simulated data.
"""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from dyadreg._inference.advice import advise
from dyadreg._inference.inference import Inference
from dyadreg._study import designs
from dyadreg._study.configurations import (
    DIRECTED,
    DIRECTED_HYPOTHESES,
    MULTILAYER,
    MULTILAYER_HYPOTHESES,
    PAPER_DRAWS,
)
from dyadreg._study.experiment import LEVEL, LinearExperiment, adjusted_power, p_values
from dyadreg._study.runner import Results, run
from model_designs import STUDIES
from numpy.typing import ArrayLike
from one_term import KINDS, error_note, show, show_one_term

NONCENTRALITY = 5
MESSAGES = {
    "Few units": "Few effective",
    "One dominates": "dominates",
    "Conservative": "conservative",
    "Indefinite": "not positive definite",
}
BINS = {
    "effective_units": (2, 5, 10, 20, 40, math.inf),
    "largest_unit_share": (0, 0.2, 0.3, 0.4, 0.5, 0.7, math.inf),
    "within_pair_share": (0, 0.1, 0.2, 0.3, 0.4, math.inf),
}


class AdvisedExperiment(LinearExperiment):
    """Also records the advice, the figures behind it, and each coefficient's own tests."""

    def measure(self, draw: designs.Draw, inference: Inference) -> dict[str, ArrayLike]:
        record, advice = super().measure(draw, inference), " ".join(advise(inference))
        record["advice"] = [words in advice for words in MESSAGES.values()]
        diagnostics = inference.diagnostics()
        record |= {name: getattr(diagnostics, name) for name in BINS}
        bread = np.linalg.inv(draw.X.T @ draw.X)
        true_errors = np.sqrt((bread @ draw.omega() @ bread).diagonal())
        record["over truth"] = inference.jackknife.standard_errors() / true_errors
        for kind in KINDS:
            table = inference.table(kind)
            record[f"missed {kind}"] = (draw.coef < table.conf_low) | (table.conf_high < draw.coef)
        return record


class BandExperiment(LinearExperiment):
    """Whether the jackknife's own intervals, and then each kind's band, cover every term."""

    def measure(self, draw: designs.Draw, inference: Inference) -> dict[str, ArrayLike]:
        tables = [inference.table("jackknife")]
        tables += [inference.table(kind, simultaneous=True) for kind in KINDS]
        inside = [(one.conf_low <= draw.coef) & (draw.coef <= one.conf_high) for one in tables]
        return {"covered": np.all(inside, axis=1)}


def directed(units: int, density: float = 0.52, **options: float) -> AdvisedExperiment:
    design = partial(designs.directed, units=units, density=density, **options)
    return AdvisedExperiment(design, DIRECTED_HYPOTHESES, KINDS)


LINEAR = {
    "Dense, 80 units": directed(80),
    "Multilayer, 80 units": AdvisedExperiment(
        partial(designs.multilayer, units=80, spread=0.45), MULTILAYER_HYPOTHESES, KINDS
    ),
    "Dense, 40 units": directed(40),
    "Dense, 20 units": directed(20),
    "Sparse, 80 units": directed(80, math.log(80) / 80),
    "Hubs, 80 units": directed(80, 0.15, hubs=0.8),
    "Heavy tails, 40 units": directed(40, tails=4),
    "Panel, 40 units": AdvisedExperiment(
        partial(designs.panel, units=40), {"single": np.array([[0.0, 1, -1, 0, 0, 0, 0]])}, KINDS
    ),
    "No dependence, 40 units": directed(40, unit_scale=0, pair_scale=0),
}


BANDS = {
    name: BandExperiment(LINEAR[name].design, {}, KINDS)
    for name in ("Dense, 80 units", "Dense, 20 units", "Sparse, 80 units")
}
PAPER = {name: replace(one, kinds=KINDS) for name, one in (DIRECTED | MULTILAYER).items()}


def show_paper(results: Mapping[str, Results], reps: int) -> None:
    cases = [(own, hypothesis) for own in results.values() for hypothesis in ("joint", "single")]
    sizes, powers = ["Size"], ["Mean power"]
    for kind in KINDS:
        null, shifted = (
            np.array([p_values(*case, kind, shift) for case in cases])
            for shift in (0, NONCENTRALITY)
        )
        rates = (null < LEVEL).mean(axis=1)
        sizes.append(f"{rates.min():.3f} to {rates.max():.3f}")
        powers.append(f"{adjusted_power(null, shifted).mean():.3f}")
    show(f"The paper's 18 designs ({error_note(reps)})", ["", *KINDS], [sizes, powers])


def show_bands(results: Mapping[str, Results], reps: int) -> None:
    show(
        f"Share of draws in which 95% intervals cover all the terms at once ({reps:,} draws)",
        ["Design", "jackknife, one by one", *(f"{kind} band" for kind in KINDS)],
        [[name, *own["covered"].mean(axis=0)] for name, own in results.items()],
    )


def show_linear(results: Mapping[str, Results], reps: int) -> None:
    rows = []
    for name, own in results.items():
        for hypothesis, matrix in LINEAR[name].hypotheses.items():
            null = [p_values(own, hypothesis, kind) for kind in KINDS]
            shifted = [p_values(own, hypothesis, kind, NONCENTRALITY) for kind in KINDS]
            sizes = [(p < LEVEL).mean() for p in null]
            powers = [f"{power:.2f}" for power in map(adjusted_power, null, shifted)]
            rows.append([name, len(matrix), *sizes, *powers])
    show(
        f"Size, and size-adjusted power at noncentrality {NONCENTRALITY} ({error_note(reps)})",
        ["Design", "q", *(f"{what}, {kind}" for what in ("Size", "Power") for kind in KINDS)],
        rows,
    )


def show_advice(results: Mapping[str, Results]) -> None:
    show(
        "Share of fits that get each message",
        ["Design", *MESSAGES, "Any"],
        [
            [name, *own["advice"].mean(axis=0), own["advice"].max(axis=1).mean()]
            for name, own in results.items()
        ],
    )

    def pooled(key: str) -> np.ndarray:
        return np.concatenate([own[key].ravel() for own in results.values()])

    for figure, edges in BINS.items():
        rows, values = [], pooled(figure)
        for low, high in itertools.pairwise(edges):
            inside = (low <= values) & (values < high)
            if inside.any():
                sizes = [pooled(f"missed {kind}")[inside].mean() for kind in KINDS]
                label = f"{low} to {high}" if high < math.inf else f"{low} or more"
                deciles = np.quantile(pooled("over truth")[inside], [0.1, 0.5, 0.9])
                ratios = " / ".join(f"{ratio:.2f}" for ratio in deciles)
                rows.append([label, f"{inside.sum():,}", ratios, *sizes])
        show(
            "Every coefficient of every design: the jackknife standard error over the true one "
            "(10th / 50th / 90th percentile), and size",
            [figure, "Coefficients", "Jackknife over truth", *KINDS],
            rows,
        )


def plot_sizes(results: Mapping[str, Results], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    styles = dict(
        zip(
            KINDS,
            [("^", "#D55E00"), ("s", "#0072B2"), ("x", "#009E73"), ("o", "black")],
            strict=True,
        )
    )
    names = [f"{'directed' if name in DIRECTED else 'multilayer'} {name}" for name in results]
    titles = {"joint": "Two restrictions", "single": "One restriction"}
    for axes, (hypothesis, title) in zip(panels, titles.items(), strict=True):
        axes.axvline(LEVEL, color="0.4", linewidth=1)
        for kind, (marker, colour) in styles.items():
            sizes = [(p_values(own, hypothesis, kind) < LEVEL).mean() for own in results.values()]
            axes.plot(sizes, names, marker, color=colour, label=kind, markersize=5)
        axes.grid(axis="y", color="0.92")
        axes.set(title=title, xlabel="Rejections of a true null at 5%", xlim=(0, 0.2))
        axes.set_xticks([0, 0.05, 0.1, 0.15, 0.2])
    panels[0].invert_yaxis()
    panels[1].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["paper", "linear", "bands", "models"])
    parser.add_argument("--plot", metavar="FILE", help="draw the sizes on the paper's 18 designs")
    parser.add_argument("--reps", type=int, help="by default 2,000, or 5,000 for the paper's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    reps = options.reps or 2_000
    simulate = partial(run, reps=reps, seed=options.seed, workers=options.workers)
    if options.only in (None, "paper"):
        results = simulate(PAPER, reps=options.reps or PAPER_DRAWS)
        show_paper(results, options.reps or PAPER_DRAWS)
        if options.plot:
            plot_sizes(results, options.plot)
    if options.only in (None, "linear"):
        results = simulate(LINEAR)
        show_linear(results, reps)
        show_advice(results)
    if options.only in (None, "bands"):
        show_bands(simulate(BANDS), reps)
    if options.only in (None, "models"):
        for title, study in STUDIES.items():
            show_one_term(title, simulate(study), next(iter(study.values())).kinds)


if __name__ == "__main__":
    main()
