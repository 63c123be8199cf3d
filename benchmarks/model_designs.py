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


def shocked_periods(
    rng: np.random.Generator, periods: int, memory: float | None, units: int = 30
) -> Columns:
    """Both x and the noise have a part for each unit and each row.

    Unless `memory` is None, they also have one for each period, with that autocorrelation.
    """
    i, j = (np.tile(end, periods) for end in np.triu_indices(units, 1))
    t = np.arange(periods).repeat(len(i) // periods)
    by_unit, by_period = rng.normal(size=(2, units)), rng.normal(size=(2, periods))
    for at in range(1, periods if memory else 0):
        by_period[:, at] = memory * by_period[:, at - 1] + (1 - memory**2) ** 0.5 * by_period[:, at]
    x, noise = (by_unit[:, i] + by_unit[:, j]) / 2 + rng.normal(size=(2, len(t)))
    x, noise = x + by_period[0, t], noise + by_period[1, t] * (memory is not None)
    return {"i": i, "j": j, "t": t, "x": x, "y": x + noise}


def directed_links(
    rng: np.random.Generator, units: int, intercept: float = 0, weighted: bool = False
) -> Columns:
    """With a sender's and a receiver's effects."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    sending, receiving = rng.normal(size=(2, units)) * 0.7
    x = rng.normal(size=len(i)) + (sending[i] + receiving[j]) / 2
    y = intercept + x + sending[i] + receiving[j] + rng.logistic(size=len(i)) > 0
    return {"i": i, "j": j, "x": x, "y": 1.0 * y, "w": rng.lognormal(0, 0.5 * weighted, len(i))}


def mean_slope(draws: int = 2_000_000) -> float:
    """The average slope of x in `directed_links`, over all networks."""
    rng = np.random.default_rng(0)
    index = rng.normal(size=draws) * math.sqrt(1 + 2 * (1.5 * 0.7) ** 2)
    return float((special.expit(index) * special.expit(-index)).mean())


def lasting_links(
    rng: np.random.Generator, periods: int, lag: float = 1, units: int = 30, probit: bool = False
) -> Columns:
    """Each pair has an effect, and a tie makes the next one likelier by `lag`."""
    i, j = np.triu_indices(units, 1)
    level, (x, y) = rng.normal(size=len(i)) * 0.7 - lag / 2, np.zeros((2, periods + 11, len(i)))
    noise = (rng.normal if probit else rng.logistic)(size=x.shape)
    for t in range(1, len(x)):
        x[t] = x[t - 1] / 2 + rng.normal(size=len(i)) * 0.7
        y[t] = level + x[t] + lag * y[t - 1] + noise[t] > 0
    kept = periods + bool(lag)
    ids = {"i": np.tile(i, kept), "j": np.tile(j, kept), "t": np.arange(kept).repeat(len(i))}
    return ids | {"x": x[-kept:].ravel(), "y": y[-kept:].ravel()}


def skewed_panel(rng: np.random.Generator, periods: int, units: int = 20) -> Columns:
    """The variance equals the mean, and not its square, which biases gamma."""
    i, j = (end.repeat(periods) for end in np.nonzero(~np.eye(units, dtype=bool)))
    x = 0.7 * rng.normal(size=len(i))
    mean = np.exp(x + rng.normal(size=(units, units))[i, j] / 4)
    spread = np.log1p(1 / mean)
    y = mean * np.exp(np.sqrt(spread) * rng.normal(size=len(i)) - spread / 2)
    return {"i": i, "j": j, "x": x, "y": y}


def instrumented(rng: np.random.Generator, strength: float, count: int, units: int = 40) -> Columns:
    """Each variable has a part for each unit. x shares most of its noise with y."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    by_unit = rng.normal(size=(count + 2, units)) / 2
    noise, own, *z = by_unit[:, i] + by_unit[:, j] + rng.normal(size=(count + 2, len(i)))
    x = strength * sum(z) / math.sqrt(count) + 0.9 * noise + 0.45 * own
    return {"i": i, "j": j, "x": x, "y": x + noise} | {f"z{at}": one for at, one in enumerate(z)}


def instrumented_counts(
    rng: np.random.Generator,
    strength: float,
    count: int = 1,
    units: int = 30,
    periods: int = 1,
    effects: bool = False,
) -> Columns:
    """The same noise multiplies the mean and moves x."""
    t, i, j = np.nonzero(np.broadcast_to(~np.eye(units, dtype=bool), (periods, units, units)))
    by_unit = rng.normal(size=(count + 2, units)) / 2
    noise, own, *z = (by_unit[:, i] + by_unit[:, j] + rng.normal(size=(count + 2, len(i)))) / 2.5
    x = strength * sum(z) / math.sqrt(count) + 0.8 * noise + 0.4 * own
    sending, receiving = effects * rng.normal(size=(2, units)) / 2
    y = 1.0 * rng.poisson(np.exp(1 + sending[i] + receiving[j] + x + noise))
    return {"i": i, "j": j, "t": t, "x": x, "y": y} | {f"z{at}": one for at, one in enumerate(z)}


def staggered_agreements(rng: np.random.Generator, units: int, hub: bool = False) -> Columns:
    """Each unit responds in its own way, and the effect grows with its age. Its mean is 0.3.

    A fifth of the pairs sign in each of two periods. With `hub`, one unit signs with five more.
    """
    t, i, j = np.indices((5, units, units)).reshape(3, -1)
    start = rng.choice([1, 3, np.inf], (units, units), p=[0.2, 0.2, 0.6])
    start[0, 1:6] = 2 if hub else start[0, 1:6]
    start = np.where(i == j, np.inf, start[np.minimum(i, j), np.maximum(i, j)])
    size, tilt = rng.normal(size=(2, units)) / [[2], [8]]
    age = np.where(t >= start, t - start, 0)  # whose mean over the treated rows is 7/6
    effect = (t >= start) * (0.3 + tilt[i] + tilt[j] + (age - 7 / 6) / 10)
    index = size[i] + size[j] + rng.normal(size=(units, units))[i, j] / 2 + effect
    noise = rng.normal(size=len(t)) / 4
    return {
        "i": i,
        "j": j,
        "t": t,
        "start": start,
        "log": index + noise,
        "y": np.exp(index + noise),
    }


def contests(rng: np.random.Generator, units: int) -> Columns:
    """Each plays each at home."""
    i, j = np.nonzero(~np.eye(units, dtype=bool))
    ability, x = rng.normal(size=units) / 2, rng.normal(size=len(i))
    margin = 0.3 + x + ability[i] - ability[j] + rng.logistic(size=len(i))
    return {"i": i, "j": j, "x": x, "y": 1.0 * (margin > 0)}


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
}
_SIZES = (20, 40)
_LAGGED = {"options": {"time": "t"}, "term": "lag(y)"}

