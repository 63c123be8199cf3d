"""Models with no least squares of their own: one known by its scores, or one of effects alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares, likelihood
from dyadreg._engine.design import Design, GivenFit, Need, require_units
from dyadreg._engine.fitted import ByRow, Fitted, Scores
from dyadreg._engine.least_squares import require_rows
from dyadreg._errors import InputError, listing
from dyadreg._native.records import PairDeletions
from dyadreg._rows.block import ones
from dyadreg._rows.source import Meats, Source
from dyadreg._types import Floats, Mask


def fit(source: Source, names: Sequence[str], given: GivenFit, needs: Need) -> Fitted:
    """The source's columns are the scores and its outcome is 1, so x(y - x'0) is the score."""
    require_units(source.units)
    require_rows(source.rows, len(names))
    return summed(source, names, given.coef, _invert(given.hessian, names), needs)


def summed(
    source: Source, names: Sequence[str], coef: Floats, bread: Floats, needs: Need
) -> Fitted:
    width = len(names)
    # Summing in the coordinates of the estimate keeps an ill-conditioned bread out of the squares.
    basis, zero = np.ascontiguousarray(bread.T), np.zeros(width)
    meats, _ = source.meats(basis, zero, Need.DIRECTED in needs)
    if not np.isfinite(meats.unit_meat).all():
        source.explain_non_finite()
        raise InputError("The scores are too large to square safely. Rescale the parameters.")
    if Need.ROW_MEAT in needs:
        meats = replace(meats, row_meat=source.row_meat(basis, zero))
    parts = tuple(names), coef.copy(), source.units, source.rows, meats, np.eye(width), basis
    return Fitted(*parts, scores=Scores(source, basis, zero))


def counted(source: Source) -> Fitted:
    """For its counts of rows and pairs."""
    return summed(source, [""], np.zeros(1), np.eye(1), Need.NOTHING)


def without_scores(counts: Fitted, terms: tuple[str, ...], coef: Floats, errors: Floats) -> Fitted:
    """For what only a jackknife serves. The pairs' `errors` are the yardstick of rounding."""
    zeros = np.zeros((len(terms), len(terms)))
    sums = {"pair_meat": np.diag(errors**2), "self_meat": zeros, "gradient": zeros[0]}
    pairs = counts.meats.pairs._replace(ordered_meat=np.empty((0, 0)), **sums)
    return Fitted(terms, coef, counts.units, counts.rows, Meats(pairs, zeros), np.eye(len(terms)))


def _invert(hessian: Floats, names: Sequence[str]) -> Floats:
    # Balanced first, so that the verdict does not depend on the parameters' scales.
    balanced, row_scale, column_scale = hessian, np.ones(len(hessian)), np.ones(len(hessian))
    for _ in range(16):
        by_row, by_column = (np.sqrt(np.abs(balanced).max(axis=axis)) for axis in (1, 0))
        row_scale /= np.where(by_row > 0, by_row, 1)
        column_scale /= np.where(by_column > 0, by_column, 1)
        balanced = hessian * np.outer(row_scale, column_scale)
    # A Hessian has the square of the design's condition number, so its threshold is near rounding.
    singular = native.factor_columns(balanced, np.full(len(hessian), 1e-14)).collinear
    if singular.any():
        raise InputError(
            f"The Hessian is singular: {listing(np.array(names)[singular])} cannot be told apart "
            "from earlier parameters. Remove them from the model."
        )
    return np.asarray(np.linalg.inv(balanced) * np.outer(column_scale, row_scale))


def fit_effects_alone(design: Design, needs: Need) -> Fitted | Mask:
    """With no term there is no coefficient, and so no variance to speak of."""
    require_units(design.source.units)
    if design.family.linear:
        rest = native.partial_out(
            likelihood.with_a_column(design.block).rows(),
            design.sorted_effects,
            None,
            design.source.threads,
        )
        residuals = rest[:, 1]
        index = design.held.with_columns(x=[residuals]).column(lambda b, _: b.y - b.x[0])
        design = design.with_columns(index=index)
    else:
        found = likelihood.maximise(design)
        if found.separated.any():
            return found.separated
        design = design.with_columns(index=found.linear_index)
        residuals = design.held.column(
            lambda b, _: b.y - native.means(design.family, b.linear_index)
        )

    # The sums of the residuals count the pairs. No coefficient loads on them.
    source = design.held.with_columns(x=[ones(len(residuals))], y=residuals)
    counts = fit(source, [""], GivenFit(np.zeros(1), np.eye(1)), needs)
    no_shifts = np.empty((len(source.units), 0))
    fitted = replace(
        counts,
        terms=(),
        coef=np.empty(0),
        meats=replace(counts.meats, pair_deletions=PairDeletions(np.eye(1), np.eye(1))),
        bread=np.empty((0, 1)),
        basis=None,
        gram=np.eye(1),
        refits=no_shifts if Need.REFITS in needs else None,
        by_row=ByRow(design.block.linear_index),
    )
    if design.family.linear:
        return least_squares.with_statistics(design, fitted)
    return likelihood.with_likelihood(design, fitted)
