"""What the plots draw, and that their labels are text and do not collide."""

import itertools
import sys

import dyadreg
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def off_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def require_separate_labels(ax):
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert min(box.x0 for box in boxes) >= 0


def test_intervals_are_those_of_confint(fit):
    _, given = pyplot.subplots()
    assert fit.plot_coefficients(level=0.9, ax=given) is given
    kinds = [text.get_text() for text in given.get_legend().get_texts()]
    assert kinds == ["iid", "dyadic", "jackknife"]
    for kind, bars in zip(kinds, given.collections, strict=True):
        expected = fit.confint(level=0.9, kind=kind).drop("Intercept")
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 0], expected)


def test_caveats_and_undefined_intervals_are_marked(undefined):
    ax = undefined.plot_coefficients(terms=["only"], kinds=["calibrated"])
    assert "simulation only" in ax.get_legend().get_texts()[0].get_text()
    assert [text.get_text() for text in ax.texts] == ["undefined"]
    with pytest.raises(dyadreg.InputError, match="without unit 3"):
        undefined.plot_influence("only")


def test_awkward_names_are_drawn_as_text(awkward):
    require_separate_labels(awkward.plot_coefficients())
    require_separate_labels(awkward.plot_influence("C(g)[T.$x$ 5% #1]"))


def test_influence_draws_every_unit_and_labels_the_largest():
    flows = dyadreg.simulate.directed(units=200, density=0.05, seed=0)
    fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
    ax, ranked = fit.plot_influence("s"), fit.influence("s")
    drawn = np.concatenate([line.get_xdata() for line in ax.lines[1:]])
    np.testing.assert_allclose(drawn, ranked["estimate"])
    labels = [label.get_text().split()[0] for label in ax.get_yticklabels()]
    assert labels == [*map(str, ranked.index[:10]), "190"]
    require_separate_labels(ax)


def test_mistakes_are_named(fit, monkeypatch):
    with pytest.raises(dyadreg.InputError, match="Did you mean 'z1_origin'"):
        fit.plot_influence("z1_orign")
    with pytest.raises(dyadreg.InputError, match="was not computed"):
        fit.plot_coefficients(kinds=["twoway"])
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(dyadreg.InputError, match="pip install matplotlib"):
        fit.plot_coefficients()
