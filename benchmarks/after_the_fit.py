"""Average effects against the fit's own jackknife, and pair trends against fixest."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import dyadreg
import numpy as np
import pandas as pd
import workloads
from jackknife import TERMS, call
from measure import Figure, Settings, race, require_agreement
from rivals import rscript, run_fixest

WTO = ("exporter", "importer")
THREE_SETS = "trade ~ rta | exporter^year + importer^year + exporter^importer"


def _wto(settings: Settings) -> pd.DataFrame | None:
    path = settings.data / "wto_panel.parquet"
    return pd.read_parquet(path).query("year % 4 == 2") if path.is_file() else None


def averages(settings: Settings) -> Iterator[Figure]:
    """avg_slopes of one variable, over the call with the jackknife that made the fit."""
    frame = workloads.network(300, 6000) if settings.tiny else workloads.network()
    panel = workloads.gravity(15, 4) if settings.tiny else workloads.gravity()
    cases = {
        "ols | i + t": ("ols", f"y ~ {TERMS} | i + t", frame, "x2", {}),
        "logit": ("logit", f"link ~ {TERMS}", frame, "x2", {}),
        "poisson": ("poisson", f"n ~ {TERMS}", frame, "x2", {}),
        "poisson | i + j, at 0.01": (
            "poisson",
            "n ~ x2 + x3 | i + j",
            frame,
            "x2",
            {"tolerance": 0.01},
        ),
        "gravity, poisson": ("poisson", f"y ~ {workloads.GRAVITY}", panel, "rta", {}),
    }
    if (wto := _wto(settings)) is not None:
        cases["WTO, poisson"] = ("poisson", THREE_SETS, wto, "rta", {"dyad": WTO})
    for case, (model, formula, rows, variable, options) in cases.items():
        fit = call(model, formula, rows, **options)
        average = partial(fit().avg_slopes, rows, variable)
        times = race({"fit": fit, "average": average}, min(settings.rounds, 3))
        yield Figure(case, "seconds", times["average"])
        yield Figure(case, "over the fit with its jackknife", times["average"] / times["fit"])


def many_slopes(settings: Settings) -> Iterator[Figure]:
    """avg_slopes of every term of a three-way Poisson, over the default call that made the fit."""
    count, panel = (
        (8, workloads.gravity(10, 4)) if settings.tiny else (200, workloads.gravity(40, 8))
    )
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(count)]
    panel = panel.join(pd.DataFrame(rng.normal(size=(len(panel), count)), columns=names))
    panel["g"] = rng.integers(0, count + 1, len(panel))
    for case, terms in {"numbers": " + ".join(names), "dummies": "i(g)"}.items():
        formula = f"y ~ {terms} | i^t + j^t + i^j"
        fit = partial(dyadreg.poisson, formula, panel, dyad=("i", "j"))
        with warnings.catch_warnings(action="ignore", category=dyadreg.DyadregWarning):
            slopes = partial(fit().avg_slopes, panel)
            times = race({"fit": fit, "slopes": slopes}, min(settings.rounds, 3))
        yield Figure(f"{count} {case}", "seconds", times["slopes"])
        yield Figure(f"{count} {case}", "over the fit", times["slopes"] / times["fit"], "<= 5")


def trends(settings: Settings) -> Iterator[Figure]:
    """Three sets of effects and a trend for each pair, on the WTO's panel."""
    if (wto := _wto(settings)) is None:
        return
    wto = wto.query("exporter < 'D' and importer < 'D'") if settings.tiny else wto
    fit = call("poisson", formula := f"{THREE_SETS}[year]", wto, dyad=WTO)
    times = race({"jackknife": fit, "dyadic": partial(fit, vcov="dyadic")}, settings.rounds)
    yield Figure("poisson", "one fit, seconds", times["dyadic"])
    yield Figure("poisson", "with the jackknife, seconds", times["jackknife"])
    if settings.peers and rscript():
        theirs, _, coef = run_fixest(wto, "poisson", formula, WTO, "once")
        require_agreement("fixest", fit().coef, coef, 1e-4)
        yield Figure("poisson", "one fit over fixest's", times["dyadic"] / theirs, "<= 1")
