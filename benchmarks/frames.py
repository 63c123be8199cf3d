"""The call that users make: a formula on a data frame with text ids and gaps."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings, race
from rivals import RIVALS, Job, race_rivals
from shapes import SHAPES, WITHOUT_PEERS, Data, Shape, generate

MUST_REACH = {"million": 5.5, "panel": 2.5, "hubs": 7.5, "sparse": 20}
BY_COLUMNS = {"hubs": 6, "sparse": 10}


def data_of(name: str, tiny: bool) -> Data:
    if name != "hubs":
        return generate(SHAPES[name], tiny)
    return Data(*(workloads.hubs(200, 5000) if tiny else workloads.hubs()))


def both_variances(formula: str, table: object) -> None:
    fit = dyadreg.ols(formula, table, dyad=("i", "j"))
    fit.vcov("dyadic"), fit.vcov("jackknife")


def frames(settings: Settings) -> Iterator[Figure]:
    """Text ids and gaps, over one X.T @ X. We give both variances; peers, two-way clusters."""
    import polars

    warnings.simplefilter("ignore")
    for name, most in MUST_REACH.items():
        data = data_of(name, settings.tiny)
        formula, frame = workloads.as_users_hold_it(data.y, data.X, data.i, data.j)
        tables = {"pandas": frame, "polars": polars.from_pandas(frame)}
        calls = {kind: partial(both_variances, formula, table) for kind, table in tables.items()}
        if name in BY_COLUMNS:
            calls["columns"] = replace(data, X=pd.DataFrame(data.columns(), copy=False)).fit
        times = race({"X'X": data.gram, **calls}, settings.rounds)
        yardstick = times.pop("X'X")
        del data, tables, calls
        if settings.peers and name not in WITHOUT_PEERS:
            times |= race_rivals(
                Job("ols", formula), frame, settings.rounds, RIVALS, with_ours=False
            ).seconds
        yield Figure(name, "X'X, seconds", yardstick)
        targets = {"pandas": most, "polars": most, "columns": BY_COLUMNS.get(name)}
        for who, seconds in times.items():
            yield Figure(
                name, who, seconds / yardstick, f"<= {targets[who]}" if who in targets else ""
            )


def _texts(spell: Callable[[int], str]) -> Callable[[int], object]:
    return lambda count: pd.array(list(map(spell, range(count))), dtype="str")


def _scrambled(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=count)


ID_FORMS: dict[str, Callable[[int], object]] = {
    "8 letters": _texts("U{:07d}".format),
    "36 letters": lambda count: pd.array(
        [f"{n:018d}{n:018x}" for n in _scrambled(count) // 5], dtype="str"
    ),
    "digits": _texts(str),
    "not ASCII": _texts("Société {}".format),
    "categorical": lambda count: pd.Categorical(_texts("U{:07d}".format)(count)),
    "64-bit": _scrambled,
    "Python objects": lambda count: np.array([f"U{n:07d}" for n in range(count)], dtype=object),
}
OTHER_SHAPES = {
    "K = 4, 200 units, sorted": Shape(200, 50, width=4),
    "K = 7, 3,000 units": Shape(3000, width=7, random_rows=2_000_000),
    "K = 16, 500,000 units": Shape(500_000, random_rows=2_000_000),
    "K = 30, 60 units, shuffled": Shape(60, 500, width=30, shuffled=True),
    "K = 10, a hub": Shape(50_000, width=10, random_rows=2_000_000, hub=True),
}


def variety(settings: Settings) -> Iterator[Figure]:
    """The same call from pandas, over one X.T @ X, on other widths, degrees, orders and ids."""
    warnings.simplefilter("ignore")
    for name, shape in OTHER_SHAPES.items():
        data = generate(shape, settings.tiny)
        formula, frame = workloads.as_users_hold_it(data.y, data.X, data.i, data.j)
        calls = {"X'X": data.gram}
        for form, make in ID_FORMS.items():
            ids = make(max(data.i.max(), data.j.max()) + 1)
            ends = {
                end: pd.Series(ids.take(codes), dtype=ids.dtype)
                for end, codes in zip("ij", (data.i, data.j), strict=True)
            }
            calls[form] = partial(both_variances, formula, frame.assign(**ends))
        times = race(calls, min(settings.rounds, 2))
        yardstick = times.pop("X'X")
        yield Figure(name, "X'X, seconds", yardstick)
        for form, seconds in times.items():
            yield Figure(name, form, seconds / yardstick)
