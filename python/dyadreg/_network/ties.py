"""The table of pairs, from a list of the ties that exist or from nodes that are known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.networks import TIE, WEIGHT
from dyadreg._errors import InputError, listing, warn
from dyadreg._limits import require_memory, thread_count
from dyadreg._native.records import PairList
from dyadreg._network.join import (
    InputTable,
    KeyColumn,
    id_names,
    match_present,
    places_among,
    require_one_row_each,
    side_by_side,
    take_rows,
)
from dyadreg._rows.ids import Units
from dyadreg._types import Codes, Integers

_SAMPLE = "Keep a sample of the pairs without a tie, as with non_ties=0.01 (--non-ties)."
_ID, _UNIT_ROW, _TIE_ROW = -1, -2, -3  # beside the columns of `by`, which go by their places


@dataclass(frozen=True)
class Pairing:
    directed: bool | None
    self_pairs: bool
    bipartite: bool
    non_ties: float | None
    seed: int

    @property
    def is_unordered(self) -> bool:
        return not (self.directed or self.bipartite)


@dataclass(frozen=True)
class Nodes:
    """One side's units, each once in each of its groups, sorted by group and then by id."""

    ids: pd.Series
    attributes: pd.DataFrame
    groups: Integers
    within: pd.DataFrame  # the columns that name the group


class _Side(NamedTuple):
    codes: pd.DataFrame  # a row for each node
    ids: Units
    ends: list[Integers]  # the node at each end that is on this side, for each tie


def from_ties(
    ties: InputTable,
    dyad: tuple[str, str],
    units: Sequence[KeyColumn],
    by: Sequence[str],
    pairing: Pairing,
) -> pd.DataFrame:
    """`units` has a table for each side, or none."""
    tables = [ties, *(table for table, _ in units)]
    groups, codes = _group_codes(tables, by)
    unit_codes = codes[1:] or codes * 2  # without units, the ties stand for them
    ends = [dyad[:1], dyad[1:]] if pairing.bipartite else [dyad]
    sides = [
        _side(ties, names, units[at] if units else None, groups, codes[0], unit_codes[at])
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
        return side_by_side([flags, take_rows(values, np.append(kept, -1)[listed.ties])], "")

    return pair_table(nodes, (first, second), by_pair, pairing)


def _group_codes(
    tables: Sequence[InputTable], by: Sequence[str]
) -> tuple[list[Units], list[pd.DataFrame]]:
    """The values of each column in `by`, and for each table, the codes of those that it has."""
    groups, codes = [], [pd.DataFrame(index=range(len(table.frame))) for table in tables]
    for place, name in enumerate(by):
        having = [at for at, table in enumerate(tables) if table.has(name)]
        if not having:
            raise InputError(f"by names {name!r}, which is a column of neither the ties nor units.")
        if len(tables) == 3 and tables[1].has(name) != tables[2].has(name):
            raise InputError(f"Only one side's units have {name!r}. Give it to both, or neither.")
        known, found = match_present([(tables[at], name) for at in having])
        groups.append(known)
        for at, own in zip(having, found, strict=True):
            codes[at][place] = own
    return groups, codes


def _side(
    ties: InputTable,
    names: Sequence[str],
    units: KeyColumn | None,
    groups: list[Units],
    of_ties: pd.DataFrame,
    of_units: pd.DataFrame,
) -> _Side:
    ids, found = match_present([*((ties, name) for name in names), *filter(None, [units])])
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
        strangers.update(id_names(values, wanted, ends[-1] < 0))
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
    side: _Side, groups: Integers, ties: InputTable, units: KeyColumn | None, by: Sequence[str]
) -> Nodes:
    def rows_of(place: int) -> Integers:
        return np.asarray(side.codes[place].to_numpy())

    nothing = pd.DataFrame(index=range(len(groups)))
    within = [
        take_rows(units[0].frame[[name]], rows_of(_UNIT_ROW))
        if units and units[0].has(name)
        else take_rows(ties.frame[[name]], rows_of(_TIE_ROW))
        for name in by
    ]
    attributes = (
        take_rows(units[0].without(units[1], *by), rows_of(_UNIT_ROW)) if units else nothing
    )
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
        warn_of_self_pairs(int((~kept).sum()), "ties from a unit to itself")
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


