"""Dyadic inference on plain arrays, for other packages to build on.

Importing this module loads numpy and the compiled core, and neither pandas nor scipy. It adds no
intercept, and drops only rows that are separated or have weight zero. A NaN, an infinity, a
missing id or a collinear column is an error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dyadreg import _native as native
from dyadreg._design.from_arrays import (
    ONES,
    RawArrays,
    array_design,
    batch_design,
    numbered_columns,
    read_arrays,
    require_one_index,
)
from dyadreg._engine import fit as engine
from dyadreg._engine.bias import require_correctable
from dyadreg._engine.design import (
    Description,
    Design,
    GivenFit,
    capability_with_refits,
    scores_alone,
)
from dyadreg._errors import InputError, warn
from dyadreg._inference import cautions
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName, Vcov, request
from dyadreg._inference.wald import WaldTest, from_matrices
from dyadreg._limits import thread_count
from dyadreg._rows.block import as_floats
from dyadreg._stream.batches import ROWS_CHANGED
from dyadreg._types import Floats, Integers, Labels, Mask
from dyadreg._version import Frozen

__all__ = ["Estimate", "fit", "from_scores", "ols", "ols_batches"]

_SOLVED = 0.1  # in standard errors, which a loose optimiser comes well within
_FROM_SCORES = scores_alone("Scores and a Hessian determine only the sandwiches.")


def __dir__() -> list[str]:
    return __all__


def ols(
    y: ArrayLike,
    X: ArrayLike,
    i: ArrayLike,
    j: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    vcov: Vcov = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Estimate:
    """Least squares on rows that belong to pairs of units.

    Parameters
    ----------
    y : array of N
    X : N by K array or data frame
        Float64 columns are read where they lie, in any layout.
    i, j : arrays of N
        Each row's two units, as integers, whole floats, text or categoricals.
    weights : array of N, optional
        Not negative, and never frequencies.
    vcov : str or list of str, optional
        The kinds of variance, or "all". The first is the default of the result's methods. By
        default it is "jackknife" for the model that the paper proves, and else "calibrated".
    bipartite : bool
        Whether `i` and `j` name different units even where their ids are equal.
    threads : int, optional
        By default, the cores that this process may use. The result does not depend on it.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np
    >>> from dyadreg import arrays
    >>> rng = np.random.default_rng(0)
    >>> i, j = np.triu_indices(30, 1)
    >>> X = np.column_stack([np.ones(len(i)), rng.normal(size=len(i))])
    >>> y = X @ [1.0, 2.0] + rng.normal(size=len(i))
    >>> arrays.ols(y, X, i, j).wald(([0, 1], 0)).reject()
    True
    """
    return fit(y, X, i, j, weights=weights, vcov=vcov, bipartite=bipartite, threads=threads)


def fit(
    y: ArrayLike,
    X: ArrayLike,
    i: ArrayLike,
    j: ArrayLike,
    *,
    family: str = "ols",
    effects: Sequence[ArrayLike] = (),
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    vcov: Vcov = None,
    tolerance: float | None = None,
    cluster: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    time: ArrayLike | None = None,
    debias: bool | None = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Estimate:
    """A model of any family, with fixed effects absorbed.

    Rows that are separated are dropped with a warning, and `Estimate.used` marks the rest.

    Parameters
    ----------
    family : str
        The name of one of dyadreg's models, such as "ols", "poisson" or "logit".
    effects : list of arrays of N
        For each set of fixed effects, each row's id in it. With any, leave the constant out of X.
    offset : array of N, optional
        Added to the linear index with a coefficient of one.
    cluster : array of N, or a tuple of two, optional
        Each row's value of something that dependent rows share; or the groups of its two ends.
    time : array of N, optional
        Each row's period. If `cluster` has the same values, shocks may last over adjacent periods.
    tolerance, debias
        As for `dyadreg.ols`.
    y, X, i, j, weights, vcov, bipartite, threads
        As for `ols`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np
    >>> from dyadreg import arrays
    >>> rng = np.random.default_rng(0)
    >>> i, j = np.indices((30, 30)).reshape(2, -1)
    >>> x = rng.normal(size=len(i))
    >>> y = rng.poisson(np.exp(1 + x / 2 + np.sin(i) + np.cos(j)))
    >>> arrays.fit(y, x, i, j, family="poisson", effects=[i, j]).coef.round(1)
    array([0.5])
    """
    if not isinstance(family, str) or family not in native.FAMILIES:
        raise InputError(f"family must be one of {', '.join(native.FAMILIES)}, not {family!r}.")
    require_correctable(debias)
    if cluster is not None or time is not None:
        ends = cluster if isinstance(cluster, tuple | list) and len(cluster) == 2 else [cluster] * 2
        given = {"y": y, "X": X, "i": i, "time": time, "cluster": ends[0], "cluster[1]": ends[1]}
        require_one_index(given)
    wanted = request(
        vcov, capability_with_refits(native.FAMILIES[family]), False, tolerance, debias
    )
    team = thread_count(threads)
    raw = read_arrays(
        y, X, i, j, weights, offset=offset, effects=effects, bipartite=bipartite, threads=team
    )
    design = _design(family, raw.with_groups(cluster, time), bipartite, team)
    return Estimate(Inference(*engine.fit(design, wanted)))


def ols_batches(
    batches: Callable[[], Iterable[tuple[Any, ...]]],
    *,
    vcov: Vcov = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Estimate:
    """Least squares on more rows than fit in memory.

    Parameters
    ----------
    batches : function
        Called once for each pass, at least three times. It yields (y, X, i, j) or (y, X, i, j, w),
        as for `ols`. The rows may come in any order and any split, but must be the same each time.
    vcov, bipartite, threads
        As for `ols`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np
    >>> from dyadreg import arrays
    >>> def batches():
    ...     rng = np.random.default_rng(0)
    ...     for _ in range(5):
    ...         i, j = rng.integers(30, size=(2, 1000))
    ...         X = rng.normal(size=(1000, 2))
    ...         yield X @ [1.0, 2.0] + rng.normal(size=1000), X, i, j
    >>> arrays.ols_batches(batches).diagnostics.rows
    5000
    """
    wanted = request(vcov, capability_with_refits(native.FAMILIES["ols"]))
    design = batch_design(batches, Description("ols"), bipartite, thread_count(threads))
    design, fitted, wanted = engine.fit(design, wanted)
    if len(fitted.units) < len(design.source.units):
        raise InputError(ROWS_CHANGED)  # only the pass that settled the ids saw some unit
    return Estimate(Inference(design, fitted, wanted))


def from_scores(
    coef: ArrayLike,
    scores: ArrayLike,
    hessian: ArrayLike,
    i: ArrayLike,
    j: ArrayLike,
    *,
    vcov: Vcov = None,
    bipartite: bool = False,
    threads: int | None = None,
) -> Estimate:
    """Sandwich variances, H⁻¹ Ω H⁻ᵀ, for any M-estimator.

    Parameters
    ----------
    coef : array of K
    scores : N by K array
        Each row's estimating function at `coef`, with any weight already applied.
    hessian : K by K array
        The derivative of the summed scores, with a row for each score. Its sign does not matter,
        and it need not be symmetric.
    i, j, bipartite, threads
        As for `ols`.
    vcov : str or list of str, optional
        By default "dyadic_t": the dyadic sandwich, referred to a t with its effective degrees of
        freedom. Else "dyadic", "pair", "ordered_pair", "twoway", "oneway", "hetero" or "all".

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np
    >>> from dyadreg import arrays
    >>> i, j = np.triu_indices(30, 1)
    >>> y = np.sin(i) + np.sin(j)
    >>> mean = arrays.from_scores([y.mean()], y - y.mean(), [[len(y)]], i, j)
    >>> mean.se().round(2)
    array([0.24])
    """
    wanted = request(vcov, _FROM_SCORES)
    team = thread_count(threads)
    raw = read_arrays(ONES, scores, i, j, x_name="scores", bipartite=bipartite, threads=team)
    estimate = as_floats(coef, "coef").ravel()
    slope = np.atleast_2d(as_floats(hessian, "hessian"))
    if len(estimate) != raw.width or slope.shape != (raw.width, raw.width):
        raise InputError(
            f"The scores have {raw.width} columns, so coef must have {raw.width} entries and the "
            f"Hessian be {raw.width} by {raw.width}. They have {len(estimate)} and {slope.shape}."
        )
    if not (np.isfinite(estimate).all() and np.isfinite(slope).all()):
        raise InputError("coef or the Hessian holds a NaN or an infinity.")
    design = _design("ols", raw, bipartite, team, GivenFit(estimate, slope))
    design, fitted, wanted = engine.fit(design, wanted)
    # The step that would solve the estimating equations, against the largest usual error.
    errors = np.sqrt(np.maximum(fitted.meats.unit_meat.diagonal(), fitted.pair_errors() ** 2))
    if (far := np.abs(fitted.meats.pairs.gradient) > _SOLVED * errors).any():
        raise InputError(
            f"The scores do not sum to zero, so coef[{far.argmax()}] does not solve the equations, "
            "and the variance would be wrong. Pass each row's estimating function at the estimate, "
            "with its weight, for all the rows that were fitted. Spread any penalty over the rows."
        )
    return Estimate(Inference(design, fitted, wanted))


def _design(
    family: str, raw: RawArrays, bipartite: bool, threads: int, given: GivenFit | None = None
) -> Design:
    return array_design(
        raw,
        native.FAMILIES[family],
        bool(bipartite),
        threads,
        layout=numbered_columns(raw.width, raw.single),
        description=Description(family, expected_drops=("zero_weight",)),
        strict=True,
        given=given,
    )


class Estimate(Frozen):
    """Coefficients with their variances, as numpy arrays. The functions of `arrays` make it.

    Wherever `kind` is None, the call's own is used: the default, or the first in its `vcov`.
    """

    _inference: Inference

    def __init__(self, inference: Inference) -> None:
        vars(self)["_inference"] = inference
        warn(*cautions.for_fit(inference))

    @property
    def coef(self) -> Floats:
        """The K coefficients."""
        return self._inference.fitted.coef.copy()

    @property
    def bias(self) -> Floats | None:
        """What was subtracted from each coefficient, or None if the fit is not debiased."""
        bias = self._inference.fitted.bias
        return None if bias is None else bias.values.copy()

    @property
    def kind(self) -> str:
        """The kind of variance that is used wherever `kind` is None."""
        return self._inference.headline

    @property
    def units(self) -> Labels:
        """The G ids, sorted. If bipartite, the first column's come first."""
        return self._inference.fitted.units.labels.copy()

    @property
    def sides(self) -> Integers | None:
        """If bipartite, 0 for each unit of the first column and 1 for each of the second."""
        return self._inference.fitted.units.sides

    @property
    def used(self) -> Mask | None:
        """For each row given, whether it was used. None for batches."""
        return self._inference.sample.used

    @property
    def leave_one_out(self) -> Floats:
        """The G by K coefficients from deleting each unit in turn."""
        return self._inference.leave_one_out()

    @property
    def diagnostics(self) -> Diagnostics:
        """The network's counts, and figures that qualify the variances."""
        return self._inference.diagnostics()

    def vcov(self, kind: KindName | None = None) -> Floats:
        """The K by K variance matrix, as it is, even if it is indefinite."""
        return self._inference.variance(kind).matrix()

    def se(self, kind: KindName | None = None) -> Floats:
        """The K standard errors; NaN, with a warning, where a variance is not positive."""
        warn(*cautions.for_errors(self._inference, kind))
        return self._inference.variance(kind).standard_errors()

    def confint(
        self, *, level: float = 0.95, kind: KindName | None = None, simultaneous: bool = False
    ) -> Floats:
        """The K by 2 lower and upper confidence limits; if `simultaneous`, for all at once."""
        table = self._inference.table(kind, level, simultaneous)
        warn(*cautions.for_intervals(self._inference, kind, simultaneous))
        return np.column_stack([table.conf_low, table.conf_high])

    def wald(self, hypothesis: Any, *, kind: KindName | None = None) -> WaldTest:
        """Test Rβ = 0 for a q by K matrix R, or Rβ = r for the tuple (R, r)."""
        if isinstance(hypothesis, str):
            raise InputError("An Estimate has no names for its terms: give R, or the tuple (R, r).")
        restrictions = from_matrices(hypothesis, len(self._inference.fitted.coef))
        return cautions.checked_test(self._inference, restrictions, kind)

    def __repr__(self) -> str:
        inference, fitted = self._inference, self._inference.fitted
        kinds = inference.request.kinds
        named = map(inference.label, kinds) if inference.request.is_approximate else kinds
        return (
            f"<Estimate of {len(fitted.coef)} coefficients from {fitted.rows:,} rows and "
            f"{len(fitted.units):,} units; variances: {', '.join(named)}>"
        )
