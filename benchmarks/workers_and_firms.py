"""The public designs of fixest's and pyfixest's benchmarks, written from their descriptions."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings
from rivals import Job, race_calls

_BANDS = 256  # of workers, who match alike within each


class Market(NamedTuple):
    firms: float = 0.01  # for each row
    periods: int = 10
    industries: int = 5
    size_tail: float = 1  # Pareto's shape
    sorting: float = 1
    turnover: float = 0.2  # the chance of a new job in each period
    loyalty: float = 0.8  # the weight of a worker's own industry


MARKETS = {
    "baseline": Market(),
    "easy": Market(firms=1e-4, periods=20, sorting=0, turnover=0.5),
    "two periods": Market(periods=2),
    **{f"sorting {s}": Market(0.05, sorting=s, turnover=0.05) for s in (0, 5, 20, 50, 100)},
    **{f"turnover {t}": Market(turnover=t) for t in (0.5, 0.05, 0.01, 0.005, 0.001)},
    **{f"size tail {g}": Market(0.005, size_tail=g) for g in (100, 2, 0.5, 0.2)},
    **{
        f"{count} industries, {own}": Market(0.01, 4, count, turnover=0.05, loyalty=own)
        for count, own in ((1, 1.0), (5, 0.5), (5, 0.95), (20, 0.95), (50, 0.99))
    },
    **{
        f"sorting {s}, turnover {t}": Market(sorting=s, turnover=t)
        for s in (0, 20)
        for t in (0.5, 0.02)
    },
}


def _offers(
    market: Market, skill: np.ndarray, pay: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A firm for each worker and period. Both sides are in order: of skill, and of industry."""
    count, kinds = len(pay), market.industries
    quality = 0.6 * pay / pay.std() + 0.8 * rng.normal(size=count)
    sizes = np.sort(rng.random(count) ** (-1 / market.size_tail))[quality.argsort().argsort()]
    edges = np.linspace(0, count, kinds + 1).astype(int)
    draw = np.full((kinds, kinds), (1 - market.loyalty) / max(kinds - 1, 1))
    np.fill_diagonal(draw, market.loyalty)
    offers = []
    for band in np.array_split(skill, min(_BANDS, len(skill))):
        misfit = market.sorting * (band.mean() - pay) ** 2 / 3
        mass = np.append(0, np.cumsum(sizes * np.exp(misfit.min() - misfit)))
        spans = np.diff(mass[edges])
        chances = np.cumsum(draw * spans, axis=1)[rng.integers(kinds, size=len(band))]
        pick, within = rng.random((2, len(band), market.periods))
        kind = (chances[:, None] < (pick * chances[:, -1:])[..., None]).sum(axis=2)
        offers.append(np.searchsorted(mass, mass[edges[kind]] + within * spans[kind], "right") - 1)
    return np.minimum(np.concatenate(offers), count - 1)


def careers(market: Market, rows: int, seed: int = 0) -> pd.DataFrame:
    rng, workers = np.random.default_rng(seed), rows // market.periods
    skill = np.sort(rng.normal(size=workers))
    pay = rng.normal(scale=0.5**0.5, size=max(int(market.firms * rows), 2 * market.industries))
    offers = _offers(market, skill, pay, rng)
    moves = rng.random(offers.shape) < market.turnover
    hired = np.maximum.accumulate(moves * np.arange(market.periods), axis=1)
    order = rng.permutation(workers)
    firm = np.take_along_axis(offers, hired, 1)[order].ravel()
    i, t = np.divmod(np.arange(len(firm)), market.periods)
    x, noise = rng.normal(size=(2, len(firm)))
    y = skill[order][i] + pay[firm] + 0.3 * np.sin(t) + x / 2 + noise
    return pd.DataFrame(
        {"i": i, "j": workers + rng.permutation(len(pay))[firm], "t": t, "x2": x, "y": y}
    )


def _frames(rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    difficult = workloads.ring(rows)
    firms = np.random.default_rng(0).permutation(difficult.j.to_numpy())
    yield "fixest's simple", difficult.assign(j=firms)
    yield "fixest's difficult", difficult
    for case, market in MARKETS.items():
        yield case, careers(market, rows)


def public(settings: Settings) -> Iterator[Figure]:
    """Workers, firms and years on a million rows: one fit with vcov="dyadic", over fereg's."""
    warnings.simplefilter("ignore")
    for place, (case, frame) in enumerate(_frames(5000 if settings.tiny else 1_000_000)):
        if settings.tiny and place > 2:
            return
        seconds = race_calls(Job("ols", "y ~ x2 | i + j + t"), frame, settings)
        yield Figure(case, "seconds", seconds["dyadreg"])
        if "fereg" in seconds:
            yield Figure(case, "over fereg", seconds["dyadreg"] / seconds["fereg"], "<= 1")
