"""Fits whose rows stay on the workers. These are threads of this process, to save time."""

import pickle
import time
import warnings
from unittest import mock

import dask.dataframe as dd
import dyadreg
import pandas as pd
import pytest
from distributed import Client
from dyadreg import DyadregWarning
from dyadreg._design import routes
from dyadreg._stream.workers import Workers
from formula.flows import DYAD, quietly
from numpy.testing import assert_allclose
from streams.panel import DATA, THREE, flows
from streams.sources import EVERY_KIND, assert_agree


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with (
        Client(n_workers=1, threads_per_worker=2, **options) as client,
        mock.patch.object(routes, "LEAST_ROWS", 0),
    ):
        yield client


def both(model, formula, data=DATA, stays=True, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DyadregWarning)
        frame = dd.from_pandas(data, npartitions=3, sort=False)
        fits = [
            getattr(dyadreg, model)(formula, one, dyad=DYAD, **options) for one in (frame, data)
        ]
    causes = [str(one.message) for one in caught if "cannot stay" in str(one.message)]
    assert bool(causes) != stays, causes
    return fits


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("ols", f"y ~ x + z + far | {THREE}", {}),
        ("ols", "y ~ x + g | t", {"weights": "w"}),
        ("ols", "y ~ x + z | unit() + t", {}),
        ("ols", "y ~ x + z | pair() + t", {"bipartite": True}),
        ("ols", "y ~ x + z | i + j", {"cluster": ("bloc_i", "bloc_j")}),
        ("ols", "y ~ x + z | i^j", {"cluster": "t", "time": "t"}),
        ("poisson", f"n ~ x + z + far | {THREE}", {}),
        ("poisson", f"n ~ x + z | {THREE}", {"debias": True}),
        ("poisson", "n ~ x + g | i + j", {"weights": "w", "offset": "z", "cluster": "t"}),
        ("poisson", "n ~ x + z", {"where": "t > 0"}),
        ("logit", "link ~ x + z | i + j", {}),
        ("logit", "link ~ x + z | i^j + t", {"debias": False}),
        ("logit", "link ~ x + z | i^j", {"cluster": ("bloc_i", "bloc_j")}),
        ("probit", "link ~ x + z | unit()", {"debias": True, "weights": "w"}),
        ("gamma", "size ~ x + z | i + j", {"debias": True}),
        ("gamma", "size ~ x + z | i^j", {"debias": False}),
    ],
    ids=str,
)
def test_the_numbers_are_those_of_memory(model, formula, options):
    fit, expected = both(model, formula, vcov=EVERY_KIND, **options)
    assert_agree(fit, expected, tolerance=3e-6, but=["refits"])  # memory has more closed forms
    with quietly():
        assert_allclose(fit.predict(DATA), expected.predict(DATA), 1e-6, 1e-8)


def test_the_effects_are_those_of_memory():
    fit, expected = both("poisson", "n ~ x | i^t + j")
    for name, values in expected.fixef().items():
        pd.testing.assert_series_equal(fit.fixef()[name], values, atol=1e-7)


def test_many_parts_are_merged_in_a_tree():
    with mock.patch.object(Workers, "part_count", lambda *_: 11):
        assert_agree(*both("ols", "y ~ x | i^j", vcov=EVERY_KIND))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_sample_of_refits_keeps_to_its_tolerance(seed):
    data = flows(150, 1, seed).sample(frac=0.3, random_state=0)
    fit, _ = both("poisson", "n ~ x + z | i + j", data, vcov="jackknife", tolerance=0.01)
    with quietly():
        exact = dyadreg.poisson("n ~ x + z | i + j", data, dyad=DYAD, vcov="jackknife")
        assert_allclose(fit.se(), exact.se(), 0.01)
    assert 0 < fit.diagnostics.refits < 150


@pytest.mark.parametrize(
    ("model", "formula", "data"),
    [
        ("ols", "y ~ z | i + j | x ~ shifter", DATA),
        ("ols", "y ~ x | i[t]", DATA),
        ("ols", "y ~ x + I(z * (i == 1)) | i + j", DATA),
        ("poisson", "n ~ x + ban | i + j", DATA.assign(ban=(DATA.n == 0) & (DATA.z > 1))),
        ("logit", "link ~ x + C(i) | j", DATA),
        (
            "logit",
            "link ~ x + before | i^j",
            DATA.sort_values("t").assign(before=lambda d: d.groupby(["i", "j"]).link.shift()),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_fits_say_that_they_are_copied(model, formula, data):
    fit, expected = both(model, formula, data, stays=False)
    with quietly():
        pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-5)


def test_the_result_outlives_the_workers_rows(tmp_path):
    fit, expected = both("poisson", "n ~ x | i^t + j")
    fit.save(path := tmp_path / "fit.dyadreg")
    for other in (dyadreg.load(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.tidy(), fit.tidy())
    slopes = (one.avg_slopes(DATA) for one in (fit, expected))
    pd.testing.assert_frame_equal(*slopes, rtol=1e-5)


def test_a_long_fit_shows_its_passes(capsys):
    both("ols", "y ~ x | i", progress=True)
    assert "Fitting on the workers" in capsys.readouterr().err


@pytest.mark.parametrize("count", [1, 5])
def test_separate_parts_are_counted(count):
    villages = DATA.assign(i=DATA.i + 100 * (DATA.t % count), j=DATA.j + 100 * (DATA.t % count))
    fit, _ = both("ols", "y ~ x | g", villages)
    assert ("falls into 5 separate parts" in " ".join(str(fit).split())) == (count == 5)


def test_levels_that_change_between_readings_are_an_error():
    frame = dd.from_pandas(DATA, npartitions=1, sort=False)
    changing = frame.map_partitions(lambda rows: rows.assign(t=time.time_ns()), meta=DATA)
    with pytest.raises(dyadreg.InputError, match="other rows on a later pass"):
        dyadreg.ols("y ~ x | t", changing, dyad=DYAD)
