import pickle
import subprocess
import sys

import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dyadreg import InputError, from_model
from statsmodels.formula import options as formula_options

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:dyadreg.DyadregWarning")

INTERFACES = {
    "formula": lambda t: smf.ols("y ~ x", t).fit(),
    "frames": lambda t: sm.OLS(t.y, sm.add_constant(t.x), missing="drop").fit(),
}


def assert_matched(result, dyad, table):
    expected = dyadreg.ols("y ~ x", table, dyad=("i", "j")).vcov()
    np.testing.assert_allclose(from_model(result, dyad=dyad).vcov(), expected, rtol=1e-9)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("index", [None, "year", ["i", "j", "year"]])
def test_any_index_and_any_container(gappy, interface, index):
    table = gappy if index is None else gappy.set_index(index, drop=False)
    result = INTERFACES[interface](table)
    for convert in (pd.Series, np.asarray, list, pl.from_pandas, lambda s: "u" + s.astype(str)):
        assert_matched(result, (convert(table.i), convert(table.j)), gappy)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_either_formula_engine(gappy, monkeypatch, engine):
    monkeypatch.setattr(formula_options, "formula_engine", engine)
    assert_matched(smf.ols("y ~ x", gappy).fit(), (gappy.i, gappy.j), gappy)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("reset", [False, True])
def test_an_index_that_contradicts_the_data(gappy, interface, reset):
    other = gappy.sort_index().reset_index(drop=True) if reset else gappy.sort_index()
    with pytest.raises(InputError, match=r"index of i.*to_numpy"):
        from_model(INTERFACES[interface](gappy), (other.i, other.j))


@pytest.mark.parametrize("duplicates", [False, True])
def test_an_equal_index_does_not_hide_another_order(gappy, duplicates):
    table, other = (
        t.sort_values("year").set_index("year") if duplicates else t.reset_index(drop=True)
        for t in (gappy, gappy.sort_index())
    )
    with pytest.raises(InputError, match="disagree with the column"):
        from_model(smf.ols("y ~ x", table).fit(), (other.i, other.j))


def test_another_index_is_harmless_if_the_data_confirms_the_ids(gappy):
    result = smf.ols("y ~ x", gappy.reset_index(drop=True)).fit()
    assert_matched(result, (gappy.i, gappy.j), gappy)


@pytest.mark.parametrize("ignore_index", [False, True])
def test_a_table_sorted_after_the_fit(gappy, ignore_index):
    table = gappy.reset_index(drop=True)
    result = smf.ols("y ~ x", table).fit()
    table.sort_values("i", inplace=True, ignore_index=ignore_index)
    with pytest.raises(InputError, match="moved since"):
        from_model(result, (table.i, table.j))


def test_a_column_rescaled_after_the_fit_is_harmless(gappy):
    result, before = smf.ols("y ~ x", gappy).fit(), gappy.copy()
    gappy["x"] *= 10
    assert_matched(result, (gappy.i, gappy.j), before)


def test_two_columns_in_different_orders(flows):
    result = sm.OLS(flows.y.to_numpy(), flows.x.to_numpy()).fit()
    with pytest.raises(InputError, match="different indexes"):
        from_model(result, (flows.i, flows.j.sort_index()))


def test_subset(gappy):
    result, part = smf.ols("y ~ x", gappy, subset=gappy.year > 0).fit(), gappy[gappy.year > 0]
    assert_matched(result, (part.i, part.j), part)
    with pytest.raises(InputError, match="subset="):
        from_model(result, (gappy.i, gappy.j))


def test_ids_for_only_the_rows_used_are_refused(gappy):
    used = gappy.dropna()
    with pytest.raises(InputError, match="including the 4 that it dropped"):
        from_model(smf.ols("y ~ x", gappy).fit(), (used.i.to_numpy(), used.j.to_numpy()))


def test_an_id_may_be_missing_only_in_a_dropped_row(gappy):
    result, ids = smf.ols("y ~ x", gappy).fit(), gappy.i.to_numpy(dtype=float, copy=True)
    ids[17] = np.nan
    assert_matched(result, (ids, gappy.j), gappy)
    ids[18] = np.nan
    with pytest.raises(InputError, match=r"Row 18 .* has no id"):
        from_model(result, (ids, gappy.j))


@pytest.mark.parametrize("dyad", [("i", "j"), "ij", None, ([1], [2], [3])])
def test_dyad_must_be_two_columns(flows, dyad):
    with pytest.raises(InputError, match="two columns"):
        from_model(smf.ols("y ~ x", flows).fit(), dyad)


def test_other_objects_are_refused(flows):
    with pytest.raises(InputError, match="from_scores"):
        from_model(flows, (flows.i, flows.j))


def test_the_fit_reports_its_sample_and_travels(gappy):
    with pytest.warns(dyadreg.DyadregWarning, match="Dropped 4 of"):
        fit = from_model(smf.ols("y ~ x", gappy).fit(), (gappy.i, gappy.j))
    stored = pickle.dumps(fit)
    assert pickle.loads(stored).se().equals(fit.se("calibrated"))
    assert b"pandas" not in stored
    with pytest.raises(InputError, match="another library"):
        fit.predict(gappy)


def test_no_library_is_imported_unasked():
    code = (
        "import sys, dyadreg; dyadreg.from_model;"
        "assert not {'statsmodels', 'pyfixest', 'linearmodels'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
