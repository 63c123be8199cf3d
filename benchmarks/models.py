"""Fixed effects, Poisson and logit, on real data, against R's fixest."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dyadreg
import pandas as pd
from measure import Figure, Settings, race, require_agreement
from rivals import rscript, run_fixest

GRAVITY_TERMS = (
    "lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex + landl_im"
    " + lremot_ex + lremot_im + comfrt_wto + open_wto"
)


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
        fit = partial(
            getattr(dyadreg, model), formula, frame, dyad=dyad, vcov="jackknife", tolerance=1e-6
        )
        seconds = race({case: fit}, settings.rounds)[case]
        yield Figure(case, "dyadreg, seconds", seconds)
        if with_r:
            theirs, _, errors = run_fixest(frame, model, formula, dyad, "refits")
            require_agreement(f"fixest on {case}", fit().se(), errors, 1e-3)  # its own tolerances
            yield Figure(case, "speed-up", theirs / seconds, ">= 3")
