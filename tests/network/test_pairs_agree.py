"""One network gives one table and one fit, whatever form it comes in."""

import itertools
import subprocess
import sys
import warnings

import dyadreg
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

IDS = {
    "numbers": lambda n: 3 * n - 7,
    "text": lambda n: f"Côte {n}",
    "padded": lambda n: f"{n:03}",
}


@st.composite
def networks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    shape, name = (
        draw(st.sampled_from(["directed", "undirected", "bipartite"])),
        draw(st.sampled_from(list(IDS))),
    )

    def people(count):
        ids = [IDS[name](int(n)) for n in rng.permutation(count)]
        return pd.DataFrame(
            {"id": ids, "age": rng.normal(size=count), "clan": rng.choice([*"ab"], count)}
        )

    first = people(draw(st.integers(7, 12)))
    second = people(draw(st.integers(4, 8))) if shape == "bipartite" else first
    ties = (rng.random((len(first), len(second))) < 0.4) * 1
    self_pairs = shape != "bipartite" and draw(st.booleans())
    if shape == "undirected":
        ties = np.triu(ties) | np.triu(ties).T
    if shape != "bipartite" and not self_pairs:
        np.fill_diagonal(ties, 0)
    return shape, first, second, ties, self_pairs, rng


def by_hand(shape, first, second, ties, self_pairs):
    rows = []
    for (r, a), (c, b) in itertools.product(first.iterrows(), second.iterrows()):
        if shape == "bipartite" or (self_pairs if r == c else shape == "directed" or a.id < b.id):
            rows.append((a.id, b.id, ties[r, c], a.age, a.clan, b.age, b.clan))
    table = pd.DataFrame(rows, columns=["i", "j", "tie", "age_i", "clan_i", "age_j", "clan_j"])
    return table.sort_values(["i", "j"], ignore_index=True)


def forms(shape, first, second, ties, rng):
    two = shape == "bipartite"
    units = {"units": (first, second) if two else first, "key": "id"}
    labelled = pd.DataFrame(ties, first.id, second.id)
    units |= {"directed": True} if shape == "directed" else {}  # it may have no cycle
    yield ties, units
    yield {"tie": sparse.coo_matrix(ties)}, units
    yield labelled.iloc[rng.permutation(len(first)), rng.permutation(len(second))], units

    cells = [
        (r, c) for r, c in zip(*ties.nonzero(), strict=True) if shape != "undirected" or r <= c
    ]
    listed = [(first.id[r], second.id[c]) for r, c in rng.permutation(cells)]
    options = units | {"dyad": ("a", "b"), "directed": shape == "directed"}
    yield listed, options
    yield pd.DataFrame(listed, columns=["a", "b"]).astype(str), options

    sides = [first.assign(side=0), second.assign(side=1)] if two else [first.assign(side=0)]
    nodes = pd.concat(sides, ignore_index=True)
    edges = [(int(r), int(c) + two * len(first)) for r, c in cells]
    other = igraph.Graph(len(nodes), edges, directed=shape == "directed")
    for attribute, column in {"name": "id", "age": "age", "clan": "clan"}.items():
        other.vs[attribute] = nodes[column].tolist()
    if two:
        other.vs["type"] = nodes.side.astype(bool).tolist()
    yield other, {}
    if not two:  # networkx has one set of names
        graph = nx.DiGraph() if shape == "directed" else nx.Graph()
        graph.add_nodes_from(first.set_index("id").to_dict("index").items())
        graph.add_edges_from(listed)
        yield graph, {}
        bare = type(graph)(listed)
        bare.add_nodes_from(first.id)
        yield bare, {"units": first.set_index("id")}


