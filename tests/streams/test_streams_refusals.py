"""What a stream cannot do, and streams that go wrong."""

import dask.dataframe as dd
import dyadreg
import numpy as np
import pytest
from dyadreg import InputError
from dyadreg._read import FileSet
from formula.flows import DYAD, ols, panel, small_network
from streams.sources import cut, stream, write

pytestmark = pytest.mark.usefixtures("small_batches")

DATA = panel()
ROUTES = ["parquet", "dask"]


@pytest.fixture
def passes(monkeypatch):
    """The columns of each pass over files that is run to its end."""
    finished, batches = [], FileSet.batches

    def counting(self, columns, **roles):
        yield from batches(self, columns, **roles)
        finished.append(columns)

    monkeypatch.setattr(FileSet, "batches", counting)
    return finished


def never_read(partition):
    raise AssertionError("a refusal must come before any row is read")


ACROSS_ROWS = [
    *("center(x)", "scale(x)", "bs(x, df=4)", "poly(x, 2)", "between(x)", "within(x)"),
    *("I(x - x.mean())", "np.cumsum(x)", "x.rank()", "I(x[::-1])", "np.add.accumulate(x)"),
    *("I(x * np.matmul(x, z))", "I(x * (x @ z))", "I(i in j)", "i.isin(values=j)"),
    *("np.isin(i, test_elements=j)", "x.fillna(0, limit=1)", "x.clip(0, x.max())"),
]


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        *(("ols", f"y ~ {term}", {}, "as a column") for term in ACROSS_ROWS),
        ("ols", "y ~ x", {"where": "x > x.median()"}, "other rows"),
        ("ols", "y ~ x", {"weights": "w / w.sum()"}, "other rows"),
        ("ols", "y ~ x", {"weights": DATA.w}, "must be a column"),
        ("ols", "y ~ x | I(x > x.mean())", {}, "other rows"),
        ("ols", "y ~ x | year", {"vcov": "corrected"}, 'Use "calibrated"'),
        ("ols", "y ~ x | yaer", {}, "Did you mean 'year'"),
        ("ols", "y ~ szie", {}, "Did you mean 'size'"),
    ],
)
def test_refused_before_any_pass(model, formula, options, message, passes, tmp_path):
    unreadable = dd.from_pandas(DATA, npartitions=2).map_partitions(never_read, meta=DATA[:0])
    for data in (stream("parquet", [DATA], tmp_path), unreadable):
        with pytest.raises(InputError, match=message):
            getattr(dyadreg, model)(formula, data, dyad=DYAD, **options)
    assert passes == []


def test_what_dask_does_to_a_column_is_named():
    frame = dd.from_pandas(DATA.astype({"year": "category"}), npartitions=2)
    with pytest.raises(InputError, match=r"year, must be .* It is categorical"):
        ols("y ~ x | i[year]", frame)
    with pytest.raises(InputError, match=r"'i' is the frame's index"):
        ols("y ~ x", frame.set_index("i"))
    with pytest.raises(InputError, match="not a DataFrame"):
        dyadreg.scan(frame)


@small_network
def test_all_is_led_by_the_default_and_a_stream_cannot_be_predicted(tmp_path):
    data = stream("parquet", [DATA], tmp_path)
    fit = dyadreg.poisson("count ~ x", data, dyad=DYAD, vcov="all")
    assert fit.wald("x = 0").kind == "calibrated" and fit.se("jackknife").notna().all()
    with pytest.raises(InputError, match="in memory"):
        fit.predict(data)


@pytest.mark.parametrize(
    ("formula", "vcov", "count"),
    [
        ("y ~ x", "jackknife", 2),
        ("y ~ x", "calibrated", 3),
        ("y ~ x", "all", 4),
        ("y ~ x + g", "jackknife", 3),
        ("y ~ x + I(x + 1e-4 * z)", "jackknife", 4),
        ("y ~ z | x ~ q", "dyadic", 9),
        ("y ~ g | i^year | x ~ q", "all", 1),
    ],
)
def test_the_passes_that_the_manual_states(formula, vcov, count, passes, tmp_path):
    ols(formula, stream("parquet", [panel(40)], tmp_path), vcov=vcov)
    assert passes[0] == ["i", "j"]
    assert len(passes[1:]) == count


