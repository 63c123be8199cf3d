"""One fit by dyadreg, fereg, pyfixest and R's fixest."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from measure import Settings, in_new_process, race, require_agreement, resident_bytes, timed
from peers import is_installed

DYAD = ("i", "j")
RIVALS = ("fereg", "pyfixest", "fixest")
_SLOW_SECONDS = 6  # a fit that takes longer is not repeated


class Job(NamedTuple):
    model: str
    formula: str
    vcov: str | None = "dyadic"  # ours


class Standings(NamedTuple):
    seconds: dict[str, float]
    peaks: dict[str, float]  # of the whole process, in bytes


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
    """Seconds, the peak, and the values that fixest.R prints for this job."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(path := Path(folder, "rows.parquet"), index=False, compression=None)
        script, cores = Path(__file__).with_name("fixest.R"), len(os.sched_getaffinity(0))
        command = [rscript(), script, path, model, formula, *dyad, cores, job]
        printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout
    seconds, peak, *values = map(float, printed.splitlines()[-1].split())
    return seconds, peak, values


def _fitter(package: str, job: Job) -> Callable[[pd.DataFrame], pd.Series]:
    module = __import__(package)
    if package == "dyadreg":
        ours = partial(getattr(module, job.model), job.formula, dyad=DYAD)
        if job.vcov is None:
            return lambda rows: ours(rows).tidy().estimate
        return lambda rows: ours(rows, vcov=job.vcov, debias=False).coef
    options = {"vcov": {"CRV1": "i + j"}, "copy_data": False, "store_data": False}
    if package == "pyfixest":
        options["demeaner"] = module.LsmrDemeaner()
    fit = {"ols": module.feols, "poisson": module.fepois}.get(job.model)
    fit = fit or partial(module.feglm, family=job.model)
    return lambda rows: fit(job.formula, rows, **options).coef()


def time_in_python(
    package: str, job: tuple[str, str, str | None], path: str, rounds: int
) -> tuple[float, int, list[float]]:
    warnings.simplefilter("ignore")
    frame = pd.read_pickle(path)
    fit = partial(_fitter(package, Job(*job)), frame)
    seconds, coef = timed(fit)
    peak = resident_bytes("VmHWM")
    for _ in range(rounds - 1):
        seconds = min(seconds, timed(fit)[0]) if seconds < _SLOW_SECONDS else seconds
    return seconds, peak, coef.tolist()


def _require_our_coefficients(
    job: Job, frame: pd.DataFrame, theirs: dict[str, list[float]]
) -> None:
    ours = _fitter("dyadreg", job._replace(vcov="dyadic"))(frame) if theirs else None
    for name, coef in theirs.items():
        require_agreement(name, ours, coef, 1e-3, floor=1e-2)  # they stop at their own tolerances


def race_rivals(
    job: Job, frame: pd.DataFrame, rounds: int, rivals: Sequence[str], *, with_ours: bool = True
) -> Standings:
    """They give two-way clusters."""
    packages = ["dyadreg"] * with_ours
    packages += [name for name in rivals if name != "fixest" and is_installed(name)]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_pickle(path := f"{folder}/rows.pickle")
        runs = {
            name: in_new_process(time_in_python, name, tuple(job), path, rounds)
            for name in packages
        }
    if "fixest" in rivals and rscript():
        runs["fixest"] = run_fixest(frame, job.model, job.formula, DYAD, "twoway")
    _require_our_coefficients(job, frame, {name: runs[name][2] for name in runs.keys() & rivals})
    return Standings(*({name: run[part] for name, run in runs.items()} for part in (0, 1)))


def race_calls(job: Job, frame: pd.DataFrame, settings: Settings) -> dict[str, float]:
    """Against fereg alone, in this process, where no peak is wanted."""
    calls = {"dyadreg": partial(_fitter("dyadreg", job), frame)}
    if settings.peers and is_installed("fereg"):
        calls["fereg"] = partial(_fitter("fereg", job), frame)
        _require_our_coefficients(job, frame, {"fereg": calls["fereg"]().tolist()})
    return race(calls, min(settings.rounds, 3))
