"""Pairs from a list of the ties that exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dyadreg._design.networks import TIE, WEIGHT
from dyadreg._errors import InputError, listing, warn
from dyadreg._native.records import PairList
from dyadreg._network import rows
from dyadreg._network.rows import Nodes, Pairing
from dyadreg._network.sheets import (
    Sheet,
    coded,
    places_among,
    require_one_row_each,
    require_present,
    side_by_side,
    spelt,
    taken,
)
from dyadreg._rows.ids import Units
from dyadreg._types import Integers

_ID, _UNIT_ROW, _TIE_ROW = -1, -2, -3  # beside the columns of `by`, which go by their places


class _Side(NamedTuple):
    codes: pd.DataFrame  # a row for each node
    ids: Units
    ends: list[Integers]  # the node at each end that is on this side, for each tie


def table(
    ties: Sheet,
    dyad: tuple[str, str],
    units: Sequence[tuple[Sheet, str]],
    by: Sequence[str],
    pairing: Pairing,
) -> pd.DataFrame:
    """`units` has a table for each side, or none."""
    sheets = [ties, *(sheet for sheet, _ in units)]
    groups, codes = _group_codes(sheets, by)
    ends = [dyad[:1], dyad[1:]] if pairing.bipartite else [dyad]
    sides = [
        _side(
            ties,
            names,
            units[at] if units else None,
            groups,
            codes[0],
            codes[1 + at if units else 0],
        )
        for at, names in enumerate(ends)
    ]
    numbers = _group_numbers(sides, len(by))
    first, second = (end for side in sides for end in side.ends)
    if (apart := numbers[0][first] != numbers[-1][second]).any():
        raise InputError(
            f"Pairs are formed within {listing(by)}, but {apart.sum():,} ties join two groups, as "
            f"that of {_tie_name(sides, apart.argmax())} does. Remove them, or leave out by."
        )
    if not units and by:
        _warn_of_absent_units(sides, by)
    nodes = [
        _nodes(side, own, ties, units[at] if units else None, by)
        for at, (side, own) in enumerate(zip(sides, numbers, strict=True))
    ]
    values = _values(ties.without(*dyad, *by), pairing)
    kept = _each_once(sides, values, pairing)
    first, second = first[kept], second[kept]
    if pairing.is_unordered:
        first, second = np.minimum(first, second), np.maximum(first, second)

    def by_pair(listed: PairList) -> pd.DataFrame:
        has_tie = listed.ties >= 0
        if pairing.non_ties is None and has_tie.all():
            warn(
                "Every pair is a tie. A table that already has the pairs without one can go "
                "straight to a model, or to join_units."
            )
        flags = pd.DataFrame({TIE: has_tie.view(np.int8)}, copy=False)
        if values.columns.empty:
            return flags
        return side_by_side([flags, taken(values, np.append(kept, -1)[listed.ties])], "")

    return rows.table(nodes, (first, second), by_pair, pairing)


def _group_codes(
    sheets: Sequence[Sheet], by: Sequence[str]
) -> tuple[list[Units], list[pd.DataFrame]]:
    """The values of each column in `by`, and for each table, the codes of those that it has."""
    groups, codes = [], [pd.DataFrame(index=range(len(sheet.frame))) for sheet in sheets]
    for place, name in enumerate(by):
        having = [at for at, sheet in enumerate(sheets) if sheet.has(name)]
        if not having:
            raise InputError(f"by names {name!r}, which is a column of neither the ties nor units.")
        if len(sheets) == 3 and sheets[1].has(name) != sheets[2].has(name):
            raise InputError(f"Only one side's units have {name!r}. Give it to both, or neither.")
        known, found = coded([(sheets[at], name) for at in having])
        groups.append(known)
        for at, own in zip(having, found, strict=True):
            require_present(sheets[at], name, own)
            codes[at][place] = own
    return groups, codes


def _side(
    ties: Sheet,
    names: Sequence[str],
    units: tuple[Sheet, str] | None,
    groups: list[Units],
    of_ties: pd.DataFrame,
    of_units: pd.DataFrame,
) -> _Side:
    columns = [*((ties, name) for name in names), *filter(None, [units])]
    ids, found = coded(columns)
    for column, own in zip(columns, found, strict=True):
        require_present(*column, own)
    shared = [place for place in of_ties if place in of_units]
    of_ties = _with(of_ties, _TIE_ROW, np.arange(len(of_ties)))
    if units is None:
        nodes = pd.concat([_with(of_ties, _ID, own) for own in found])
        nodes = nodes.drop_duplicates([_ID, *shared])
    else:
        nodes = _with(_with(of_units, _ID, found[-1]), _UNIT_ROW, np.arange(len(of_units)))
        own_codes = [nodes[place].to_numpy() for place in (_ID, *shared)]
        require_one_row_each(units[1], [ids, *(groups[place] for place in shared)], own_codes)
        if for_all := [place for place in range(len(groups)) if place not in of_units]:
            nodes = nodes.merge(of_ties[[*for_all, _TIE_ROW]].drop_duplicates(for_all), how="cross")
    nodes = nodes.sort_values([*range(len(groups)), _ID], ignore_index=True)

    given = [place for place in of_ties if place >= 0]
    values, ends, strangers = [ids, *(groups[place] for place in given)], [], set()
    for own in found[: len(names)]:
        wanted = [own, *(of_ties[place].to_numpy() for place in given)]
        ends.append(places_among([nodes[place].to_numpy() for place in (_ID, *given)], wanted))
        strangers.update(spelt(values, wanted, ends[-1] < 0))
    if strangers:
        raise InputError(
            f"Some ties are to ids that are not among the units: {listing(sorted(strangers), 12)}. "
            "Add them to the units, or remove their ties."
        )
    return _Side(nodes, ids, ends)


def _with(frame: pd.DataFrame, column: int, values: Integers) -> pd.DataFrame:
    return pd.concat([frame, pd.Series(values, frame.index, name=column)], axis=1)


def _group_numbers(sides: Sequence[_Side], count: int) -> list[Integers]:
    places = list(range(count))
    if not places:
        return [np.zeros(len(side.codes), dtype=np.int32) for side in sides]
    both = pd.concat([side.codes[places] for side in sides], ignore_index=True)
    numbers = both.groupby(places).ngroup().to_numpy()
    return list(np.split(numbers, [len(sides[0].codes)]))[: len(sides)]


def _warn_of_absent_units(sides: Sequence[_Side], by: Sequence[str]) -> None:
    for side in sides:
        groups = len(side.codes[list(range(len(by)))].drop_duplicates())
        if len(side.ids) < len(side.codes) < len(side.ids) * groups:
            warn(
                f"Each {listing(by)} has only the ids with a tie in it. If a unit can be present "
                "without one, give units."
            )
            return


def _nodes(
    side: _Side, groups: Integers, ties: Sheet, units: tuple[Sheet, str] | None, by: Sequence[str]
) -> Nodes:
    def rows_of(place: int) -> Integers:
        return np.asarray(side.codes[place].to_numpy())

    nothing = pd.DataFrame(index=range(len(groups)))
    within = [
        taken(units[0].frame[[name]], rows_of(_UNIT_ROW))
        if units and units[0].has(name)
        else taken(ties.frame[[name]], rows_of(_TIE_ROW))
        for name in by
    ]
    attributes = taken(units[0].without(units[1], *by), rows_of(_UNIT_ROW)) if units else nothing
    ids = pd.Series(side.ids.labels[rows_of(_ID)])
    return Nodes(ids, attributes, groups, side_by_side([nothing, *within], ""))


def _values(values: pd.DataFrame, pairing: Pairing) -> pd.DataFrame:
    if TIE in values:
        if not values[TIE].isin([1]).all():
            raise InputError(
                f"The ties have a column {TIE!r} that is not always 1. Keep only the rows that are "
                "ties, and if it is their strength, rename it."
            )
        values = values.drop(columns=TIE)
    ours = ["i", "j", *[WEIGHT] * (pairing.non_ties is not None)]
    renamed = {name: f"{TIE}_{name}" for name in ours if name in values}
    warn(*(f"The ties' column {old} is now {new}." for old, new in renamed.items()))
    return values.rename(columns=renamed)


def _each_once(sides: Sequence[_Side], values: pd.DataFrame, pairing: Pairing) -> Integers:
    """The rows of the ties to use. An undirected one may be listed in each direction."""
    first, second = (end.astype(np.int64) for side in sides for end in side.ends)
    count = len(sides[-1].codes)
    keys = pd.Index(first * count + second)
    if keys.has_duplicates:
        again = int(keys.duplicated().argmax())
        raise InputError(
            f"The tie of {_tie_name(sides, again)} is repeated, in rows "
            f"{(keys == keys[again]).argmax()} and {again} (counting from 0). If they are from "
            "several years or networks, name that column with by=. Otherwise combine them first."
        )
    kept = np.ones(len(keys), dtype=bool)
    if not (pairing.self_pairs or pairing.bipartite):
        kept = first != second
        rows.warn_of_self_pairs(int((~kept).sum()), "ties from a unit to itself")
    if pairing.is_unordered:
        reverses = np.where(first == second, -1, keys.get_indexer(second * count + first))
        later = np.flatnonzero((reverses >= 0) & (first > second))
        for name, column in values.items():
            there, back = (
                column.iloc[at].reset_index(drop=True) for at in (later, reverses[later])
            )
            agree = (there == back).fillna(False) | (there.isna() & back.isna())
            if not agree.all():
                raise InputError(
                    f"The undirected tie of {_tie_name(sides, later[agree.argmin()])} is listed in "
                    f"both directions, with different values of {name}. Leave that column out, or "
                    "pass directed=True."
                )
        if len(later) and (single := int(((reverses < 0) & (first != second)).sum())):
            warn(
                f"{len(later):,} ties are listed in both directions and {single:,} in one. Each is "
                "now one undirected tie."
            )
        kept[later] = False
    return np.flatnonzero(kept)


def _tie_name(sides: Sequence[_Side], row: int | np.integer) -> str:
    ids = (side.ids.labels[side.codes[_ID].iloc[end[row]]] for side in sides for end in side.ends)
    return " and ".join(map(str, ids))
