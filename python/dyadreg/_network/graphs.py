"""Pairs from a graph of networkx or igraph, which is read through its own methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, warn
from dyadreg._network import ties
from dyadreg._network.matrices import attributes_of
from dyadreg._network.rows import Pairing
from dyadreg._network.sheets import INDEX, Sheet, coded, require_present, side_by_side
from dyadreg._types import Integers

_ENDS = ("(first)", "(second)")
_SIDE_ATTRIBUTES = {"networkx": "bipartite", "igraph": "type"}


def library_of(network: Any) -> str | None:
    names = (kind.__module__.partition(".")[0] for kind in type(network).__mro__)
    found = next((name for name in names if name in _SIDE_ATTRIBUTES), None)
    return found if hasattr(network, "is_directed") else None


@dataclass(frozen=True)
class Graph:
    nodes: pd.DataFrame  # their ids and attributes
    ends: Integers  # edge by end, as places among the nodes
    values: pd.DataFrame
    is_directed: bool
    side_attribute: str
    units: Sequence[tuple[Sheet, str]]
    by: Sequence[str]

    @classmethod
    def of(cls, graph: Any, units: Sequence[tuple[Sheet, str]], by: Sequence[str]) -> Graph:
        library = library_of(graph) or ""
        if library == "networkx":
            ids, edges = list(graph), list(graph.edges(data=True))
            places = {node: place for place, node in enumerate(ids)}
            ends = [(places[one], places[other]) for one, other, _ in edges]
            attributes = _from_records([own for _, own in graph.nodes(data=True)])
            values = _from_records([own for *_, own in edges])
        else:
            ends = graph.get_edgelist()
            attributes, values = (
                _from_columns({name: part[name] for name in part.attributes()}, len(part))
                for part in (graph.vs, graph.es)
            )
            name = next((name for name in ("name", "_nx_name") if name in attributes), None)
            ids = list(attributes.pop(name) if name else range(graph.vcount()))
        attributes[INDEX] = pd.Series(ids, dtype=object)
        edge_ends = np.array(ends, dtype=np.int64).reshape(-1, 2)
        side = _SIDE_ATTRIBUTES[library]
        return cls(attributes, edge_ends, values, graph.is_directed(), side, units, by)

    def table(self, pairing: Pairing) -> pd.DataFrame:
        ends, values, sides = self.ends, self.values, [self.nodes]
        if pairing.bipartite:
            is_second = self._second_side()
            sides = [self.nodes[is_second == at].drop(columns=self.side_attribute) for at in (0, 1)]
            if (inside := is_second[ends[:, 0]] == is_second[ends[:, 1]]).any():
                one, other = self.nodes[INDEX].iloc[ends[inside.argmax()]]
                raise InputError(f"{one} and {other} have an edge, but are on the same side.")
            ends = np.where(is_second[ends[:, :1]], ends[:, ::-1], ends)
        elif self._has_two_sides():
            warn("This graph has two sides, but all its nodes are paired. Pass bipartite=True.")
        if not pairing.bipartite and pairing.directed and not self.is_directed:
            apart = np.flatnonzero(ends[:, 0] != ends[:, 1])
            ends = np.vstack([ends, ends[apart, ::-1]])
            values = pd.concat([values, values.iloc[apart]], ignore_index=True)
        ids = self.nodes[INDEX].to_numpy()
        edges = values.assign(**{name: ids[ends[:, at]] for at, name in enumerate(_ENDS)})
        units = [(self._with_units(nodes, at), INDEX) for at, nodes in enumerate(sides)]
        return ties.table(Sheet.of(edges, (), "edges"), _ENDS, units, self.by, pairing)

    def _has_two_sides(self) -> bool:
        sides = self.nodes.get(self.side_attribute)
        if sides is None or not len(self.ends) or not sides.isin([0, 1]).all():
            return False
        return bool(np.not_equal(*sides.to_numpy(dtype=bool)[self.ends.T]).all())

    def _second_side(self) -> np.ndarray:
        sides = self.nodes.get(self.side_attribute)
        if sides is None or not sides.isin([0, 1]).all():
            raise InputError(
                f"In a bipartite graph, each node needs the attribute {self.side_attribute!r}: 0 "
                "or False for the first side, and 1 or True for the second."
            )
        return np.asarray(sides.to_numpy(dtype=bool))

    def _with_units(self, nodes: pd.DataFrame, side: int) -> Sheet:
        own = Sheet.of(nodes.reset_index(drop=True), (), "nodes")
        if not self.units:
            return own
        ids, (wanted, codes) = coded([(own, INDEX), self.units[side]])
        require_present(own, INDEX, wanted)
        require_present(*self.units[side], codes)
        more = attributes_of(ids, wanted, self.units[side], codes, "graph")
        both = side_by_side([own.frame, more], "The nodes and the units both have it.")
        return Sheet.of(both, (), "nodes")


def _from_records(records: list[dict[Any, Any]]) -> pd.DataFrame:
    names = dict.fromkeys(name for record in records for name in record)
    return _from_columns({n: [one.get(n) for one in records] for n in names}, len(records))


def _from_columns(columns: dict[Any, list[Any]], count: int) -> pd.DataFrame:
    """With pandas' types for gaps, so that one does not turn integers into floats."""

    def column(values: list[Any]) -> pd.Series:
        if len(present := [one for one in values if one is not None]) < len(values):
            return pd.Series(pd.array(values) if all(map(np.isscalar, present)) else values)
        return pd.Series(values)

    return pd.DataFrame({str(name): column(own) for name, own in columns.items()}, range(count))
