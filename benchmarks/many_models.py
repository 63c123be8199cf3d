"""Staggered agreements, many models in one call, and the jackknife of any statistic."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from measure import Figure, Settings, race, require_agreement
from peers import is_installed
from rivals import DYAD

THREE_SETS = "i^t + j^t + i^j"


def staggered(settings: Settings) -> Iterator[Figure]:
    """The average effect on all years of the WTO's panel, over fereg's one fit of its cells."""
    if not (path := settings.data / "wto_panel.parquet").is_file():
        return
    warnings.simplefilter("ignore")
    wto = pd.read_parquet(path).rename(columns={"exporter": "i", "importer": "j", "year": "t"})
    wto = wto.query("i < 'F' and j < 'F' and t < 1996") if settings.tiny else wto
    formula = f"trade ~ sunab(onset(rta), t, pre=False) | {THREE_SETS}"
    fit = partial(dyadreg.poisson, formula, wto, dyad=DYAD, where="not leaves(rta)")
    calls = {"dyadreg": lambda: fit().aggregate()}
    if settings.peers and is_installed("fereg"):
        import fereg

        start = wto.t.where(wto.rta > 0).groupby([wto.i, wto.j]).transform("min")
        cells = wto.assign(cell=(1e4 * (wto.t - start) + start).where(wto.rta > 0, 0).astype(int))
        options = {"vcov": {"CRV1": "i + j"}, "copy_data": False, "store_data": False}
        formula, ours = f"trade ~ i(cell, ref=0) | {THREE_SETS}", fit()
        calls["fereg"] = partial(fereg.fepois, formula, cells[ours.sample.used], **options)
        require_agreement("fereg", ours.coef, calls["fereg"]().coef(), 1e-3, floor=0.1)
    times = race(calls, min(settings.rounds, 3))
    yield Figure("WTO", "seconds", times["dyadreg"])
    if "fereg" in times:
        yield Figure("WTO", "over fereg", times["dyadreg"] / times["fereg"], "<= 0.5")


def outcomes(settings: Settings) -> Iterator[Figure]:
    """2,000 outcomes on one network with their band, over a loop of formula calls."""
    rng, count = np.random.default_rng(0), 20 if settings.tiny else 2000
    i, j = np.triu_indices(100, 1)
    traits, shocks = rng.normal(size=(100, 3)), rng.normal(size=(100, count))
    frame = pd.DataFrame(np.abs(traits[i] - traits[j])).add_prefix("x").assign(i=i, j=j)
    ys = pd.DataFrame(shocks[i] + shocks[j] + rng.normal(size=(len(i), count))).add_prefix("y")
    fit = partial(dyadreg.ols, data=frame.join(ys), dyad=DYAD)
    calls = {
        "one": lambda: fit(f"c({', '.join(ys)}) ~ x0 + x1 + x2").confint("x0", simultaneous=True),
        "loop": lambda: [fit(f"{y} ~ x0 + x1 + x2") for y in ys],
    }
    times = race(calls, min(settings.rounds, 3))
    yield Figure(f"{count} outcomes", "seconds", times["one"])
    yield Figure(f"{count} outcomes", "over the loop", times["one"] / times["loop"], "<= 0.1")


def cumulated(settings: Settings) -> Iterator[Figure]:
    """Five models by csw(), over their five calls, with text ids."""
    warnings.simplefilter("ignore")
    frame = workloads.gravity(15, 4) if settings.tiny else workloads.gravity()
    rng, terms = np.random.default_rng(0), ["rta", "tariff", "x", "u", "v"]
    frame = frame.assign(u=rng.normal(size=len(frame)), v=rng.normal(size=len(frame)))
    frame = frame.assign(**{end: frame[end].map("U{:03}".format) for end in DYAD})
    models = {
        "least squares": (dyadreg.ols, "ly ~ {}"),
        "least squares, three sets": (dyadreg.ols, f"ly ~ {{}} | {THREE_SETS}"),
        "Poisson, three sets": (dyadreg.poisson, f"y ~ {{}} | {THREE_SETS}"),
    }
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := f"{folder}/flows.csv", index=False)
        for source, data in {"frame": frame, "CSV": path}.items():
            for name, (model, formula) in models.items():
                fit = partial(model, data=data, dyad=DYAD)
                each = [formula.format(" + ".join(terms[: k + 1])) for k in range(len(terms))]
                calls = {
                    "one": partial(fit, formula.format(f"csw({', '.join(terms)})")),
                    "five": partial(lambda fit, each: list(map(fit, each)), fit, each),
                }
                times, case = race(calls, min(settings.rounds, 2)), f"{name}, {source}"
                yield Figure(case, "seconds", times["one"])
                yield Figure(case, "over five calls", times["one"] / times["five"], "<= 0.7")


def statistic(settings: Settings) -> Iterator[Figure]:
    """jackknife() of a statistic that costs nothing, over taking 101 subsets by boolean masks."""
    frame = workloads.network(200, 4000) if settings.tiny else workloads.network()
    for case, rows in {"ten columns": frame, "three columns": frame[["i", "j", "y"]]}.items():
        masks = [((rows.i % 50 != k) & (rows.j % 50 != k)).to_numpy() for k in range(50)]
        masks += [((rows.i + rows.j) % 50 != k).to_numpy() for k in range(50)] + [masks[0]]
        calls = {
            "ours": partial(dyadreg.jackknife, lambda d: d.y.iat[len(d) // 2], rows, dyad=DYAD),
            "masks": partial(lambda rows, masks: [len(rows[one]) for one in masks], rows, masks),
        }
        times = race(calls, min(settings.rounds, 3))
        yield Figure(case, "seconds", times["ours"])
        yield Figure(case, "over the masks", times["ours"] / times["masks"], "<= 1.5")
