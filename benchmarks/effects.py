"""One fit with fixed effects, against the fastest peers, and on ever thinner networks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings, race
from rivals import DYAD, RIVALS, Job, race_rivals

TWO_SETS = "y ~ x2 + x3 | i + j"
# The data, its size for a tiny run, and the fit.
FITS = {
    "gravity, least squares": (workloads.gravity, (15, 4), Job("ols", f"ly ~ {workloads.GRAVITY}")),
    "gravity, Poisson": (workloads.gravity, (15, 4), Job("poisson", f"y ~ {workloads.GRAVITY}")),
    "network, least squares": (workloads.network, (200, 4000), Job("ols", TWO_SETS)),
    "network, Poisson": (workloads.network, (200, 4000), Job("poisson", "n ~ x2 + x3 | i + j")),
    "ring": (workloads.ring, (10_000,), Job("ols", f"{TWO_SETS} + t")),
    "band": (workloads.band, (200, 4000), Job("ols", TWO_SETS)),
}


def peers(settings: Settings) -> Iterator[Figure]:
    """Seconds for one fit with vcov="dyadic", and each process's peak memory."""
    warnings.simplefilter("ignore")
    for case, (make, tiny, job) in list(FITS.items())[:: 5 if settings.tiny else 1]:
        frame = make(*tiny) if settings.tiny else make()
        seconds, peaks = race_rivals(job, frame, settings.rounds, RIVALS * settings.peers)
        for who in seconds:
            yield Figure(case, f"{who}, seconds", seconds[who])
        if fastest := [seconds[who] for who in ("fereg", "fixest") if who in seconds]:
            yield Figure(case, "over the faster", seconds["dyadreg"] / min(fastest), "<= 1")
        yield Figure(case, "our peak, MB", peaks["dyadreg"] / 1e6)
        if "fereg" in peaks:
            yield Figure(case, "over fereg's peak", peaks["dyadreg"] / peaks["fereg"], "<= 1")


def thin_network(shape: str, rows: int) -> pd.DataFrame:
    """Ten rows a unit. The ids and the rows are in no order, but for the plain chain."""
    rng, units = np.random.default_rng(0), rows // 10
    i, step = np.arange(rows) // 10, rng.integers(2, size=rows)
    far = rng.random(rows)
    partners: dict[str, Callable[[], np.ndarray]] = {
        "lattice": lambda: i + rng.choice([0, 1, int(units**0.5)], rows),
        "tree": lambda: np.where(step, i // 2, i),
        "chain with 0.1% shortcuts": lambda: np.where(
            far < 1e-3, rng.integers(units, size=rows), i + step
        ),
        "villages": lambda: (i // 100 + (far < 5e-3)) * 100 + rng.integers(100, size=rows),
    }
    j = partners.get(shape, lambda: i + step)()
    x2, x3, noise = rng.normal(size=(3, rows))
    frame = pd.DataFrame({"i": i, "j": j, "x2": x2, "x3": x3, "y": x2 + x3 + j / units + noise})
    if shape == "chain":
        return frame
    names = rng.permutation(j.max() + units)
    return frame.assign(i=names[i], j=names[j]).sample(frac=1, random_state=0, ignore_index=True)


def thin(settings: Settings) -> Iterator[Figure]:
    """Two sets of effects on a million rows, and the growth from a tenth of that."""
    warnings.simplefilter("ignore")
    rows = 1000 if settings.tiny else 100_000
    for shape in (
        "chain",
        "shuffled chain",
        "chain with 0.1% shortcuts",
        "lattice",
        "tree",
        "villages",
    ):
        frames = {str(size): thin_network(shape, size * rows) for size in (1, 10)}
        fit = partial(dyadreg.ols, TWO_SETS, dyad=DYAD, vcov="dyadic")
        times = race(
            {size: partial(fit, frame) for size, frame in frames.items()}, min(settings.rounds, 3)
        )
        yield Figure(shape, "seconds", times["10"])
        yield Figure(shape, "growth", times["10"] / times["1"], "<= 15")
