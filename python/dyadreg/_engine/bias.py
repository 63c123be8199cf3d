"""The bias that estimating fixed effects gives a likelihood's coefficients, and its correction."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import ones
from dyadreg._data.disk import Disk, spans
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._engine.effects import determines
from dyadreg._engine.fitted import Bias, ByRow, Fitted
from dyadreg._engine.likelihood import DIVERGED
from dyadreg._errors import InputError, listing
from dyadreg._formula.pair_means import joint_keys
from dyadreg._native.records import Effect, Family, WorkingValues
from dyadreg._types import Floats, Integers

_MANY_DUMMIES = 4
_SUBTRACTED = "The estimates are less their bias, and the standard errors are the plain fit's."
_EXOGENOUS = "strictly exogenous regressors"
_BINARY = (
    "Fernández-Val and Weidner, and Hinz, Stammann and Wanner",
    f"{_SUBTRACTED} The correction assumes {_EXOGENOUS}, and rows that are independent given the "
    "effects.",
)
_THREE_WAY = (
    "Weidner and Zylkin",
    f"{_SUBTRACTED} The correction assumes {_EXOGENOUS}, and ordered pairs that are independent "
    "given the effects.",
)
_NONE = ("", f"debias subtracted nothing: with {_EXOGENOUS}, this model has no bias from effects.")
_REPEATED_PAIRS = (
    "Some pairs have several rows, and debias takes them as independent. If they repeat one tie, "
    "as when both directions are listed, it removes too little under unit(): keep one row for each."
)


class _ThreeWay(NamedTuple):
    first_by_period: Effect
    second_by_period: Effect
    pairs: Effect


def require_correctable(family: Family, effects: bool, instruments: bool, weights: bool) -> None:
    """What can be refused before any data is read."""
    if instruments:
        raise InputError("debias is not available with instruments.")
    if family.linear or _is_poisson(family):
        return
    if not family.biased_by_effects:
        raise InputError(f"debias has no correction for a {family.title} model.")
    if not effects:
        raise InputError(
            f"debias corrects a {family.title} for its fixed effects, and this one has none. If "
            "it has dummies for the units, write them behind the bar, as in y ~ x | unit(), "
            "with the data in memory."
        )
    if weights:
        raise _weights_error()


def estimate(design: Design, fitted: Fitted) -> Bias:
    family = design.family
    if not family.linear:
        if design.effects.have_slopes:
            raise InputError("debias has no correction for a model with varying slopes.")
        _require_no_unit_dummies(design, fitted)
    if family.linear or (_is_poisson(family) and _has_only_sides(design)):
        return Bias(np.zeros(len(fitted.terms)), *_NONE)
    assert fitted.by_row is not None
    index, kept = fitted.by_row.linear_index, _with_terms(design, fitted)
    if family.biased_by_effects:
        rows = native.binary_bias(family, index, design.effects.distinct)
        return Bias(_regress(kept, rows), *_BINARY, _repeated_pairs(design))
    sets = _three_way(design)
    if sets is None:
        raise InputError(
            "debias has no correction for a Poisson model with these fixed effects. It takes "
            "exporter^year + importer^year + exporter^importer, or effects for the two sides "
            "alone, which cause no bias. Effects for unordered pairs or for products are not "
            "covered."
        )
    if design.block.weights is not None:
        raise _weights_error()
    if any(_count(sets.pairs.codes[0], one.codes[0], one.levels) < len(index) for one in sets[:2]):
        raise InputError(
            "debias needs at most one row for each ordered pair and period, but some have several. "
            "Add up their outcomes first."
        )
    ends, threads = native.Dyads(*design.ends, len(design.real_units)), design.source.threads
    rows = native.three_way_bias(design.block.y, index, ends, sets[:2], threads)
    return Bias(_regress(kept, rows), *_THREE_WAY)


def subtracted(design: Design, fitted: Fitted, bias: Bias) -> Fitted:
    """With the effects fitted again, for predictions."""
    coef = fitted.coef - bias.values
    if not bias.values.any():
        return replace(fitted, bias=bias)
    block, threads = _with_terms(design, fitted).block, design.source.threads
    offset = block.combine(coef, threads) + (0 if block.offset is None else block.offset)
    no_terms = replace(block, x=[0 * ones(len(block))]).rows()
    found = native.fit_likelihood(
        design.family, no_terms, design.sorted_effects, offset, threads, None
    )
    if not found.converged:
        raise InputError(f"At the debiased coefficients, the effects cannot be fitted. {DIVERGED}")
    return replace(fitted, coef=coef, bias=bias, by_row=ByRow(found.linear_index))


def with_reminder(design: Design, fitted: Fitted) -> Fitted:
    """For a fit that is not debiased."""
    family, levels = design.family, sum(effect.levels for effect in design.effects)
    is_correctable = design.block.weights is None and not design.effects.have_slopes
    where = ", on data in memory" if design.held.disk else ""
    remedy = f"dyadreg.{family.name} can estimate and subtract it, with debias=True{where}."
    # The bias, in standard errors, grows as the number of effects over the root of the rows.
    if family.biased_by_effects and levels >= max(10, math.sqrt(fitted.rows) / 2):
        warning = (
            f"This {family.title} has {levels:,} fixed effects for {fitted.rows:,} rows. "
            "Estimating so many biases the coefficients away from zero (the incidental-parameter "
            "problem), and no standard error corrects for that."
        )
        told = f"{warning} {remedy}" if is_correctable else warning
        return replace(fitted, warnings=(*fitted.warnings, told))
    if _is_poisson(family) and is_correctable and not design.strict and _three_way(design):
        advice = f"These three sets of effects give the coefficients a small bias. {remedy}"
        return replace(fitted, advice=(advice,))
    return fitted


def _is_poisson(family: Family) -> bool:
    """Its working weights are its means, which is what both of its results rest on."""
    return family.bend == 1


def _require_no_unit_dummies(design: Design, fitted: Fitted) -> None:
    """They cause the same bias as effects, and the corrections would not count it."""
    first, second = design.ends

    def is_within_a_unit(column: Floats) -> bool:
        rows = np.flatnonzero(column)
        ends = first[rows], second[rows]
        return any(((ends[0] == end[0]) | (ends[1] == end[0])).all() for end in ends)

    columns = zip(fitted.terms, _with_terms(design, fitted).block.columns, strict=True)
    dummies = [name for name, column in columns if is_within_a_unit(column)]
    if len(dummies) >= _MANY_DUMMIES:
        raise InputError(
            f"debias counts only the effects behind the bar, but {len(dummies):,} terms are each "
            f"for the rows of one unit: {listing(dummies, 2)}. Write them behind the bar too."
        )


def _weights_error() -> InputError:
    return InputError("debias is not available with weights: its formulas do not allow for them.")


def _with_terms(design: Design, fitted: Fitted) -> Design:
    return design.only(list(map(design.layout.names.index, fitted.terms)))


def _regress(design: Design, rows: WorkingValues) -> Floats:
    absorbed, norms = design.with_columns(y=rows.response, weights=rows.weights).absorbed()
    solution = least_squares.solve(absorbed.source, design.layout.names, norms=norms)
    if len(solution.kept) < len(design.layout.names) or not np.isfinite(solution.coef).all():
        raise InputError("The bias cannot be estimated, because the fit is nearly separated.")
    return solution.coef


def _count(codes: Integers, other: Integers, other_levels: int, disk: Disk | None = None) -> int:
    """Of the distinct combinations."""
    seen: list[Integers] = []
    for span in spans(disk, len(codes)):
        keys = joint_keys(codes[span], other[span], other_levels)
        seen = [native.code_integers([np.concatenate([*seen, keys]) if seen else keys], 1).values]
    return len(seen[0])


def _sides(design: Design, effect: Effect) -> tuple[bool, ...]:
    """Whether a level has just one first unit, and just one second unit."""
    return tuple(determines(effect, end) for end in design.ends)


def _has_only_sides(design: Design) -> bool:
    """Or else a single set, or sets that are no larger than a side's."""
    sets = design.effects.distinct
    return len(sets) < 2 or all(
        len(effect.codes) == 2
        or effect.levels <= len(design.real_units)
        or sum(_sides(design, effect)) == 1
        for effect in sets
    )


def _three_way(design: Design) -> _ThreeWay | None:
    """Known by the rows and not the names, since users often bring their own ids for the sets."""
    if len(design.effects) < 3 or len(sets := design.effects.distinct) != 3:
        return None
    by_sides = {_sides(design, effect): effect for effect in sets}
    wanted = [(True, False), (False, True), (True, True)]
    if by_sides.keys() != set(wanted):
        return None
    found = _ThreeWay(*(by_sides[sides] for sides in wanted))
    pairs = _count(*design.ends, len(design.real_units), design.held.disk)
    return found if found.pairs.levels == pairs else None


def _repeated_pairs(design: Design) -> str | None:
    """Under unit(), a tie that is listed twice halves the correction."""
    for effect in design.effects.distinct:
        if len(effect.codes) == 2:
            low, high = np.sort(effect.codes, axis=0)
            if _count(low, high, effect.levels) < len(low):
                return _REPEATED_PAIRS
    return None
