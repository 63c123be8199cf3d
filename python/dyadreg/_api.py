"""The formula layer's three models."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from dyadreg._fit import Fit
from dyadreg._pipeline.run import run
from dyadreg._variance.kinds import Vcov


def ols(
    formula: str,
    data: Any,
    *,
    dyad: tuple[str, str],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = "jackknife",
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Least squares, with fixed effects and instruments, on rows that belong to pairs of units.

    Parameters
    ----------
    formula : str
        `y ~ x | effects | endogenous ~ instruments`, where the last two parts are optional.
        A formula runs as Python, so do not take one from someone you do not trust.
    data : table, path, `scan(paths)` or Dask DataFrame
        A table is from pandas, polars or Arrow, or is a dict of arrays.
    dyad : (str, str)
        The two id columns.
    weights : str or array, optional
        A column, an expression or an array. Not negative, and never frequencies.
    where : str, optional
        A condition on the columns, such as "year >= 1990".
    vcov : str or list of str
        The kinds of variance, or "all". The first is the default of the result's methods.
    bipartite : bool
        Whether the two id columns name different units even where their ids are equal.
    threads : int, optional
        By default, the cores that this process may use. The result does not depend on it.
    progress : bool, optional
        By default, a bar on a terminal or in a notebook once work passes two seconds.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 1, 4, 1, 5, 9]}
    >>> fit = dyadreg.ols("y ~ 1", flows, dyad=("i", "j"))
    >>> fit.se().round(2).to_dict()
    {'Intercept': 1.55}
    """
    per_row = {"weights": weights}
    return Fit(*run("ols", formula, data, dyad, per_row, where, vcov, bipartite, threads, progress))


def poisson(
    formula: str,
    data: Any,
    *,
    dyad: tuple[str, str],
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = "jackknife",
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Poisson pseudo-likelihood, for any outcome that is not negative.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted.

    Parameters
    ----------
    offset : str or array, optional
        Added to the linear index with a coefficient of one, such as "log(population)".
    formula, data, dyad, weights, where, vcov, bipartite, threads, progress
        As for `ols`, but without instruments.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 0, 4, 1, 5, 9.5]}
    >>> dyadreg.poisson("y ~ 1", flows, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': 1.32}
    """
    per_row = {"weights": weights, "offset": offset}
    return Fit(
        *run("poisson", formula, data, dyad, per_row, where, vcov, bipartite, threads, progress)
    )


def logit(
    formula: str,
    data: Any,
    *,
    dyad: tuple[str, str],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = "jackknife",
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Logit, for an outcome of 0 or 1.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted.

    Parameters
    ----------
    formula, data, dyad, weights, where, vcov, bipartite, threads, progress
        As for `ols`, but without instruments.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import dyadreg
    >>> ties = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "link": [1, 0, 0, 0, 1, 0]}
    >>> dyadreg.logit("link ~ 1", ties, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': -0.69}
    """
    per_row = {"weights": weights}
    return Fit(
        *run("logit", formula, data, dyad, per_row, where, vcov, bipartite, threads, progress)
    )