def pair_table(
    sides: Sequence[Nodes],
    ties: tuple[Integers, Integers],
    values: Callable[[PairList], pd.DataFrame],
    pairing: Pairing,
) -> pd.DataFrame:
    """The table of pairs, whatever form the network came in.

    The ties are distinct, and each has its lower node first if they are undirected.
    """
    width = 5 + sum(len(side.attributes.columns) for side in (sides[0], sides[-1]))
    listed, is_sampled = _listed(sides, ties, pairing, width)
    ends = zip("ij", (sides[0], sides[-1]), listed, strict=False)
    ids, attributes = zip(
        *(
            (take_rows(side.ids.to_frame(end), nodes), take_rows(side.attributes, nodes, f"_{end}"))
            for end, side, nodes in ends
        ),
        strict=True,
    )
    parts = [*ids, take_rows(sides[0].within, listed.first), values(listed)]
    if pairing.non_ties is not None:
        parts.append(pd.DataFrame({WEIGHT: np.where(is_sampled, 1 / pairing.non_ties, 1.0)}))
    return side_by_side([*parts, *attributes], "Rename one of them.")


def _listed(
    sides: Sequence[Nodes], ties: tuple[Integers, Integers], pairing: Pairing, width: int
) -> tuple[PairList, np.ndarray]:
    """Also which of the pairs were sampled. i to j is sampled with j to i, for reverse()."""
    first, second = ties
    mirrors = pairing.non_ties is not None and bool(pairing.directed) and not pairing.bipartite
    own, others = sides[0].groups, sides[-1].groups
    begins, ends = (np.searchsorted(others, own, end).astype(np.int32) for end in ("left", "right"))
    if pairing.is_unordered or mirrors:
        begins = np.arange(len(own), dtype=np.int32)
    skips_self = not (pairing.self_pairs or pairing.bipartite)
    count = float((ends - begins).sum(dtype=np.int64)) - skips_self * len(own)
    if not count:
        raise InputError("There is no pair: no group has two units.")
    _require_room((count * (pairing.non_ties or 1) + len(first)) * (1 + mirrors), width, pairing)

    backward = mirrors & (first > second)
    low, high = np.where(backward, second, first), np.where(backward, first, second)
    keys, places = np.unique(low.astype(np.int64) * len(others) + high, return_inverse=True)
    by_key = np.full((len(keys) + 1, 2), -1, dtype=np.int32)  # each direction's tie
    by_key[places, backward.astype(int)] = np.arange(len(first))
    low, high = (part.astype(np.int32) for part in np.divmod(keys, len(others)))
    found = native.list_pairs(
        begins,
        ends,
        low,
        high,
        skips_self,
        pairing.non_ties or 1.0,
        pairing.seed,
        thread_count(None),
    )
    if not mirrors:
        return found._replace(ties=by_key[found.ties, 0]), found.ties < 0
    once = np.column_stack([np.ones(len(found.first), bool), found.first != found.second])

    def both_ways(there: Codes, back: Codes) -> Codes:
        return np.asarray(np.column_stack([there, back])[once])

    first, second = both_ways(found.first, found.second), both_ways(found.second, found.first)
    listed = PairList(first, second, by_key[found.ties][once])
    return listed, both_ways(found.ties, found.ties) < 0


def _require_room(rows: float, width: int, pairing: Pairing) -> None:
    way_out = _SAMPLE if pairing.non_ties is None else "Use a smaller non_ties."
    require_memory(8 * rows * width, f"A table of {rows:,.0f} pairs", way_out)
    if rows >= 2**31:
        raise InputError(f"A table of {rows:,.0f} pairs is too long. {way_out}")


def warn_of_self_pairs(count: int, what: str) -> None:
    if count:
        warn(
            f"Left out {count:,} {what}, since a unit is not paired with itself. To keep them, "
            "pass self_pairs=True (--self-pairs)."
        )
