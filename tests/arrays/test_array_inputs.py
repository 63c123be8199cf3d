"""Ids, layouts and types give the clean result, and bad rows an error that names them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from arrays.agreement import assert_identical, assert_matches, fit, reference
from configurations import random_pairs, sample
from dyadreg import InputError
from numpy.testing import assert_allclose, assert_array_equal

DATA = sample("repeated", width=5, self_rows=True, weighted=True)

ID_FORMS = {
    "list": lambda ids: ids.tolist(),
    "uint8": lambda ids: ids.astype(np.uint8),
    "int32": lambda ids: ids.astype(np.int32),
    "uint64": lambda ids: ids.astype(np.uint64),
    "big-endian": lambda ids: ids.astype(">i8"),
    "reversed": lambda ids: ids[::-1].copy()[::-1],
    "float32": lambda ids: ids.astype(np.float32),
    "text": lambda ids: ids.astype(str),
    "bytes": lambda ids: ids.astype("S"),
    "padded text": lambda ids: [f" {value}.00 " for value in ids],
    "mixed": lambda ids: [(int, float, str)[row % 3](value) for row, value in enumerate(ids)],
    "categorical": lambda ids: pd.Categorical(ids, categories=range(40, -1, -1)),
    "nullable": lambda ids: pd.Series(ids, dtype="Int64"),
    "pandas text": lambda ids: pd.Series(ids.astype(str), index=-np.arange(len(ids))),
    "pandas index": pd.Index,
    "polars": pl.Series,
    "polars categorical": lambda ids: pl.Series(ids.astype(str)).cast(pl.Categorical),
    "arrow chunks": lambda ids: pa.chunked_array(
        [pa.array(part.astype(str)).dictionary_encode() for part in np.split(ids, [50])]
    ),
}


@pytest.mark.parametrize("form", ID_FORMS)
def test_ids_are_coded_by_value(form):
    clean, convert = fit(DATA), ID_FORMS[form]
    for j in (DATA.j, convert(DATA.j)):
        estimate = fit(DATA.but(i=convert(DATA.i), j=j))
        assert estimate.units.tolist() == list(range(12))
        assert_identical(estimate, clean)


@pytest.mark.parametrize("route", [None, "batches"])
@pytest.mark.parametrize(
    "names",
    [
        2**53 + np.arange(12),
        np.array([-(2**63), *range(-5, 5), 2**63 - 1]),
        np.array([-(2**31), *range(10), 2**31 - 1], dtype=np.int32),
        np.arange(12, dtype=np.uint64) + np.uint64(2**63 - 4),
        np.array([10**30 + n for n in range(12)]),
        np.array(["10", "9", "B", "Côte", "DE", "FR", "NA", "US", "Z", "a", "é", "中"]),
    ],
)
def test_awkward_ids_are_exact_and_sorted(names, route):
    estimate = fit(DATA.but(i=names[DATA.i], j=names[DATA.j]), route)
    assert estimate.units.tolist() == names.tolist()
    assert_identical(estimate, fit(DATA, route))


@pytest.mark.parametrize("alike", [("FR", "fr"), ("007", "7")])
def test_lookalike_ids_are_refused(alike):
    names = np.array([*alike, *"abcdefghij"])
    with pytest.raises(InputError, match=f"'{alike[0]}' and '{alike[1]}'"):
        fit(DATA.but(i=names[DATA.i], j=names[DATA.j]))


def test_no_id_in_both_columns():
    estimate = fit(sample("bipartite"))
    assert estimate.diagnostics.units_in_both_columns == 0
    assert estimate.sides is None


def with_hole(ids, hole):
    return [hole if row == 9 else value for row, value in enumerate(ids.tolist())]


@pytest.mark.parametrize(
    "ids",
    [
        *(with_hole(DATA.j, hole) for hole in (None, np.nan, pd.NA, "", " ", "NULL")),
        np.array(with_hole(DATA.j, np.nan)),
        np.ma.masked_array(DATA.j, np.arange(len(DATA.j)) == 9),
        pd.Categorical(with_hole(DATA.j, None)),
        pd.array(with_hole(DATA.j, None), dtype="Int64"),
        pl.Series(with_hole(DATA.j.astype(str), None)),
        pa.array(with_hole(DATA.j, None)),
    ],
)
def test_a_missing_id_names_its_row(ids):
    with pytest.raises(InputError, match=r"Row 9 .* j "):
        fit(DATA.but(j=ids))


@pytest.mark.parametrize("value", [np.inf, 2.0**60])
@pytest.mark.parametrize("container", [list, np.array])
def test_floats_that_cannot_be_ids(value, container):
    with pytest.raises(InputError, match="The id"):
        fit(DATA.but(i=container(with_hole(DATA.i, value))))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("route", ["tables", "factor", "batches"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("field", "name"), [("y", "y"), ("X", "column 2"), ("weights", "weights")])
def test_a_value_that_is_not_finite_names_its_place(field, name, value, route):
    values = getattr(DATA, field).copy()
    values[(9, 2)[: values.ndim]] = value
    with pytest.raises(InputError, match=f"Row 9 .*{name}"):
        fit(DATA.but(**{field: values}), route)


def test_a_negative_weight_names_the_first_row():
    with pytest.raises(InputError, match=r"Row 4 .*negative"):
        fit(DATA.but(weights=np.where(np.arange(len(DATA.y)) % 5 == 4, -1, 1)))


@pytest.mark.parametrize("route", [None, "batches"])
@pytest.mark.parametrize("text", [False, True])
def test_a_unit_with_only_zero_weights_does_not_count(route, text):
    data = DATA.but(weights=DATA.weights * (DATA.i != 0) * (DATA.j != 0))
    estimate = fit(data.but(i=data.i.astype(str)) if text else data, route)
    assert_matches(estimate, reference(data))
    assert (estimate.diagnostics.units, estimate.diagnostics.rows) == (11, (data.weights > 0).sum())


@pytest.mark.parametrize("scale", [1e-200, 1e-160, 1e-100, 1e100, 1e200])
@pytest.mark.parametrize("field", ["y", "X", "weights"])
def test_values_too_extreme_to_square_are_right_or_refused(field, scale):
    try:
        errors = fit(DATA.but(**{field: getattr(DATA, field) * scale})).se("hetero")
    except InputError as error:
        assert "Rescale" in str(error)
    else:
        assert_allclose(
            errors, fit(DATA).se("hetero") * {"y": scale, "X": 1 / scale, "weights": 1}[field]
        )


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


LAYOUTS = {
    "column-major": np.asfortranarray,
    "every other row": lambda a: a.repeat(2, axis=0)[::2],
    "every other column": lambda a: a.repeat(2, axis=-1)[..., ::2],
    "backward rows": lambda a: a[::-1].copy()[::-1],
    "backward both": lambda a: np.flip(np.flip(a).copy()),
    "read-only": read_only,
    "unaligned": unaligned,
    "big-endian": lambda a: a.astype(">f8"),
    "lists": lambda a: a.tolist(),
    "pandas": lambda a: pd.DataFrame(a, index=np.random.default_rng(0).integers(9, size=len(a))),
    "nullable": lambda a: pd.DataFrame(a).astype("Float64"),
    "polars": lambda a: pl.DataFrame(a) if a.ndim == 2 else pl.Series(a),
    "arrow": lambda a: pa.table(list(a.T), names=list("abcde")) if a.ndim == 2 else pa.array(a),
}


@pytest.mark.parametrize("route", ["tables", "factor"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, route):
    lay = LAYOUTS[layout]
    data = DATA.but(y=lay(DATA.y), X=lay(DATA.X), weights=lay(DATA.weights))
    assert_identical(fit(data, route), fit(DATA, route))


@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool])
def test_other_types_are_read_as_float64(dtype):
    y, X = (DATA.y.clip(0) * 9).astype(dtype), (DATA.X.clip(0) * 9).astype(dtype)
    assert_identical(fit(DATA.but(y=y, X=X)), fit(DATA.but(y=y.astype(float), X=X.astype(float))))


def test_one_regressor_as_a_vector():
    assert_matches(fit(DATA.but(X=DATA.X[:, 1])), reference(DATA.but(X=DATA.X[:, 1:2])))


@pytest.mark.parametrize(
    "change",
    [
        {"y": DATA.y[1:]},
        {"j": DATA.j[1:]},
        {"weights": [1]},
        {"y": DATA.X},
        {"i": DATA.X},
        {"X": DATA.X[:, :0]},
        {"X": DATA.X[None]},
        {"X": DATA.X.astype(str)},
        {"X": DATA.X + 1j},
        {"X": pd.DataFrame(DATA.X + 1j)},
        {"y": pd.Series(pd.date_range("2000", periods=len(DATA.y)))},
        {"X": None},
    ],
)
def test_malformed_arrays(change):
    with pytest.raises(InputError):
        fit(DATA.but(**change))


@pytest.mark.parametrize(
    "options",
    [{"vcov": "jacknife"}, {"vcov": []}, {"vcov": 1}, {"threads": 0}, {"threads": 1.5}],
)
def test_malformed_options(options):
    with pytest.raises(InputError):
        fit(DATA, **options)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    data, copy = (random_pairs(200, 10, weighted=True) for _ in range(2))
    estimate = fit(data)
    for mine, original in zip(vars(data).values(), vars(copy).values(), strict=True):
        assert_array_equal(mine, original)
        mine[...] = 0
    assert_identical(estimate, fit(copy))


@pytest.mark.parametrize(
    ("kind", "instead"),
    [("corrected", "calibrated"), ("onestep", "tolerance"), ("dyadic_time", "cluster=")],
)
def test_a_kind_that_is_gone_names_its_replacement(kind, instead):
    with pytest.raises(InputError, match=f"no longer offered.*{instead}"):
        fit(DATA, vcov=kind)