@settings(max_examples=settings.default.max_examples // 2)
@given(networks())
def test_every_form_gives_the_table_and_the_fit_made_by_hand(network):
    shape, first, second, ties, self_pairs, rng = network
    expected, two = by_hand(*network[:5]), shape == "bipartite"
    if shape == "directed" and (ties == ties.T).all():
        return

    def fit(formula, table):
        return dyadreg.ols(formula, table, dyad=("i", "j"), bipartite=two and table is expected)

    with warnings.catch_warnings(action="ignore"):
        truth = fit("tie ~ I(clan_i == clan_j) + abs(age_i - age_j) + I(age_i + age_j)", expected)
        for form, options in forms(shape, first, second, ties, rng):
            table = dyadreg.pairs(form, bipartite=two, self_pairs=self_pairs, **options)
            assert list(table) == list(expected)
            assert table.to_numpy().tolist() == expected.to_numpy().tolist()
            found = fit("tie ~ same(clan) + absdiff(age) + total(age)", table)
            assert_allclose([found.coef, found.se()], [truth.coef, truth.se()], 1e-9, 1e-12)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.05, 0.5, 1]), st.booleans())
def test_a_sample_keeps_every_tie_and_is_the_same_for_any_form(seed, directed, share, self_pairs):
    graph = nx.gnp_random_graph(30, 0.1, seed, directed)
    graph.add_edges_from([(3, 3)] * self_pairs)
    options = {"non_ties": share, "seed": seed, "self_pairs": self_pairs, "directed": directed}
    whole = dyadreg.pairs(graph, self_pairs=self_pairs).set_index(["i", "j"]).tie
    sample = dyadreg.pairs(graph, **options)
    assert (
        sample.to_numpy().tolist()
        == dyadreg.pairs(nx.adjacency_matrix(graph), **options).to_numpy().tolist()
    )
    found = sample.set_index(["i", "j"])
    assert found.index.is_unique and found.tie.equals(whole[found.index])
    assert found.tie.sum() == whole.sum()
    either = found.tie | (found.tie[found.index.swaplevel()].to_numpy() if directed else 0)
    assert found.weight.tolist() == np.where(either, 1, 1 / share).tolist()
    assert share < 1 or len(found) == len(whole)


def test_each_pair_is_sampled_with_the_stated_chance_and_apart_from_the_others():
    draws = np.zeros((400, 12, 12))
    for seed, drawn in enumerate(draws):
        table = dyadreg.pairs(sparse.eye(12, k=1) + sparse.eye(12, k=-1), non_ties=0.3, seed=seed)
        drawn[table.i, table.j] = 1
    kept = draws[:, *np.triu_indices(12, 2)]
    assert np.abs(kept.mean(axis=0) - 0.3).max() < 4 * np.sqrt(0.21 / 400)
    assert abs(kept.mean() - 0.3) < 4 * np.sqrt(0.21 / kept.size)
    assert np.abs(np.corrcoef(kept.T) - np.eye(55)).max() < 4.5 / np.sqrt(400)


def test_samples_give_the_whole_networks_coefficients():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"a": rng.normal(size=200)})
    ties = np.triu(
        rng.logistic(size=(200, 200)) > 3 + np.abs(people.a.values - people.a.values[:, None]), 1
    )

    def coefficients(**options):
        table = dyadreg.pairs(ties | ties.T, units=people, **options)
        return dyadreg.logit(
            "tie ~ absdiff(a)", table, dyad=("i", "j"), vcov="dyadic", weights=table.get("weight")
        ).coef

    gaps = np.array([coefficients(non_ties=0.1, seed=seed) for seed in range(20)]) - [
        coefficients()
    ]
    assert (np.abs(gaps.mean(axis=0)) < 3 * gaps.std(axis=0) / np.sqrt(20)).all()


def test_villages_as_ties_graphs_and_matrices():
    graphs = {name: nx.gnp_random_graph(size, 0.4, size) for name, size in {"b": 5, "c": 7}.items()}
    people = pd.DataFrame(
        [(v, n, n * len(g)) for v, g in graphs.items() for n in g], columns=["v", "id", "x"]
    )
    ties = pd.DataFrame(
        [(v, *e) for v, g in graphs.items() for e in g.edges], columns=["v", "a", "b"]
    )
    expected = [
        [a, b, v, g.has_edge(a, b), a * len(g), b * len(g)]
        for v, g in graphs.items()
        for a, b in itertools.combinations(g, 2)
    ]
    for network, options in [
        (ties, {"dyad": ("a", "b"), "directed": False, "units": people, "key": "id"}),
        (graphs, {"units": people.set_index(["v", "id"])}),
        (
            {v: nx.to_numpy_array(g) for v, g in graphs.items()},
            {"units": people.drop(columns="id")},
        ),
        (
            {v: {"tie": nx.to_pandas_adjacency(g)} for v, g in graphs.items()},
            {"units": people, "key": "id"},
        ),
    ]:
        table = dyadreg.pairs(network, by="v", **options)
        assert list(table) == ["i", "j", "v", "tie", "x_i", "x_j"]
        assert table.to_numpy().tolist() == expected


