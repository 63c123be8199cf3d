"""The fitted effects under their labels, with the normalisation that docs/results.md states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.expression import PAIR, SIGN, UNIT, Expression
from dyadreg._native.records import Effect
from dyadreg._postfit.predict import Predictor
from dyadreg._types import Codes, Floats

NOT_UNIQUE = (
    "The data leave the effects more freedom than their normalisation removes, as when they absorb "
    "a dropped term, a network is in separate parts, or slopes overlap other effects. Only each "
    "row's sum is then unique."
)


@dataclass(frozen=True)
class LabelledEffects:
    sets: dict[str, pd.Series]
    is_unique: bool


@dataclass
class _Set:
    coder: EffectCoder
    labels: pd.DataFrame  # a row for each level, in the order of these labels
    values: Floats  # and beside each, its part in a random null direction


def labelled_effects(predictor: Predictor) -> LabelledEffects:
    sets = [_labelled(predictor, coder, values) for coder, values in predictor.model.effects]
    for own in sets:
        if own.coder.slope and own.coder.has_intercepts:
            intercepts = next(
                other
                for other in sets
                if not other.coder.slope and set(other.coder.term) == set(own.coder.term)
            )
            places = _places(intercepts.labels, own.labels, list(own.labels))
            centres = np.asarray(own.coder.centres)[own.labels.index]
            intercepts.values[places] -= own.values * centres[:, None]
    for place, own in reversed(list(enumerate(sets))):
        if own.coder.slope == SIGN:  # only differences count
            others = [name for name in own.labels if name not in ("unit", "side")]
            groups = _places(own.labels, own.labels, others)
            own.values -= pd.DataFrame(own.values).groupby(groups).transform("mean").to_numpy()
        else:
            _normalise(own, [one for one in sets[:place] if one.coder.slope == own.coder.slope])
    free = max(np.abs(own.values[:, 1] * own.coder.scale).max() for own in sets)
    return LabelledEffects({own.coder.name: _series(own) for own in sets}, bool(free < 1e-5))


def _labelled(predictor: Predictor, coder: EffectCoder, values: Floats) -> _Set:
    units = predictor.model.units
    columns: dict[str, object] = {}
    for factor, labels in coder.level_labels(np.arange(len(units))):
        names = _names(factor)
        name = names[names[0] in columns]
        is_unit = factor in (UNIT, PAIR) or (factor.bare and factor.text in coder.dyad)
        if is_unit and units.sides is not None and factor == UNIT:
            columns["side"] = np.array(predictor.spec.dyad.names)[units.sides[labels]]
        columns[name] = units.labels[labels] if is_unit else labels
    frame = pd.DataFrame(columns)
    order = np.lexsort([pd.factorize(frame[name], sort=True)[0] for name in reversed(columns)])
    return _Set(coder, frame.iloc[order], values[order] / coder.scale)


def _names(factor: Expression) -> tuple[str, ...]:
    return {UNIT: ("unit",), PAIR: ("first unit", "second unit")}.get(factor, (factor.text,))


def _places(among: pd.DataFrame, labels: pd.DataFrame, names: list[str]) -> Codes:
    """For each of `labels`, the first row of `among` that has its values of `names`."""
    if not names:
        return np.zeros(len(labels), dtype=np.int32)
    firsts = among[names].reset_index(drop=True).drop_duplicates()
    found = pd.MultiIndex.from_frame(firsts).get_indexer(pd.MultiIndex.from_frame(labels[names]))
    return np.asarray(firsts.index.to_numpy()[found], dtype=np.int32)


def _normalise(own: _Set, earlier: list[_Set]) -> None:
    """Moves to the earlier sets whatever depends only on the factors that they share with it."""
    shared: dict[frozenset[str], _Set] = {}
    for other in earlier:
        factors = set(own.coder.term) & set(other.coder.term)
        columns = {name for factor in factors for name in _names(factor)}
        sides = {"side"} & set(own.labels) if UNIT in factors else set()
        shared.setdefault(frozenset(columns | sides), other)
    finest = [(sorted(key), one) for key, one in shared.items() if not any(key < k for k in shared)]
    if not finest:
        return
    groupings = [_places(own.labels, own.labels, names) for names, _ in finest]
    references = _references(groupings)
    effects = [Effect("", codes[references][None], len(codes)) for codes in groupings]
    rows = native.Rows([own.values[references]])
    parts = native.recover_effects(rows, native.SortedEffects(effects, len(references), 1), [], 1)
    for (names, other), codes, part in zip(finest, groupings, parts, strict=True):
        own.values -= part[codes]
        other.values += (
            part[_places(own.labels, other.labels, names)]
            * len(own.coder.signs)
            / len(other.coder.signs)
        )
    if len(groupings) < 3:
        own.values[references] = 0  # they are, but for rounding


def _references(groupings: list[Codes]) -> Codes:
    """The first levels that pin down one or two groupings. More are pinned by all the levels."""
    from scipy import sparse
    from scipy.sparse.csgraph import minimum_spanning_tree

    count = len(groupings[0])
    if len(groupings) > 2:
        return np.arange(count, dtype=np.int32)
    left, right = groupings[0], groupings[-1] + count
    firsts = np.unique(left.astype(np.int64) * 2 * count + right, return_index=True)[1]
    links = sparse.coo_array((firsts + 1.0, (left[firsts], right[firsts])), (2 * count,) * 2)
    return np.asarray(np.sort(minimum_spanning_tree(links).data) - 1, dtype=np.int32)


def _series(own: _Set) -> pd.Series:
    index = pd.MultiIndex.from_frame(own.labels)
    levels = index if index.nlevels > 1 else index.get_level_values(0)
    return pd.Series(own.values[:, 0], levels, name=own.coder.name)
