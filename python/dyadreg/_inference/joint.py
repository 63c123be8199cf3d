"""Several fits on the same units. Their leave-one-unit values show how they move together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dyadreg._errors import InputError, listing
from dyadreg._inference.inference import Inference
from dyadreg._inference.variances import centred_terms
from dyadreg._inference.wald import tail_of_root
from dyadreg._rows.ids import Units
from dyadreg._types import Integers


def common_units(by_name: Mapping[str, Units]) -> tuple[Units, list[Integers]]:
    """All of them, and the places there of each fit's own."""
    first, *others = by_name.values()
    if all(units is first for units in others):
        return first, [np.arange(len(first))] * len(by_name)
    if len({(units.noun, units.bipartite) for units in by_name.values()}) > 1:
        sorts = (f"{'bipartite ' * u.bipartite}{u.noun}s in {name}" for name, u in by_name.items())
        raise InputError(
            f"The jackknives delete different things: {listing(sorts)}. Give every fit the same "
            "cluster and bipartite. Give jackknife() groups=None, and from_model vcov='jackknife'."
        )
    sides = [
        {one for units in by_name.values() for one in units.sets[side].tolist()} for side in (0, -1)
    ]
    whole = replace(Units.of(sides[0], sides[1], first.bipartite), noun=first.noun)
    places = [
        np.concatenate([whole.look_up(ids.tolist(), side) for side, ids in enumerate(units.sets)])
        for units in by_name.values()
    ]
    return whole, places


def side_by_side(count: int, places: Sequence[Integers], parts: Sequence[NDArray[Any]]) -> Any:
    """A unit that a fit lacks has zero there."""
    whole, at = np.zeros((count, sum(part.shape[1] for part in parts)), parts[0].dtype), 0
    for rows, part in zip(places, parts, strict=True):
        whole[rows, at : at + part.shape[1]] = part
        at += part.shape[1]
    return whole


def band_tail(inferences: Mapping[str, Inference], term: str, tail: float) -> float:
    """The tail for each model that gives the term's intervals together `tail` at each end."""
    parts = [
        one.jackknife.shifts[:, one.fitted.terms.index(term), None] for one in inferences.values()
    ]
    units, places = common_units({name: one.fitted.deleted for name, one in inferences.items()})
    terms = centred_terms(side_by_side(len(units), places, parts))
    sizes = np.linalg.norm(terms, axis=0)
    root = terms[:, sizes > 0] / sizes[sizes > 0]
    return tail_of_root(np.linalg.qr(root).R if len(root) > root.shape[1] else root, tail)
