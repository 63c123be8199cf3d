"""`cluster`: groups of units, which take the units' place in every variance."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._sample.ends import Ends
from dyadreg._types import Codes

_OTHER_PROGRAMS = (
    'For the clusters of other programs, use vcov: "oneway" for the first id, "twoway" for both, '
    '"pair" or "ordered_pair"; or time= with vcov="dyadic_time" for periods.'
)


def cluster_ends(cluster: Any, dyad: Ends, columns: Collection[Any]) -> Ends | None:
    if cluster is None:
        return None
    alone = cluster[0] if isinstance(cluster, list | tuple) and len(cluster) == 1 else cluster
    ends = Ends.of((alone, alone) if isinstance(alone, str) else cluster)
    if ends is None or any(set(name) & set("~+^#") for name in set(ends.columns) - set(columns)):
        raise InputError(
            'cluster must name the column that groups the units, as in cluster="village", or one '
            f'for each end, as in cluster=("region_i", "region_j"). {_OTHER_PROGRAMS}'
        )
    if {ends.first, ends.second} <= {dyad.first, dyad.second}:
        raise InputError(
            "cluster names the units themselves. The default already lets all rows that share a "
            f"unit be dependent, so leave it out. {_OTHER_PROGRAMS}"
        )
    ends.require_matching("cluster")
    return ends


@dataclass(frozen=True)
class Membership:
    """Each unit's cluster, or -1 if no row has shown it yet."""

    units: Units
    clusters: Units
    dyad: Ends
    columns: Ends
    cluster_of: Codes

    @classmethod
    def unknown(cls, units: Units, clusters: Units, dyad: Ends, columns: Ends) -> Membership:
        return cls(units, clusters, dyad, columns, np.full(len(units), -1, dtype=np.int32))

    def seeing(self, units: Any, clusters: Codes) -> Membership:
        """With the codes of some units, and of the cluster that each is seen in."""
        newest = np.full_like(self.cluster_of, -1)
        newest[units] = clusters
        known = np.where(self.cluster_of < 0, newest, self.cluster_of)
        if (clashes := known[units] != clusters).any():
            at = int(clashes.argmax())
            one, other = map(self.clusters.name, sorted([known[units[at]], clusters[at]]))
            raise InputError(self._in_two(self.units.name(units[at]), one, other))
        return replace(self, cluster_of=known)

    def __add__(self, other: Membership) -> Membership:
        seen = np.flatnonzero(other.cluster_of >= 0)
        return self.seeing(seen, other.cluster_of[seen])

    def _in_two(self, unit: str, one: str, other: str) -> str:
        first, second = self.columns.names
        ends = ", ".join(f'["{first}", "{end}"]' for end in self.dyad.names)
        advice = (
            f"One column must give the cluster of both ends. If {first} is that of one end, give a "
            "column for each end. Only if no row can join two clusters, and one id means different "
            f"units in each, as in a survey of villages, write dyad=({ends})."
            if first == second
            else f"{first} must be the cluster of the first end, and {second} that of the second."
        )
        return (
            f"Unit {unit} is in two clusters, {one} and {other}, and each unit must be in one. "
            f"{advice} {_OTHER_PROGRAMS}"
        )
