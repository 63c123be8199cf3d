"""The table of pairs, from the nodes and the ties between them, whatever form they came in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.networks import WEIGHT
from dyadreg._errors import InputError, warn
from dyadreg._limits import require_memory, thread_count
from dyadreg._native.records import PairList
from dyadreg._network.sheets import side_by_side, taken
from dyadreg._types import Codes, Integers

_SAMPLE = "Keep a sample of the pairs without a tie, as with non_ties=0.01 (--non-ties)."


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


def table(
    sides: Sequence[Nodes],
    ties: tuple[Integers, Integers],
    values: Callable[[PairList], pd.DataFrame],
    pairing: Pairing,
) -> pd.DataFrame:
    """The ties are distinct, and each has its lower node first if they are undirected."""
    width = 5 + sum(len(side.attributes.columns) for side in (sides[0], sides[-1]))
    listed, is_sampled = _listed(sides, ties, pairing, width)
    ends = zip("ij", (sides[0], sides[-1]), listed, strict=False)
    ids, attributes = zip(
        *(
            (taken(side.ids.to_frame(end), nodes), taken(side.attributes, nodes, f"_{end}"))
            for end, side, nodes in ends
        ),
        strict=True,
    )
    parts = [*ids, taken(sides[0].within, listed.first), values(listed)]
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