STUDIES = {
    "Other models": {
        f"{name}, {units} units": OneTerm(model, formula, partial(design, units=units), *options)
        for name, (model, formula, design, *options) in _MODELS.items()
        for units in _SIZES
    },
    "Corrected by default": {
        **{
            f"Logit, two sets, {units} units": OneTerm(
                "logit", _SIDES, partial(directed_links, units=units)
            )
            for units in (18, 30, 50)
        },
        **{
            f"{model.title()}, unit(), {units} units": OneTerm(
                model, "y ~ x | unit()", partial(links, units=units, probit=model == "probit")
            )
            for model in ("logit", "probit")
            for units in (20, 40)
        },
        "Logit, two sets, rare ties, 40 units": OneTerm(
            "logit", _SIDES, partial(directed_links, units=40, intercept=-3.5)
        ),
        "Logit, two sets, weights, 30 units": OneTerm(
            "logit", _SIDES, partial(directed_links, units=30, weighted=True), {"weights": "w"}
        ),
        "Logit, two sets, the average slope, 30 units": OneTerm(
            "logit", _SIDES, partial(directed_links, units=30), {}, mean_slope(), is_average=True
        ),
        **{
            f"Logit, pair effects, {periods} periods": OneTerm(
                "logit", "y ~ x | i^j", partial(lasting_links, periods=periods, lag=0)
            )
            for periods in (3, 5, 10)
        },
        **{
            f"Gamma, pair effects, {periods} periods": OneTerm(
                "gamma", "y ~ x | i^j", partial(skewed_panel, periods=periods)
            )
            for periods in (10, 30)
        },
    },
    "A lagged outcome": {
        f"{model.title()}, lag of {lag:g}, {periods} periods": OneTerm(
            model,
            "y ~ lag(y) + x | i^j",
            partial(lasting_links, periods=periods, lag=lag, probit=model == "probit"),
            truth=lag,
            **_LAGGED,
        )
        for model, lag, periods in [
            *(("logit", 1, periods) for periods in (5, 8, 12, 20, 40)),
            *(("logit", 2, periods) for periods in (8, 20)),
            ("probit", 0.5, 20),
        ]
    },
    "Instruments": {
        f"{count} instrument{'s' * (count > 1)}, strength {strength:g}": OneTerm(
            "ols",
            f"y ~ 1 | x ~ {' + '.join(f'z{at}' for at in range(count))}",
            partial(instrumented, strength=strength, count=count),
        )
        for count in (1, 3)
        for strength in (0, 0.1, 0.3, 1)
    },
    "Poisson with instruments": {
        name: OneTerm(
            "poisson",
            f"y ~ 1{effects} | x ~ {instruments}",
            partial(instrumented_counts, effects=bool(effects), **options),
        )
        for name, (effects, instruments, options) in {
            "No effects, strength 0.1": ("", "z0", {"strength": 0.1}),
            "No effects, strength 0.3": ("", "z0", {"strength": 0.3}),
            "No effects, strength 1": ("", "z0", {"strength": 1}),
            "No effects, 3 instruments, strength 1": (
                "",
                "z0 + z1 + z2",
                {"strength": 1, "count": 3},
            ),
            "Two sets, strength 0.1": (" | i + j", "z0", {"strength": 0.1}),
            "Two sets, strength 1": (" | i + j", "z0", {"strength": 1}),
            "Three sets, 3 periods, strength 1": (
                " | i^t + j^t + i^j",
                "z0",
                {"strength": 1, "periods": 3},
            ),
            "Three sets, 6 periods, strength 1": (
                " | i^t + j^t + i^j",
                "z0",
                {"strength": 1, "periods": 6},
            ),
        }.items()
    },
    "Staggered agreements": {
        f"{name}, {units} units": OneTerm(
            model,
            f"{y} ~ sunab(start, t, pre={pre}) | i^t + j^t + i^j",
            partial(staggered_agreements, units=units, hub=hub),
            truth=0.3,
            term="ATT",
        )
        for name, (model, y, pre, hub) in {
            "Least squares": ("ols", "log", True, False),
            "Poisson, pre=False": ("poisson", "y", False, False),
            "The same, with a cohort of one hub": ("poisson", "y", False, True),
        }.items()
        for units in _SIZES
    },
    "Contests": {
        f"Logit, signed effects, {units} units": OneTerm(
            "logit", "y ~ x | unit(signed=True)", partial(contests, units=units)
        )
        for units in _SIZES
    },
    "Three-way Poisson": {
        f"{units} units{', debias=True' * debias}": OneTerm(
            "poisson", _THREE_SETS, partial(gravity_panel, units=units), {"debias": debias or None}
        )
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
        f"{periods} periods, {name}": OneTerm(
            "ols",
            "y ~ x",
            partial(shocked_periods, periods=periods, memory=memory),
            {"time": "t", "cluster": "t"},
        )
        for name, memory in {
            "none": None,
            "passing": 0,
            "lasting, 0.5": 0.5,
            "lasting, 0.8": 0.8,
        }.items()
        for periods in (5, 20, 60)
    },
}
