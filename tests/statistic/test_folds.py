import subprocess
import sys

import dyadreg
import numpy as np
import pytest
from dyadreg import InputError
from hypothesis import given
from hypothesis import strategies as st
from inference.cases import shocked
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_predict

DYAD = ("i", "j")


@given(k=st.integers(3, 7), seed=st.integers(0, 99))
def test_each_row_is_tested_once_by_rows_that_share_no_unit(k, seed):
    data = shocked(units=25, seed=seed)
    folds = dyadreg.folds(data, dyad=DYAD, k=k, seed=seed)
    splits, ends = list(folds.split(data)), data[["i", "j"]].to_numpy()
    assert len(splits) == folds.get_n_splits() <= k * (k + 1) // 2
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(data)))
    for train, test in splits:
        assert len(train) and not np.isin(ends[train], ends[test]).any()
    shuffled = data.sample(frac=1, random_state=0)
    again = dyadreg.folds(shuffled, dyad=DYAD, k=k, seed=seed).split()
    assert [sorted(shuffled.index[train]) for train, _ in again] == [list(t) for t, _ in splits]


def test_scikit_learn_takes_them():
    data = shocked(units=25)
    X, folds = data[["a", "b"]], dyadreg.folds(data, dyad=DYAD)
    expected = np.empty(len(data))
    for train, test in folds.split():
        expected[test] = Ridge().fit(X.iloc[train], data.y[train]).predict(X.iloc[test])
    np.testing.assert_allclose(cross_val_predict(Ridge(), X, data.y, cv=folds), expected)
    search = GridSearchCV(Ridge(), {"alpha": [1, 1e5]}, cv=folds, scoring="neg_mean_squared_error")
    assert search.fit(X, data.y).best_params_ == {"alpha": 1}
    with pytest.raises(InputError, match="for 260 rows, and X has 99"):
        cross_val_predict(Ridge(), X[:99], data.y[:99], cv=folds)


def test_they_do_not_import_scikit_learn():
    program = "import sys, dyadreg; dyadreg.folds; sys.exit('sklearn' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", program]).returncode


@pytest.mark.parametrize(
    ("change", "k", "message"),
    [
        ({}, 2, "from 3 to the 9 units"),
        ({}, 10, "from 3 to the 9 units"),
        ({"i": lambda d: d.i.mask(d.index < 4)}, 3, "4 rows lack an id"),
        ({"i": 0}, 3, "no training rows"),
    ],
)
def test_what_is_refused(change, k, message):
    with pytest.raises(InputError, match=message):
        dyadreg.folds(shocked().assign(**change), dyad=DYAD, k=k)
