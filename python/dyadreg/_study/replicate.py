"""Reproduces the paper's tables, and prints our figures beside its own."""

from __future__ import annotations

import numbers
import os
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from dyadreg._errors import InputError, listing, unknown

if TYPE_CHECKING:
    from dyadreg._study.runner import Results

_SIMULATED = ("directed_se", "directed_joint", "directed_single", "multilayer")
_EMPIRICAL = ("gravity_coefficients", "gravity_wald", "gravity_subsamples")
TABLES = _SIMULATED + _EMPIRICAL

_FEWEST_DRAWS = 20
_WIDTH = 80


def replicate(
    tables: Sequence[str],
    *,
    reps: int = 5_000,
    seed: int = 0,
    data: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> str:
    """The report. No tables means all that can be made: the gravity tables need `data`."""
    chosen = _chosen(tables, data is not None)
    for name, value, least in (("reps", reps, _FEWEST_DRAWS), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")

    # The empirical tables are quick, and a bad file should not wait for the simulations.
    empirical = [name for name in chosen if name in _EMPIRICAL]
    last = _empirical_report(empirical, data, reps, seed) if data is not None and empirical else []
    simulated = [name for name in chosen if name in _SIMULATED]
    if not simulated:
        return "\n\n".join(last)

    from dyadreg._study.runner import run
    from dyadreg._study.tables import SIMULATION_TABLES

    experiments = {
        design: experiment
        for name in simulated
        for design, experiment in SIMULATION_TABLES[name].experiments.items()
    }
    results = run(experiments, reps=reps, seed=seed, workers=workers, progress=progress)
    return "\n\n".join([*simulation_report(simulated, results, reps, seed), *last])


def _chosen(tables: Sequence[str], has_data: bool) -> list[str]:
    for name in tables:
        if name not in TABLES:
            raise unknown("table", name, TABLES)
    needy = [name for name in tables if name in _EMPIRICAL]
    if needy and not has_data:
        raise InputError(
            f'The data of "The Log of Gravity" are needed for {listing(needy)}. '
            "Give that file with --data."
        )
    return list(dict.fromkeys(tables or (TABLES if has_data else _SIMULATED)))


def simulation_report(
    names: Sequence[str], results: Mapping[str, Results], reps: int, seed: int
) -> list[str]:
    from dyadreg._study.comparison import FAMILY_LEVEL, limit
    from dyadreg._study.tables import SIMULATION_TABLES

    blocks = {name: SIMULATION_TABLES[name].blocks(results) for name in names}
    entries = [entry for own in blocks.values() for block in own for entry in block.compared()]
    bound = limit(len(entries), reps)
    parts = [
        _wrapped(
            f"{reps:,} draws of each design, seed {seed}. A cell has our figure, the paper's, and "
            "in brackets the simulation error of their difference. Where the paper has no figure, "
            "the error is that of ours. The calibrated test is our extension, not the paper's."
        )
    ]
    for name in names:
        table = SIMULATION_TABLES[name]
        parts.append(_heading(f"{name}: {table.title}"))
        parts += [block.text(bound) for block in blocks[name]]
        parts.append(_wrapped(table.undefined_note(results)))
    agreeing = sum(entry.distance <= bound for entry in entries)
    verdict = (
        f"{agreeing} of {len(entries)} simulated entries agree with the paper. A * marks one that "
        f"is more than {bound:.1f} errors away after allowing for rounding, which chance alone "
        f"does to any of them in at most about {FAMILY_LEVEL:.0%} of runs. The paper's means of N, "
        "delta, kappa and multiplicity_ratio are noisier than its 5,000 draws imply, so a few of "
        "those are marked in a long run."
    )
    return [*parts, _wrapped(verdict)]


def _empirical_report(
    names: Sequence[str], data: str | os.PathLike[str], reps: int, seed: int
) -> list[str]:
    from dyadreg._study import gravity

    trade = gravity.load(data)
    makers = {
        "gravity_coefficients": lambda: gravity.coefficients(trade),
        "gravity_wald": lambda: gravity.wald_tests(trade),
        "gravity_subsamples": lambda: gravity.subsamples(trade, reps, seed),
    }
    return [part for name in names for part in (_heading(name), makers[name]())]


def _heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH)
