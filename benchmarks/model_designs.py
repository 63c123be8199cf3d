"""Simulated designs beyond plain least squares. In each, the true coefficient on x is 1."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import dyadreg
import numpy as np
from one_term import OneTerm
from scipy import special

Columns = dict[str, np.ndarray]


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
    means = np.exp(1 + parts["index"]) * factors
    return columns | {"y": rng.poisson(means).astype(float), "size": means}


def links(
    rng: np.random.Generator,
    units: int,
    intercept: float = 0,
    effects: bool = True,
    probit: bool = False,
) -> Columns:
    """Units' shocks are either effects, or a Gaussian copula that keeps each margin a logit."""
    i, j = np.triu_indices(units, 1)
    place, shock = rng.uniform(-1, 1, units), rng.normal(size=units)
    shared, own = (shock[i] + shock[j]) / 2, rng.normal(size=len(i))
    if effects:
        x = np.abs(place[i] - place[j]) - 1
        latent = shared + (own if probit else special.logit(special.ndtr(own)))
    else:
        x, latent = place[i] + place[j], special.logit(special.ndtr(shared + own / math.sqrt(2)))
    return {"i": i, "j": j, "x": x, "y": (intercept + x + latent > 0).astype(float)}


def shocked_flows(rng: np.random.Generator, units: int) -> Columns:
    """With self rows, which vary far more than the others; and with uneven weights."""
    i, j = np.indices((units, units)).reshape(2, -1)
    trait, shock, weight = rng.normal(size=(3, units))
    z = trait[i] + trait[j] + rng.normal(size=len(i))
    noise = (shock[i] + shock[j]) / 2 + rng.normal(size=len(i)) * np.where(i == j, 3, 1)
    columns = {"i": i, "j": j, "w": np.exp((weight[i] + weight[j]) / 2), "z": z}
    return columns | {"x": z * np.where(i == j, 2, 1), "noise": noise}


def weighted_flows(rng: np.random.Generator, units: int) -> Columns:
    columns = shocked_flows(rng, units)
    return columns | {"y": columns["x"] + columns["noise"]}


def confounded_flows(rng: np.random.Generator, units: int) -> Columns:
    columns = shocked_flows(rng, units)
    x = columns["z"] + columns["noise"]
    return columns | {"x": x, "y": x + columns["noise"]}


