"""The bias that estimating fixed effects gives the coefficients: when it matters, and its size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import deletions, least_squares, linear
from dyadreg._engine.design import Design, Need, NeedsCopy, Request
from dyadreg._engine.fitted import Bias, ByRow, EffectErrors, Fitted
from dyadreg._engine.likelihood import with_a_column, working_rows
from dyadreg._engine.panel import (
    Feedback,
    as_sets,
    copies_in_level,
    dummy_places,
    feedback_in,
    has_only_sides,
    rows_in_level,
    three_way_sets,
)
from dyadreg._errors import InputError
from dyadreg._native.records import BiasRows, Effect, Family
from dyadreg._rows.block import Block, Layout, has_fractions
from dyadreg._rows.source import HeldSource
from dyadreg._types import Codes, Floats

# With fewer rows to an effect, a correction from the rows' own moments leaves over a third.
_LEAST_ROWS = 10
_LEAST_WITH_INSTRUMENTS = 3  # two rows show no third moment
_MOST_PERSISTENCE = 0.9
_PLAIN = "debias=False (--no-debias) gives the plain estimates, with their bias."
_BINARY = "Fernández-Val and Weidner, and Hinz, Stammann and Wanner"
_GENERAL = "ours, after Fernández-Val and Weidner"
_EXOGENOUS = "strictly exogenous regressors"
_NONE = f"debias subtracted nothing: with {_EXOGENOUS}, this model has no bias from effects."


@dataclass(frozen=True)
class Correction:
    bias: Bias
    remainder: Floats | None = None  # of the bias, as it is thought to be
    left: float = 0  # the share that remains of an average's own bias
    rows: BiasRows | None = None
    dummies: Sequence[int] = ()  # the places of the terms that are effects in all but name


def require_correctable(debias: object, instruments: bool = False) -> None:
    """What can be refused before any data is read."""
    if debias not in (None, True, False):
        raise InputError(f"debias must be None, True or False, not {debias!r}.")
    if debias and instruments:
        raise InputError("debias is not available for least squares with instruments.")


def estimate(design: Design, fitted: Fitted, debias: bool | None) -> Correction | None:
    family, keeps = design.family, _keeps_its_coefficients(design.family)
    if fitted.instruments and not family.linear:
        return _of_moments(design, fitted, debias)
    if design.given and debias is None:
        count = len(dummy_places(design))
        if _matters(native.FAMILIES["logit"], [count], fitted.rows):
            raise InputError(
                f"{count:,} terms are dummies for units, which bias a nonlinear model, and we have "
                f"no correction for this one. {_PLAIN}"
            )
    if not (debias or (debias is None and not keeps)):
        return None
    if family.linear and not design.effects:
        return Correction(Bias(np.zeros(len(fitted.terms)), "", _NONE))
    if not design.is_kept:
        if debias or _matters(family, [len(fitted.terms) + 2], fitted.rows):
            raise NeedsCopy
        return None
    design = _with_terms(design, fitted)
    places = {} if family.linear else dummy_places(design)
    dummies = as_sets(design, places)
    if not debias and not _matters(family, _levels(design, dummies), fitted.rows):
        return None
    sets = (*design.effects.distinct, *dummies)
    if not sets and not keeps:
        raise InputError(
            f"debias corrects a {family.title} for its fixed effects, and this one has none."
        )
    feedback = feedback_in(design, fitted) if sets else Feedback()
    histories, bandwidth = feedback[:2]
    has_slopes = design.effects.have_slopes or any(map(_is_slopes, dummies))
    if has_slopes and (bandwidth or not family.linear):
        raise _refusal(family, "varying slopes")
    assert fitted.by_row is not None
    index, stiff = fitted.by_row.linear_index, fitted.by_row.stiff
    values, credits = np.zeros(len(fitted.terms)), []
    if keeps and not family.linear and (dummies or not has_only_sides(design)):
        values = _regress(design, _three_way_rows(design, dummies, index), stiff)
        credits.append("Weidner and Zylkin")
    if keeps and not bandwidth:
        note = _note("ordered pairs", 0) if credits else _NONE
        return Correction(Bias(values, "".join(credits), note))

    copies, shortest = _level_sizes(design, sets)
    is_expected = family.biased_by_effects and design.outline.block.weights is None
    is_expected = is_expected and not _has_shares(design)
    if not (keeps or is_expected) and shortest < _LEAST_ROWS:
        weighted = "weights or shares, and " * family.biased_by_effects
        instead = " Poisson has no such bias." * (not family.biased_by_effects)
        few = f"{weighted}effects of fewer than {_LEAST_ROWS} rows each (in effect {shortest:.1f})"
        raise _refusal(family, few, instead)
    options = copies, is_expected, histories, bandwidth, design.source.disk, False
    rows = _bias_rows(
        design,
        index,
        sets,
        lambda b, own, total: native.effects_bias(family, b.rows(), b.index, own, *options, total),
    )
    credit = "; ".join([*credits, _BINARY if is_expected else _GENERAL])
    bias = Bias(values + _regress(design, rows, stiff), credit, _note("rows", bandwidth))
    left = 1.5 / shortest**2 if is_expected and not bandwidth else 2 / shortest
    if not (keeps or family.biased_by_effects):  # a skewed outcome's own moments settle slowly
        left = 2 / math.sqrt(shortest)
    remainder = left * bias.values
    if bandwidth:
        # The feedback's bias can hide behind the other, and reaches past the bandwidth if it lasts.
        assert rows.feedback is not None
        beyond = _persistence(design, fitted, bias.values, feedback) ** bandwidth
        own = _regress(design, rows._replace(response=rows.feedback), stiff)
        own *= math.hypot(left, beyond / (1 - beyond))
        remainder = np.where(np.abs(own) > np.abs(remainder), own, remainder)
    return Correction(bias, remainder, left, rows, list(places))


def _level_sizes(design: Design, sets: Sequence[Effect]) -> tuple[list[float], float]:
    """How often each set's levels have an observation, and the fewest distinct rows to a level."""
    copies = [copies_in_level(design, effect) for effect in sets]
    return copies, min(rows_in_level(design, one) / n for one, n in zip(sets, copies, strict=True))


