"""Averages over a stream, whose rows are in parts on disk or on workers, are those of memory."""

import contextlib
import re
import warnings
from unittest import mock

import dask.dataframe as dd
import dyadreg
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from dyadreg import DyadregWarning, InputError
from dyadreg._cli import main
from dyadreg._design import routes
from dyadreg._read import datafile
from dyadreg._stream.disk_parts import DiskParts
from formula.flows import DYAD, quietly
from streams.panel import DATA, THREE

BLOCS = ("bloc_i", "bloc_j")


@pytest.fixture(autouse=True)
def small_parts():
    with (
        mock.patch.object(routes, "LEAST_ROWS", 0),
        mock.patch.object(DiskParts, "part_count", lambda *_: 3),
        mock.patch.object(datafile, "BATCH_ROWS", 250),
    ):
        yield


@pytest.fixture
def scanned(tmp_path):
    def of(data):
        data.to_parquet(path := tmp_path / "rows.parquet", index=False)
        return dyadreg.scan(path)

    return of


def outcome(method, data, call):
    """The table or the refusal, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DyadregWarning)
        try:
            found = method(data, **call)
        except InputError as error:
            found = str(error)
    return found, [str(one.message) for one in caught if one.category is DyadregWarning]


def compare(stream, model, formula, options, call, data=DATA, cause=None):
    with quietly():
        fit = getattr(dyadreg, model)(formula, data, dyad=DYAD, **options)
    call = dict(call)
    method = getattr(fit, call.pop("method", "avg_slopes"))
    (found, said), (expected, meant) = (outcome(method, one, call) for one in (stream, data))
    if cause:
        assert cause in said.pop(0)
    assert said == meant
    if isinstance(expected, str):
        assert found == expected
    else:
        pd.testing.assert_frame_equal(found, expected, rtol=2e-5, atol=1e-8)
    return expected


MEANS = {"method": "avg_predictions"}
CASES = [
    ("ols", "y ~ x * g + I(z**2)", {"weights": "w"}, {}),
    ("ols", "y ~ x + z", {"cluster": "t"}, MEANS | {"at": {"x": [0, 1]}, "by": "g"}),
    ("ols", f"y ~ x * z + far | {THREE}", {}, {}),
    ("ols", "y ~ x + g | i + j", {"cluster": BLOCS}, MEANS | {"by": ["g", "t > 2"]}),
    ("poisson", f"n ~ x + z + far | {THREE}", {}, {}),
    ("poisson", f"n ~ x + z | {THREE}", {"debias": True}, {"where": "t < 3"}),
    ("poisson", f"n ~ x + g | {THREE}", {}, MEANS | {"at": {"g": ["a", "c"]}, "by": "t"}),
    ("poisson", f"n ~ x * g | {THREE}", {}, {"scale": "link", "kind": "jackknife"}),
    ("poisson", "n ~ x + g | i^j", {"weights": "w", "offset": "z", "cluster": "t"}, {}),
    ("poisson", "n ~ I(x > 0) + I(x > 1) + np.log(w)", {"where": "t > 0"}, {"kind": "dyadic"}),
    ("logit", "link ~ x + C(t) | i + j", {}, {}),
    ("logit", "link ~ x + z | i^j + t", {"debias": False}, {"variables": {"x": [0, 1]}}),
    ("logit", "link ~ x + z | i^j", {"cluster": BLOCS}, MEANS | {"by": "z > 0"}),
    ("logit", "link ~ x + z | i^j", {"cluster": "t", "debias": False}, {"kind": "jackknife"}),
    ("probit", "link ~ x + z | unit()", {"debias": True, "weights": "w"}, {"kind": "twoway"}),
    ("gamma", "size ~ x + z | i + j", {"debias": True}, {}),
    ("gamma", "size ~ x + z | i^j", {"debias": False}, {"at": {"z": [-1, 1]}}),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_scan_gives_the_numbers_of_memory(case, scanned):
    assert np.isfinite(compare(scanned(DATA), *case)["std_error"]).all()


@pytest.mark.parametrize("has_client", [False, True])
@pytest.mark.parametrize("case", [CASES[3], CASES[6], CASES[10]], ids=str)
def test_so_does_a_dask_frame(case, has_client):
    options = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    cluster = Client(n_workers=1, threads_per_worker=2, **options) if has_client else None
    with cluster or contextlib.nullcontext():
        compare(dd.from_pandas(DATA, npartitions=3, sort=False), *case)


def test_what_only_some_parts_have_counts_for_all(scanned):
    is_rare = (DATA.i == 5) & (DATA.j == 6)
    data = DATA.assign(
        g=DATA.g.mask(is_rare, "d"),
        kink=np.where(is_rare, 1 + DATA.w, -DATA.w),
        h=DATA.g.mask(DATA.t == 0),
    )
    formula = "y ~ g + np.maximum(kink, 0) + np.floor(w) + x | t"
    compare(scanned(data), "ols", formula, {}, {"kind": "dyadic"}, data)
    compare(
        scanned(data), "ols", formula, {}, {"variables": "x", "by": "h", "kind": "dyadic"}, data
    )


@pytest.mark.parametrize(
    "call",
    [{"variables": "far"}, {"where": "t > 9"}, {"at": {"g": "nowhere"}}, {"by": "w"}],
    ids=str,
)
def test_the_refusals_are_those_of_memory(call, scanned):
    assert isinstance(
        compare(scanned(DATA), "poisson", f"n ~ x + g + far | {THREE}", {}, call), str
    )


@pytest.mark.parametrize(
    ("model", "formula", "cause"),
    [("ols", "y ~ z | i | x ~ shifter", "instruments"), ("poisson", "n ~ x + ban", "separate")],
)
def test_other_models_are_loaded_with_a_warning(model, formula, cause, scanned):
    data = DATA.assign(ban=1 * ((DATA.n == 0) & (DATA.t == 1)))
    compare(scanned(data), model, formula, {}, {"variables": "x"}, data, cause)


def test_too_many_rows_to_load_are_refused(scanned):
    with quietly():
        fit = dyadreg.ols("y ~ z | i | x ~ shifter", DATA, dyad=DYAD)
    with (
        mock.patch.multiple("dyadreg._limits", memory_limit=lambda: 1e5, _ALWAYS_FITS=0),
        pytest.raises(InputError, match=r"in parts, since the model has instruments\. Loading"),
    ):
        fit.avg_slopes(scanned(DATA))


def test_a_small_stream_is_loaded_without_a_word(scanned):
    with mock.patch.object(routes, "LEAST_ROWS", 10**6):
        compare(scanned(DATA), "ols", "y ~ z | i | x ~ shifter", {}, {})


def test_the_command_line_takes_them_from_a_stream(tmp_path, capsys):
    DATA.to_parquet(path := tmp_path / "rows.parquet", index=False)
    command = ["fit", str(path), "y ~ x * g | t", "--dyad", "i", "j", "--slopes", "x", "g"]
    printed = [(main(command + more), capsys.readouterr().out) for more in ([], ["--stream"])]
    assert printed[0] == printed[1] and "g: c - a" in printed[0][1]


def test_the_command_line_counts_the_dropped_rows_once(tmp_path, capsys):
    DATA.to_parquet(path := tmp_path / "rows.parquet", index=False)
    model = ["fit", str(path), "n ~ x | i^t", "--dyad", "i", "j", "--model", "poisson"]
    main([*model, "--slopes", "x"])
    assert re.findall(r"Dropped \d+ of (\S+)", capsys.readouterr().err) == [f"{len(DATA):,}"]


@pytest.mark.parametrize("call", [{"variables": ["x", "zz"]}, {"at": {"zz": 1}}], ids=str)
def test_a_misspelt_variable_costs_no_pass(call, scanned, monkeypatch):
    with quietly():
        fit = dyadreg.ols("y ~ x + z | i", DATA, dyad=DYAD)
    monkeypatch.delattr(routes, "Stream")
    with pytest.raises(InputError, match="zz"):
        fit.avg_slopes(scanned(DATA), **call)


def test_other_rows_and_terms_across_rows_are_refused(scanned):
    with quietly():
        fit = dyadreg.ols("y ~ x | i", DATA, dyad=DYAD)
    with pytest.raises(InputError, match="not the rows that the model was fitted on"):
        fit.avg_slopes(scanned(DATA.iloc[1:]))
    with pytest.raises(InputError, match="on the other rows"):
        fit.avg_slopes(scanned(DATA), where="x > x.mean()")
