"""A fit acts on what `pairs` knew of the network, by whatever route the table comes."""

import dask.dataframe as dd
import dyadreg
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from dyadreg import InputError, pairs
from numpy.testing import assert_allclose
from scipy.special import expit

IJ = {"dyad": ("i", "j"), "vcov": "dyadic"}
pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
KEEPING = ["frame", "arrow", "parquet", "read", "scan", "dask"]
LOSING = ["merge", "polars", "csv", "scan of csv"]


def network(size=40, directed=False, **options):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"z": rng.normal(size=size), "clan": rng.choice([*"ab"], size)})
    noise = np.triu(rng.logistic(size=(size, size)), 1)
    noise += np.where(
        rng.random(noise.shape) < directed / 2, rng.logistic(size=noise.shape), noise
    ).T * np.tri(size, k=-1)
    ties = noise > 2 + np.abs(people.z.to_numpy()[:, None] - people.z.to_numpy())
    return pairs(ties * 1, units=people, **options)


def by_route(table, route, folder):
    table.to_parquet(parquet := folder / "pairs.parquet")
    table.to_csv(text := folder / "pairs.csv", index=False)
    return {
        "frame": lambda: table,
        "arrow": lambda: pa.table(table),
        "parquet": lambda: parquet,
        "read": lambda: dyadreg.read(parquet),
        "scan": lambda: dyadreg.scan(parquet),
        "dask": lambda: dd.read_parquet(parquet).repartition(npartitions=2),
        "merge": lambda: table.merge(pd.DataFrame({"i": range(40), "more": 0})),
        "polars": lambda: pl.from_pandas(table),
        "csv": lambda: text,
        "scan of csv": lambda: dyadreg.scan(text),
    }[route]()


WHOLE, SAMPLE = network(), network(non_ties=0.25)


@pytest.mark.parametrize("route", KEEPING + LOSING)
def test_a_sample_of_an_undirected_network(route, tmp_path):
    data, X = by_route(SAMPLE, route, tmp_path), sm.add_constant(abs(SAMPLE.z_i - SAMPLE.z_j))
    weighted = sm.WLS(SAMPLE.tie, X, SAMPLE.weight).fit()
    assert_allclose(dyadreg.ols("tie ~ absdiff(z)", data, **IJ).coef, weighted.params)
    shifted = sm.Logit(SAMPLE.tie, X, offset=np.full(len(X), np.log(4))).fit(disp=0)
    fit = dyadreg.logit("tie ~ absdiff(z)", data, **IJ)
    assert_allclose(fit.coef, shifted.params, 1e-6)
    assert_allclose(fit.predict(SAMPLE), expit(X @ shifted.params), 1e-6)
    with pytest.raises(InputError, match="undirected, so z_i"):
        dyadreg.ols("tie ~ z_i", data, **IJ)


def test_a_merge_that_renames_the_weights_is_refused():
    people = pd.DataFrame({"i": range(40), "weight": np.arange(60, 100)})
    with pytest.raises(InputError, match="A merge renames it"):
        dyadreg.logit("tie ~ absdiff(z)", SAMPLE.merge(people, on="i"), **IJ)
    twice = WHOLE.merge(people, on="i").merge(people.rename(columns={"i": "j"}), on="j")
    assert dyadreg.ols("tie ~ 1", twice, **IJ).coef.iloc[0] == pytest.approx(WHOLE.tie.mean())


@pytest.mark.parametrize("route", LOSING)
def test_a_bipartite_table_without_its_marks(route, tmp_path):
    table = pairs(np.random.default_rng(0).random((5, 8)), bipartite=True)
    with pytest.raises(InputError, match="look bipartite"):
        dyadreg.ols("tie ~ 1", data := by_route(table, route, tmp_path), **IJ)
    assert dyadreg.ols("tie ~ 1", data, bipartite=True, **IJ).diagnostics.units == 13


@pytest.mark.parametrize("route", KEEPING)
def test_a_bipartite_table(route, tmp_path):
    table = pairs(np.random.default_rng(0).random((5, 8)), bipartite=True)
    assert dyadreg.ols("tie ~ 1", by_route(table, route, tmp_path), **IJ).diagnostics.units == 13


