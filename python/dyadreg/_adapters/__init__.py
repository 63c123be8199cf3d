"""Our variances for a model that another library fitted. Each library has a file that reads it."""

from __future__ import annotations

import importlib
from typing import Any

from dyadreg._adapters.foreign import Foreign
from dyadreg._adapters.matching import match_ids
from dyadreg._adapters.refit import refit
from dyadreg._engine.bias import require_correctable
from dyadreg._errors import InputError
from dyadreg._fit import Fit
from dyadreg._inference.kinds import Vcov, request
from dyadreg._limits import thread_count

__all__ = ["from_model"]

_LIBRARIES = ("statsmodels", "pyfixest", "linearmodels")


def from_model(
    result: Any,
    dyad: tuple[Any, Any],
    *,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: Any = None,
    time: Any = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Fit:
    """Dyadic inference for a fitted statsmodels, pyfixest or linearmodels result.

    A model that dyadreg has too is fitted again from the arrays that the result holds, so every
    kind of variance is available. It is an error if the coefficients then differ from the
    library's by a hundredth of a standard error. Other models get the sandwich kinds, from their
    scores, with "dyadic_t" as the default.

    Parameters
    ----------
    result
        From statsmodels' OLS, WLS, GLM, Logit, Probit or Poisson, pyfixest's feols or fepois, or
        linearmodels' IV2SLS or AbsorbingLS. Its own choice of variance is ignored.
    dyad : (i, j)
        Two columns of ids, with one entry for each row that the library was given, in that order.
        The rows that it dropped are matched up.
    vcov, tolerance, debias
        As for `ols`. So by default a logit with the units' dummies has its bias subtracted.
    cluster, time : columns, optional
        As for `arrays.fit`, with an entry for each row that the library was given.
    bipartite : bool
        Whether `i` and `j` name different units even where their ids are equal.
    threads : int, optional
        By default, the cores that this process may use.

    Returns
    -------
    Fit
        With the library's term names, in its order. It has no `predict`.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import dyadreg
    >>> i, j = np.triu_indices(30, 1)
    >>> result = sm.OLS(np.sin(i) + np.sin(j), np.ones(len(i))).fit()
    >>> dyadreg.from_model(result, dyad=(i, j)).se("dyadic").round(2).tolist()
    [0.24]
    """
    team = thread_count(threads)
    foreign = _read(result)
    require_correctable(debias, bool(foreign.layout.instrumented))
    wanted = request(vcov, foreign.offer, None, tolerance, debias)
    return Fit(
        refit(foreign, match_ids(dyad, cluster, time, foreign.rows), wanted, bipartite, team)
    )


def _read(result: Any) -> Foreign:
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    for library in _LIBRARIES:
        if library in packages:
            foreign: Foreign = importlib.import_module(f"{__name__}.{library}").read(result)
            return foreign
    raise InputError(
        "from_model takes a fitted result of statsmodels, pyfixest or linearmodels, not "
        f"{type(result).__name__}. For any other estimator, use dyadreg.arrays.from_scores."
    )