def test_villages_from_the_units_and_years_from_the_ties():
    people = pd.DataFrame({"id": [*"abcde"], "v": [2, 2, 1, 1, 1]})
    ties = pd.DataFrame(
        {"a": [*"aec"], "b": [*"bce"], "year": [2001, 2001, 2000], "gift": [5, 6, 7]}
    )
    table = dyadreg.pairs(
        ties, dyad=("a", "b"), directed=False, units=people, key="id", by=["v", "year"]
    )
    assert (table.i + table.j).tolist() == ["cd", "ce", "de"] * 2 + ["ab"] * 2
    assert table.year.tolist() == [2000] * 3 + [2001] * 3 + [2000, 2001]
    assert table.gift.fillna(0).tolist() == [0, 7, 0, 0, 6, 0, 0, 5]
    assert table.gift.isna().equals(table.tie == 0)


def test_a_bipartite_graph_of_networkx():
    graph = nx.davis_southern_women_graph()
    table = dyadreg.pairs(graph)
    assert (len(table), table.tie.sum(), table.i.nunique()) == (18 * 14, 89, 18)
    assert table.tie.tolist() == list(map(graph.has_edge, table.i, table.j))
    assert len(dyadreg.pairs(graph, bipartite=False)) == 32 * 31 / 2
    units = pd.DataFrame({"letters": list(map(len, graph))}, list(graph))
    table = dyadreg.pairs(igraph.Graph.from_networkx(graph), units=units, bipartite=False)
    assert table.letters_j.tolist() == list(map(len, table.j))
    assert dyadreg.pairs(graph, units=units).letters_j.max() == len("E14")


@pytest.mark.parametrize(
    "attributes",
    [{"id": ["2", "0", "1"]}, {"id": [2.0, 0.0, 1.0], "name": [*"abc"]}, {"person": [2, 0, 1]}],
)
def test_the_ids_of_a_graph_from_a_file(attributes):
    graph = igraph.Graph([(0, 1)], n=3, vertex_attrs=attributes)
    table = dyadreg.pairs(graph, units={"person": [0, 1, 2], "age": [10, 11, 12]}, key="person")
    assert table.loc[table.tie == 1, ["age_i", "age_j"]].to_numpy().tolist() == [[10, 12]]


@pytest.mark.filterwarnings("ignore:Dropped")
def test_nyakatoke_from_its_ties_alone(data_folder):
    whole = dyadreg.read(data_folder / "nyakatoke.csv")[["ego", "alter", "link"]]
    rng, ids = np.random.default_rng(0), np.unique(whole.ego)
    homes = pd.DataFrame(
        {"wealth": rng.lognormal(size=len(ids)), "faith": rng.choice([*"abc"], len(ids))},
        pd.Index(ids, name="id"),
    )
    ties = whole.loc[whole.link == 1, ["ego", "alter"]]
    terms = "same(faith) + absdiff(log(wealth)) + total(wealth)"
    expected = dyadreg.logit(
        f"link ~ {terms}",
        dyadreg.join_units(whole, homes, dyad=("ego", "alter")),
        dyad=("ego", "alter"),
    )
    table = dyadreg.pairs(ties, dyad=("ego", "alter"), units=homes, directed=True)
    fit = dyadreg.logit(f"tie ~ {terms}", table, dyad=("i", "j"))
    assert len(table) == len(whole)
    for kind in ("jackknife", "dyadic"):
        assert_allclose([fit.coef, fit.se(kind)], [expected.coef, expected.se(kind)], 1e-6)


def test_no_graph_library_is_imported():
    code = "import sys, dyadreg; dyadreg.pairs([[0, 1], [1, 0]]); "
    code += "print({'networkx', 'igraph'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
