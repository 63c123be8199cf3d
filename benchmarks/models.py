"""Fixed effects, Poisson and logit, against R's fixest and pyfixest."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
from measure import Figure, Settings, in_new_process, race, require_agreement, resident_bytes, timed

THREE_WAY = "y ~ x1 + x2 | i^t + j^t + i^j"
GRAVITY_TERMS = (
    "lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex + landl_im"
    " + lremot_ex + lremot_im + comfrt_wto + open_wto"
)


def rscript() -> str | None:
    found = os.environ.get("RSCRIPT") or shutil.which("Rscript")
    if not found:
        print(
            "R is not installed, so fixest is left out. Set RSCRIPT to its Rscript.",
            file=sys.stderr,
        )
    return found


def run_fixest(
    frame: pd.DataFrame, model: str, formula: str, dyad: tuple[str, str], job: str
) -> tuple[float, float, list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "rows.csv"), index=False)
        script, cores = Path(__file__).with_name("fixest.R"), len(os.sched_getaffinity(0))
        command = [rscript(), script, path, model, formula, *dyad, cores, job]
        printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout
    seconds, peak, *values = map(float, printed.splitlines()[-1].split())
    return seconds, peak, values


def real_cases(folder: Path) -> dict[str, tuple[str, str, pd.DataFrame, tuple[str, str]]]:
    gravity = dyadreg.read(folder / "log_of_gravity.dta")
    wto = dyadreg.read(folder / "wto_panel.parquet").query("year % 4 == 2")
    ties = dyadreg.read(folder / "nyakatoke.csv").dropna(subset="distance")
    ties = ties.astype(dict.fromkeys(ties.select_dtypes("bool").columns, int))
    countries, partners = ("s2_ex", "s1_im"), ("exporter", "importer")
    return {
        "gravity_ols_fe": (
            "ols",
            "log(trade) ~ ldist + border + comlang + colony + comfrt_wto | s2_ex + s1_im",
            gravity.query("trade > 0"),
            countries,
        ),
        "gravity_ppml": ("poisson", f"trade ~ {GRAVITY_TERMS}", gravity, countries),
        "wto_ols_fe": (
            "ols",
            "log(trade) ~ log(dist) + cntg + lang + clny + rta | exporter^year + importer^year",
            wto[(wto.trade > 0) & (wto.exporter.astype(str) != wto.importer.astype(str))],
            partners,
        ),
        "wto_ppml_fe": (
            "poisson",
            "trade ~ rta | exporter^year + importer^year + exporter^importer",
            wto,
            partners,
        ),
        "nyakatoke_logit": (
            "logit",
            "link ~ log(distance) + kinship_pcs + same_religion + same_clan + wealth_difference",
            ties,
            ("ego", "alter"),
        ),
    }


def refits(settings: Settings) -> Iterator[Figure]:
    """The whole call, with the exact jackknife, against fixest's loop of refits."""
    if not settings.data.is_dir():
        print(f"The real data is not at {settings.data}, so it is left out.", file=sys.stderr)
        return
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    with_r = settings.peers and rscript()
    for case, (model, formula, frame, dyad) in real_cases(settings.data).items():
        # Only the columns used, so that R's loop does not pay for copying the others.
        frame = frame[[c for c in frame.columns if c in {*dyad, *re.findall(r"\w+", formula)}]]
        fit = partial(getattr(dyadreg, model), formula, frame, dyad=dyad)
        seconds = race({case: fit}, settings.rounds)[case]
        yield Figure(case, "dyadreg, seconds", seconds)
        if with_r:
            theirs, _, errors = run_fixest(frame, model, formula, dyad, "refits")
            require_agreement(f"fixest on {case}", fit().se(), errors, 1e-3)  # its own tolerances
            yield Figure(case, "speed-up", theirs / seconds, ">= 3")


def three_way_panel(tiny: bool) -> pd.DataFrame:
    units, periods = (15, 4) if tiny else (200, 25)
    rng = np.random.default_rng(0)
    t, i, j = np.indices((periods, units, units), dtype=np.int32).reshape(3, -1)
    sizes = rng.normal(size=(2, units, 1)) + 0.3 * rng.normal(size=(2, units, periods))
    ties = rng.normal(size=(units, units)) + 3 * np.eye(units)
    x1, x2 = rng.normal(size=len(i)), (rng.random(len(i)) < 0.2 + 0.3 * t / periods) * 1.0
    index = 0.2 * x1 + 0.5 * x2 + sizes[0, i, t] + sizes[1, j, t] + ties[i, j] + 1
    y = rng.poisson(np.exp(index)) * rng.gamma(4, 0.25, len(i))
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "i": i, "j": j, "t": t})


def fit_three_way(package: str, path: str) -> tuple[float, int, list[float]]:
    warnings.simplefilter("ignore")
    frame = pd.read_pickle(path)
    if package == "dyadreg":
        fit = lambda rows: dyadreg.poisson(THREE_WAY, rows, dyad=("i", "j"), vcov="dyadic").coef  # noqa: E731
    else:
        import pyfixest

        fit = lambda rows: pyfixest.fepois(THREE_WAY, rows, vcov="iid", copy_data=False).coef()  # noqa: E731
    fit(three_way_panel(tiny=True))
    seconds, coef = timed(partial(fit, frame))
    peak = resident_bytes("VmHWM")
    return min(seconds, timed(partial(fit, frame))[0]), peak, coef.tolist()


def poisson(settings: Settings) -> Iterator[Figure]:
    """A million-row, three-way Poisson with vcov="dyadic": the peers' time and peak over ours."""
    from peers import is_installed

    frame = three_way_panel(settings.tiny)
    others = {}
    with tempfile.TemporaryDirectory() as folder:
        frame.to_pickle(path := f"{folder}/rows.pickle")
        seconds, peak, coef = in_new_process(fit_three_way, "dyadreg", path)
        if settings.peers and is_installed("pyfixest"):
            others["pyfixest"] = in_new_process(fit_three_way, "pyfixest", path)
    if settings.peers and rscript():
        others["fixest"] = run_fixest(frame, "poisson", THREE_WAY, ("i", "j"), "once")
    yield Figure("dyadreg", "seconds", seconds)
    yield Figure("dyadreg", "the process's peak, MB", peak / 1e6)
    for peer, (their_seconds, their_peak, their_coef) in others.items():
        require_agreement(peer, coef, their_coef, 1e-4)
        yield Figure(peer, "time over ours", their_seconds / seconds, ">= 1")
        yield Figure(peer, "peak over ours", their_peak / peak, ">= 1")