def _bias_rows(
    design: Design, index: Floats, sets: Sequence[Effect], kernel: Callable[..., Any]
) -> BiasRows:
    """`kernel` takes a block, its sets, and on workers the sums over all the parts."""
    source: Any = design.with_columns(index=index).source
    if not design.skeleton:
        return BiasRows(*kernel(source.block, sets, None))
    names = [effect.name for effect in sets]
    run = source.with_shared_sums(lambda block, total: kernel(block, block.sets(names), total))
    found = source.column(run)
    return BiasRows(found[0], found[1], found[2], found[3])


def _of_moments(design: Design, fitted: Fitted, debias: bool | None) -> Correction | None:
    """In Poisson with instruments, a row's mean moves its own effect, and goes with its error."""
    sets, family = design.effects.distinct, design.family
    if debias and not sets:
        raise InputError("debias corrects a model for its fixed effects, and this one has none.")
    matters = _matters(native.FAMILIES["logit"], _levels(design, ()), fitted.rows)
    if not (debias or (debias is None and matters)):
        return None
    if design.effects.have_slopes:
        raise _refusal(family, "instruments and varying slopes")
    copies, shortest = _level_sizes(design, sets)
    if shortest < _LEAST_WITH_INSTRUMENTS:
        few = (
            f"effects of fewer than {_LEAST_WITH_INSTRUMENTS} rows each (in effect {shortest:.1f})"
        )
        raise _refusal(family, f"instruments, and {few}")
    assert fitted.by_row is not None and fitted.scores is not None
    model = family, design.block.rows(), fitted.by_row.linear_index, sets, copies
    rows = native.effects_bias(*model, False, None, 0, design.held.disk, has_instruments=True)
    projected = fitted.scores.source
    assert isinstance(projected, HeldSource)
    values = least_squares.solve(projected.with_columns(y=rows.response), fitted.terms).coef
    note = _note("rows", 0).replace("regressors", "instruments")
    return Correction(Bias(values, _GENERAL, note), 3 / (shortest - 1) * values)


def _persistence(design: Design, fitted: Fitted, bias: Floats, feedback: Feedback) -> float:
    """How far the mean rises on average as the lags go from 0 to 1, at their corrected slopes."""
    assert fitted.by_row is not None
    places = list(feedback.lags)
    slope = (fitted.coef - bias)[places].sum() + feedback.has_level

    def rise(block: Block, _: int) -> float:
        without = block.linear_index - block.select(places).combine(fitted.coef[places])
        low, high = (native.means(design.family, without + step) for step in (0, slope))
        return float((high - low).sum())

    total = design.with_columns(index=fitted.by_row.linear_index).source.total(rise)
    return min(abs(total) / fitted.rows, _MOST_PERSISTENCE)


