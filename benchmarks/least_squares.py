"""Least squares in memory: against X'X and the peers, and across layouts, threads and sizes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import peers
from dyadreg import _native as native
from measure import Figure, Settings, in_new_process, race, require_agreement, resident_bytes, timed
from shapes import SHAPES, WITHOUT_PEERS, Data, Shape, generate

MUST_REACH = {"million": 2.0, "panel": 2.0, "shuffled": 2.5, "sparse": 8, "wide": 1.5}


def as_frame(data: Data) -> pd.DataFrame:
    return pd.DataFrame({"y": data.y, "i": data.i, "j": data.j, **data.columns()}, copy=False)


def shapes(settings: Settings) -> Iterator[Figure]:
    """Time over that of X.T @ X, with both variances."""
    warm_up = as_frame(generate(SHAPES["million"], tiny=True))
    for name, shape in SHAPES.items():
        data = generate(shape, settings.tiny)
        others = {}
        if settings.peers and name not in WITHOUT_PEERS:
            frame = as_frame(data)
            others["skilled numpy"] = partial(peers.skilled_numpy, data)
            for package, peer in (
                ("pyfixest", peers.pyfixest_twoway),
                ("statspai", peers.statspai_dyadic),
            ):
                if peers.is_installed(package):
                    peer(warm_up)
                    others[package] = partial(peer, frame)
        ours = dyadreg.arrays.ols(data.y, data.X, data.i, data.j, vcov=["jackknife", "twoway"])
        times = {}
        for peer_name, call in others.items():  # they are slow, so the checked run is the timed one
            times[peer_name], errors = timed(call)
            for kind, theirs in errors.items():
                require_agreement(f"{peer_name}'s {kind} on {name}", ours.se(kind), theirs)
        times = race({"X'X": data.gram, "dyadreg": data.fit}, settings.rounds) | times
        yardstick = times.pop("X'X")
        yield Figure(name, "X'X, seconds", yardstick)
        for who, seconds in times.items():
            yield Figure(
                name, who, seconds / yardstick, f"<= {MUST_REACH[name]}" * (who == "dyadreg")
            )


def layouts(settings: Settings) -> Iterator[Figure]:
    """Time over that of a row-major X."""
    for name, shape in SHAPES.items():
        data = generate(shape, settings.tiny)
        forms = {
            "row-major": data,
            "column-major": replace(data, X=np.asfortranarray(data.X)),
            "separate columns": replace(data, X=pd.DataFrame(data.columns(), copy=False)),
        }
        times = race({form: each.fit for form, each in forms.items()}, settings.rounds)
        for form in list(forms)[1:]:
            yield Figure(name, form, times[form] / times["row-major"], "<= 1.5")


def threads(settings: Settings) -> Iterator[Figure]:
    """Time on one thread over that on two."""
    for name in ("panel", "sparse"):
        for hub in (False, True):
            data = generate(replace(SHAPES[name], hub=hub), settings.tiny)
            times = race({"1": partial(data.fit, 1), "2": partial(data.fit, 2)}, settings.rounds)
            yield Figure(name + " with a hub" * hub, "speed-up", times["1"] / times["2"], ">= 1.6")


def growth(settings: Settings) -> Iterator[Figure]:
    """How the time grows with the rows, the units and the columns."""
    sizes = {"small": Shape(400, 13), "large": Shape(400, 130)}
    times = race(
        {size: generate(s, settings.tiny).fit for size, s in sizes.items()}, settings.rounds
    )
    yield Figure(
        "N from 2.07 to 20.7 million", "time grows by", times["large"] / times["small"], "<= 12"
    )
    series = {f"K = {k}": Shape(400, 25, width=k) for k in (3, 4, 7, 8, 15, 16, 32, 33, 64)}
    series |= {f"G = {10**e:,}": Shape(10**e, random_rows=4_000_000) for e in (2, 3, 4, 5, 6)}
    for case, shape in series.items():
        data = generate(shape, settings.tiny)
        times = race({"X'X": data.gram, "dyadreg": data.fit}, min(settings.rounds, 3))
        yield Figure(case, "nanoseconds a row", 1e9 * times["dyadreg"] / len(data.y))
        yield Figure(case, "over X'X", times["dyadreg"] / times["X'X"])


def extra_memory(name: str, tiny: bool) -> float:
    data = generate(SHAPES[name], tiny)
    before = resident_bytes()
    data.fit()
    return (resident_bytes("VmHWM") - before) / data.X.nbytes


def memory(settings: Settings) -> Iterator[Figure]:
    """Extra peak memory, as a share of X."""
    for name in SHAPES:
        target = "<= 0.35" if name in ("panel", "shuffled", "sparse") else ""
        yield Figure(name, "share of X", in_new_process(extra_memory, name, settings.tiny), target)


def cliff(settings: Settings) -> Iterator[Figure]:
    """Many columns on few units: the time with 250 columns over that with 200."""
    fits = {str(k): generate(Shape(50, 8, width=k), settings.tiny).fit for k in (200, 250)}
    times = race(fits, min(settings.rounds, 3))
    yield Figure("G = 50, N = 19,600", "growth", times["250"] / times["200"])


def small(settings: Settings) -> Iterator[Figure]:
    """A small fit's time over that of numpy.linalg.lstsq."""
    data = generate(Shape(40, width=6, random_rows=800))
    calls = {"lstsq": partial(np.linalg.lstsq, data.X, data.y), "dyadreg": data.fit}
    times = race(calls, settings.rounds)
    yield Figure("G = 40, N = 800, K = 6", "dyadreg", times["dyadreg"] / times["lstsq"], "< 5")


def crossover(settings: Settings) -> Iterator[Figure]:
    """Solving each unit by downdating, over solving it by factoring. Under 1, downdating wins."""
    for width, degrees in ((16, (1, 2, 4)), (64, (1, 2, 4, 8)), (256, (4, 8, 16, 32, 64))):
        for degree in degrees[: 1 if settings.tiny else None]:
            units = 600 if settings.tiny else 2 * (400_000 // width // max(1, width // 32))
            ends = np.tile(np.arange(units, dtype=np.int32).reshape(2, -1), degree)
            X = np.random.default_rng(0).normal(size=(ends.shape[1], width))
            rows, dyads = native.Rows([X], X[:, 0], None, None), native.Dyads(*ends, units)
            visit = partial(native.visit_units, rows, dyads, np.zeros(width), X.T @ X, False)
            calls = {"downdate": partial(visit, degree, 1), "factor": partial(visit, 0, 1)}
            times = race(calls, min(settings.rounds, 2))
            used = "downdates" if degree <= native.downdate_limit(width) else "factors"
            yield Figure(
                f"K = {width}, {degree} rows a unit",
                f"ratio (it {used})",
                times["downdate"] / times["factor"],
            )


def hardware(settings: Settings) -> Iterator[Figure]:
    """What this machine can do at best: reading memory, and multiplying large matrices."""
    data = generate(SHAPES["panel"], settings.tiny)
    flat, square = data.X.ravel(), np.ones((100, 100) if settings.tiny else (3000, 3000))
    other = square.copy()
    times = race({"read": lambda: flat @ flat, "multiply": lambda: square @ other}, settings.rounds)
    yield Figure("reading X once", "GB a second", flat.nbytes / times["read"] / 1e9)
    yield Figure(
        "a large product", "GFLOP a second", 2 * len(square) ** 3 / times["multiply"] / 1e9
    )
