"""`pairs`: tells what form a network is in, opens graphs, and stacks several networks."""

from __future__ import annotations

import contextlib
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.networks import MARKS, TIE
from dyadreg._design.spec import dyad_ends
from dyadreg._errors import DyadregWarning, InputError, listing, warn
from dyadreg._network.join import (
    INDEX,
    InputTable,
    KeyColumn,
    attributes_of,
    listed_names,
    match_ids,
    match_present,
    require_present,
    side_by_side,
    unit_table,
)
from dyadreg._network.matrices import Aligned, aligned
from dyadreg._network.ties import Pairing, from_ties
from dyadreg._types import Integers

_ENDS = ("(first)", "(second)")
_SIDE_ATTRIBUTES = {"networkx": "bipartite", "igraph": "type"}


def pairs(
    network: Any,
    *,
    units: Any = None,
    dyad: tuple[str, str] | None = None,
    key: str | tuple[str, str] | None = None,
    directed: bool | None = None,
    by: str | Sequence[str] | None = None,
    self_pairs: bool = False,
    bipartite: bool | None = None,
    non_ties: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A table with a row for each pair of a network, to be fitted with `dyad=("i", "j")`.

    Parameters
    ----------
    network
        A matrix, or a dict of them by name: arrays, DataFrames, scipy's sparse ones or files. A
        graph of networkx or igraph. Or, with `dyad`, a table or a list of the ties that exist.
    units : table, path or list of ids, optional
        A row for each unit. Its column `a` becomes `a_i` and `a_j`. For a list of ties, these are
        the units that are paired, and by default the ids seen. If `bipartite`, a tuple of two.
    dyad : (str, str), optional
        The id columns of a list of ties.
    key : str, optional
        The id column of `units`, or one for each side. By default, their index.
    directed : bool, optional
        Whether i to j and j to i are two rows. By default, as a graph says, or unless every matrix
        is symmetric. A list of ties needs it.
    by : str or list of str, optional
        Columns, such as the village or the year, within which pairs are formed. For matrices and
        graphs, `network` may then be a dict with a network for each value.
    self_pairs : bool
        Whether to pair each unit with itself too.
    bipartite : bool, optional
        Whether the two ends are different sets of units. By default, only if a graph says so.
    non_ties : float, optional
        The share to keep of the pairs with no tie in either direction. A fit allows for it.
    seed : int
        Of that sample.

    Examples
    --------
    >>> import dyadreg
    >>> people = {"name": ["Ada", "Bo", "Cy"], "age": [31, 45, 28]}
    >>> friends = [("Cy", "Ada")]
    >>> dyadreg.pairs(friends, dyad=("a", "b"), units=people, key="name", directed=False)
         i   j  tie  age_i  age_j
    0  Ada  Bo    0     31     45
    1  Ada  Cy    1     31     28
    2   Bo  Cy    0     45     28
    """
    groups = listed_names(by, "by")
    is_stack = bool(groups) and isinstance(network, Mapping) and dyad is None
    networks = list(network.values()) if is_stack else [network]
    if bipartite is None:
        bipartite = bool(networks) and all(map(_has_two_sides, networks))
    pairing = _checked(Pairing(directed, self_pairs, bipartite, non_ties, seed))
    if dyad is not None:
        tables = _unit_tables(units, key, groups, bipartite)
        result = _from_list(network, dyad, tables, groups, pairing)
    else:
        # A graph knows its nodes' sides, so one table can serve both.
        is_shared = all(map(_library_of, networks)) and not isinstance(units, tuple)
        tables = _unit_tables(
            units, key, groups, bipartite and not is_shared, _has_no_labels(network)
        )
        if is_stack:
            result, pairing = _stacked(network, tables, groups, pairing)
        else:
            opened = _opened(network, tables, groups, pairing)
            result = opened.table(pairing := _directed_as(pairing, [opened]))
    marks = {"undirected": pairing.is_unordered, "bipartite": bipartite, "sampled": non_ties}
    result.attrs[MARKS] = [mark for mark, holds in marks.items() if holds]
    return result


def _checked(pairing: Pairing) -> Pairing:
    for name in ("directed", "self_pairs", "bipartite"):
        value = getattr(pairing, name)
        if not isinstance(value, bool | np.bool_) and (name, value) != ("directed", None):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    share, seed = pairing.non_ties, pairing.seed
    if share is not None and not _is_share(share):
        raise InputError(
            f"non_ties is the share of them to keep, above 0 and at most 1, and not {share!r}."
        )
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**62:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return replace(pairing, non_ties=share and float(share), seed=int(seed))


def _is_share(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) <= 1


def _unit_tables(
    units: Any, key: Any, by: list[str], two_sides: bool, by_position: bool = False
) -> list[KeyColumn]:
    if units is None:
        if key is not None:
            raise InputError("key names the id column of units, and there are none.")
        return []
    if not two_sides:
        return [
            unit_table(list(units) if isinstance(units, tuple) else units, key, by, by_position)
        ]
    if not isinstance(units, tuple) or len(units) != 2:
        raise InputError("A bipartite network needs a table for each side: units=(first, second).")
    keys = key if isinstance(key, tuple | list) and len(key) == 2 else (key, key)
    return [unit_table(*own, by, by_position) for own in zip(units, keys, strict=True)]


def _has_no_labels(network: Any) -> bool:
    while isinstance(network, Mapping) and network:
        network = next(iter(network.values()))
    is_array = isinstance(network, list) or hasattr(network, "ndim")
    return is_array and not isinstance(network, pd.DataFrame)


def _from_list(
    network: Any, dyad: Any, units: list[KeyColumn], by: list[str], pairing: Pairing
) -> pd.DataFrame:
    first, second = dyad_ends(dyad, pairing.bipartite).whole
    if first is None or second is None:
        raise InputError('pairs takes ids in one column. If they restart, add by="village".')
    if _library_of(network):
        raise InputError("dyad names the columns of a list of ties, so a graph needs none.")
    if pairing.directed is None and not pairing.bipartite:
        raise InputError(
            "Say whether a tie from i to j is also one from j to i: pass directed=False if it is "
            "(--undirected), and directed=True if not (--directed)."
        )
    is_plain = isinstance(network, list | np.ndarray) and not hasattr(
        next(iter(network), None), "__fspath__"
    )
    if is_plain and all(isinstance(tie, tuple | list | np.ndarray) for tie in network):
        if any(len(tie) != 2 for tie in network):
            raise InputError("In a plain list, each tie is two ids. For more columns, use a table.")
        network = pd.DataFrame(list(map(tuple, network)), columns=[first, second], dtype=object)
    table = InputTable.of(network, [first, second], "ties", by)
    return from_ties(table, (first, second), units, by, pairing)


def _opened(
    network: Any, units: list[KeyColumn], by: list[str], pairing: Pairing
) -> _Graph | Aligned:
    if _library_of(network):
        return _Graph.of(network, units, by)
    if by:
        raise InputError(
            f"With by, give a dict that has a network for each {listing(by)}. For a list of ties, "
            "name its two id columns with dyad=."
        )
    named = network if isinstance(network, Mapping) else {TIE: network}
    if any(map(_library_of, named.values())):
        raise InputError(
            'For a dict of graphs, say what its keys are, as in by="village". For several '
            "relations among the same units, give their labelled adjacency matrices."
        )
    return aligned(named, units, pairing)


def _directed_as(pairing: Pairing, networks: Sequence[_Graph | Aligned]) -> Pairing:
    if pairing.directed is not None:
        return pairing
    return replace(pairing, directed=any(one.is_directed for one in networks))


def _stacked(
    networks: Mapping[Any, Any], units: list[KeyColumn], by: list[str], pairing: Pairing
) -> tuple[pd.DataFrame, Pairing]:
    labels = [label if isinstance(label, tuple) else (label,) for label in networks]
    if not labels or any(len(label) != len(by) for label in labels):
        raise InputError(f"The dict needs a network for each {listing(by)}, with that as its key.")
    groups = InputTable.of(pd.DataFrame(labels, columns=by), (), "networks")
    shares = [_by_group(own, groups, by) for own in units]
    opened = []
    parts: list[pd.DataFrame] = []
    for at, (label, network) in enumerate(networks.items()):
        with _naming(by, label):
            opened.append(_opened(network, [own[at] for own in shares], [], pairing))
    pairing = _directed_as(pairing, opened)
    for at, (label, network) in enumerate(zip(networks, opened, strict=True)):
        with _naming(by, label):
            part = network.table(replace(pairing, seed=(pairing.seed * 1_000_003 + at) % 2**62))
            if twice := [name for name in by if name in part]:
                raise InputError(f"There would be two columns named {listing(twice)}.")
            if parts and set(part) != set(parts[0]) - set(by):
                odd = set(part) ^ (set(parts[0]) - set(by))
                warn(f"Not every network has {listing(sorted(odd))}, so some rows have gaps.")
        for place, name in enumerate(by):
            part.insert(2 + place, name, groups.frame[name].array.take(np.full(len(part), at)))
        parts.append(part)
    return pd.concat(parts, ignore_index=True), pairing


def _by_group(units: KeyColumn, groups: InputTable, by: list[str]) -> list[KeyColumn]:
    """The units of each network: all of them, but for the columns of `by` that they have."""
    table, key = units
    belongs = np.ones((len(groups.frame), len(table.frame)), dtype=bool)
    for name in filter(table.has, by):
        _, (own, wanted) = match_ids([(table, name), (groups, name)])
        require_present(table, name, own)
        belongs &= wanted[:, None] == own
    if count := int((~belongs.any(axis=0)).sum()):
        warn(f"Left out {count:,} units whose {listing(by)} has no network.")
    frame = table.without(*by)
    if table.numbered:
        return [unit_table(frame[rows].drop(columns=key), None, (), True) for rows in belongs]
    ids, (codes,) = match_present([units])
    frame = frame.assign(**{key: ids.labels[codes]})
    return [(InputTable.of(frame[rows], (), "units"), key) for rows in belongs]


@contextlib.contextmanager
def _naming(by: list[str], label: Any) -> Iterator[None]:
    where = f"In {listing(by)} {label}: "
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DyadregWarning)
        try:
            yield
        except InputError as error:
            raise InputError(f"{where}{error}") from None
    warn(*(f"{where}{one.message}" for one in caught if one.category is DyadregWarning))


def _library_of(network: Any) -> str | None:
    names = (kind.__module__.partition(".")[0] for kind in type(network).__mro__)
    found = next((name for name in names if name in _SIDE_ATTRIBUTES), None)
    return found if hasattr(network, "is_directed") else None


def _has_two_sides(network: Any) -> bool:
    """Whether it is a graph whose nodes each name their side, and whose edges all cross."""
    if (library := _library_of(network)) is None:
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
class _Graph:
    """One of networkx or igraph, which is read through its own methods."""

    nodes: pd.DataFrame  # their ids and attributes
    ends: Integers  # edge by end, as places among the nodes
    values: pd.DataFrame
    is_directed: bool
    side_attribute: str
    units: Sequence[KeyColumn]
    by: Sequence[str]

    @classmethod
    def of(cls, graph: Any, units: Sequence[KeyColumn], by: Sequence[str]) -> _Graph:
        library = _library_of(graph) or ""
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
        units = [(InputTable.of(side.reset_index(drop=True), (), "nodes"), INDEX) for side in sides]
        return from_ties(InputTable.of(edges, (), "edges"), _ENDS, units, self.by, pairing)

    def _second_side(self) -> np.ndarray:
        sides = self.nodes.get(self.side_attribute)
        if sides is None or not sides.isin([0, 1]).all():
            raise InputError(
                f"In a bipartite graph, each node needs the attribute {self.side_attribute!r}: 0 "
                "or False for the first side, and 1 or True for the second."
            )
        return np.asarray(sides.to_numpy(dtype=bool))


def _id_attribute(attributes: pd.DataFrame, units: Sequence[KeyColumn]) -> str | None:
    """igraph keeps a file's ids in `id`. Of several, it is the first that the units have."""
    keys = [key for _, key in units]
    names = [name for name in (*keys, "name", "_nx_name", "id") if name in attributes]
    nodes = InputTable.of(attributes, (), "nodes")
    for name in [*names, *{"label"}.intersection(attributes)] if units else ():
        _, (own, *known) = match_ids([(nodes, name), *units])
        if np.isin(own, np.concatenate(known)).all():
            return name
    return next(iter(names), None)


def _with_units(nodes: pd.DataFrame, units: KeyColumn) -> pd.DataFrame:
    own = InputTable.of(nodes.reset_index(drop=True), (), "nodes")
    ids, (wanted, codes) = match_present([(own, INDEX), units])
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
