"""The jackknife of models with effects, instruments and likelihoods, against the fit alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from frames import MUST_REACH, data_of
from measure import Figure, Settings, race, require_agreement
from rivals import rscript, run_fixest
from shapes import SHAPES, generate

DYAD = ("i", "j")
TERMS = "x0 + x1 + x2 + x3"
# The model, the formula, the tolerance, and the most that the jackknife may multiply the time by.
ON_A_NETWORK = {
    "ols | t": ("ols", f"y ~ {TERMS} | t", 1e-6, 3),
    "ols | i + t": ("ols", f"y ~ {TERMS} | i + t", 1e-6, 3),
    "instruments": ("ols", "y ~ x0 + x1 + x2 | price ~ x3", 1e-6, 3),
    "logit": ("logit", f"link ~ {TERMS}", 1e-6, 12),
    "poisson": ("poisson", f"n ~ {TERMS}", 1e-6, 12),
    "ols | i + j, at 0.01": ("ols", "y ~ x2 + x3 | i + j", 0.01, 10),
    "poisson | i + j, at 0.01": ("poisson", "n ~ x2 + x3 | i + j", 0.01, 10),
}
EXACT = {"vcov": "jackknife", "tolerance": 1e-6, "debias": False}


def call(model: str, formula: str, frame: pd.DataFrame, **options: object) -> Callable[[], object]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    return partial(getattr(dyadreg, model), formula, frame, **{"dyad": DYAD, **EXACT, **options})


def against_the_fit(
    case: str, fit: Callable[..., object], most: int, rounds: int
) -> Iterator[Figure]:
    times = race({"jackknife": fit, "dyadic": partial(fit, vcov="dyadic")}, rounds)
    yield Figure(case, "seconds", times["jackknife"])
    yield Figure(case, "over the fit alone", times["jackknife"] / times["dyadic"], f"<= {most}")


def networks(settings: Settings) -> Iterator[Figure]:
    """A call with the jackknife over the same one with vcov="dyadic", on large networks."""
    frame = workloads.network(300, 6000) if settings.tiny else workloads.network()
    for case, (model, formula, tolerance, most) in ON_A_NETWORK.items():
        fit = call(model, formula, frame, tolerance=tolerance)
        yield from against_the_fit(case, fit, most, settings.rounds)
    if (path := settings.data / "county_migration.parquet").is_file():
        formula = "returns ~ log(km) + I(origin_state == dest_state) | origin + dest"
        fit = call("poisson", formula, pd.read_parquet(path), dyad=("origin", "dest"))
        yield from against_the_fit("county migration", fit, 30, settings.rounds)


def gravity(settings: Settings) -> Iterator[Figure]:
    """Three sets of effects, 1.2 million rows: our whole jackknife over one fit by fixest."""
    frame = workloads.gravity(15, 4) if settings.tiny else workloads.gravity()
    for model, outcome, most in (("poisson", "y", 1.25), ("ols", "ly", 2)):
        formula = f"{outcome} ~ {workloads.GRAVITY}"
        fit = call(model, formula, frame)
        seconds = race({model: fit}, settings.rounds)[model]
        yield Figure(model, "seconds", seconds)
        if settings.peers and rscript():
            theirs, _, coef = run_fixest(frame, model, formula, DYAD, "once")
            require_agreement(f"fixest's {model}", fit().coef, coef, 1e-4)
            yield Figure(model, "fixest's one fit, seconds", theirs)
            yield Figure(model, "over that", seconds / theirs, f"<= {most}")


def scaling(settings: Settings) -> Iterator[Figure]:
    """The jackknife on ten times the rows and ten times the units."""
    for units in (200,) if settings.tiny else (5000, 10_000):
        frames = {size: workloads.network(size * units, size * units * 20) for size in (1, 10)}
        for case, (model, formula, tolerance, _) in ON_A_NETWORK.items():
            fits = {
                str(n): call(model, formula, rows, tolerance=tolerance)
                for n, rows in frames.items()
            }
            times = race(fits, min(settings.rounds, 3))
            yield Figure(case, f"growth from {units:,} units", times["10"] / times["1"], "<= 15")


def _calls(tiny: bool) -> Iterator[tuple[str, Callable[..., object]]]:
    for name in MUST_REACH:
        data = data_of(name, tiny)
        formula, frame = workloads.as_users_hold_it(data.y, data.X, data.i, data.j)
        yield f"frame, {name}", call("ols", formula, frame)
    for name, shape in SHAPES.items():
        data = generate(shape, tiny)
        yield f"arrays, {name}", partial(dyadreg.arrays.ols, data.y, data.X, data.i, data.j)
    frame = workloads.network(300, 6000) if tiny else workloads.network()
    for case, (model, formula, tolerance, _) in ON_A_NETWORK.items():
        yield case, call(model, formula, frame, tolerance=tolerance)
    frame = workloads.gravity(15, 4) if tiny else workloads.gravity()
    for model, outcome in (("poisson", "y"), ("ols", "ly")):
        yield f"gravity, {model}", call(model, f"{outcome} ~ {workloads.GRAVITY}", frame)


def calibrated(settings: Settings) -> Iterator[Figure]:
    """A call with vcov="calibrated" over one with the jackknife."""
    for case, fit in _calls(settings.tiny):
        times = race({"jackknife": fit, "own": partial(fit, vcov="calibrated")}, settings.rounds)
        yield Figure(case, "over the jackknife", times["own"] / times["jackknife"], "<= 3")
        yield Figure(case, "jackknife, seconds", times["jackknife"])


def accuracy(settings: Settings) -> Iterator[Figure]:
    """tolerance=0.01 against the exact jackknife, on random networks with two sets of effects."""
    for model, outcome in (("ols", "y"), ("poisson", "n"), ("logit", "link")):
        errors, shares = [], []
        for seed in range(1 if settings.tiny else 40):
            units = 150 if settings.tiny else 600 + 25 * seed
            frame = workloads.network(units, units * (4, 8, 20)[(seed + 2) % 3], seed)
            fit = call(model, f"{outcome} ~ x2 + x3 | i + j", frame)
            exact, sampled = fit(), fit(tolerance=0.01)
            errors.append(np.abs(sampled.se() / exact.se() - 1).max())
            shares.append(sampled.diagnostics.refits / sampled.diagnostics.units)
        yield Figure(model, "share within 0.01", np.mean(np.array(errors) <= 0.01), ">= 0.95")
        yield Figure(model, "largest error", max(errors))
        yield Figure(model, "median share refitted", np.median(shares))
