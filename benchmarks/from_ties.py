"""Making pairs from a list of ties, against the fit that follows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import dyadreg
import numpy as np
import pandas as pd
from measure import Figure, Settings, in_new_process, race, resident_bytes, timed

FORMULA = "tie ~ absdiff(age) + total(wealth) + same(faith) + same(village) + both(female)"


def network(units: int, ties: int, text: bool) -> partial[pd.DataFrame]:
    """Five attributes, and ties that are likelier within a village."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "id": np.arange(units),
            "age": rng.integers(18, 80, units),
            "wealth": rng.normal(size=units),
            "faith": rng.integers(0, 4, units),
            "village": np.arange(units) // 100,
            "female": rng.random(units) < 0.5,
        }
    )
    first = rng.integers(0, units, ties)
    near = np.minimum(first // 100 * 100 + rng.integers(0, 100, ties), units - 1)
    second = np.where(rng.random(ties) < 0.3, near, rng.integers(0, units, ties))
    edges = pd.DataFrame({"a": np.minimum(first, second), "b": np.maximum(first, second)})
    edges = edges.query("a < b").drop_duplicates()
    if text:
        edges = "p" + edges.astype(str)
        people = people.assign(**{name: "p" + people[name].astype(str) for name in ("id", "faith")})
    return partial(dyadreg.pairs, edges, dyad=("a", "b"), units=people, key="id")


def fit(table: pd.DataFrame, model: str = "logit", **options: Any) -> dyadreg.Fit:
    with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
        return getattr(dyadreg, model)(FORMULA, table, dyad=("i", "j"), vcov="jackknife", **options)


def sampled(units: int, directed: bool) -> dict[str, float]:
    make = network(units, 10 * units + units // 7, text=True)
    share = 100 * units / (units * (units - 1) / (2 - directed))
    building, table = timed(partial(make, directed=directed, non_ties=share))
    fitting, _ = timed(partial(fit, table, weights="weight"))
    sizes = {"ties": int(table.tie.sum()), "rows": len(table)}
    return sizes | {
        "pairs, seconds": building,
        "fit, seconds": fitting,
        "GB": resident_bytes("VmHWM") / 1e9,
    }


def pairs(settings: Settings) -> Iterator[Figure]:
    """All the pairs of 3,000 units; and 100,000 units with ten sampled non-ties for each tie."""
    units = 300 if settings.tiny else 3000
    for text in (False, True):
        make = partial(network(units, 20 * units, text), directed=False)
        table, case = make(), f"all pairs, {'text' if text else 'integer'} ids"
        fits = {model: partial(fit, table, model) for model in ("ols", "logit")}
        times = race({"pairs": make, **fits}, min(settings.rounds, 3))
        yield Figure(case, "seconds", times["pairs"])
        for model in fits:
            yield Figure(case, f"over {model}", times["pairs"] / times[model], "<= 2")
    for directed in (False,) if settings.tiny else (False, True):
        case = f"sampled, {'directed' if directed else 'undirected'}"
        for what, value in in_new_process(
            sampled, 500 if settings.tiny else 100_000, directed
        ).items():
            yield Figure(case, what, value, "< 4" * (what == "GB"))
