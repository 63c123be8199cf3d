"""Simulation designs, and the replication of the paper, which prints our figures beside its own."""

from __future__ import annotations

import numbers
import os
from collections.abc import Sequence

from dyadreg._errors import InputError, listing, unknown

_FEWEST_DRAWS = 20


def replicate(
    names: Sequence[str],
    *,
    reps: int = 5_000,
    seed: int = 0,
    data: str | os.PathLike[str] | None = None,
    workers: int | None = None,
) -> str:
    """The report. No names means all tables that can be made: the gravity tables need `data`."""
    from dyadreg._study import tables  # which the simulators need not wait for

    for name in names:
        if name not in tables.TABLES:
            raise unknown("table", name, tables.TABLES)
    chosen = dict.fromkeys(names or (tables.SIMULATED if data is None else tables.TABLES))
    simulated = [name for name in chosen if name in tables.SIMULATED]
    empirical = [name for name in chosen if name in tables.EMPIRICAL]
    if empirical and data is None:
        raise InputError(
            f'The data of "The Log of Gravity" are needed for {listing(empirical)}. '
            "Give that file with --data."
        )
    require_count("reps", reps, _FEWEST_DRAWS)
    require_count("seed", seed, 0)

    # The empirical tables are quick, and a bad file should not wait for the simulations.
    last = (
        tables.empirical_report(empirical, data, reps, seed)
        if data is not None and empirical
        else []
    )
    first = tables.simulation_report(simulated, reps, seed, workers) if simulated else []
    return "\n\n".join([*first, *last])


def require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
