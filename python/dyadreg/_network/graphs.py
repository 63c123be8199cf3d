"""Pairs from a graph of networkx or igraph, which is read through its own methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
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


def has_two_sides(network: Any) -> bool:
    """Whether it is a graph whose nodes each name their side, and whose edges all cross."""
    if (library := library_of(network)) is None:
        return False
    name = _SIDE_ATTRIBUTES[library]
    if library == "networkx":
        sides, edges = dict(network.nodes(data=name)), network.edges()
    else:
        sides = dict(enumerate(network.vs[name] if name in network.vs.attributes() else ()))
        edges = network.get_edgelist() if sides else ()
    values = pd.Series(list(sides.values()), dtype=object)
    is_marked = values.isin([0, 1]).all() and values.nunique() == 2
    return bool(is_marked and all(sides[one] != sides[other] for one, other in edges))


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
            ids = list(range(graph.vcount()))
            if name := _id_attribute(attributes, units):
                ids = list(attributes.pop(name))
        attributes[INDEX] = pd.Series(ids, dtype=object)
        edge_ends = np.array(ends, dtype=np.int64).reshape(-1, 2)
        side = _SIDE_ATTRIBUTES[library]
        return cls(attributes, edge_ends, values, graph.is_directed(), side, units, by)

    def table(self, pairing: Pairing) -> pd.DataFrame:
        ends, values, nodes = self.ends, self.values, self.nodes
        if len(self.units) == 1:
            nodes = _with_units(nodes, self.units[0])
        sides = [nodes]
        if pairing.bipartite:
            is_second = self._second_side()
            sides = [nodes[is_second == at].drop(columns=self.side_attribute) for at in (0, 1)]
            if (inside := is_second[ends[:, 0]] == is_second[ends[:, 1]]).any():
                one, other = self.nodes[INDEX].iloc[ends[inside.argmax()]]
                raise InputError(f"{one} and {other} have an edge, but are on the same side.")
            if self.is_directed and pairing.directed and len(set(is_second[ends[:, 0]])) > 1:
                raise InputError(
                    "This graph's edges leave from both of its sides, and a bipartite pair has one "
                    "row. Keep one direction, or pass directed=False to join the two."
                )
            ends = np.where(is_second[ends[:, :1]], ends[:, ::-1], ends)
            if len(self.units) == 2:
                sides = list(map(_with_units, sides, self.units))
        if not pairing.bipartite and pairing.directed and not self.is_directed:
            apart = np.flatnonzero(ends[:, 0] != ends[:, 1])
            ends = np.vstack([ends, ends[apart, ::-1]])
            values = pd.concat([values, values.iloc[apart]], ignore_index=True)
        ids = self.nodes[INDEX].to_numpy()
        edges = values.assign(**{name: ids[ends[:, at]] for at, name in enumerate(_ENDS)})
        units = [(Sheet.of(side.reset_index(drop=True), (), "nodes"), INDEX) for side in sides]
        return ties.table(Sheet.of(edges, (), "edges"), _ENDS, units, self.by, pairing)

    def _second_side(self) -> np.ndarray:
        sides = self.nodes.get(self.side_attribute)
        if sides is None or not sides.isin([0, 1]).all():
            raise InputError(
                f"In a bipartite graph, each node needs the attribute {self.side_attribute!r}: 0 "
                "or False for the first side, and 1 or True for the second."
            )
        return np.asarray(sides.to_numpy(dtype=bool))


def _id_attribute(attributes: pd.DataFrame, units: Sequence[tuple[Sheet, str]]) -> str | None:
    """igraph keeps a file's ids in `id`. Of several, it is the first that the units have."""
    keys = [key for _, key in units]
    names = [name for name in (*keys, "name", "_nx_name", "id") if name in attributes]
    nodes = Sheet.of(attributes, (), "nodes")
    for name in [*names, *{"label"}.intersection(attributes)] if units else ():
        _, (own, *known) = coded([(nodes, name), *units])
        if np.isin(own, np.concatenate(known)).all():
            return name
    return next(iter(names), None)


def _with_units(nodes: pd.DataFrame, units: tuple[Sheet, str]) -> pd.DataFrame:
    own = Sheet.of(nodes.reset_index(drop=True), (), "nodes")
    ids, (wanted, codes) = coded([(own, INDEX), units])
    require_present(own, INDEX, wanted)
    require_present(*units, codes)
    more = attributes_of(ids, wanted, units, codes, "graph")
    return side_by_side([own.frame, more], "The nodes and the units both have it.")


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