def subtracted(design: Design, fitted: Fitted, found: Correction, request: Request) -> Fitted:
    """With the effects fitted again, and with the model linearised there for `calibrated`."""
    bias = found.bias
    if not bias.credit:
        return replace(fitted, bias=bias)
    design, coef = _with_terms(design, fitted), fitted.coef - bias.values
    nuisance = list(found.dummies)
    if nuisance:  # a constant belongs to their reference level
        nuisance += [at for at, column in enumerate(design.block.columns) if not np.ptp(column)]
    coef[nuisance], index = _effects_at(design, fitted, coef, nuisance)
    design, bias = design.with_columns(index=index), replace(bias, values=fitted.coef - coef)
    errors = (
        _effect_errors(design.only(sorted(nuisance)), found)
        if Need.SCORES in request.needs
        else None
    )
    assert fitted.by_row is not None
    by_row = ByRow(index, stiff=fitted.by_row.stiff, errors=errors)
    fitted = replace(fitted, coef=coef, bias=bias, by_row=by_row)
    if fitted.instruments:
        return _with_shifted_forms(replace(fitted, remainder=found.remainder))
    if not request.needs & (Need.PAIR_DELETIONS | Need.SCORES):
        return fitted
    family = design.family
    working = replace(
        design,
        family=native.FAMILIES["ols"],
        source=design.source.mapped(lambda b, n: working_rows(family, b, b.linear_index, n)),
        effects=design.effects.only_distinct(),
    )
    needs = request.needs & (Need.REFITS | Need.PAIR_DELETIONS)
    local = linear.one_stage(working, *working.absorbed(by_row.stiff), 0, needs)
    if local.terms != fitted.terms:
        raise _unstable()
    if local.by_row:
        local = replace(local, by_row=replace(local.by_row, stiff=by_row.stiff))
    local = deletions.completed(local, working, replace(request, needs=needs), local=True)
    local = replace(local, coef=coef, remainder=found.remainder, warnings=())
    return replace(fitted, linearised=local)


def _with_shifted_forms(fitted: Fitted) -> Fitted:
    """Anderson and Rubin's set moves with the estimates, and allows for the bias that remains."""
    forms, remainder = fitted.reduced_forms, fitted.remainder
    assert forms is not None and remainder is not None
    places = list(map(fitted.terms.index, forms.terms))
    residual, *stages = forms.own
    left = remainder[places] @ np.array([stage.coef for stage in stages])
    own = replace(residual, remainder=left), *(replace(s, remainder=0 * left) for s in stages)
    return replace(fitted, reduced_forms=replace(forms, estimates=fitted.coef[places], own=own))


def allowed_for(design: Design, fitted: Fitted) -> Fitted:
    """For the families that keep their coefficients unless they are asked."""
    if not _keeps_its_coefficients(design.family) or fitted.instruments:
        return fitted
    remedy = "debias=True estimates and subtracts it."
    if design.periods is not None and feedback_in(_with_terms(design, fitted), fitted).bandwidth:
        found = estimate(design, fitted, True)
        assert found is not None and found.remainder is not None
        note = (
            "A lag of the outcome beside fixed effects biases the coefficients (Nickell). The "
            f"calibrated errors and intervals allow for all of that bias. {remedy}"
        )
        whole = found.bias.values + np.copysign(found.remainder, found.bias.values)
        return replace(fitted, remainder=whole, notes=(*fitted.notes, note))
    is_plain = not (design.strict or design.family.linear or design.effects.have_slopes)
    if is_plain and design.outline.block.weights is None and three_way_sets(design):
        advice = f"These three sets of effects give the coefficients a small bias. {remedy}"
        return replace(fitted, advice=(advice,))
    return fitted


def _keeps_its_coefficients(family: Family) -> bool:
    """Least squares, and Poisson, whose working weights are its means."""
    return family.linear or family.bend == 1


def _levels(design: Design, dummies: Sequence[Effect]) -> list[int]:
    return [effect.levels for effect in (*design.effects, *dummies)]


def _matters(family: Family, levels: Sequence[int], rows: int) -> bool:
    """The bias, in standard errors, grows as the number of effects over the root of the rows."""
    if family.biased_by_effects:
        return sum(levels) >= max(10, math.sqrt(rows) / 2)
    return max(levels, default=0) >= max(10, 2 * math.sqrt(rows))


def _has_shares(design: Design) -> bool:
    return bool(design.source.total(lambda block, _: has_fractions(block.y), max))


def _is_slopes(dummies: Effect) -> bool:
    assert dummies.values is not None
    return not np.isin(dummies.values, (-1, 0, 1, 2)).all()


def _note(independent: str, bandwidth: int) -> str:
    periods = f"{bandwidth} period{'s' * (bandwidth > 1)}"
    lagged = f" It allows for the lagged outcome, over {periods}." * bool(bandwidth)
    return (
        f"The estimates are less their bias from the fixed effects.{lagged} The correction assumes "
        f"{'otherwise ' * bool(bandwidth)}{_EXOGENOUS}, and {independent} that are independent "
        "given the effects. The statistics of fit are the plain model's."
    )


