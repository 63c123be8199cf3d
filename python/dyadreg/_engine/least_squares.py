"""Weighted least squares with every sum that the variances need, on any source."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Design, Need, amended, require_units
from dyadreg._engine.fitted import Fitted, Scores, Statistics, are_carried
from dyadreg._errors import InputError, listing
from dyadreg._limits import require_memory
from dyadreg._native.records import Downdates
from dyadreg._rows.block import ones
from dyadreg._rows.source import TABLE_BYTES, KeptSource, Meats, Source
from dyadreg._types import Floats, Mask

# Of the scaled Gram. Above it, normal equations would lose more than five digits.
_WELL_CONDITIONED = 1e5
# The squared share of the residuals that an error in the coefficients may make up.
_NEGLIGIBLE_ERROR = 1e-20
_PERFECT_FIT = 1e-14
# Sums of squares outside this range leave too little room for the products that follow.
_SMALLEST, _LARGEST = 1e-120, 1e120
_VISIBLE = 3e-6  # of a standard error. We keep to 1e-5, and the blur can be a few times too low
_CAUSE = (
    "only rows with far less weight than the rest tell it from the other terms and effects. "
    "Check the weights, or leave the term out."
)
_NO_VARIANCE = 1e-26  # of the outcome's squares: a variance under that is none


@dataclass(frozen=True)
class Solution:
    """The normal equations in coordinates where they are safe: X itself, or X @ basis."""

    source: Source  # its outcome is less the fit of `pilot`
    pilot: Floats | float
    size: float  # the norm of the fit's largest term, found without squaring the outcome
    kept: list[int]
    norms: Floats  # of the kept columns, before any effects were partialled out
    basis: Floats | None  # has a zero row for each dropped column
    gram: Floats
    inverse: Floats
    working_coef: Floats
    unit_grams: Floats | None
    blur: Floats | None = None  # of the kept columns; see `ColumnFactor`

    @property
    def coef(self) -> Floats:
        return self.pilot + self.to_columns(self.working_coef)

    def to_columns(self, working: Floats) -> Floats:
        """Map the last axis from working coordinates to the kept columns."""
        return working if self.basis is None else working @ self.basis[self.kept].T


def column_norms(matrix: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("nk,nk->k", matrix, matrix)))


def solve(
    source: Source,
    names: Sequence[str],
    *,
    downdates: bool = False,
    norms: Floats | None = None,
) -> Solution:
    """Solve, passing over collinear columns.

    `norms` are the columns' norms from before any fixed effects were partialled out.
    """
    width = len(names)
    require_units(source.units)
    (gram, moment), table = source.normal_equations(width, None, downdates)
    require_rows(source.rows, width)
    _require_ordinary_numbers(source, names, gram, moment)
    inverse, condition = native.invert_gram(gram)
    if inverse is not None and condition <= _WELL_CONDITIONED and _survive(inverse, norms):
        coef = inverse @ moment
        own_norms = np.sqrt(gram.diagonal())
        size, kept = max(map(abs, (coef * own_norms).tolist())), list(range(width))
        own_norms = own_norms if norms is None else norms
        return Solution(source, 0.0, size, kept, own_norms, None, gram, inverse, coef, table)

    del table
    root = source.root()
    own_norms = column_norms(root[:, :-1]) if norms is None else norms
    factor = native.factor_columns(root, native.COLLINEAR * own_norms)
    pilot, collinear = factor.solution, factor.collinear
    require_a_column(names, collinear)
    basis = np.ascontiguousarray(factor.basis[:, ~collinear])
    # Rounding in X @ basis grows with the condition number, and would swamp small residuals. So the
    # bulk of the fit comes off the outcome in the original columns.
    source = source.mapped(lambda block, _: replace(block, y=block.y - block.combine(pilot)))
    (gram, moment), table = source.normal_equations(basis.shape[1], basis, downdates)
    inverse = native.invert_gram(gram).inverse
    assert inverse is not None  # the columns are now orthonormal
    kept, size = np.flatnonzero(~collinear).tolist(), float(np.abs(root[:-1, -1]).max())
    coef, blur = inverse @ moment, factor.blur[kept]
    return Solution(
        source, pilot[kept], size, kept, own_norms[kept], basis, gram, inverse, coef, table, blur
    )


def _survive(inverse: Floats, norms: Floats | None) -> bool:
    """Whether every column keeps a clear residual, after the effects and all the other columns."""
    return norms is None or bool((inverse.diagonal() * norms**2).max() < native.FAINT**-2)


def require_a_column(names: Sequence[str], collinear: Mask) -> None:
    if collinear.all():
        raise InputError(
            f"No coefficient is left to estimate: every term ({listing(names)}) is zero in the "
            "rows used, or absorbed by the fixed effects."
        )


def fit(
    source: Source,
    names: Sequence[str],
    needs: Need,
    *,
    norms: Floats | None = None,
    effect_rank: int = 0,
) -> Fitted:
    """Its refits are downdates, so only a model for which those are exact may ask for them."""
    downdating = Need.REFITS in needs
    require_memory(
        16.0 * len(source.units) * len(names) * downdating,
        "The jackknife, with so many coefficients and units,",
        'Use vcov="dyadic", or absorb dummies as fixed effects, behind |.',
    )
    solution = solve(source, names, downdates=downdating, norms=norms)
    require_rows(source.rows, len(solution.kept), effect_rank)
    source, basis, coef = solution.source, solution.basis, solution.working_coef
    gram, directed = solution.gram if downdating else None, Need.DIRECTED in needs

    meats, downdates = source.meats(basis, coef, directed, gram, solution.unit_grams)
    squares = meats.pairs.residual_squares
    if not squares < _LARGEST or (squares < _SMALLEST and 0 < solution.size < 1e-40):
        raise InputError("The outcome is too large or too small to square safely. Rescale it.")
    # In a very close fit, the rounding error of the normal equations is a visible part of the
    # residuals. Their sum of scores measures it, and one more pass takes it out.
    error = solution.inverse @ meats.pairs.gradient
    if error @ meats.pairs.gradient > _NEGLIGIBLE_ERROR * meats.pairs.residual_squares:
        coef = coef + error
        del meats, downdates
        meats, downdates = source.meats(basis, coef, directed, gram, solution.unit_grams)
    if Need.ROW_MEAT in needs:
        meats = replace(meats, row_meat=source.row_meat(basis, coef))

    shifts, blur = _shifts(source, solution, coef, downdates, norms) if downdates else (None, None)
    # Without effects, the scores show at no cost whether a few units may carry a term.
    may_have_effects = norms is not None and isinstance(source, KeptSource)
    suspect = Need.SHARES in needs and (
        may_have_effects or scores_cancel(meats, solution.gram, source.rows, Need.REFITS in needs)
    )
    bread = solution.to_columns(solution.inverse)
    fitted = Fitted(
        terms=tuple(names[place] for place in solution.kept),
        coef=solution.pilot + solution.to_columns(coef),
        units=source.units,
        rows=source.rows,
        meats=meats,
        bread=bread.T,
        basis=None if basis is None else basis[solution.kept],
        gram=solution.gram,
        dispersion=meats.pairs.residual_squares / (source.rows - len(coef) - effect_rank),
        refits=shifts,
        refit_count=len(downdates.fragile) if downdates else 0,
        shares=shares(source, basis, solution.gram, bread) if suspect else None,
        norms=solution.norms,
        perfect=meats.pairs.residual_squares**0.5 < _PERFECT_FIT * solution.size,
        scores=Scores(source, basis, coef),
    )
    return judge_refits(judge(fitted, solution.blur), blur)


def _shifts(
    source: Source, solution: Solution, coef: Floats, downdates: Downdates, norms: Floats | None
) -> tuple[Floats, Floats | None]:
    """β_(g) - β on the kept columns, with a real refit for each unit that defeats a downdate.

    Also returns the most blur of any such refit.
    """
    if not downdates.fragile:
        return solution.to_columns(downdates.shifts), None
    fragile = np.array(downdates.fragile, dtype=np.int32)
    downdates.shifts[fragile] = 0
    shifts = solution.to_columns(downdates.shifts)
    kept, beta = solution.kept, solution.to_columns(coef)
    kept_columns = source.mapped(lambda block, _: block.select(kept))
    blur = np.zeros(len(kept))
    reach = max(1, TABLE_BYTES // (8 * (len(kept) + 1) ** 2))
    for units in np.split(fragile, range(reach, len(fragile), reach)):
        for unit, root in zip(units, kept_columns.roots_without(None, beta, units), strict=True):
            # What is left of a partialled column may be only rounding, so it is no yardstick.
            sizes = column_norms(root[:, :-1]) if norms is None else norms[kept]
            refit = native.factor_columns(root, native.COLLINEAR * sizes)
            shifts[unit] = np.where(refit.unidentified, np.nan, refit.solution)
            blur = np.maximum(blur, refit.blur * ~refit.unidentified)
    return shifts, blur


def _require_ordinary_numbers(
    source: Source, names: Sequence[str], gram: Floats, moment: Floats
) -> None:
    """Any NaN or infinity reaches these sums, so the rows need no pass of their own to find one."""
    squares = gram.diagonal().tolist()
    # A square of zero has underflowed if the column's product with the outcome has not.
    extreme = [
        name
        for name, square, product in zip(names, squares, moment.tolist(), strict=True)
        if not _SMALLEST < square < _LARGEST and (square != 0 or 0 < abs(product) < np.inf)
    ]
    if extreme or not np.isfinite(moment).all():
        source.explain_non_finite()
        raise InputError(
            f"Too large or too small to square safely: {listing(extreme or ['the outcome'])}. "
            "Rescale the values or the weights."
        )


def scores_cancel(meats: Meats, gram: Floats, rows: int, refitted: bool) -> bool:
    """Whether in some direction the dyadic variance is zero, or the pairs' is far below iid.

    The first holds exactly for a term that rests on one unit, which refits would show anyway. The
    second holds for one that rests on a few pairs whenever its standard errors are too small.
    """
    pairs = meats.pairs
    typical = pairs.residual_squares / rows * gram
    dyadic = meats.unit_meat - pairs.pair_meat - 1e-8 * (typical + meats.unit_meat)
    by_pair = pairs.pair_meat + pairs.self_meat - 0.3 * typical
    tested = [by_pair] if refitted else [by_pair, dyadic]
    return any(native.invert_gram(meat).inverse is None for meat in tested)


def shares(source: Source, basis: Floats | None, gram: Floats, bread: Floats) -> Floats | None:
    """As `Fitted.shares`. A row's part in term k is w (x'A⁻¹)_k², and these add up to (A⁻¹)_kk."""
    loadings = np.ascontiguousarray(bread if basis is None else basis @ bread)
    parts = source.total(
        lambda block, threads: native.unit_squares(block.rows(loadings), block.dyads(), threads)
    )
    parts /= (bread * (gram @ bread)).sum(axis=0)
    carried = are_carried(parts)
    return parts * carried if carried.any() else None


def judge(fitted: Fitted, blur: Floats | None) -> Fitted:
    """Refuses the fit, if the `blur` of its own `ColumnFactor` can be seen."""
    if blur is not None and (blurred := _blurred(fitted, blur, fitted.pair_errors())).any():
        names = listing(np.array(fitted.terms)[blurred])
        raise InputError(f"Rounding error would show in the estimate of {names}: {_CAUSE}")
    return fitted


def judge_refits(fitted: Fitted, blur: Floats | None) -> Fitted:
    """The same for the refits, in which a deletion can leave a term to the light rows."""
    shifts = fitted.refits
    if blur is None or shifts is None or not blur.any():
        return fitted
    spread = np.sqrt(np.nansum(shifts**2, axis=0))
    if (blurred := _blurred(fitted, blur, np.maximum(spread, fitted.pair_errors()))).any():
        names = listing(np.array(fitted.terms)[blurred])
        raise InputError(
            f"Rounding error would show in the jackknife of {names}: "
            f"without some {fitted.units.noun}, {_CAUSE}"
        )
    return fitted


def _blurred(fitted: Fitted, blur: Floats, errors: Floats) -> Mask:
    residual = np.sqrt(fitted.meats.pairs.residual_squares / fitted.rows)
    return np.asarray(residual * blur > _VISIBLE * errors)


def with_statistics(design: Design, fitted: Fitted) -> Fitted:
    """The array layer reports none, and so does not pay for them."""
    if design.strict:
        return fitted
    squares, within = fitted.meats.pairs.residual_squares, None
    is_weighted = design.description.weights is not None
    if design.layout.instrumented:
        weight = _outcome_sums(design)[0] if is_weighted else fitted.rows
        statistics = Statistics(rmse=math.sqrt(squares / weight), deviance=squares)
        return replace(fitted, statistics=statistics)

    assert fitted.gram is not None
    gram, basis, coef = fitted.gram, fitted.basis, fitted.coef
    if basis is not None:
        coef = np.asarray(np.linalg.solve(basis, coef), dtype=float)
    if not design.effects and design.layout.terms and fitted.terms[0] == "Intercept":
        # From the sums that there are already. The first working column is still constant.
        weight = gram[0, 0] / (1 if basis is None else basis[0, 0] ** 2)
        centred = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:] / gram[0, 0])
        total, gross = squares + float(coef[1:] @ centred @ coef[1:]), float(coef @ gram @ coef)
    else:
        weight, total, gross = _outcome_sums(design)
        if design.effects and fitted.terms:
            within = _share_explained(squares, squares + float(coef @ gram @ coef), gross)
        elif design.layout.terms and not design.effects:  # fixest's count, without an intercept
            total *= 1 - 1 / fitted.rows
    has_likelihood = not is_weighted and squares > _NO_VARIANCE * gross
    statistics = Statistics(
        r2=_share_explained(squares, total, gross),
        within_r2=within,
        rmse=math.sqrt(squares / weight),
        log_likelihood=native.log_likelihood(design.family, squares, weight)
        if has_likelihood
        else None,
        deviance=squares,
    )
    return amended(fitted, statistics=statistics)


def _share_explained(squares: float, total: float, gross: float) -> float | None:
    return float(1 - squares / total) if total > _NO_VARIANCE * gross else None


def _outcome_sums(design: Design) -> tuple[float, float, float]:
    """The weight, and the outcome's squares about its mean and about zero."""
    root = design.source.mapped(lambda b, _: replace(b, x=[ones(len(b))], places=None)).root()
    return root[0, 0] ** 2, root[1, 1] ** 2, float(root[:, 1] @ root[:, 1])


def require_rows(rows: int, columns: int, effects: int = 0) -> None:
    if rows <= columns + effects:
        absorbed = f" and {effects:,} fixed effects" if effects else ""
        raise InputError(
            f"The model has {columns:,} columns{absorbed} but only {rows:,} rows are used. "
            "It needs more rows than columns."
        )
