"""Batches give the result of memory, however the rows are split, and notice when rows change."""

import itertools

import numpy as np
import pytest
from arrays.agreement import KINDS, assert_matches, batches_of, fit, quietly, reference
from configurations import sample, samples, seeds
from dyadreg import InputError, arrays
from dyadreg._rows import source
from hypothesis import given
from hypothesis import strategies as st

DATA = sample("repeated", self_rows=True, weighted=True)


@pytest.mark.parametrize(("shift", "tolerance"), [(0, 1e-9), (300, 1e-9), (1e6, 1e-6)])
@given(samples(), seeds, st.lists(st.floats(0, 1), max_size=6))
def test_any_split_and_order(shift, tolerance, data, seed, fractions):
    data = data.but(X=data.X + shift * (np.arange(data.X.shape[1]) == 1))
    rng, rows = np.random.default_rng(seed), len(data.y)
    cuts = [0, *sorted(int(rows * fraction) for fraction in fractions), rows]

    def reshuffled_on_each_pass():
        yield from batches_of(data.take(rng.permutation(rows)), cuts)

    estimate, in_memory = arrays.ols_batches(reshuffled_on_each_pass, vcov=KINDS), fit(data)
    assert_matches(estimate, in_memory, tolerance)
    assert estimate.diagnostics.dependent_count == in_memory.diagnostics.dependent_count


def test_one_row_at_a_time():
    batches = batches_of(DATA, range(1, len(DATA.y)))
    assert_matches(arrays.ols_batches(lambda: batches, vcov=KINDS), reference(DATA))


@pytest.mark.parametrize("table_bytes", [1, 700])
@pytest.mark.parametrize("fragile", [False, True])
def test_units_in_ranges(monkeypatch, table_bytes, fragile):
    monkeypatch.setattr(source, "TABLE_BYTES", table_bytes)
    monkeypatch.setattr("dyadreg._engine.least_squares.TABLE_BYTES", table_bytes)
    data = DATA.but(X=np.column_stack([DATA.X, DATA.i == 7, DATA.j == 10])) if fragile else DATA
    with quietly():
        assert_matches(fit(data, "batches"), reference(data))


@given(samples())
def test_hashed_pairs(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "_DENSE_PAIR_BYTES", 0)
        assert_matches(fit(data, "batches"), reference(data))


def test_id_types_may_differ_between_batches():
    first, second = batches_of(DATA, [70])
    second = (*second[:2], second[2].astype(str), second[3].astype(float), second[4])
    assert_matches(arrays.ols_batches(lambda: [first, second], vcov=KINDS), reference(DATA))


CHANGES = {
    "outcome": DATA.but(y=np.nextafter(DATA.y, np.inf)),
    "signs": DATA.but(X=DATA.X * [1, -1, -1]),
    "weights": DATA.but(weights=DATA.weights[::-1]),
    "swapped ids": DATA.but(i=DATA.j, j=DATA.i),
    "new id": DATA.but(i=DATA.i + 1),
    "lost row": DATA.take(slice(1, None)),
    "lost column": DATA.but(X=DATA.X[:, :2]),
}


@pytest.mark.parametrize("from_pass", [2, 3])
@pytest.mark.parametrize("change", CHANGES)
def test_rows_that_change_between_passes(change, from_pass):
    passes = itertools.count()
    with pytest.raises(InputError, match="other rows"):
        arrays.ols_batches(
            lambda: batches_of(DATA if next(passes) < from_pass else CHANGES[change], [50]),
            vcov="all",
        )


def test_a_unit_that_only_the_first_pass_sees_is_not_counted_silently():
    passes = itertools.count()
    first = DATA.but(i=np.where(np.arange(len(DATA.y)) == 0, 99, DATA.i))
    with pytest.raises(InputError, match="other rows"):
        arrays.ols_batches(lambda: batches_of(DATA if next(passes) else first, [50]))


def test_used_up_iterators():
    once = iter(batches_of(DATA, [50]))
    with pytest.raises(InputError, match="function"):
        arrays.ols_batches(once)
    with pytest.raises(InputError, match="new iterator"):
        arrays.ols_batches(lambda: once)
    with pytest.raises(InputError, match="used up"):
        arrays.ols_batches(lambda: once)


@pytest.mark.parametrize(
    "second", [DATA.arrays, DATA.arrays[:3], DATA.X, (*CHANGES["lost column"].arrays, DATA.weights)]
)
def test_a_malformed_batch_is_named(second):
    with pytest.raises(InputError, match="batch 1"):
        arrays.ols_batches(lambda: [(*DATA.arrays, DATA.weights), second])


def test_a_function_that_returns_nothing_is_refused():
    with pytest.raises(InputError, match="must yield or return"):
        arrays.ols_batches(lambda: None)
