"""`pairs`: tells what form a network is in, and stacks several."""

from __future__ import annotations

import contextlib
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.networks import MARKS, TIE
from dyadreg._design.spec import dyad_ends
from dyadreg._errors import DyadregWarning, InputError, listing, warn
from dyadreg._network import graphs, matrices, ties
from dyadreg._network.rows import Pairing
from dyadreg._network.sheets import Sheet, coded, column_names, keyed, require_present

UnitTables = list[tuple[Sheet, str]]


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
    groups = column_names(by, "by")
    is_stack = bool(groups) and isinstance(network, Mapping) and dyad is None
    networks = list(network.values()) if is_stack else [network]
    if bipartite is None:
        bipartite = bool(networks) and all(map(graphs.has_two_sides, networks))
    pairing = _checked(Pairing(directed, self_pairs, bipartite, non_ties, seed))
    if dyad is not None:
        result = _from_ties(
            network, dyad, _unit_tables(units, key, groups, bipartite), groups, pairing
        )
    else:
        # A graph knows its nodes' sides, so one table can serve both.
        is_shared = all(map(graphs.library_of, networks)) and not isinstance(units, tuple)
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
    if share is not None and (isinstance(share, bool) or not _is_share(share)):
        raise InputError(
            f"non_ties is the share of them to keep, above 0 and at most 1, and not {share!r}."
        )
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**62:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return replace(pairing, non_ties=share and float(share), seed=int(seed))


def _is_share(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) <= 1


def _unit_tables(
    units: Any, key: Any, by: list[str], two_sides: bool, by_position: bool = False
) -> UnitTables:
    if units is None:
        if key is not None:
            raise InputError("key names the id column of units, and there are none.")
        return []
    if not two_sides:
        return [keyed(list(units) if isinstance(units, tuple) else units, key, by, by_position)]
    if not isinstance(units, tuple) or len(units) != 2:
        raise InputError("A bipartite network needs a table for each side: units=(first, second).")
    keys = key if isinstance(key, tuple | list) and len(key) == 2 else (key, key)
    return [keyed(*own, by, by_position) for own in zip(units, keys, strict=True)]


def _has_no_labels(network: Any) -> bool:
    while isinstance(network, Mapping) and network:
        network = next(iter(network.values()))
    is_array = isinstance(network, list) or hasattr(network, "ndim")
    return is_array and not isinstance(network, pd.DataFrame)


def _from_ties(
    network: Any, dyad: Any, units: UnitTables, by: list[str], pairing: Pairing
) -> pd.DataFrame:
    first, second = dyad_ends(dyad, pairing.bipartite).whole
    if first is None or second is None:
        raise InputError('pairs takes ids in one column. If they restart, add by="village".')
    if graphs.library_of(network):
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
    sheet = Sheet.of(network, [first, second], "ties", by)
    return ties.table(sheet, (first, second), units, by, pairing)


def _opened(
    network: Any, units: UnitTables, by: list[str], pairing: Pairing
) -> graphs.Graph | matrices.Aligned:
    if graphs.library_of(network):
        return graphs.Graph.of(network, units, by)
    if by:
        raise InputError(
            f"With by, give a dict that has a network for each {listing(by)}. For a list of ties, "
            "name its two id columns with dyad=."
        )
    named = network if isinstance(network, Mapping) else {TIE: network}
    if any(map(graphs.library_of, named.values())):
        raise InputError(
            'For a dict of graphs, say what its keys are, as in by="village". For several '
            "relations among the same units, give their labelled adjacency matrices."
        )
    return matrices.aligned(named, units, pairing)


def _directed_as(pairing: Pairing, networks: Sequence[graphs.Graph | matrices.Aligned]) -> Pairing:
    if pairing.directed is not None:
        return pairing
    return replace(pairing, directed=any(one.is_directed for one in networks))


def _stacked(
    networks: Mapping[Any, Any], units: UnitTables, by: list[str], pairing: Pairing
) -> tuple[pd.DataFrame, Pairing]:
    labels = [label if isinstance(label, tuple) else (label,) for label in networks]
    if not labels or any(len(label) != len(by) for label in labels):
        raise InputError(f"The dict needs a network for each {listing(by)}, with that as its key.")
    groups = Sheet.of(pd.DataFrame(labels, columns=by), (), "networks")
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
            if taken := [name for name in by if name in part]:
                raise InputError(f"There would be two columns named {listing(taken)}.")
            if parts and set(part) != set(parts[0]) - set(by):
                odd = set(part) ^ (set(parts[0]) - set(by))
                warn(f"Not every network has {listing(sorted(odd))}, so some rows have gaps.")
        for place, name in enumerate(by):
            part.insert(2 + place, name, groups.frame[name].array.take(np.full(len(part), at)))
        parts.append(part)
    return pd.concat(parts, ignore_index=True), pairing


def _by_group(units: tuple[Sheet, str], groups: Sheet, by: list[str]) -> UnitTables:
    """The units of each network: all of them, but for the columns of `by` that they have."""
    sheet, key = units
    belongs = np.ones((len(groups.frame), len(sheet.frame)), dtype=bool)
    for name in filter(sheet.has, by):
        _, (own, wanted) = coded([(sheet, name), (groups, name)])
        require_present(sheet, name, own)
        belongs &= wanted[:, None] == own
    if count := int((~belongs.any(axis=0)).sum()):
        warn(f"Left out {count:,} units whose {listing(by)} has no network.")
    frame = sheet.without(*by)
    if sheet.numbered:
        return [keyed(frame[rows].drop(columns=key), None, (), True) for rows in belongs]
    ids, (codes,) = coded([units])
    require_present(sheet, key, codes)
    frame = frame.assign(**{key: ids.labels[codes]})
    return [(Sheet.of(frame[rows], (), "units"), key) for rows in belongs]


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