def _refusal(family: Family, feature: str, instead: str = "") -> InputError:
    return InputError(
        f"We have no correction for the bias that fixed effects give a {family.title} model with "
        f"{feature}.{instead} {_PLAIN}"
    )


def _unstable() -> InputError:
    return InputError(
        "The bias from the fixed effects cannot be corrected, because the fit is nearly separated. "
        f"Use fewer terms or coarser effects. {_PLAIN}"
    )


def _three_way_rows(design: Design, dummies: Sequence[Effect], index: Floats) -> BiasRows:
    if dummies:
        raise InputError(
            "In a Poisson model debias counts only the effects behind the bar, but some terms are "
            "each for the rows of one unit. Write them behind the bar too."
        )
    if (sets := three_way_sets(design)) is None:
        raise InputError(
            "debias has no correction for a Poisson model with these fixed effects. It takes "
            "exporter^year + importer^year + exporter^importer, or effects for the two sides "
            "alone, which cause no bias. Effects for unordered pairs or for products are not "
            "covered."
        )
    if design.outline.block.weights is not None:
        raise InputError("debias is not available with weights in a three-way Poisson model.")
    if sets.has_repeats(design):
        raise InputError(
            "debias needs at most one row for each ordered pair and period, but some have several. "
            "Add up their outcomes first."
        )
    units, threads, disk = len(design.real_units), design.source.threads, design.source.disk
    if not (few := design.skeleton):
        ends = native.Dyads(*design.ends, units)
        return native.three_way_bias(design.block.y, index, ends, sets[:2], threads, disk)
    places = list(map(_places_within_units, sets[:2], few.ends))

    def kernel(b: Any, own: Sequence[Effect], total: Floats) -> Any:
        ends = native.Dyads(b.ends[0], b.ends[1], units)
        return native.three_way_bias(b.y, b.index, ends, own, 1, None, places, total)

    return _bias_rows(design, index, sets[:2], kernel)


def _places_within_units(effect: Effect, end: Codes) -> Codes:
    units = np.empty(effect.levels, np.int32)
    units[effect.codes[0]] = end
    return native.next_places(units, np.zeros(units.max() + 1, np.int64)).astype(np.int32)


def _with_terms(design: Design, fitted: Fitted) -> Design:
    return design.only(list(map(design.layout.names.index, fitted.terms)))


def _regress(design: Design, rows: BiasRows, stiff: bool | None = None) -> Floats:
    absorbed, norms = design.with_columns(y=rows.response, weights=rows.weights).absorbed(stiff)
    solution = least_squares.solve(absorbed.source, design.layout.names, norms=norms)
    if len(solution.kept) < len(design.layout.names) or not np.isfinite(solution.coef).all():
        raise _unstable()
    return solution.coef


def _effects_at(
    design: Design, fitted: Fitted, coef: Floats, dummies: list[int]
) -> tuple[Floats, Floats]:
    """The dummies' coefficients and the index, with the other terms held at `coef`."""
    assert fitted.by_row is not None
    change = coef - fitted.coef
    change[dummies] = 0
    plain = design.kept.with_columns(index=fitted.by_row.linear_index)
    start = plain.column(lambda block, threads: block.linear_index + block.combine(change, threads))
    if not design.effects and not dummies:
        return np.empty(0), start
    if design.skeleton:
        from dyadreg._engine.on_parts import newton

        found = newton.maximum(design.only([]).with_columns(offset=start), is_near=True)
        return np.empty(0), found.linear_index
    rows, threads = with_a_column(design.block.select(dummies)).rows(), design.source.threads
    effects = design.sorted_effects
    found = native.fit_likelihood(design.family, rows, effects, start, threads, None, is_near=True)
    if not found.converged:
        raise _unstable()
    return fitted.coef[dummies] + found.coef[: len(dummies)], found.linear_index


def _effect_errors(dummies: Design, found: Correction) -> EffectErrors | None:
    """The design has only the terms that count as effects."""
    if (rows := found.rows) is None:
        return None
    from dyadreg._stream.parted import kept

    assert rows.variance is not None
    biased = dummies.with_columns(y=rows.response, weights=rows.weights)
    if not found.dummies:
        biased = replace(biased.with_columns(x=[rows.response]), layout=Layout(("",)))
    coef = _regress(dummies, rows) if found.dummies else np.zeros(1)
    means = kept(
        lambda rest, response, feedback: response - rest.y + rest.combine(coef) - feedback,
        *(biased.absorbed()[0].kept.blocks, rows.response, rows.feedback),
    )
    return EffectErrors(means, rows.variance, found.left)
