"""Size and power of the dyadic, jackknife and corrected tests beyond the paper's designs.

    python benchmarks/size_study.py [--only linear|models] [--reps N] [--seed S] [--workers N]

It prints the tables of docs/evidence.md.
With `--plot FILE` it draws the plot of docs/replication.md.
"""

from __future__ import annotations

import argparse
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import dyadreg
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
from dyadreg._study.configurations import HEADLINE_KINDS as KINDS
from dyadreg._study.experiment import LEVEL, LinearExperiment, adjusted_power, p_values
from dyadreg._study.runner import Results, run
from numpy.typing import ArrayLike
from scipy import special

Columns = dict[str, np.ndarray]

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


def _flows(rng: np.random.Generator, units: int, slopes: bool) -> tuple[Columns, ...]:
    """All ordered pairs; a regressor within [-1, 1]; and the parts of an outcome."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    place, tilt = rng.uniform(-1, 1, (2, units))
    sending, receiving = rng.normal(size=(2, units))
    by_pair = rng.normal(size=(units, units))[np.minimum(i, j), np.maximum(i, j)]
    x = np.abs(place[i] - place[j]) - 1
    parts = {
        "index": sending[i] + receiving[j] + x,
        # Effects absorb a unit's level, but not its own response to x.
        "response": slopes * (tilt[i] + tilt[j]) * x / 2,
        "noise": (by_pair + rng.normal(size=len(i))) / math.sqrt(2),
    }
    return {"i": i, "j": j, "x": x}, parts


def linear_flows(rng: np.random.Generator, units: int, slopes: bool) -> Columns:
    columns, parts = _flows(rng, units, slopes)
    return columns | {"y": parts["index"] + 2 * parts["response"] + parts["noise"]}


def counted_flows(rng: np.random.Generator, units: int, slopes: bool) -> Columns:
    """Both factors have mean 1 whatever x is, so the Poisson mean is right."""
    columns, parts = _flows(rng, units, slopes)
    factors = (1 + parts["response"]) * np.exp(parts["noise"] / 2 - 1 / 8)
    return columns | {"y": rng.poisson(np.exp(1 + parts["index"]) * factors).astype(float)}


def links(rng: np.random.Generator, units: int, intercept: float, effects: bool) -> Columns:
    """Units' shocks are either effects, or a Gaussian copula that keeps each margin a logit."""
    i, j = np.triu_indices(units, 1)
    place, shock = rng.uniform(-1, 1, units), rng.normal(size=units)
    shared, own = (shock[i] + shock[j]) / 2, rng.normal(size=len(i))
    if effects:
        x, latent = np.abs(place[i] - place[j]) - 1, shared + special.logit(special.ndtr(own))
    else:
        x, latent = place[i] + place[j], special.logit(special.ndtr(shared + own / math.sqrt(2)))
    return {"i": i, "j": j, "x": x, "y": (intercept + x + latent > 0).astype(float)}


@dataclass(frozen=True)
class ModelExperiment:
    """Tests that the coefficient on x is 1, which is true."""

    model: str
    formula: str
    design: Callable[[np.random.Generator], Columns]

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        estimator, data = getattr(dyadreg, self.model), self.design(rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dyadreg.DyadregWarning)
            try:
                fit = estimator(self.formula, data, dyad=("i", "j"), threads=1, progress=False)
                tests = [fit.wald("x = 1", kind=kind) for kind in KINDS]
            except dyadreg.InputError:  # no links at all, or x separates them
                return {"coef": math.nan, "p": [math.nan] * len(KINDS)}
        return {"coef": fit.coef["x"], "p": [test.p_value for test in tests]}


_MODELS = {
    "Least squares, effects": ("ols", "y ~ x | i + j", partial(linear_flows, slopes=False)),
    "Least squares, effects, unit slopes": (
        "ols",
        "y ~ x | i + j",
        partial(linear_flows, slopes=True),
    ),
    "Poisson, effects": ("poisson", "y ~ x | i + j", partial(counted_flows, slopes=False)),
    "Poisson, effects, unit slopes": (
        "poisson",
        "y ~ x | i + j",
        partial(counted_flows, slopes=True),
    ),
    "Logit": ("logit", "y ~ x", partial(links, intercept=0, effects=False)),
    "Logit, rare links": ("logit", "y ~ x", partial(links, intercept=-3, effects=False)),
    "Logit, unit effects": ("logit", "y ~ x | unit()", partial(links, intercept=0, effects=True)),
}
MODELS = {
    f"{name}, {units} units": ModelExperiment(model, formula, partial(design, units=units))
    for name, (model, formula, design) in _MODELS.items()
    for units in (20, 40)
}


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |")


def error_note(reps: int) -> str:
    error = math.sqrt(LEVEL * (1 - LEVEL) / reps)
    return f"{reps:,} draws; a size of {LEVEL} has a simulation error of {error:.3f}"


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


def show_models(results: Mapping[str, Results], reps: int) -> None:
    rows = [
        [
            name,
            *(own["p"] < LEVEL).mean(axis=0),
            f"{np.nanmedian(own['coef']):.2f}",
            " / ".join(map(str, np.isnan(own["p"]).sum(axis=0))),
        ]
        for name, own in results.items()
    ]
    show(
        f"Size in other models ({error_note(reps)})",
        ["Design", *KINDS, "Median estimate", "Undefined"],
        rows,
    )


def plot_sizes(results: Mapping[str, Results], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    styles = dict(zip(KINDS, [("^", "#D55E00"), ("s", "#0072B2"), ("o", "black")], strict=True))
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
    parser.add_argument("--only", choices=["linear", "models"])
    parser.add_argument("--plot", metavar="FILE", help="only plot size on the paper's 18 designs")
    parser.add_argument("--reps", type=int, help="by default 2,000, or 5,000 for the plot")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    reps = options.reps or (PAPER_DRAWS if options.plot else 2_000)
    simulate = partial(run, reps=reps, seed=options.seed, workers=options.workers)
    if options.plot:
        plot_sizes(simulate(DIRECTED | MULTILAYER), options.plot)
        return
    if options.only != "models":
        results = simulate(LINEAR)
        show_linear(results, reps)
        show_advice(results)
    if options.only != "linear":
        show_models(simulate(MODELS), reps)


if __name__ == "__main__":
    main()
