"""The call with no options and its table, against one fit by fereg with two-way clusters."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings, race
from rivals import DYAD, Job, race_calls, race_rivals
from workloads import GRAVITY

THREE_SETS, TERMS = "i^t + j^t + i^j", "x0 + x1 + x2 + x3"
# The data, the model, the formula, and the most that the call may take of fereg's time.
CALLS = {
    "gravity, Poisson": ("gravity", "poisson", f"y ~ {GRAVITY}", 0.8),
    "gravity, least squares": ("gravity", "ols", f"ly ~ {GRAVITY}", 1.5),
    "margin, logit": ("margin", "logit", f"y ~ {GRAVITY}", 1.0),
    "staggered, Poisson": ("staggered", "poisson", f"y ~ i(cell, ref=0) | {THREE_SETS}", 0.25),
    "network, least squares | i + j": ("network", "ols", "y ~ x2 + x3 | i + j", 1.0),
    "network, Poisson | i + j": ("network", "poisson", "n ~ x2 + x3 | i + j", 0.6),
    "network, least squares | t": ("network", "ols", f"y ~ {TERMS} | t", 0.6),
    "network, logit": ("network", "logit", f"link ~ {TERMS}", 0.4),
}
TINY = {"gravity": (15, 4), "margin": (20, 12), "staggered": (25, 4), "network": (200, 4000)}
SMALLER = {
    "gravity": (90, 25),
    "margin": (90, 40),
    "staggered": (60, 10),
    "network": (8000, 250_000),
}


def default(settings: Settings) -> Iterator[Figure]:
    """Seconds, and each process's peak memory."""
    warnings.simplefilter("ignore")
    for case, (data, model, formula, most) in list(CALLS.items())[:: 8 if settings.tiny else 1]:
        frame = getattr(workloads, data)(*TINY[data] * settings.tiny)
        job, rivals = Job(model, formula, None), ("fereg",) * settings.peers
        seconds, peaks = race_rivals(job, frame, settings.rounds, rivals)
        yield Figure(case, "seconds", seconds["dyadreg"])
        yield Figure(case, "peak, MB", peaks["dyadreg"] / 1e6)
        if "fereg" in seconds:
            yield Figure(case, "over fereg", seconds["dyadreg"] / seconds["fereg"], f"<= {most}")
            yield Figure(case, "over fereg's peak", peaks["dyadreg"] / peaks["fereg"], "<= 1.25")


def _other_calls(settings: Settings) -> Iterator[tuple[str, Job, pd.DataFrame]]:
    for case, (data, model, formula, _) in CALLS.items():
        frame = getattr(workloads, data)(*(TINY if settings.tiny else SMALLER)[data], seed=7)
        yield case, Job(model, formula, None), frame
    if settings.tiny or not settings.data.is_dir():
        return
    names = {"exporter": "i", "importer": "j", "year": "t", "origin": "i", "dest": "j"}
    wto, moves = (
        pd.read_parquet(settings.data / f"{name}.parquet").rename(columns=names)
        for name in ("wto_panel", "county_migration")
    )
    yield "WTO, Poisson", Job("poisson", f"trade ~ rta | {THREE_SETS}", None), wto
    flows = wto.query("trade > 0").assign(y=lambda rows: np.log(rows.trade))
    yield "WTO, least squares", Job("ols", f"y ~ rta | {THREE_SETS}", None), flows
    moves = moves.assign(far=np.log(moves.km))
    yield "county migration, Poisson", Job("poisson", "returns ~ far | i + j", None), moves


def default_elsewhere(settings: Settings) -> Iterator[Figure]:
    """The same calls on smaller data from another seed, and on real data."""
    warnings.simplefilter("ignore")
    for case, job, frame in _other_calls(settings):
        seconds = race_calls(job, frame, settings)
        yield Figure(case, "seconds", seconds["dyadreg"])
        if "fereg" in seconds:
            yield Figure(case, "over fereg", seconds["dyadreg"] / seconds["fereg"])


def dummies(settings: Settings) -> Iterator[Figure]:
    """A three-way Poisson on 100,000 rows with i(cell), over one with as many dense columns."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    frame = workloads.gravity(*((15, 6) if settings.tiny else (70, 21)))
    for count in (20,) if settings.tiny else (20, 200, 600):
        dense = pd.DataFrame(rng.normal(size=(len(frame), count))).add_prefix("z")
        rows = frame.join(dense).assign(cell=rng.integers(count + 1, size=len(frame)))
        fits = {
            name: partial(dyadreg.poisson, f"y ~ {terms} | {THREE_SETS}", rows, dyad=DYAD)
            for name, terms in (("dummies", "i(cell, ref=0)"), ("dense", " + ".join(dense)))
        }
        for vcov in ("dyadic", None):
            calls = {name: partial(fit, vcov=vcov) for name, fit in fits.items()}
            times = race(calls, min(settings.rounds, 3) if count < 200 else 1)
            case = f"{count}, {vcov or 'default'}"
            yield Figure(case, "seconds", times["dummies"])
            yield Figure(case, "over dense columns", times["dummies"] / times["dense"], "< 1")
