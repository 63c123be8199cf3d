"""The paper's empirical results, on the trade data of Santos Silva and Tenreyro (2006)."""

from __future__ import annotations

import os
import textwrap
import warnings
from dataclasses import dataclass

import numpy as np

from dyadreg import arrays
from dyadreg._errors import DyadregWarning, InputError, listing
from dyadreg._inference.inference import Inference
from dyadreg._postfit.hypothesis import parse
from dyadreg._study.comparison import aligned, printed_table
from dyadreg._study.runner import generator
from dyadreg._types import Floats, Labels

_KINDS = ("iid", "dyadic", "jackknife")
_IDS = ("s2_ex", "s1_im")
# The paper tried 12 subsamples of each size, and gives no count for 80.
_PAPER_SUBSAMPLES = {40: "12 of 12", 60: "11 of 12", 80: "", 100: "", 120: ""}
_MOST_SUBSAMPLES = 500


@dataclass(frozen=True)
class Trade:
    """The rows with positive trade."""

    terms: list[str]
    y: Floats
    X: Floats
    i: Labels
    j: Labels

    def inference(self) -> Inference:
        return arrays.ols(self.y, self.X, self.i, self.j, vcov="calibrated", threads=1)._inference


def load(path: str | os.PathLike[str]) -> Trade:
    from dyadreg._read.frame import read

    terms = [row["term"] for row in printed_table("gravity_coefficients")]
    data = read(path)
    absent = [name for name in ("trade", *_IDS, *terms[:-1]) if name not in data]
    if absent:
        raise InputError(
            f"{os.fspath(path)} lacks the columns {listing(absent)}. The gravity tables need the "
            'data of "The Log of Gravity" by Santos Silva and Tenreyro.'
        )
    try:
        values = data[["trade", *terms[:-1]]].to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Trade and the regressors must be numbers: {error}.") from None
    used = values[:, 0] > 0
    X = np.column_stack([values[used, 1:], np.ones(used.sum())])
    first, second = (data[name].to_numpy()[used] for name in _IDS)
    return Trade(terms, np.log(values[used, 0]), X, first, second)


class _Tally:
    """Formats entries, and counts those more than one unit from the paper's last digit."""

    def __init__(self) -> None:
        self.entries = self.marked = 0

    def cell(self, ours: float, printed: str) -> str:
        digits = len(printed.partition(".")[2])
        agrees = abs(round(ours, digits) - float(printed)) < 1.5 * 10.0**-digits
        self.entries += 1
        self.marked += not agrees
        return f"{ours:.{digits}f} {printed}{' ' if agrees else '*'}"

    def verdict(self) -> str:
        return (
            f"{self.entries - self.marked} of {self.entries} entries agree with the paper to one "
            "unit in the last digit."
        )


def coefficients(trade: Trade) -> str:
    inference, tally = trade.inference(), _Tally()
    fitted = inference.fitted
    ours = {"coef": fitted.coef}
    ours |= {f"se_{kind}": inference.variance(kind).standard_errors() for kind in _KINDS}
    lines = [["", *(f"{name} " for name in ours)]]
    for place, row in enumerate(printed_table("gravity_coefficients")):
        lines.append([row["term"], *(tally.cell(ours[name][place], row[name]) for name in ours)])
    return (
        f"Least squares of log trade, on {fitted.rows:,} rows and {len(fitted.units):,} countries: "
        f"ours, the paper's\n{aligned(lines)}\n{tally.verdict()}"
    )


def wald_tests(trade: Trade) -> str:
    inference, tally = trade.inference(), _Tally()
    lines = [["", *(f"{kind} " for kind in _KINDS), "calibrated"]]
    for row in printed_table("gravity_wald"):
        restrictions = parse(row["hypothesis"], trade.terms, ())
        cells = [tally.cell(inference.wald(restrictions, k).statistic, row[k]) for k in _KINDS]
        label = row["hypothesis"] if row["q"] == "1" else f"all {row['q']}"
        lines.append([label, *cells, f"{inference.wald(restrictions, 'calibrated').statistic:.2f}"])
    return f"W for exporter = importer: ours, the paper's\n{aligned(lines)}\n{tally.verdict()}"


def indefinite_subsamples(trade: Trade, size: int, reps: int, seed: int) -> tuple[int, int]:
    """How many random sets of countries give an indefinite Ω, and how many a collinear design."""
    countries, codes = np.unique(np.concatenate([trade.i, trade.j]), return_inverse=True)
    first, second = codes.reshape(2, -1)
    indefinite = collinear = 0
    for draw in range(reps):
        chosen = generator(seed, f"{size} countries", draw).permutation(len(countries)) < size
        rows = chosen[first] & chosen[second]
        try:
            # In so few countries, a rare dummy often rests on a handful.
            with warnings.catch_warnings(action="ignore", category=DyadregWarning):
                estimate = arrays.ols(
                    trade.y[rows],
                    trade.X[rows],
                    first[rows],
                    second[rows],
                    vcov="dyadic",
                    threads=1,
                )
        except InputError:  # a rare dummy is zero throughout
            collinear += 1
        else:
            indefinite += not estimate._inference.sandwich_is_positive_definite
    return indefinite, collinear


def subsamples(trade: Trade, reps: int, seed: int) -> str:
    trade.inference()  # so that any fault in the data is reported as such
    reps = min(reps, _MOST_SUBSAMPLES)
    lines = [["Countries", "ours", "share", "paper", "collinear"]]
    for size, paper in _PAPER_SUBSAMPLES.items():
        indefinite, collinear = indefinite_subsamples(trade, size, reps, seed)
        fits = reps - collinear
        share = f"{indefinite / fits:.0%}" if fits else ""
        lines.append([str(size), f"{indefinite} of {fits}", share, paper, str(collinear)])
    note = (
        "The paper finds it consistently positive definite from 80 countries up. A subsample "
        "whose regressors are collinear is counted apart."
    )
    return (
        "Random subsamples whose estimated Omega is not positive definite\n"
        f"{aligned(lines)}\n{textwrap.fill(note, 80)}"
    )
