"""The columns that name each end of a row, as a unit or as a cluster, and their ids."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dyadreg import _native as native
from dyadreg._data.ids import IdColumn, read_dyad
from dyadreg._data.texts import is_plain_text
from dyadreg._errors import InputError
from dyadreg._formula.pair_means import joint_keys
from dyadreg._formula.table import Table

IdColumns: TypeAlias = str | list[str] | tuple[str, ...]
_JOINT = "/"
_BY_IDS = (
    'For the clusters by id of other programs, use vcov: "oneway" for the first id, "twoway" for '
    'both, "pair" or "ordered_pair".'
)


@dataclass(frozen=True)
class Ends:
    first: tuple[str, ...]
    second: tuple[str, ...]

    @classmethod
    def of(cls, given: Any) -> Ends | None:
        """None unless it is two ends, each a name or a list of different names."""
        if not isinstance(given, list | tuple) or len(given) != 2:
            return None
        ends = [tuple(end) if isinstance(end, list | tuple) else (end,) for end in given]
        are_names = all(isinstance(name, str) for end in ends for name in end)
        return cls(*ends) if are_names and all(0 < len(e) == len(set(e)) for e in ends) else None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.first + self.second))

    @property
    def names(self) -> tuple[str, str]:
        return _JOINT.join(self.first), _JOINT.join(self.second)

    @property
    def whole(self) -> tuple[str | None, str | None]:
        """For each end, its column, if one column is the whole id."""
        first, second = (end[0] if len(end) == 1 else None for end in (self.first, self.second))
        return first, second

    @property
    def couples(self) -> list[tuple[str, str]]:
        return list(zip(self.first, self.second, strict=True))

    def require_matching(self, argument: str) -> None:
        if len(self.first) != len(self.second):
            raise InputError(
                f"{argument} names {' and '.join(self.names)}, so no id of one end could equal one "
                "of the other. Give both ends the same parts, in the same order."
            )

    def read(self, table: Table, bipartite: bool, threads: int) -> tuple[IdColumn, IdColumn]:
        if self.first == self.second:
            ids = _read_one(table, self.first, threads)
            return ids, ids
        columns = [_column(table, end, threads) for end in (self.first, self.second)]
        return read_dyad(columns, [f"column {name!r}" for name in self.names], bipartite, threads)


def dyad_ends(dyad: Any, bipartite: bool) -> Ends:
    if (ends := Ends.of(dyad)) is None:
        raise InputError(
            'dyad must name the two id columns, as in dyad=("exporter", "importer"). For ids in '
            'several columns, write dyad=(["village", "ego"], ["village", "alter"]).'
        )
    if set(ends.first) == set(ends.second):
        raise InputError(
            f"dyad names the column {ends.names[0]!r} twice, and needs two different ones."
        )
    if not bipartite:
        ends.require_matching("dyad")
        shared = set(ends.first) & set(ends.second)
        if moved := [a for a, b in ends.couples if a != b and a in shared]:
            raise InputError(
                f"dyad has {moved[0]!r} in another place at each end. Give the parts in one order."
            )
    return ends


def cluster_ends(cluster: Any, dyad: Ends, columns: Collection[Any]) -> Ends | None:
    if cluster is None:
        return None
    alone = cluster[0] if isinstance(cluster, list | tuple) and len(cluster) == 1 else cluster
    ends = Ends.of((alone, alone) if isinstance(alone, str) else cluster)
    if ends is None or any(set(name) & set("~+^#") for name in set(ends.columns) - set(columns)):
        raise InputError(
            'cluster must name one column, as in cluster="village" or cluster="year", or the '
            f'groups of the two ends, as in cluster=("region_i", "region_j"). {_BY_IDS}'
        )
    if {ends.first, ends.second} <= {dyad.first, dyad.second}:
        raise InputError(
            "cluster names the units themselves. The default already lets all rows that share a "
            f"unit be dependent, so leave it out. {_BY_IDS}"
        )
    ends.require_matching("cluster")
    return ends


def _read_one(table: Table, end: tuple[str, ...], threads: int) -> IdColumn:
    name = f"column {_JOINT.join(end)!r}"
    return read_dyad([_column(table, end, threads), np.empty(0, int)], [name, ""], True, threads)[0]


def _column(table: Table, end: tuple[str, ...], threads: int) -> Any:
    """An id in several columns becomes text such as 6/37, once each part is read by value."""
    if len(end) == 1:
        # Arrow's rarer types need converting, but its text is best read as it is stored.
        stored = table.stored(end[0])
        return stored if is_plain_text(stored) else table.raw(end[0])
    keys: Any = np.zeros(table.rows, dtype=np.int32)
    texts = None
    for name in end:
        ids, places = _read_one(table, (name,), threads).distinct(threads)
        own = pa.array([None if one is None else _escaped(one) for one in ids], pa.string())
        joint, (keys,) = native.code_integers([joint_keys(keys, places, len(ids))], threads)
        earlier, latest = np.divmod(joint, max(len(ids), 1))
        own = own.take(latest)
        texts = own if texts is None else pc.binary_join_element_wise(texts.take(earlier), own, "/")
    assert texts is not None
    missing = texts.is_null().to_numpy(zero_copy_only=False)[keys] if texts.null_count else None
    return pa.DictionaryArray.from_arrays(pa.array(keys, mask=missing), texts.fill_null(_JOINT))


def _escaped(part: int | str) -> str:
    """So that a/b with c is not a with b/c."""
    return str(part).replace("\\", "\\\\").replace(_JOINT, "\\" + _JOINT)
