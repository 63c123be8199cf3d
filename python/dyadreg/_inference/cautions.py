"""The warnings that go with a fit, and with each standard error, interval and test taken from it.

The summary's advice is here too. None of them points to a kind of variance that is no safer.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dyadreg._errors import listing, warn
from dyadreg._inference import wald
from dyadreg._inference.inference import Inference
from dyadreg._inference.instruments import STRONG_F, AndersonRubinTest
from dyadreg._inference.kinds import resolve
from dyadreg._inference.wald import Restrictions, WaldTest
from dyadreg._rows.sample import describe_dropped
from dyadreg._types import Mask

_FAR_BELOW = 0.5  # of a standard error
_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.5
_MANY_PARTS = 5
_PERFECT = (
    "The model fits perfectly, so its standard errors are only rounding error, and it has no tests "
    "or intervals. Check that the outcome is not among the terms."
)


def for_fit(inference: Inference) -> list[str]:
    """What the user should hear as soon as the model is fitted."""
    fitted = inference.fitted
    return _distinct(
        _dropped_rows(inference),
        *_dropped_terms(inference),
        *inference.description.warnings,
        *fitted.warnings,
        _PERFECT if fitted.perfect else None,
        _failed_refits(inference, *inference.request.asked),
        *weak_terms(inference),
        *(few_groups(inference, kind) for kind in inference.request.asked),
    )


def for_errors(inference: Inference, kind: str | None) -> list[str]:
    name = resolve(kind, inference.request)
    return _distinct(
        undefined_errors(inference, name),
        None if name in inference.request.asked else _failed_refits(inference, name),
        *weak_terms(inference),
        small_errors(inference, name),
        few_groups(inference, name),
    )


def for_intervals(inference: Inference, kind: str | None, simultaneous: bool = False) -> list[str]:
    name = resolve(kind, inference.request)
    band = _undefined_band(inference, name) if simultaneous else None
    return _distinct(*for_errors(inference, name), weak_instruments(inference, name), band)


def checked_test(inference: Inference, restrictions: Restrictions, kind: str | None) -> WaldTest:
    test = inference.wald(restrictions, kind)
    warn(restrictions.warning, undefined_test(inference, restrictions, test))
    if test.defined:
        warn(large_statistic(inference, restrictions, test), few_groups(inference, test.kind))
    return test


def undefined_overid(inference: Inference, test: WaldTest) -> str | None:
    if test.defined:
        return None
    cause = f"Its variance {inference.variance(test.kind).trouble}"
    if inference.kinds[test.kind].holds_size and inference.instrument_tests(test.kind).weak:
        cause = (
            "The first stage is weak. An empty set from anderson_rubin would say that they don't."
        )
    return f"The {test.kind} test that {test.hypothesis} is undefined, and does not reject. {cause}"


def advise(inference: Inference) -> list[str]:
    """At most one message for each kind of trouble, and none for a healthy fit."""
    if not inference.fitted.terms:
        return []
    checks = (_dominant_unit, _indefinite_sandwich, _separate_parts)
    return _distinct(*(check(inference) for check in checks), *inference.fitted.advice)


def weak_terms(inference: Inference, among: Mask | None = None) -> list[str]:
    return _distinct(_resting_terms(inference, among), _thinly_carried_terms(inference, among))


def _resting_terms(inference: Inference, among: Mask | None) -> str | None:
    """For the terms that rest on one pair or one unit, whose variance nothing can estimate."""
    if not (cases := _by_term(inference, inference.essential_units, among)):
        return None
    fitted, unit = inference.fitted, inference.fitted.deleted.noun
    if (inference.is_derived or fitted.gram is None) and fitted.refits is not None:
        return (
            f"The jackknife is undefined for {cases}. Without any {unit} named, the quantity is "
            "not finite, or a term in it is not identified. No other kind of variance is safer."
        )
    why = (
        f"Each {unit} named has nearly all the information on the term"
        if fitted.refits is None
        else f"Without any {unit} named the term is not identified, so its jackknife is undefined"
    )
    return (
        f"No kind of variance is valid for a term that rests on one pair or one {unit}: "
        f"{cases}. {why}. It gets no p-value and no interval. Other terms are "
        f"not affected. If the {unit} holds a whole reference category, choose another."
    )


def _thinly_carried_terms(inference: Inference, among: Mask | None) -> str | None:
    if (shares := inference.fitted.shares) is None:
        return None
    carriers = (shares > 0.1) & ~inference.rests_on_one_unit
    if not (cases := _by_term(inference, carriers, among)):
        return None
    return (
        f"A few {inference.fitted.deleted.noun}s have nearly all the information on {cases}. "
        "That is too few to estimate a variance from, so such a term gets no p-value and no "
        "interval, under any kind."
    )


def _by_term(inference: Inference, marked: Mask, among: Mask | None) -> str:
    """The terms that have some unit marked, each with those units."""
    if not marked.size:
        return ""
    fitted = inference.fitted

    def case(term: int) -> str:
        units = np.flatnonzero(marked[:, term]).tolist()
        names = listing(map(fitted.deleted.name, units))
        return f"{fitted.terms[term]} ({fitted.deleted.noun}{'s' * (len(units) > 1)} {names})"

    terms = np.flatnonzero(marked.any(axis=0) & (True if among is None else among))
    return listing(map(case, terms.tolist()), 4)


def undefined_errors(inference: Inference, kind: str) -> str | None:
    """For standard errors that are NaN for a reason that `for_fit` has not given."""
    variance = inference.variance(kind)
    undefined = np.isnan(variance.standard_errors()) & ~inference.rests_on_one_unit
    if not undefined.any() or _failed_refits(inference, kind):
        return None
    terms = listing(np.array(inference.fitted.terms)[undefined])
    return f"The {kind} standard error is NaN for {terms}. The variance {variance.trouble}"


def undefined_test(inference: Inference, restrictions: Restrictions, test: WaldTest) -> str | None:
    if test.defined:
        return None
    own, units = inference.kinds[test.kind], inference.fitted.units
    units = inference.fitted.deleted if own.uses_refits else units
    if own.by_unit and test.df >= len(units) - own.has_own_df:
        cause = (
            f"It has {test.df:,} restrictions, and {len(units):,} {units.noun}s cannot test so "
            "many at once. Test fewer terms."
        )
    elif isinstance(test, AndersonRubinTest):
        cause = f"Without some {units.noun}, an instrument or a term is not identified."
    else:
        cause, *_ = _distinct(
            weak_instruments(inference, test.kind, restrictions.involved),
            _failed_refits(inference, test.kind),
            *weak_terms(inference, restrictions.involved),
            _PERFECT if inference.fitted.perfect else None,
            f"The variance of what it tests {inference.variance(test.kind).trouble}",
        )
    return f"The {test.kind} test of {test.hypothesis} is undefined, and does not reject. {cause}"


def small_errors(inference: Inference, kind: str) -> str | None:
    """A sandwich that subtracts can cancel by chance, to far less than what it contains."""
    if not (floor := inference.kinds[kind].contains):
        return None
    ours, least = (inference.variance(name).standard_errors() for name in (kind, floor))
    small = (ours < _FAR_BELOW * least) & ~inference.rests_on_one_unit
    if not small.any():
        return None
    terms = inference.fitted.terms
    cases = (f"{terms[k]} ({ours[k]:.2g} against {least[k]:.2g})" for k in np.flatnonzero(small))
    return (
        f"The {kind} standard error is far below the {floor} one for {listing(cases, 4)}. "
        f"{_cancelled(inference)}"
    )


def large_statistic(inference: Inference, restrictions: Restrictions, test: WaldTest) -> str | None:
    if not (floor := inference.kinds[test.kind].contains):
        return None
    most = inference.wald(restrictions, floor).statistic
    if not test.statistic * _FAR_BELOW**2 > most:
        return None
    return (
        f"The {test.kind} test of {test.hypothesis} has W = {test.statistic:.3g}, far above the "
        f"{most:.3g} of the {floor} test. {_cancelled(inference)}"
    )


def few_groups(inference: Inference, kind: str) -> str | None:
    """Too few clusters for a sandwich that is referred to the normal."""
    fitted, own, call = inference.fitted, inference.kinds[kind], inference.description
    if own.uses_refits or own.has_own_df:
        return None
    if (column := fitted.meats.by_column) and own.uses_column:
        count, what = column.count, f"values of {call.shared}"
    elif call.cluster and own.uses_groups:
        count, what = len(fitted.units), "clusters"
    else:
        return None
    if count >= _FEW_CLUSTERS:
        return None
    return (
        f"There are only {count} {what}. With fewer than {_FEW_CLUSTERS}, the tests of a sandwich "
        "can reject far too often. The default kind allows for that."
    )


def weak_instruments(inference: Inference, kind: str, among: Mask | None = None) -> str | None:
    """For the terms that get no p-value."""
    if among is None and (term := inference.anderson_rubin_term(kind)):
        if inference.anderson_rubin(np.zeros(1), kind).defined:
            return None
        return (
            f"There is no test or interval for {term}: Anderson and Rubin's is undefined. Use "
            f"fewer instruments, and none that rests on one {inference.fitted.units.noun}."
        )
    lacking = inference.without_t_test(kind) & (True if among is None else among)
    if not lacking.any():
        return None
    tests = inference.instrument_tests(kind)
    figures = listing(f"{tests.effective_f[term]:.3g} for {term}" for term in tests.weak)
    return (
        f"There is no t test or interval for {listing(np.array(inference.fitted.terms)[lacking])}: "
        f"the first stage is weak, with an effective F of {figures}, where {STRONG_F} is needed. "
        f"anderson_rubin tests values of {listing(tests.forms.terms)} whatever the first stage."
    )


def _undefined_band(inference: Inference, kind: str) -> str | None:
    variance = inference.variance(kind)
    if wald.has_band(variance.correlations()):
        return None
    return f"The simultaneous {kind} band is NaN. The variance {variance.trouble}"


def _cancelled(inference: Inference) -> str:
    way_out = " Use the default kind, which cannot cancel." * (inference.fitted.gram is not None)
    return f"Its sums have nearly cancelled, so it overstates the evidence.{way_out}"


def _dropped_rows(inference: Inference) -> str | None:
    if inference.is_derived or not inference.dropped.keys() - inference.description.expected_drops:
        return None
    sample = inference.sample
    return (
        f"Dropped {sample.rows_in - sample.rows_used:,} of {sample.rows_in:,} rows: "
        f"{describe_dropped(sample.dropped)}."
    )


def _dropped_terms(inference: Inference) -> Iterable[str]:
    fitted = inference.fitted
    if not fitted.dropped_terms:
        return ()
    special = fitted.separating_terms + fitted.rounded_terms
    collinear = f"collinear with earlier terms{' or the fixed effects' * bool(inference.effects)}"
    by_cause = {
        collinear: [name for name in fitted.dropped_terms if name not in special],
        f"{collinear}, within the rounding of float32": fitted.rounded_terms,
        f"{collinear} once the separated rows are gone, as is any term that separates rows": (
            fitted.separating_terms
        ),
    }
    return (
        f"Dropped as {cause}: {listing(terms, 12)}." for cause, terms in by_cause.items() if terms
    )


def _failed_refits(inference: Inference, *kinds: str) -> str | None:
    fitted = inference.fitted
    if not fitted.failed_refits or not any(map(inference.uses_refits, kinds)):
        return None
    names = listing(map(fitted.units.name, fitted.failed_refits))
    cause = "are nearly separated, or their weights are too uneven for double precision"
    if fitted.instruments:
        cause = "have no solution of the moment conditions, as is common with a weak first stage"
    return (
        f"The refit without {fitted.units.noun} {names} did not converge, so the whole jackknife "
        f"is NaN. The rows that are left {cause}. No other kind of variance is safer on such data."
    )


def _dominant_unit(inference: Inference) -> str | None:
    fitted, units = inference.fitted, inference.fitted.deleted
    if fitted.refits is None:
        return None
    shares = inference.jackknife.standardised() ** 2
    largest = shares.max(axis=0)
    terms = np.flatnonzero(largest > _DOMINANT_SHARE)
    if not len(terms):
        return None
    terms = terms[np.argsort(-largest[terms], kind="stable")]
    leaders = shares[:, terms].argmax(axis=0)
    own, others = terms[leaders == leaders[0]], int((leaders != leaders[0]).sum())
    cases = listing((f"{fitted.terms[term]} ({largest[term]:.0%})" for term in own), 3)
    rest = f" Other {units.noun}s dominate {others:,} more term{'s' * (others > 1)}."
    return (
        f"{units.noun.title()} {units.name(int(leaders[0]))} dominates the jackknife variance of "
        f"{cases}. Check its rows.{rest if others else ''}"
    )


def _separate_parts(inference: Inference) -> str | None:
    if (parts := inference.fitted.separate_parts) < _MANY_PARTS:
        return None
    return (
        f"The network falls into {parts:,} separate parts. If one shock can reach all the units of "
        "a part, as in a village, these standard errors are too small: name its column in cluster=."
    )


def _indefinite_sandwich(inference: Inference) -> str | None:
    is_asked = "dyadic" in inference.request.asked and not inference.description.shared
    if not is_asked or inference.sandwich_is_positive_definite or inference.essential_units.any():
        return None
    return (
        "The dyadic sandwich is not positive definite, so some of its tests are undefined and "
        "others may reject too often."
    )


def _distinct(*messages: str | None) -> list[str]:
    return list(dict.fromkeys(filter(None, messages)))
