"""Simulated data about pairs, with a known truth, for trying the package and for power studies.

Every attribute and every shock is uniform on [-1, 1] unless an option says otherwise. Units are
numbered from 1, and each has at least one link.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._limits import require_memory
from dyadreg._study import designs, require_count

__all__ = ["directed", "multilayer", "panel"]

_Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def __dir__() -> list[str]:
    return __all__


def directed(
    *,
    units: int = designs.Directed.units,
    density: float = designs.Directed.density,
    push: Sequence[float] = designs.Directed.push,
    pull: Sequence[float] = designs.Directed.pull,
    unit_scale: float = designs.Directed.unit_scale,
    pair_scale: float = designs.Directed.pair_scale,
    hubs: float = designs.Directed.hubs,
    tails: float | None = designs.Directed.tails,
    seed: _Seed = None,
    return_omega: bool = False,
) -> Any:
    """Flows from an origin to a destination: the paper's directed design.

    The model is ``y ~ z1_origin + z2_origin + z1_destination + z2_destination + s``, with an
    intercept of 0 and a coefficient of 1 on s. The error adds a sender's shock, a receiver's shock,
    a shock that the pair's two directions share, and the row's own.

    Parameters
    ----------
    units : int
    density : float
        The chance that an ordered pair has a row.
    push, pull : two floats each
        The coefficients on the origin's two attributes, and on the destination's.
    unit_scale, pair_scale : float
        Factors on the units' shocks and on the pair's. With both at 0, the errors are independent.
    hubs : float
        Unit g attracts links in proportion to g ** -hubs. Chances are capped at 1, so the graph
        can be sparser than `density`.
    tails : float, optional
        Draw attributes and shocks from a t with these degrees of freedom, above 2, scaled to the
        uniform's variance.
    seed : int, SeedSequence or Generator, optional
    return_omega : bool
        Also return the true Ω, the variance of X'u given this graph and these regressors.

    Returns
    -------
    DataFrame, or two with `return_omega`
        The columns are origin, destination, y and the five regressors. Ω is labelled by term.

    Examples
    --------
    >>> from dyadreg import simulate
    >>> simulate.directed(units=10, density=1, seed=0).shape
    (90, 8)
    """
    _require_graph(units, density, 1)
    if tails is not None and _number("tails", tails) <= 2:
        raise InputError(f"tails must be above 2, for the variance to exist, not {tails!r}.")
    design = designs.Directed(
        units=int(units),
        density=float(density),
        push=_numbers("push", push, 2),
        pull=_numbers("pull", pull, 2),
        unit_scale=_number("unit_scale", unit_scale, 0),
        pair_scale=_number("pair_scale", pair_scale, 0),
        hubs=_number("hubs", hubs, 0, 10),
        tails=tails,
    )
    draw = design(_generator(seed))
    names = ["z1_origin", "z2_origin", "z1_destination", "z2_destination", "s"]
    columns = {"origin": draw.i + 1, "destination": draw.j + 1, "y": draw.y}
    columns |= dict(zip(names, draw.X.T[1:], strict=True))
    return _labelled(columns, draw, ["Intercept", *names], return_omega)


def multilayer(
    *,
    units: int = designs.Multilayer.units,
    density: float = designs.Multilayer.density,
    slopes: Sequence[float] = designs.Multilayer.slopes,
    spread: float = designs.Multilayer.spread,
    seed: _Seed = None,
    return_omega: bool = False,
) -> Any:
    """Unordered pairs, each seen in every layer: the paper's multilayer design.

    The model is ``y ~ 0 + C(layer) + C(layer):x``, with intercepts of 0. In each layer, x is the
    sum of the two units' attributes. Units and pairs have shocks that correlate across layers.

    Parameters
    ----------
    units : int
    density : float
        The chance that an unordered pair is present.
    slopes : floats
        One for each layer.
    spread : float
        The variance of the units' shocks falls from 1 in the first layer to units ** -spread in
        the last, in relative terms, so that the slopes converge at different rates.
    seed, return_omega
        As for `directed`.

    Returns
    -------
    DataFrame, or two with `return_omega`
        The columns are i, j, layer (from 1), y and x. Ω is labelled by term.

    Examples
    --------
    >>> from dyadreg import simulate
    >>> data, omega = simulate.multilayer(units=10, density=1, seed=0, return_omega=True)
    >>> data.shape, omega.shape
    ((135, 5), (6, 6))
    """
    values = _numbers("slopes", slopes)
    layers = len(values)
    _require_graph(units, density, layers)
    design = designs.Multilayer(int(units), float(density), values, _number("spread", spread, 0))
    draw = design(_generator(seed))
    columns = {
        "i": draw.i + 1,
        "j": draw.j + 1,
        "layer": np.arange(len(draw.y)) % layers + 1,
        "y": draw.y,
        "x": draw.X[:, layers:].sum(axis=1),
    }
    terms = [f"C(layer)[{layer + 1}]{slope}" for slope in ("", ":x") for layer in range(layers)]
    return _labelled(columns, draw, terms, return_omega)


def panel(
    *,
    units: int = 60,
    years: int = 4,
    density: float = 1.0,
    between: float = 1.0,
    within: float = 1.0,
    seed: _Seed = None,
    return_omega: bool = False,
) -> Any:
    """Unordered pairs, each seen in every year, for comparing between and within slopes.

    The model is ``y ~ between(x) + within(x) + s + C(year)``, with an intercept of 0, a
    coefficient of 1 on s, and year effects that rise by 0.1 a year. Both x and the error have a
    lasting and a yearly part for each unit. The error also has the pair's shock and the row's own.

    Parameters
    ----------
    units, years : int
    density : float
        The chance that an unordered pair is present.
    between, within : float
        The coefficients on the pair's mean of x, and on the rest of x.
    seed, return_omega
        As for `directed`.

    Returns
    -------
    DataFrame, or two with `return_omega`
        The columns are i, j, year (from 1), y, x and s. Ω is labelled by term.

    Examples
    --------
    >>> from dyadreg import simulate
    >>> simulate.panel(units=10, years=3, seed=0).shape
    (135, 6)
    """
    require_count("years", years, 2)
    _require_graph(units, density, years)
    draw = designs.panel(
        _generator(seed),
        units=int(units),
        years=int(years),
        density=float(density),
        between=_number("between", between),
        within=_number("within", within),
    )
    columns = {
        "i": draw.i + 1,
        "j": draw.j + 1,
        "year": np.arange(len(draw.y)) % years + 1,
        "y": draw.y,
        "x": draw.X[:, 1] + draw.X[:, 2],
        "s": draw.X[:, 3],
    }
    dummies = [f"C(year)[T.{year}]" for year in range(2, years + 1)]
    terms = ["Intercept", "between(x)", "within(x)", "s", *dummies]
    return _labelled(columns, draw, terms, return_omega)


def _labelled(
    columns: Mapping[str, Any], draw: designs.Draw, terms: list[str], return_omega: bool
) -> Any:
    data = pd.DataFrame(columns)
    return (data, pd.DataFrame(draw.omega(), terms, terms)) if return_omega else data


def _generator(seed: _Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 up, a numpy Generator or None, not {seed!r}."
        ) from None


def _require_graph(units: int, density: float, times: int) -> None:
    require_count("units", units, 3)
    if not 0 < _number("density", density) <= 1:
        raise InputError(f"density must be above 0 and at most 1, not {density!r}.")
    # A few numbers for each possible pair, and the columns and loadings of each row.
    size = float(units) ** 2 * (40 + density * times * (200 + 16.0 * times))
    require_memory(size, f"A simulation with {units:,} units", "Use fewer units or fewer rows.")


def _number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not least <= float(value) <= most:
        limit = f"at least {least:g}" if float(value) < least else f"at most {most:g}"
        raise InputError(f"{name} must be {limit}, not {value!r}.")
    return float(value)


def _numbers(name: str, values: Any, count: int | None = None) -> list[float]:
    listed = list(values) if np.iterable(values) else []
    if not listed or count not in (None, len(listed)):
        raise InputError(f"{name} must be a list of {count or 'one or more'} numbers: {values!r}.")
    return [_number(f"Each entry of {name}", value) for value in listed]