CHANGES = {
    "a value": lambda d: d.assign(y=d.y.mask(d.index == d.index[0], 0.5)),
    "a row fewer": lambda d: d[1:],
    "a new id": lambda d: d.assign(i=d.i + 1),
    "a new level": lambda d: d.assign(g="d"),
    "a new gap": lambda d: d.assign(x=np.nan),
}


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("change", [*CHANGES, "deleted"])
def test_a_file_that_changes_is_named(change, suffix, monkeypatch, tmp_path):
    parts = cut(DATA, [100])
    paths = write(parts, tmp_path, suffix)
    batches, finished = FileSet.batches, []

    def changing(self, columns, **roles):
        yield from batches(self, columns, **roles)
        finished.append(columns)
        if len(finished) == 3 and change == "deleted":
            paths[0].unlink()
        elif len(finished) == 3:
            write([CHANGES[change](parts[0])], tmp_path, suffix)

    monkeypatch.setattr(FileSet, "batches", changing)
    with pytest.raises(InputError, match=f"part00.{suffix} changed"):
        ols("y ~ x + g", dyadreg.scan(tmp_path))


def test_a_copy_notices_rows_that_the_survey_did_not_see():
    calls = iter(range(100))
    data = dd.from_pandas(DATA, npartitions=2).map_partitions(
        lambda part: part[next(calls) :], meta=DATA[:0]
    )
    with pytest.raises(InputError, match="other rows on a later pass"):
        ols("y ~ x | i", data)


def test_partitions_that_change_are_an_error():
    rng = np.random.default_rng(0)
    data = dd.from_pandas(DATA, npartitions=2).map_partitions(
        lambda part: part.assign(y=rng.random(len(part))), meta=DATA[:0]
    )
    with pytest.raises(InputError, match="other rows on a later pass"):
        ols("y ~ x", data)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("fault", ["cut off", "no column", "stray text"])
def test_a_bad_file_is_named(fault, suffix, tmp_path):
    parts = cut(DATA, [60, 120])
    if fault == "no column":
        parts[1] = parts[1].drop(columns="x")
    if fault == "stray text":
        parts[1] = parts[1].assign(x=parts[1].x.astype(str).mask(parts[1].index == 70, "n.a.?"))
    path = write(parts, tmp_path, suffix)[1]
    if fault == "cut off":
        path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=f"part01.{suffix}"):
        ols("y ~ x", dyadreg.scan(tmp_path))


@pytest.mark.parametrize(
    ("route", "row", "message"),
    [
        ("parquet", 130, "^Row 130 "),
        ("csv", 3, "^Row 3 "),
        ("dask", 130, "partition 1 .* Row 30 "),
        ("dask", 3, "partition 0 .* Row 3 "),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | i"])
def test_a_bad_row_can_be_found(formula, route, row, message, tmp_path):
    data = DATA.assign(w=DATA.w.mask(DATA.index == row, -1))
    with pytest.raises(InputError, match=message):
        ols(formula, stream(route, cut(data, [100]), tmp_path), weights="w")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("formula", "data", "where", "message"),
    [
        ("y ~ x", DATA, "year > 3000", "168 by the where"),
        ("y ~ x | i", DATA, "year > 3000", "168 by the where"),
        ("y ~ x | year", DATA, "i + j == 1", "2 units"),
        ("y ~ g", DATA.assign(y=np.nan), None, "168 for a missing value"),
        ("y ~ x", DATA.assign(i=np.nan, j=np.nan), None, "168 for a missing id"),
        ("y ~ x", DATA[:0], None, "empty"),
        ("y ~ 1", DATA, "i + j == 1", "2 units"),
        ("y ~ g", DATA.assign(g=DATA.x.astype(str).mask(DATA.index < 3, "see note")), None, "note"),
        ("y ~ C(n)", panel(30).assign(n=range(2610)), None, "behind the bar"),
    ],
)
def test_unusable_rows(route, formula, data, where, message, tmp_path):
    with pytest.raises(InputError, match=message.replace("|", r"\|")):
        ols(formula, stream(route, cut(data, [len(data) // 2]), tmp_path), where=where)