@pytest.mark.parametrize(
    "terms",
    [
        "absdiff(z) | i + j",
        "absdiff(z) + C(i)",
        "absdiff(z) | clan_i^clan_j",
        "z_i + z_j",
        "I(z_i - z_j)",
        "center(z_i - z_j)",
        "clan_i:clan_j",
        "same(clan):z_j",
    ],
)
def test_one_sided_terms_are_refused(terms):
    with pytest.raises(InputError, match=r"undirected.*unit\(\)"):
        dyadreg.ols(f"tie ~ {terms}", WHOLE, **IJ)


def test_even_terms_and_tables_with_both_directions_are_not():
    even = "z_i:z_j + abs(z_i - z_j) + I(clan_i == clan_j) | unit()"
    ours = "both(z) + absdiff(z) + same(clan) | unit()"
    found, expected = (dyadreg.ols(f"tie ~ {terms}", WHOLE, **IJ).coef for terms in (even, ours))
    assert_allclose(sorted(found), sorted(expected))
    back = WHOLE.rename(columns={"i": "j", "j": "i", "z_i": "z_j", "z_j": "z_i"})
    both = pd.concat([WHOLE, back], ignore_index=True)
    assert_allclose(
        dyadreg.ols("tie ~ z_i", both, **IJ).coef, np.polyfit(both.z_i, both.tie, 1)[::-1]
    )
    with pytest.raises(InputError, match="undirected"):
        dyadreg.ols("tie ~ 1", WHOLE, where="z_i > 0", **IJ)


def test_a_directed_sample_predicts_the_whole_networks_density():
    whole, sample = network(60, True), network(60, True, non_ties=0.3)
    found = dyadreg.logit("tie ~ 1", sample, **IJ).predict(whole)
    assert_allclose(found, np.average(sample.tie, weights=sample.weight), 1e-6)


def test_unit_effects_on_a_sample():
    sample, formula = network(150, non_ties=0.05), "tie ~ absdiff(z) | unit()"
    fit = dyadreg.logit(formula, sample, **IJ)
    assert fit.coef.iloc[0] == pytest.approx(-1, abs=0.2)
    assert fit.bias.iloc[0] < 0
    for model, weights in ((dyadreg.ols, None), (dyadreg.logit, "weight")):
        with pytest.raises(InputError, match=r"too few for .* logit with no weights"):
            model(formula, sample, weights=weights, **IJ)


def test_averages_are_of_the_whole_network_or_refused():
    with pytest.raises(InputError, match='fit with weights="weight"'):
        dyadreg.logit("tie ~ absdiff(z)", SAMPLE, **IJ).avg_predictions(SAMPLE)
    found = dyadreg.logit("tie ~ absdiff(z)", SAMPLE, weights="weight", **IJ).avg_predictions(
        SAMPLE
    )
    assert_allclose(found.estimate, np.average(SAMPLE.tie, weights=SAMPLE.weight))


def test_weights_must_allow_for_the_sample():
    data = SAMPLE.assign(w=2.0, t=1)
    for rows, options, message in [
        (data, {"weights": "w"}, 'weights="weight . w"'),
        (data, {"weights": np.ones(len(data))}, "leave that out"),
        (data.drop(columns="weight"), {}, "is gone"),
    ]:
        with pytest.raises(InputError, match=message):
            dyadreg.ols("tie ~ 1", rows, **options, **IJ)
    with pytest.raises(InputError, match="each period has its own sample"):
        dyadreg.ols("tie ~ lag(tie)", data, time="t", **IJ)
    found = dyadreg.ols("tie ~ 1", data, weights="weight * w", **IJ).coef
    assert_allclose(found, np.average(data.tie, weights=data.weight))
    rescaled = data.assign(weight=data.weight / 100)
    assert_allclose(dyadreg.ols("tie ~ 1", rescaled, **IJ).coef, found)
    club = pairs(nx.karate_club_graph())  # its edges have a weight of their own
    assert_allclose(dyadreg.ols("tie ~ 1", club, **IJ).coef, club.tie.mean())
