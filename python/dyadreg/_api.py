"""The formula layer's models, and the road that each call takes."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign, table_design
from dyadreg._design.networks import (
    MARKS,
    TIE,
    WEIGHT,
    Network,
    SampleOffset,
    require_enough_non_ties,
)
from dyadreg._design.spec import IdColumns, Spec
from dyadreg._engine.design import Request
from dyadreg._engine.fit import estimated, inferred
from dyadreg._engine.fitted import Fitted
from dyadreg._fit import Fit
from dyadreg._formula.parse import names_several, parse
from dyadreg._formula.table import Table
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import Vcov
from dyadreg._limits import require_text, thread_count
from dyadreg._postfit.predict import Limits, Predictor


def _fit_formula(
    family: str,
    formula: str,
    data: Any,
    threads: int | None,
    where: Any,
    split: Any,
    **options: Any,
) -> Any:
    """Parse, open the data, check the call, build the design, fit it, and wrap the result.

    Each model passes on its own arguments, by name. What only some calls need is imported there.
    """
    is_several, is_stream = split is not None or names_several(formula), False
    if not is_several:
        parse(formula)  # so that a fault in it costs no reading
    opened: Any
    if isinstance(data, pd.DataFrame):
        opened, attrs = Table.of(data), data.attrs
    else:
        from dyadreg._design import inputs

        opened, attrs = inputs.open_data(data, threads, options["progress"])
        is_stream = inputs.in_batches(data)

    network = None
    if MARKS in attrs or TIE in opened.names or WEIGHT in opened.names:
        network = Network.of(opened, is_stream, attrs, options["dyad"])
        options["bipartite"] = options["bipartite"] or "bipartite" in network.marks
    options |= {"columns": opened.names, "in_batches": is_stream, "threads": thread_count(threads)}

    def spec_of(formula: str, where: str | None) -> Spec:
        spec = Spec.checked(native.FAMILIES[family], parse(formula), where=where, **options)
        return network.settled(spec) if network else spec

    if is_several:
        from dyadreg._formula.stepwise import expanded
        from dyadreg._several import SeveralModels

        call = (
            expanded(require_text(formula, "formula")),
            opened,
            is_stream,
            not network,
            where,
        )
        return SeveralModels(*call, spec_of, _fit_stream, _fit_design, _result).fit(split)
    spec = spec_of(formula, where)
    if isinstance(opened, Table):
        return _fit_design(table_design(spec, opened))._warned()
    if is_stream:
        return _fit_stream(spec, opened)._warned()
    table, notes = inputs.load(opened, spec.columns, spec.uses, spec.bipartite)
    with getattr(opened, "pointing_to_scan", contextlib.nullcontext)():
        return _fit_design(table_design(spec, table, notes))._warned()


def _fit_stream(spec: Spec, data: Any) -> Fit:
    from dyadreg._design.routes import on_stream

    return on_stream(spec, data, _fit_design)


def _fit_design(design: FormulaDesign) -> Fit:
    if design.spec.weighted_non_ties:
        require_enough_non_ties(design)
    request = design.spec.request
    design, fitted = estimated(design, request.needs)
    # Now, so that the rows from before a separation are freed for the refits.
    limits = [Limits.of(*found, design, fitted) for found in design.separations]
    design = replace(design, separations=()) if limits else design
    return _result(design, *inferred(design, fitted, request), limits)


def _result(
    design: FormulaDesign, fitted: Fitted, request: Request, limits: Sequence[Limits] = ()
) -> Fit:
    spec, predictor = design.spec, Predictor.of(design, fitted, limits)
    if spec.formula.cohorts:
        from dyadreg._design.treatment import with_cell_weights

        fitted = with_cell_weights(design, fitted, predictor.null_direction)
    if isinstance(spec.offset, SampleOffset):
        predictor = replace(predictor, spec=replace(predictor.spec, offset=None))
    return Fit(Inference(design, fitted, request), predictor)


def ols(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    split: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit | Any:
    """Least squares, with fixed effects and instruments, on rows that belong to pairs of units.

    Parameters
    ----------
    formula : str
        `y ~ x | effects | endogenous ~ instruments`, where the last two parts are optional.
        For several models, write `c(y1, y2)`, and `sw(a, b)` or `csw(a, b)` among terms or effects.
        A formula runs as Python, so do not take one from someone you do not trust.
    data : table, path, `scan(paths)` or Dask DataFrame
        A table is from pandas, polars or Arrow, or is a dict of arrays.
    dyad : (str, str)
        The two id columns. For ids in several columns, two lists, such as
        (["village", "ego"], ["village", "alter"]).
    weights : str or array, optional
        A column, an expression or an array. Not negative, and never frequencies. A table from
        `pairs` with sampled non-ties needs none: the fit allows for the sample by itself.
    where : str, optional
        A condition on the columns, such as "year >= 1990".
    split : str, optional
        A column or an expression. Each of its values gets a fit of its own.
    vcov : str or list of str, optional
        The kinds of variance, or "all". The first is the default of the result's methods. By
        default it is "jackknife" for the model that the paper proves, and else "calibrated".
    tolerance : float, optional
        The relative error allowed in a jackknife standard error; 1e-6 counts as exact. By default
        it is exact, unless the refits would be slow: then 0.001, or 0.01 above 1,000 units.
    cluster : str or (str, str), optional
        A column that dependent rows share, such as "village" or "year"; or the groups of the two
        ends. If each unit lies in one group, the groups take the units' place in the variances.
    time : str, optional
        The column of periods, for lag() and lead(). If it is also `cluster`, shocks may last.
    debias : bool, optional
        Whether to subtract the bias that fixed effects cause. By default, a logit, a probit or a
        gamma model is corrected where that matters, or refused if we have no correction for it.
    bipartite : bool
        Whether the two id columns name different units even where their ids are equal. A table
        from `pairs` says so itself.
    threads : int, optional
        By default, the cores that this process may use. The result does not depend on it.
    progress : bool, optional
        By default, a bar on a terminal or in a notebook once work passes two seconds.

    Returns
    -------
    Fit, or Fits for several models

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 1, 4, 1, 5, 9]}
    >>> fit = dyadreg.ols("y ~ 1", flows, dyad=("i", "j"))
    >>> fit.se("jackknife").round(2).to_dict()
    {'Intercept': 1.55}
    """
    return _fit_formula("ols", **locals())


def poisson(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    where: str | None = None,
    split: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit | Any:
    """Poisson pseudo-likelihood, for any outcome that is not negative.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted.

    Parameters
    ----------
    offset : str or array, optional
        Added to the linear index with a coefficient of one, such as "log(population)".
    formula, data, dyad, weights, where, split, vcov, tolerance, cluster, time, debias, bipartite,
    threads, progress
        As for `ols`. With instruments z, it solves Σ z (y - μ) = 0 for the means μ.

    Returns
    -------
    Fit, or Fits for several models

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 0, 4, 1, 5, 9.5]}
    >>> dyadreg.poisson("y ~ 1", flows, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': 1.32}
    """
    return _fit_formula("poisson", **locals())


def logit(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    split: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit | Any:
    """Logit, for an outcome from 0 to 1.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted.

    Parameters
    ----------
    formula, data, dyad, weights, where, split, vcov, tolerance, cluster, time, debias, bipartite,
    threads, progress
        As for `ols`, but without instruments.

    Returns
    -------
    Fit, or Fits for several models

    Examples
    --------
    >>> import dyadreg
    >>> ties = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "link": [1, 0, 0, 0, 1, 0]}
    >>> dyadreg.logit("link ~ 1", ties, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': -0.69}
    """
    return _fit_formula("logit", **locals())


def probit(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    split: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit | Any:
    """Probit, for an outcome from 0 to 1.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted. Every
    variance uses the observed Hessian.

    Parameters
    ----------
    formula, data, dyad, weights, where, split, vcov, tolerance, cluster, time, debias, bipartite,
    threads, progress
        As for `ols`, but without instruments.

    Returns
    -------
    Fit, or Fits for several models

    Examples
    --------
    >>> import dyadreg
    >>> ties = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "link": [1, 0, 0, 0, 1, 0]}
    >>> dyadreg.probit("link ~ 1", ties, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': -0.43}
    """
    return _fit_formula("probit", **locals())


def gamma(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    where: str | None = None,
    split: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit | Any:
    """Gamma pseudo-likelihood with the log link, for an outcome that is not negative.

    Every variance uses the observed Hessian, and `iid` carries Pearson's dispersion.

    Parameters
    ----------
    formula, data, dyad, weights, offset, where, split, vcov, tolerance, cluster, time, debias,
    bipartite, threads, progress
        As for `poisson`, but without instruments.

    Returns
    -------
    Fit, or Fits for several models

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 1, 4, 1, 5, 8.5]}
    >>> dyadreg.gamma("y ~ 1", flows, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': 1.32}
    """
    return _fit_formula("gamma", **locals())
