"""The formula layer's models, and the road that each call takes."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign, table_design
from dyadreg._design.from_disk import disk_design
from dyadreg._design.from_stream import stream_design
from dyadreg._design.inputs import in_batches, load, open_stream, open_whole
from dyadreg._design.networks import Network, SampleOffset, require_enough_non_ties
from dyadreg._design.spec import IdColumns, Spec
from dyadreg._design.survey import Surveyed, surveyed
from dyadreg._engine.design import NeedsCopy
from dyadreg._engine.fit import fit
from dyadreg._fit import Fit
from dyadreg._formula import parse
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import Vcov
from dyadreg._limits import thread_count
from dyadreg._postfit.predict import Predictor
from dyadreg._read import FileSet
from dyadreg._stream.batches import StreamSource
from dyadreg._stream.temporary_files import temporary_disk, temporary_folder


def _fit_formula(family: str, formula: str, data: Any, threads: int | None, **options: Any) -> Fit:
    """Spec, Design, Fitted, Inference, Fit. Each model passes on its own arguments, by name."""
    model = native.FAMILIES[family], parse.parse(formula)
    options["threads"] = thread_count(threads)
    is_stream = in_batches(data)
    opened = open_stream(data, threads, options["progress"]) if is_stream else open_whole(data)
    network = Network.of(data, opened, options["dyad"])
    options["bipartite"] = options["bipartite"] or "bipartite" in network.marks
    spec = Spec.checked(*model, columns=opened.names, in_batches=is_stream, **options)
    if isinstance(opened, StreamSource):
        if spec.needs_whole_rows:
            temporary_folder()  # so that a bad one costs no pass
        return _fit_stream(surveyed(network.settled(spec), opened))
    spec = network.settled(spec)
    table, notes = load(opened, spec.columns, spec.uses, spec.bipartite)
    with opened.pointing_to_scan() if isinstance(opened, FileSet) else contextlib.nullcontext():
        return _result(table_design(spec, table, notes))


def _fit_stream(stream: Surveyed) -> Fit:
    if not stream.ids.spec.needs_whole_rows:
        with contextlib.suppress(NeedsCopy):
            return _result(stream_design(stream))
    with temporary_disk() as disk:
        return _result(disk_design(stream, disk))


def _result(design: FormulaDesign) -> Fit:
    require_enough_non_ties(design)
    design, fitted, request = fit(design, design.spec.request)
    predictor = Predictor.of(design, fitted)
    if isinstance(design.spec.offset, SampleOffset):
        predictor = replace(predictor, spec=replace(predictor.spec, offset=None))
    return Fit(Inference(design, fitted, request), predictor)


def ols(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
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
        The two id columns. For ids in several columns, two lists, such as
        (["village", "ego"], ["village", "alter"]).
    weights : str or array, optional
        A column, an expression or an array. Not negative, and never frequencies. A table from
        `pairs` with sampled non-ties needs none: the fit allows for the sample by itself.
    where : str, optional
        A condition on the columns, such as "year >= 1990".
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
    Fit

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
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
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
    formula, data, dyad, weights, where, vcov, tolerance, cluster, time, debias, bipartite, threads,
    progress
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
    return _fit_formula("poisson", **locals())


def logit(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Logit, for an outcome from 0 to 1.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted.

    Parameters
    ----------
    formula, data, dyad, weights, where, vcov, tolerance, cluster, time, debias, bipartite, threads,
    progress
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
    return _fit_formula("logit", **locals())


def probit(
    formula: str,
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    weights: str | ArrayLike | None = None,
    where: str | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Probit, for an outcome from 0 to 1.

    Rows that are separated, by the fixed effects or by the terms, are dropped and counted. Every
    variance uses the observed Hessian.

    Parameters
    ----------
    formula, data, dyad, weights, where, vcov, tolerance, cluster, time, debias, bipartite, threads,
    progress
        As for `ols`, but without instruments.

    Returns
    -------
    Fit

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
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    time: str | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Gamma pseudo-likelihood with the log link, for an outcome that is not negative.

    Every variance uses the observed Hessian, and `iid` carries Pearson's dispersion.

    Parameters
    ----------
    formula, data, dyad, weights, offset, where, vcov, tolerance, cluster, time, debias, bipartite,
    threads, progress
        As for `poisson`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import dyadreg
    >>> flows = {"i": [1, 1, 2, 2, 3, 4], "j": [2, 3, 3, 4, 4, 1], "y": [3, 1, 4, 1, 5, 8.5]}
    >>> dyadreg.gamma("y ~ 1", flows, dyad=("i", "j")).coef.round(2).to_dict()
    {'Intercept': 1.32}
    """
    return _fit_formula("gamma", **locals())
