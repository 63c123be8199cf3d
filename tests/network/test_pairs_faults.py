"""Nothing is dropped or reinterpreted without an error or a warning."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dyadreg import DyadregWarning, InputError, pairs
from scipy import sparse

ONE_WAY = np.array([[0, 1, 0], [0, 0, 1], [1, 1, 0]])
LABELLED = pd.DataFrame(ONE_WAY, [*"abc"], [*"abc"])
TIES = {"dyad": ("a", "b"), "directed": True}
UNDIRECTED = TIES | {"directed": False}
PEOPLE = pd.DataFrame({"id": [1, 2, 3, 4], "v": [*"xxyy"]})
KEYED = {"units": PEOPLE, "key": "id"}


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        ({"p": ONE_WAY, "q": np.zeros((4, 4))}, {}, "p has 3 rows and 3 columns, but q has 4"),
        ({"p": LABELLED, "q": LABELLED.rename({"c": "d"})}, {}, "only the rows of q have d"),
        (LABELLED.add_prefix("X"), {}, "only the columns of tie have Xa"),
        (LABELLED.rename({"c": "a"}), {}, "rows of tie repeat a"),
        ({"p": LABELLED, "q": ONE_WAY}, {}, "Only one of p and q has labels"),
        (LABELLED.reset_index(), {}, "make it the index"),
        (np.zeros((2, 3)), {}, "bipartite=True"),
        (pl.DataFrame({"x": [0, 1], "y": [1, 0]}), {}, "without labels for its rows"),
        ([("a", "b"), ("b", "c")], {"directed": False}, "name its two ends"),
        (LABELLED.assign(d=1), {}, "Only one of them has d"),
        (pd.DataFrame(ONE_WAY, *[["a", "b", "Total"]] * 2), {}, "Total looks like a total"),
        (np.ones(3), {}, "squareform"),
        (LABELLED, {"directed": False}, "from a to b it has 1, and back 0"),
        (sparse.csr_array(ONE_WAY), {"directed": False}, "is not symmetric"),
        (ONE_WAY, KEYED, "there are 4 units"),
        (LABELLED, {"units": ["a", "b"]}, "The units lack c"),
        (ONE_WAY, {"by": "v"}, "a network for each v"),
        ({"i": ONE_WAY}, {}, "two columns named i"),
        ({1: ONE_WAY}, {}, "add by="),
        ([(1, 2)], {"dyad": ("a", "b")}, "directed=False"),
        ([(1, 5)], TIES | KEYED, "not among the units: 5"),
        ([(1, 2), (3, 1), ("1", 2.0)], TIES, "1 and 2 is repeated, in rows 0 and 2"),
        ([(1, 2), (None, 1)], TIES, "Row 1 (counting from 0) of the ties has no 'a'"),
        ([(1, 2, 0.5)], TIES, "each tie is two ids"),
        ([(1, 3)], TIES | KEYED | {"by": "v"}, "ties join two groups"),
        ([(1, 2)], TIES | KEYED | {"by": "w"}, "neither the ties nor units"),
        ([(1, 2)], TIES | {"units": PEOPLE}, "key="),
        ([(1, 2)], TIES | {"units": PEOPLE, "key": "di"}, "In the units: Unknown column 'di'"),
        ([(1, 2)], TIES | {"units": [1, 2, 2]}, "the id repeats: 2"),
        ({"a": [1, 2], "b": [2, 1], "n": [3, 4]}, UNDIRECTED, "different values of n"),
        ({"a": [1, 2], "b": [2, 3], "tie": [1, 0]}, TIES, "not always 1"),
        ([(1, 2)], TIES | {"non_ties": 10}, "share"),
        ([(1, 2)], TIES | {"directed": "no"}, "True or False"),
        ([(1, 2)], TIES | KEYED | {"bipartite": True}, "a table for each side"),
        ([(1, 2)], TIES | {"units": range(10**6)}, "non_ties=0.01"),
        (nx.MultiGraph([(1, 2), (1, 2)]), {}, "is repeated"),
        (nx.Graph([(1, "1"), (1, 2)]), {}, "repeats: 1"),
        (nx.path_graph(3), {"bipartite": True}, "attribute 'bipartite'"),
        ({"x": nx.path_graph(3)}, {}, 'by="village"'),
        ({"x": ONE_WAY}, {"by": "v", "directed": False}, "In v x: The pairs are undirected"),
    ],
)
def test_errors(network, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pairs(network, **options)


@pytest.mark.parametrize(
    ("network", "options", "message", "ties"),
    [
        (ONE_WAY + np.diag([5, 0, 7]), {}, "2 values on the diagonal", 4),
        ([(1, 1), (1, 2), (2, 3)], TIES, "1 ties from a unit to itself", 2),
        ([(1, 2), (2, 1), (3, 2)], UNDIRECTED, "1 ties are listed in both directions and 1 in", 2),
        (nx.DiGraph([(1, 2), (2, 1), (3, 2)]), {"directed": False}, "one undirected tie", 2),
        (LABELLED, {"units": [*"abcd"]}, "not in the matrices: d", 4),
        (nx.path_graph([1, 2, 3]), KEYED, "not in the graph: 4", 2),
        ([(1, 2), (2, 1)], TIES, "Every pair is a tie", 2),
        ({"a": [1, 1], "b": [2, 3], "t": [1, 2]}, TIES | {"by": "t"}, "only the ids with a tie", 2),
        ({"a": [1], "b": [2], "weight": [3]}, TIES | {"non_ties": 1}, "is now tie_weight", 1),
    ],
)
def test_stated_rules(network, options, message, ties):
    with pytest.warns(DyadregWarning, match=message):
        assert pairs(network, **options).tie.sum() == ties


def test_an_id_in_two_spellings_is_refused():
    with pytest.raises(InputError, match="'DE' and 'de'"):
        pairs([("FR", "de"), ("DE", "FR")], **TIES)


def test_rounding_or_a_blank_half_is_no_direction():
    far = np.array([[0, 0.1 + 0.2, 2], [0.3, 0, np.nan], [2, np.nan, 0]])
    half = np.array([[np.nan] * 3, [1, np.nan, np.nan], [2, 3, np.nan]])
    table = pairs({"far": far, "half": half, "alike": np.eye(3)})
    assert table.half.tolist() == [1, 2, 3]
    assert table.far.isna().tolist() == [False, False, True]


def test_an_undirected_graph_can_be_listed_both_ways_with_its_attributes():
    graph = nx.Graph([(1, 2, {"years": 2**60 + 1}), (2, 3)])
    table = pairs(graph, directed=True).set_index(["i", "j"])
    assert table.tie.tolist() == [1, 0, 1, 1, 0, 1]
    assert table.years.dropna().to_dict() == {(1, 2): 2**60 + 1, (2, 1): 2**60 + 1}
