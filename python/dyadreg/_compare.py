"""`compare`: several fits as one, so that a test can reach across them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import given_scores
from dyadreg._engine.design import COMPARISON, Description, Need
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing, naming_model
from dyadreg._fit import Fit
from dyadreg._inference.inference import DesignFacts, Inference
from dyadreg._inference.joint import common_units, side_by_side
from dyadreg._inference.kinds import without_scores
from dyadreg._limits import require_columns, thread_count


def compare(fits: Mapping[str, Fit]) -> Fit:
    """Join fits on the same units, by their leave-one-unit values, for tests across the models.

    Parameters
    ----------
    fits : dict of Fit, or Fits
        Each needs the jackknife, and may be a saved one. Their rows may differ.

    Returns
    -------
    Fit
        With terms such as "ols/rta", and the kind "jackknife".

    Examples
    --------
    >>> import dyadreg
    >>> flows, dyad = dyadreg.simulate.directed(seed=4), ("origin", "destination")
    >>> short, long = (dyadreg.ols(f, flows, dyad=dyad) for f in ("y ~ s", "y ~ s + z1_origin"))
    >>> dyadreg.compare({"short": short, "long": long}).wald("short/s = long/s").reject()
    False
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes a dict of fits, such as {"ols": a, "ppml": b}.')
    inferences = {str(name): _with_jackknife(name, fit) for name, fit in fits.items()}
    each = [one.fitted for one in inferences.values()]
    terms = tuple(f"{k}/{term}" for k, one in inferences.items() for term in one.fitted.terms)
    require_columns(len(terms), "Compare fewer models at once.")
    if len(inferences) < len(fits) or len(set(terms)) < len(terms):
        raise InputError("Two terms would have one name. Give the models other names.")
    deleted, places = common_units({k: one.fitted.deleted for k, one in inferences.items()})
    units, unit_places = common_units({k: one.fitted.units for k, one in inferences.items()})
    if each[0].groups and any(len(own) < len(deleted) for own in places):
        raise InputError(
            "The units were dealt into different groups. Use one seed, or groups=None."
        )
    if len(each) > 1 and len(deleted) == sum(map(len, places)):
        raise InputError(
            f"No {units.noun} is in two of the fits. If they have the same {units.noun}s, give "
            "them the same ids. If not, the estimates are independent, and their variances add."
        )

    degrees = side_by_side(len(units), unit_places, [one.meats.pairs.degrees for one in each])
    largest = max(each, key=lambda one: one.rows)
    pairs = largest.meats.pairs._replace(degrees=degrees.reshape(len(units), -1, 3).sum(axis=1))
    counts = replace(largest, units=units, rows=sum(one.rows for one in each))
    counts = replace(counts, meats=replace(largest.meats, pairs=pairs))
    coef, errors = np.hstack([(one.coef, one.pair_errors()) for one in each])
    fitted = replace(
        given_scores.without_scores(counts, terms, coef, errors),
        refits=side_by_side(
            len(deleted), places, [one.jackknife.shifts for one in inferences.values()]
        ),
        shares=side_by_side(len(deleted), places, list(map(_shares, each))),
        groups=each[0].groups and deleted,
        jackknife_error=max(one.jackknife_error for one in each),
        refit_count=min(one.refit_count for one in each),
    )
    first = next(iter(inferences.values()))
    call = Description(
        COMPARISON, None, listing(inferences), first.description.dyad, first.description.cluster
    )
    members = first.real_units if call.cluster else None
    facts = DesignFacts(
        call, native.FAMILIES["ols"], {}, None, members, None, (), (), thread_count(None)
    )
    request = without_scores(Need.REFITS, "Only the leave-one-unit values join the fits.")
    tolerance = max(one.tolerance("jackknife") for one in inferences.values())
    return Fit(Inference(facts, fitted, replace(request, tolerance=tolerance)))


def _with_jackknife(name: object, fit: Fit) -> Inference:
    if not isinstance(fit, Fit):
        raise InputError(
            f"compare takes a dict of fits, and {name} is a {type(fit).__name__}. from_model makes "
            "a fit from another library's result."
        )
    inference = fit._inference.shown
    with naming_model(str(name)):
        inference.leave_one_out()
    if column := inference.description.shared:
        raise InputError(
            f"In the model {name}, the clusters of {column} cut across the units, and a comparison "
            "would leave them out. Stack the models in one fit, with interactions."
        )
    return inference


def _shares(fitted: Fitted) -> np.ndarray:
    return (
        np.zeros((len(fitted.deleted), len(fitted.terms)))
        if fitted.shares is None
        else fitted.shares
    )
