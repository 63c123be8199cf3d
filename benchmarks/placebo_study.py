"""Size and width of the default call on real data, for a regressor that is drawn at random.

    python benchmarks/placebo_study.py [--only WORDS] [--reps N] [--seed S] [--workers N]

Its true effect is zero. The data is in the folder that DYADREG_DATA names. It prints the placebo
tables of docs/evidence.md.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dyadreg
import numpy as np
import pandas as pd
from models import GRAVITY_TERMS
from one_term import OneTerm, study

Placebo = Callable[[np.random.Generator, pd.DataFrame], dict[str, Any]]

FILES = {
    "wto": ("wto_panel.parquet", "exporter", "importer"),
    "gravity": ("log_of_gravity.dta", "s2_ex", "s1_im"),
    "nyakatoke": ("nyakatoke.csv", "ego", "alter"),
    "counties": ("county_migration.parquet", "origin", "dest"),
}
PERIODS = [1990, 1998, 2006]


@functools.cache
def rows_of(name: str, condition: str) -> pd.DataFrame:
    """With the ids as `i` and `j`, counted from 0."""
    file, *ends = FILES[name]
    frame = dyadreg.read(Path(os.environ["DYADREG_DATA"], file))
    frame["i"], frame["j"] = pd.factorize(frame[ends].to_numpy().T.ravel())[0].reshape(2, -1)
    return frame.query(condition).reset_index(drop=True)


@dataclass(frozen=True)
class WithPlacebo:
    data: str
    condition: str
    placebo: Placebo

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        frame = rows_of(self.data, self.condition)
        return frame.assign(**self.placebo(rng, frame))


def _units(frame: pd.DataFrame) -> int:
    return max(frame.i.max(), frame.j.max()) + 1


def pairs(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    """Each unordered pair is treated from a period between 1 and 8, counting from 0."""
    starts = rng.integers(1, 9, (_units(d), _units(d)))[np.minimum(d.i, d.j), np.maximum(d.i, d.j)]
    return {"x": 1.0 * ((np.searchsorted(PERIODS, d.year) >= starts) & (d.i != d.j))}


def blocs(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    """Each country joins one of three blocs in period 1, 2 or 3."""
    bloc, start = rng.integers(1, 4, (2, _units(d)))
    both_in = np.searchsorted(PERIODS, d.year) >= np.maximum(start[d.i], start[d.j])
    return {"x": 1.0 * (both_in & (bloc[d.i] == bloc[d.j]) & (d.i != d.j))}


def attribute(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    return {"x": rng.normal(size=_units(d))[d.i]}


def difference(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    own = rng.normal(size=_units(d))
    return {"x": np.abs(own[d.i] - own[d.j])}


def instrumented(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    """x follows the outcome, and a placebo instrument."""
    z = difference(rng, d)["x"]
    return {"z": z, "x": z + np.log(d.trade) / 4}


def state_attribute(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    codes, states = pd.factorize(d.origin_state)
    return {"x": rng.normal(size=len(states))[codes]}


def yearly_shock(rng: np.random.Generator, d: pd.DataFrame) -> dict[str, Any]:
    """It bears more on distant pairs, as the price of fuel would."""
    codes, years = pd.factorize(d.year)
    far = np.log(d.dist)
    return {"x": rng.normal(size=len(years))[codes] * (far - far.mean())}


def placebo(model: str, formula: str, *design: Any, **options: Any) -> OneTerm:
    return OneTerm(model, formula, WithPlacebo(*design), options, 0)


PANEL = f"year in {PERIODS}"
ABROAD = f"{PANEL} and i != j"
COSTS = "log(dist) + cntg + lang + clny + rta"
THREE_SETS = "x + rta | i^year + j^year + i^j"
TIES = "link ~ x + log(distance) + kinship_pcs + same_religion + same_clan"
KNOWN = ("nyakatoke", "distance.notna()")
MOVES = ("ols", "log(returns) ~ x + log(km)", "counties", "km > 0", state_attribute)


def _agreements(name: str, model: str, formula: str, condition: str, **options: Any) -> Any:
    return {
        f"{name}; {draw.__name__}": placebo(model, formula, "wto", condition, draw, **options)
        for draw in (pairs, blocs)
    }


STUDIES = {
    "Placebos": {
        **_agreements(
            "WTO, Poisson, 2006, two sets",
            "poisson",
            f"trade ~ x + {COSTS} | i + j",
            "year == 2006 and i != j",
        ),
        **_agreements("WTO, Poisson, three sets", "poisson", f"trade ~ {THREE_SETS}", ABROAD),
        **_agreements(
            "WTO, least squares, three sets", "ols", f"log(trade) ~ {THREE_SETS}", ABROAD
        ),
        "Log of Gravity, Poisson; an exporter's attribute": placebo(
            "poisson", f"trade ~ x + {GRAVITY_TERMS}", "gravity", "i != j", attribute
        ),
        "Nyakatoke, logit; a difference": placebo("logit", TIES, *KNOWN, difference),
        **_agreements(
            "WTO, Poisson, three sets, self rows",
            "poisson",
            # Only trade abroad is treated, and it grew faster than sales at home.
            f"trade ~ {THREE_SETS} + I(i == j)^year",
            PANEL,
        ),
        **_agreements(
            "WTO, Poisson, three sets, debiased",
            "poisson",
            f"trade ~ {THREE_SETS}",
            ABROAD,
            debias=True,
        ),
        **_agreements(
            "WTO, least squares, three sets, weights",
            "ols",
            f"log(trade) ~ {THREE_SETS}",
            ABROAD,
            weights="1 / dist",
        ),
        "WTO, instruments, 2006, two sets; a difference": placebo(
            "ols",
            f"log(trade) ~ {COSTS} | i + j | x ~ z",
            "wto",
            "year == 2006 and i != j and trade > 0",
            instrumented,
        ),
        "Nyakatoke, logit, two sets; a difference": placebo(
            "logit", f"{TIES} | i + j", *KNOWN, difference
        ),
        "Counties, least squares; a state's attribute": placebo(*MOVES),
        "The same, with states as clusters": placebo(
            *MOVES, cluster=("origin_state", "dest_state")
        ),
    },
    "Placebo shocks to periods": {
        f"WTO, least squares, {2007 - first} years": placebo(
            "ols",
            "log(trade) ~ x + rta | i^j + year",
            "wto",
            f"year >= {first} and i != j and trade > 0",
            yearly_shock,
            time="year",
            cluster="year",
        )
        for first in (2002, 1986)
    },
}


if __name__ == "__main__":
    if not os.environ.get("DYADREG_DATA"):
        raise SystemExit("Set DYADREG_DATA to the folder of the real data.")
    study(__doc__, STUDIES)
