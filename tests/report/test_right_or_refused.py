"""Where no number can be trusted there is none, and tables and plots do not mislead."""

import json
import re
import zipfile

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError, arrays
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

DYAD = ("i", "j")
TESTED = ["statistic", "p_value", "conf_low", "conf_high"]
pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    t, i, j = np.indices((5, 14, 14)).reshape(3, -1)
    data = pd.DataFrame({"t": t, "i": i, "j": j}).query("i != j").reset_index(drop=True)
    data[["x", "z", "u"]] = rng.normal(size=(len(data), 3))
    return data.eval("y = x + x * z + u")


@pytest.mark.parametrize("vcov", [None, "jackknife", "dyadic", "pair", "hetero", "iid"])
@pytest.mark.parametrize("treaty", ["i + j == 1", "(i // 2 == j // 2) and i < 4"])
def test_a_term_that_a_pair_or_two_carry_has_no_test(panel, treaty, vcov, tmp_path):
    fit = dyadreg.ols(f"y ~ x + I({treaty}) | t", panel, dyad=DYAD, vcov=vcov)
    fit.save(tmp_path / "fit")
    (tmp_path / "record").write_text(fit.to_json())
    for one in (fit, dyadreg.load(tmp_path / "fit"), dyadreg.load(tmp_path / "record")):
        for table in (one.tidy(), one.tidy(level=0.9), one.tidy(kind="iid")):
            assert table[TESTED].isna().to_numpy().tolist() == [[False] * 4, [True] * 4]
    assert not fit.wald([0, 1]).defined and fit.wald([1, 0]).defined
    assert fit.estimate(lambda coef: coef.sum()).p_value.isna().all()
    assert "few units carry it" in " ".join(dyadreg.etable(fit).split())


def test_a_perfect_fit_has_no_tests(panel):
    fit = dyadreg.ols("I(2 * x) ~ x + z", panel, dyad=DYAD, vcov="hetero")
    assert_allclose(fit.coef, [0, 2, 0], atol=1e-12)
    assert fit.tidy()[TESTED].isna().all(axis=None) and not fit.wald("z = 0").defined


def test_the_default_interval_allows_for_a_lagged_outcomes_bias():
    rng = np.random.default_rng(0)
    i, j = np.triu_indices(30, 1)
    y = np.zeros((20, len(i)))
    for t in range(1, 20):
        y[t] = y[t - 1] / 2 + np.sin(i * j) + rng.normal(size=len(i))
    ids = {"i": np.tile(i, 8), "j": np.tile(j, 8), "t": np.arange(8).repeat(len(i))}
    call = ("y ~ lag(y) | pair()", ids | {"y": y[-8:].ravel()})
    default, plain = (dyadreg.ols(*call, dyad=DYAD, time="t", debias=d) for d in (None, False))
    assert default.coef.equals(plain.coef) and plain.confint().conf_high.iloc[0] < 0.4
    assert default.confint().conf_high.iloc[0] > 0.5


def test_one_period_in_two_spellings_is_one(panel):
    day = "2020-01-0" + (panel.t + 1).astype(str) + np.where(panel.i > 6, " 00:00:00", "")
    fits = [dyadreg.ols("y ~ x", panel.assign(day=day), dyad=DYAD, cluster=c) for c in ("day", "t")]
    assert_allclose(fits[0].se(), fits[1].se())


@pytest.mark.parametrize("moved", ["y", "X", "j", "weights", "effects", "cluster"])
def test_arrays_with_different_indexes_are_refused(panel, moved):
    given = {"y": "y", "X": ["x"], "i": "i", "j": "j", "weights": "w", "cluster": "t"}
    panel["w"] = 1 + panel.t
    other = panel.sort_values("u")
    parts = {name: (other if name == moved else panel)[key] for name, key in given.items()}
    with pytest.raises(InputError, match="different pandas indexes"):
        arrays.fit(**parts, effects=[(other if moved == "effects" else panel).t])


def test_scores_must_be_aligned_and_sum_to_zero(panel):
    mean, scores = [panel.y.mean()], panel.y - panel.y.mean()
    rest = [[len(panel)]], panel.i, panel.j
    assert arrays.from_scores(mean, scores, *rest).se()[0] > 0
    with pytest.raises(InputError, match="different pandas indexes"):
        arrays.from_scores(mean, scores.sort_values(), *rest)
    for shift in (5, 0.05):
        with pytest.raises(InputError, match="do not sum to zero"):
            arrays.from_scores(mean, scores + shift, *rest)


@pytest.mark.parametrize("never", [-1000, 999])
def test_a_far_reference_does_not_squeeze_an_event_study(panel, never):
    data = panel.assign(since=np.where((panel.i + panel.j) % 3, panel.t - 2, never))
    fit = dyadreg.ols(f"y ~ i(since, ref=[-1, {never}]) | i^j + t", data, dyad=DYAD)
    ax = fit.iplot(ax=Figure().subplots())
    assert -3 < ax.get_xlim()[0] < ax.get_xlim()[1] < 3
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_label() == "reference"] == [
        [-1]
    ]


def test_a_product_and_a_set_of_effects_have_one_row_in_either_order(panel):
    fits = [dyadreg.ols(f, panel, dyad=DYAD) for f in ("y ~ x:z | i^t", "y ~ z:x + x | t^i")]
    lines = dyadreg.etable(fits).splitlines()
    (product,) = (line for line in lines if re.match("x:z|z:x", line))
    (effects,) = (line for line in lines if re.match(r"i\^t|t\^i", line))
    assert re.findall(r"\d\.\d+", product) == [
        f"{fits[0].coef['x:z']:.3f}",
        f"{fits[1].coef['z:x']:.3f}",
    ]
    assert effects.split()[-2:] == ["yes", "yes"]


def test_a_note_is_made_once(panel):
    data = panel.assign(tie=(panel.y > 0) & (panel.i > 0))
    notes = json.loads(dyadreg.logit("tie ~ x | i", data, dyad=DYAD, time="t").to_json())["notes"]
    assert len(notes) == len(set(notes)) and any("periods" in note for note in notes)


def test_a_saved_fit_that_would_expand_hugely_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("dyadreg.json", b"{}" + b" " * 40_000_000)
    with pytest.raises(InputError, match=r"would expand from .* to 40,000,002"):
        dyadreg.load(tmp_path / "fit")
