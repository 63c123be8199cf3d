"""Refuses ids of which one column was encoded, since each unit would count as two."""

from __future__ import annotations

import numpy as np

from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError


def require_one_type(design: Design, fitted: Fitted) -> None:
    units, call = fitted.units, design.description
    if units.bipartite or not units.may_mix_types:
        return
    as_first, as_second, as_both = fitted.meats.pairs.degrees.T
    if as_both.any() or ((as_first > 0) & (as_second > 0)).any():
        return
    is_text, is_used = (
        np.array([isinstance(one, str) for one in units.sets[0]]),
        as_first + as_second > 0,
    )
    names = call.cluster or call.dyad
    for rows, (text, numbers) in ((as_first, names), (as_second, names[::-1])):
        if (is_text == (rows > 0))[is_used].all():
            sides = " If the two sides are different units, pass bipartite=True (--bipartite)."
            raise InputError(
                f"No id is in both columns: {text} holds text, and {numbers} holds numbers. If one "
                f"was encoded, each {units.noun} would count as two: give both the same ids."
                f"{'' if call.cluster else sides}"
            )
