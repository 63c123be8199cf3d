"""How well a model fits. The array layer does not report that, and so does not pay for it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted, Statistics
from dyadreg._native.records import Goodness
from dyadreg._rows.block import Block, ones
from dyadreg._rows.source import add_each

_ROUNDING = 1e-26  # of the outcome's squares: a variance under that is none


def of_least_squares(design: Design, fitted: Fitted) -> Fitted:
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
    has_likelihood = not is_weighted and squares > _ROUNDING * gross
    statistics = Statistics(
        r2=_share_explained(squares, total, gross),
        within_r2=within,
        rmse=math.sqrt(squares / weight),
        log_likelihood=native.log_likelihood(design.family, squares, weight)
        if has_likelihood
        else None,
        deviance=squares,
    )
    return replace(fitted, statistics=statistics)


def of_likelihood(design: Design, fitted: Fitted) -> Fitted:
    if design.strict:
        return fitted
    family, sums = design.family, _goodness(design)

    def log_likelihood(deviance: float) -> float | None:
        value = native.log_likelihood(family, max(deviance, 0), sums.weight) + sums.log_base
        return value if math.isfinite(value) else None

    # Of an intercept alone. As in fixest, that has no offset.
    at_mean = sums.weight * native.least_loss(family, sums.outcome / sums.weight)
    own, null = log_likelihood(sums.deviance), log_likelihood(2 * (at_mean - sums.least_loss))
    statistics = Statistics(
        rmse=math.sqrt(sums.squared_error / sums.weight),
        log_likelihood=own,
        deviance=max(sums.deviance, 0) if math.isfinite(sums.deviance) else None,
        pseudo_r2=1 - own / null if own is not None and null else None,
    )
    return replace(fitted, statistics=statistics)


def _share_explained(squares: float, total: float, gross: float) -> float | None:
    return float(1 - squares / total) if total > _ROUNDING * gross else None


def _outcome_sums(design: Design) -> tuple[float, float, float]:
    """The weight, and the outcome's squares about its mean and about zero."""
    root = design.source.mapped(lambda b, _: replace(b, x=[ones(len(b))], places=None)).root()
    return root[0, 0] ** 2, root[1, 1] ** 2, float(root[:, 1] @ root[:, 1])


def _goodness(design: Design) -> Goodness:
    def task(block: Block, threads: int) -> Goodness:
        return native.goodness(
            design.family, block.y, block.prior_weights, block.linear_index, threads
        )

    return Goodness(*design.source.total(task, add_each))
