"""The paper's identities, on the core's own sums, and the invariances of the results."""

import numpy as np
import oracle
from arrays.agreement import KINDS, assert_matches, assert_same_matrix, fit, reference
from configurations import on_network, samples, seeds
from dyadreg import _native as native
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal


def touching(data):
    units = oracle.units_of(data.i, data.j)[:, None]
    return (data.i == units) | (data.j == units)


def core_inputs(data):
    units = oracle.units_of(data.i, data.j)
    codes = [np.searchsorted(units, ids).astype(np.int32) for ids in (data.i, data.j)]
    return native.Rows([data.X], data.y, data.weights, None), native.Dyads(*codes, len(units))


@given(samples())
def test_unit_scores_sum_to_minus_the_self_rows(data):
    scores = reference(data).scores
    table = native.PairTable(len(touching(data)), data.X.shape[1], False, True)
    table.add_rows(*core_inputs(data), fit(data).coef, 1)
    unit_sums = table.totals(1)[1]
    assert_allclose(unit_sums, touching(data) @ scores, atol=1e-9)
    assert_allclose(unit_sums.sum(axis=0), -scores[data.i == data.j].sum(axis=0), atol=1e-9)


@given(samples())
def test_unit_grams_sum_to_twice_the_gram_less_the_self_rows(data):
    units, width = len(touching(data)), data.X.shape[1]
    table = native.unit_gram_table(units, width)
    native.add_unit_grams(*core_inputs(data), 0, table, 1)
    table[units:] = 0
    half_the_sum = native.normal_equations_of_table(table, width).gram
    times = reference(data).weights * np.where(data.i == data.j, 1, 2)
    assert_same_matrix(2 * half_the_sum, data.X.T * times @ data.X)


@given(samples(self_rows=False))
def test_jackknife_less_sandwich_is_the_four_remainders(data):
    expected, estimate, touches = reference(data), fit(data), touching(data)
    weighted = data.X.T * expected.weights
    A, T, G = weighted @ data.X, touches @ expected.scores, len(touches)
    grams = [weighted * rows @ data.X for rows in touches]
    extra = np.array(
        [A_g @ np.linalg.solve(A - A_g, T_g) for A_g, T_g in zip(grams, T, strict=True)]
    )
    pi = extra.mean(axis=0)
    B1 = oracle.meat("pair", expected.scores, data.i, data.j)
    B2 = extra.T @ T + T.T @ extra + extra.T @ extra
    B3 = G * np.outer(pi, pi)
    B4 = (T + extra - pi).T @ (T + extra - pi) / G
    gap = estimate.vcov("jackknife") - estimate.vcov("dyadic")
    assert_same_matrix(A @ gap @ A, B1 + B2 - B3 - B4, variances=np.diag(B1))


@given(samples())
def test_jackknife_is_positive_semidefinite(data):
    values = np.linalg.eigvalsh(fit(data).vcov("jackknife"))
    assert values[0] >= -1e-14 * values[-1]


@given(samples())
def test_dependent_count_from_degrees(data):
    apart = data.i != data.j
    shared = oracle.linked("pair", data.i[apart], data.j[apart]).sum()
    assert fit(data).diagnostics.dependent_count == (touching(data).sum(axis=1) ** 2).sum() - shared


@given(samples(self_rows=False))
def test_bounds_between_the_counts(data):
    counts = fit(data).diagnostics
    N, G = counts.rows, counts.units
    assert counts.min_degree * G <= 2 * N <= counts.max_degree * G
    assert N <= counts.same_pair_count <= N * counts.max_multiplicity <= N * counts.max_degree
    assert counts.dependent_count <= N * (2 * counts.max_degree - 1)


@given(samples(), seeds)
def test_row_order(data, seed):
    assert_matches(fit(data.take(np.random.default_rng(seed).permutation(len(data.y)))), fit(data))


@given(samples(), seeds)
def test_renaming_units(data, seed):
    names = np.random.default_rng(seed).permutation(100) * 1000 - 7000
    before, after = fit(data), fit(data.but(i=names[data.i], j=names[data.j]))
    for kind in KINDS:
        assert_same_matrix(after.vcov(kind), before.vcov(kind))
    order = np.argsort(names[before.units])
    assert_allclose(after.leave_one_out, before.leave_one_out[order], atol=1e-10)


@given(samples(), seeds)
def test_swapping_ends_changes_only_the_directed_kinds(data, seed):
    swap = np.random.default_rng(seed).random(len(data.y)) < 0.5
    swapped = data.but(i=np.where(swap, data.j, data.i), j=np.where(swap, data.i, data.j))
    before, after = fit(data), fit(swapped)
    assert_matches(after, before, kinds=set(KINDS) - {"oneway", "twoway", "ordered_pair"})
    for kind in ("oneway", "twoway"):
        assert not np.allclose(after.vcov(kind), before.vcov(kind), rtol=1e-6, atol=0)


@given(samples(), seeds)
def test_linear_maps_of_the_columns(data, seed):
    rng, width = np.random.default_rng(seed), data.X.shape[1]
    M = (rng.normal(size=(width, width)) + 4 * np.eye(width)) * 10.0 ** rng.integers(-9, 9, width)
    before, after = (fit(one, vcov="all") for one in (data, data.but(X=data.X @ M)))
    inverse = np.linalg.inv(M)
    assert_allclose(after.coef, inverse @ before.coef, rtol=1e-8)
    for kind in KINDS:
        assert_same_matrix(after.vcov(kind), inverse @ before.vcov(kind) @ inverse.T, 1e-8)
    for kind in ("jackknife", "calibrated", "hetero"):
        assert_allclose(
            after.wald(M, kind=kind).statistic, before.wald(np.eye(width), kind=kind).statistic
        )


@given(st.lists(st.integers(1, 5), min_size=6, max_size=12), seeds)
def test_pairs_that_share_no_unit_are_ordinary_clusters(sizes, seed):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    flip = np.random.default_rng(seed).integers(2, size=len(cluster))
    data = on_network(2 * cluster + flip, 2 * cluster + 1 - flip, 2, seed=seed)
    expected = reference(data)
    sums = np.eye(len(sizes))[cluster].T @ expected.scores @ expected.bread
    assert_same_matrix(fit(data).vcov("dyadic"), sums.T @ sums)


@given(samples(weighted=True), st.sampled_from([1e-12, 1e9]))
def test_weights_scale_rows_and_are_not_frequencies(data, factor):
    root, estimate = np.sqrt(data.weights), fit(data)
    assert_matches(estimate, fit(data.but(y=data.y * root, X=data.X * root[:, None], weights=None)))
    assert_matches(estimate, fit(data.but(weights=factor * data.weights)))


@given(samples(), st.sampled_from([None, "batches"]))
def test_bipartite_keeps_equal_ids_apart(data, route):
    estimate, apart = fit(data, route, bipartite=True), reference(data.but(j=data.j + 1000))
    assert_array_equal(estimate.units + 1000 * estimate.sides, apart.units)
    assert_allclose(estimate.leave_one_out, apart.leave_one_out, atol=1e-9)
    for kind in KINDS:
        assert_same_matrix(estimate.vcov(kind), apart.vcov(kind))
    assert_same_matrix(estimate.vcov("dyadic"), estimate.vcov("twoway"))
