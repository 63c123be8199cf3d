"""What iplot draws, and which term it takes."""

import itertools

import dyadreg
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

DYAD = ("origin", "destination")
YEARS = [1986, 1990, 1994, 2006]


@pytest.fixture(autouse=True)
def off_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def panel(flows):
    random = np.random.default_rng(0)
    return flows.assign(year=random.choice(YEARS, len(flows)), d=random.integers(0, 2, len(flows)))


def drawn(ax):
    return {label: one for one, label in zip(*ax.get_legend_handles_labels(), strict=True)}


def limits(bars):
    return np.array(bars.get_segments())[:, :, 1]


@pytest.mark.parametrize("kind", ["jackknife", "pair", "calibrated"])
def test_the_band_covers_only_the_term(panel, kind):
    fit = dyadreg.ols("y ~ s + i(year, d, ref=1990) + z1_origin", panel, dyad=DYAD, vcov=kind)
    names = [f"year::{year}:d" for year in (1986, 1994, 2006)]
    ax = fit.iplot(level=0.9)
    parts, columns = drawn(ax), ["conf_low", "conf_high"]
    np.testing.assert_allclose(parts["estimate"].get_data(), [[1986, 1994, 2006], fit.coef[names]])
    np.testing.assert_array_equal(parts["reference"].get_data(), [[1990], [0]])
    np.testing.assert_allclose(limits(parts["90% interval"]), fit.confint(level=0.9).loc[names])
    band = fit.estimate(names, level=0.9, simultaneous=True)[columns]
    np.testing.assert_allclose(limits(parts["simultaneous 90% band"]), band)
    title = ax.get_legend().get_title().get_text().replace("\n", " ")
    assert fit.se().attrs.get("variance", kind) in title
    assert "simultaneous 95% band" not in drawn(fit.iplot(simultaneous=False))


def test_dropped_levels_and_undefined_errors_are_marked(panel):
    panel["d"] = panel["d"].where(panel["year"] != 1994, (panel["origin"] == 3).astype(int))
    panel["same"] = panel["d"] * (panel["year"] == 2006)
    with pytest.warns(dyadreg.DyadregWarning):
        fit = dyadreg.ols("y ~ same + i(year, d, ref=1986)", panel, dyad=DYAD)
    with pytest.warns(dyadreg.DyadregWarning) as expected:
        fit.confint(simultaneous=True)
    with pytest.warns(dyadreg.DyadregWarning) as given:
        ax = fit.iplot()
    assert [str(one.message) for one in given] == [str(one.message) for one in expected]
    parts = drawn(ax)
    assert list(parts["estimate"].get_xdata()) == [1990]
    assert list(parts["reference"].get_xdata()) == [1986]
    assert list(parts["error undefined"].get_xdata()) == [1994]
    assert parts["dropped as collinear"].get_segments()[0][0, 0] == 2006 < ax.get_xlim()[1]


@pytest.mark.parametrize(
    "levels",
    [["$\\bad{$", "a b " * 20, "z"], [f"week {n}" for n in range(40)], list(range(1980, 2020))],
)
@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_ticks_are_text_and_do_not_collide(flows, levels):
    flows["$\\g{$"] = np.resize(levels, len(flows))
    ax = dyadreg.ols("y ~ i(`$\\g{$`)", flows, dyad=DYAD).iplot("$\\g{$")
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= 3
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_a_term_is_named_as_typed_or_by_its_category(panel, fit):
    panel["g"] = np.resize(["a", "b", "c"], len(panel))
    many = dyadreg.ols("y ~ i(year) + i(year, d) + i(g, ref='b')", panel, dyad=DYAD)
    assert many.iplot().get_xlabel() == "year"
    assert "reference" not in drawn(many.iplot("i(year,d)"))
    for term in ("g", 'i( g,ref = "b")'):
        assert list(drawn(many.iplot(term))["reference"].get_xdata()) == [1]
    with pytest.raises(dyadreg.InputError, match="could mean"):
        many.iplot("year")
    with pytest.raises(dyadreg.InputError, match=r"Unknown i\(\) term"):
        many.iplot("s")
    with pytest.raises(dyadreg.InputError, match="has none"):
        fit.iplot()


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_instruments_are_not_drawn(panel):
    fit = dyadreg.ols("y ~ 1 | s ~ i(year)", panel, dyad=DYAD)
    with pytest.raises(dyadreg.InputError, match="has none"):
        fit.iplot()
