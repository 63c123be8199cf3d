"""A loaded fit gives what the fit gave, bit for bit."""

import dataclasses
import datetime as dt
import enum
import math
import pickle
import uuid
from decimal import Decimal

import dyadreg
import numpy as np
import pandas as pd
import pytest
from store.inputs import DYAD, flows
from store.saved_cases import CASES, everything, exactly, made


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reloaded(fit):
    fit.save("fit.dyadreg")
    return dyadreg.load("fit.dyadreg")


@pytest.mark.parametrize("name", CASES)
def test_every_result_and_warning_is_the_same(name, tmp_path):
    fit = made(name)
    loaded = reloaded(fit)
    expected, found = everything(fit), everything(loaded)
    assert [key for key in expected if found[key] != expected[key]] == []
    pickle.loads(pickle.dumps(loaded)).save("again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit.dyadreg").read_bytes()


DAYS = pd.to_datetime(["2020-01-01", "2020-07-01", "2021-03-04"])
LABELS = {
    "text": pd.array(["b", "Côte", "東"]),
    "objects": np.array(["b", "a", "c"], dtype=object),
    "category": pd.Categorical(["z", "a", "m"], ["z", "m", "a"]),
    "int8": np.array([1, -2, 3], dtype=np.int8),
    "uint64": np.array([2**64 - 1, 2, 3], dtype=np.uint64),
    "nullable": pd.array([1, 2, 2**60], dtype="Int64"),
    "huge": np.array([10**40, -(10**40), 3], dtype=object),
    "floats": np.array([0.1, 1e300, -2.5]),
    "float32": np.array([0.1, 0.2, 0.3], dtype=np.float32),
    "booleans": np.array([True, False, True]),
    "mixed": np.array([1, "b", 2.5], dtype=object),
    "datetime64": DAYS,
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "utc": DAYS.tz_localize("UTC"),
    "dates": DAYS.date,
    "times": np.array([dt.time(1), dt.time(2, 3), dt.time(4, 5, 6, 7)]),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("Q"),
    "intervals": pd.cut([1, 5, 9], 3),
    "decimals": np.array([Decimal("1.10"), Decimal("2"), Decimal("-3.5")]),
    "bytes": np.array([b"\xff", b"a", b"b\x00"], dtype=object),
    "uuids": np.array([uuid.UUID(int=n) for n in range(3)]),
    "tuples": pd.Series([(1, "a"), (1, "b"), (2, "a")]).array,
}


def with_labels(labels, effects):
    table = flows()
    table["g"] = pd.Series(labels).take(table.year - 2001).array
    return dyadreg.ols(f"y ~ x | {effects}", table, dyad=DYAD, vcov="dyadic")


@pytest.mark.parametrize("effects", ["g", "origin^g"])
@pytest.mark.parametrize("name", LABELS)
def test_labels_of_effects_keep_their_types(name, effects):
    fit = with_labels(LABELS[name], effects)
    assert exactly(reloaded(fit).fixef()) == exactly(fit.fixef())


def test_labels_of_a_users_own_class_become_text_with_a_warning():
    class Colour(enum.Enum):
        RED, GREEN, BLUE = range(3)

        def __lt__(self, other):
            return self.value < other.value

    fit = with_labels(list(Colour), "g")
    with pytest.warns(dyadreg.DyadregWarning, match="type Colour are saved as their text"):
        effects = reloaded(fit).fixef()["g"]
    assert effects.to_dict() == fit.fixef()["g"].rename(str).to_dict()


def test_figures_that_are_not_finite_are_kept():
    fit = made("dyadic alone")
    statistics = dyadreg.Statistics(math.nan, None, math.inf, -math.inf)
    fit._inference.fitted = dataclasses.replace(fit._inference.fitted, statistics=statistics)
    assert exactly(reloaded(fit).statistics) == exactly(statistics)


def test_changing_a_result_does_not_change_the_loaded_fit():
    loaded = reloaded(made("slopes"))
    before = exactly(loaded.fixef())
    loaded.fixef()["dest"].iloc[:] = 0
    loaded.fixef().clear()
    assert exactly(loaded.fixef()) == before


@pytest.mark.parametrize("method", ["predict", "resid", "avg_slopes", "avg_predictions"])
def test_what_needs_the_formula_is_refused(method):
    with pytest.raises(
        dyadreg.InputError, match=f"{method} needs the formula.*Fit the model again"
    ):
        getattr(reloaded(made("ols")), method)(flows())
    with pytest.raises(dyadreg.InputError, match="came from another library"):
        getattr(reloaded(made("statsmodels")), method)(flows())