def gravity_panel(rng: np.random.Generator, units: int, periods: int = 5) -> Columns:
    """The noise lasts over periods, and its variance is the squared mean, which biases Poisson."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    sending, receiving = rng.normal(size=(2, units, periods)) / 4
    pair = rng.normal(size=(len(i), 1)) / 4
    x, noise = rng.normal(size=(2, len(i), periods))
    for t in range(1, periods):
        x[:, t] += x[:, t - 1] / 2
        noise[:, t] = 0.3 * noise[:, t - 1] + math.sqrt(0.91) * noise[:, t]
    x = 0.7 * x + sending[i] + receiving[j] + pair
    y = np.exp(x + sending[i] + receiving[j] + pair + math.sqrt(math.log(2)) * noise)
    ids = {"i": i.repeat(periods), "j": j.repeat(periods), "t": np.arange(x.size) % periods}
    return ids | {"x": x.ravel(), "y": y.ravel()}


def villages(rng: np.random.Generator, count: int, size: int = 10) -> Columns:
    """x is given to whole villages, each of which also has a shock of its own."""
    first, second = np.triu_indices(size, 1)
    village = np.arange(count).repeat(len(first))
    i, j = (np.tile(end, count) + size * village for end in (first, second))
    x, shock = rng.permutation(count) % 2, rng.normal(size=count * size)
    noise = rng.normal(size=count)[village] / 2 + (shock[i] + shock[j]) / 2
    y = x[village] + noise + rng.normal(size=len(i))
    return {"i": i, "j": j, "village": village, "x": 1.0 * x[village], "y": y}


def shocked_periods(rng: np.random.Generator, periods: int, units: int = 40) -> Columns:
    """Both x and the noise have a part for each unit, each period and each row."""
    i, j = (np.tile(end, periods) for end in np.triu_indices(units, 1))
    t = np.arange(periods).repeat(len(i) // periods)
    by_unit, by_period = rng.normal(size=(2, units)), rng.normal(size=(2, periods))
    x, noise = (by_unit[:, i] + by_unit[:, j]) / 2 + by_period[:, t] + rng.normal(size=(2, len(t)))
    return {"i": i, "j": j, "t": t, "x": x, "y": x + noise}


def sampled_ties(rng: np.random.Generator, share: float | None, units: int = 150) -> Any:
    """About 2% of the pairs have a tie."""
    whole = links(rng, units, intercept=-4.3, effects=False)
    ties = {end: whole[end][whole["y"] > 0] for end in "ij"}
    options = {"dyad": ("i", "j"), "units": range(units), "directed": False, "non_ties": share}
    table = dyadreg.pairs(ties, **options, seed=int(rng.integers(2**31)))
    x = np.zeros((units, units))
    x[whole["i"], whole["j"]] = whole["x"]
    return table.assign(x=x[table.i, table.j], y=table.tie)


_SIDES, _THREE_SETS = "y ~ x | i + j", "y ~ x | i^t + j^t + i^j"
_APART = {"where": "i != j"}
_MODELS: dict[str, tuple[Any, ...]] = {
    "Least squares, effects": ("ols", _SIDES, partial(linear_flows, slopes=False)),
    "Least squares, effects, unit slopes": ("ols", _SIDES, partial(linear_flows, slopes=True)),
    "Poisson, effects": ("poisson", _SIDES, partial(counted_flows, slopes=False)),
    "Poisson, effects, unit slopes": ("poisson", _SIDES, partial(counted_flows, slopes=True)),
    "Gamma, effects, unit slopes": (
        "gamma",
        "size ~ x | i + j",
        partial(counted_flows, slopes=True),
    ),
    "Logit": ("logit", "y ~ x", partial(links, effects=False)),
    "Logit, rare links": ("logit", "y ~ x", partial(links, intercept=-3, effects=False)),
    "Weights": ("ols", "y ~ x", weighted_flows, {"weights": "w", **_APART}),
    "Self rows": ("ols", "y ~ x", weighted_flows),
    "Instruments": ("ols", "y ~ 1 | x ~ z", confounded_flows, _APART),
}
_BIASED = {
    "Logit, unit effects": ("logit", "y ~ x | unit()", links),
    "Probit, unit effects": ("probit", "y ~ x | unit()", partial(links, probit=True)),
    "Poisson, three sets": ("poisson", _THREE_SETS, gravity_panel),
}
_SIZES = (20, 40)

STUDIES = {
    "Other models": {
        f"{name}, {units} units": OneTerm(model, formula, partial(design, units=units), *options)
        for name, (model, formula, design, *options) in _MODELS.items()
        for units in _SIZES
    },
    "Bias": {
        f"{name}, {units} units{', debiased' * debias}": OneTerm(
            model, formula, partial(design, units=units), {"debias": debias}
        )
        for name, (model, formula, design) in _BIASED.items()
        for units in _SIZES
        for debias in (False, True)
    },
    "Sampled non-ties": {
        f"Logit, {f'{share:.0%}' if share else 'all'} of them": OneTerm(
            "logit", "y ~ x", partial(sampled_ties, share=share), {"weights": share and "weight"}
        )
        for share in (None, 0.2, 0.05)
    },
    "Shocks to villages": {
        f"{count} villages{', as clusters' * bool(cluster)}": OneTerm(
            "ols", "y ~ x", partial(villages, count=count), {"cluster": cluster}
        )
        for count, cluster in ((40, None), (40, "village"), (10, "village"))
    },
    "Shocks to periods": {
        f"40 units, {periods} periods": OneTerm(
            "ols",
            "y ~ x",
            partial(shocked_periods, periods=periods),
            {"time": "t"},
            kinds=("dyadic", "jackknife", "calibrated", "dyadic_time"),
        )
        for periods in (5, 10, 30, 60)
    },
}
