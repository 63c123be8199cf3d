"""The plot of an `i()` term's coefficients against its levels."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dyadreg._errors import InputError, listing, unknown, warn
from dyadreg._inference import cautions
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import resolve
from dyadreg._postfit.hypothesis import _tighten
from dyadreg._report.document import UNDEFINED
from dyadreg._report.plots import (
    AS_TYPED,
    in_legend,
    most_lines,
    new_axes,
    require_matplotlib,
    wrapped,
)
from dyadreg._rows.block import TermColumns
from dyadreg._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHARACTERS_ACROSS = 75  # of tick labels, side by side
_LINES_ACROSS = 32  # of tick labels, turned on end
_TICK_WIDTH = 24
_BAND_ACROSS = 200  # points, for the bars of the band together


def draw(
    inference: Inference,
    term: str | None,
    simultaneous: bool,
    level: float,
    kind: str | None,
    ax: Axes | None,
) -> Axes:
    require_matplotlib()
    chosen, kind = _chosen(inference, term), resolve(kind, inference.request)
    levels, columns = zip(*chosen.levels, strict=True)
    is_reference = np.array([column is None for column in columns])
    is_estimated = np.array([column in inference.fitted.terms for column in columns])
    own = _only(inference, [column for column in columns if column in inference.fitted.terms])
    table, band = own.table(kind, level), own.table(kind, level, simultaneous)
    warn(*cautions.for_intervals(own, kind, simultaneous))

    is_numeric = not any(isinstance(one, str) for one in levels)
    if is_numeric:  # a far reference, such as -1000 for the never treated, marks no period
        near = [float(one) for one, is_off in zip(levels, is_reference, strict=True) if not is_off]
        near = [one for one in near if math.isfinite(one)] or [0.0]
        gaps = np.abs(np.subtract.outer(np.array(levels, dtype=float), near)).min(axis=1)
        is_shown = ~is_reference | (
            gaps <= max(2 * np.ptp(near), gaps[is_reference].min(initial=1e300))
        )
        levels = tuple(itertools.compress(levels, is_shown))
        is_reference, is_estimated = is_reference[is_shown], is_estimated[is_shown]
        is_numeric = bool(np.isfinite(np.array(levels, dtype=float)).all())
    places = np.array(levels if is_numeric else range(len(levels)), dtype=float)
    if ax is None:
        ax = new_axes(5.2)
    ax.axhline(0, color="0.6", linewidth=0.8)
    at, percent = places[is_estimated], f"{100 * level:g}%"
    defined = ~np.isnan(table.conf_low)
    size = 5 if len(levels) <= 40 else 2.5

    def points(x: Floats, y: Floats, marker: str, label: str, **style: Any) -> None:
        if len(x):
            ax.plot(x, y, marker, label=label, markersize=size, zorder=3, **style)

    points(at[defined], table.estimate[defined], "o", "estimate", color="C0")
    ax.vlines(at, table.conf_low, table.conf_high, color="C0", label=f"{percent} interval")
    if simultaneous:
        is_lost = np.isnan(band.conf_low).all()
        ax.vlines(
            at,
            band.conf_low,
            band.conf_high,
            color="C0",
            alpha=0 if is_lost else 0.25,
            linewidth=min(8, _BAND_ACROSS / len(levels)),
            zorder=1,
            label=f"simultaneous {percent} band" + f": {UNDEFINED}" * bool(is_lost),
        )
    references = places[is_reference]
    points(references, np.zeros(len(references)), "o", "reference", color="0.2", mfc="white")
    points(at[~defined], table.estimate[~defined], "X", f"error {UNDEFINED}", color="C3")
    if len(dropped := places[~is_reference & ~is_estimated]):
        # From the foot of the axes to their top, so that it cannot be read as a value.
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "linestyles": "dotted"}
        ax.vlines(dropped, 0, 1, color="C3", label="dropped as collinear", **style)
        ax.update_datalim([(place, 0) for place in dropped])
        ax.autoscale_view()

    _ticks(ax, places, levels, is_numeric)
    ax.set_xlabel(wrapped(str(chosen.category), 70), **AS_TYPED)
    ax.set_ylabel(wrapped(f"Coefficient for {inference.description.outcome}", 36), **AS_TYPED)
    ax.legend(
        title=in_legend(f"{chosen.name}; variance: {inference.full_label(kind)}"),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4 if len(ax.get_legend_handles_labels()[1]) <= 4 else 3,
        fontsize="small",
        frameon=False,
    )
    return ax


def _chosen(inference: Inference, term: str | None) -> TermColumns:
    written = [one for one in inference.term_columns if one.category is not None]
    if not written:
        raise InputError(
            "iplot draws a term written with i(), such as i(year, treated, ref=2000), and this "
            "fit has none. For other terms, use plot_coefficients."
        )
    if term is not None:
        written = [_named(written, term)]
    for one in written:
        if not set(one.columns).isdisjoint(inference.fitted.terms):
            return one
    raise InputError(
        f"There is nothing to plot: the columns of {listing(one.name for one in written)} are "
        "instruments, or were all dropped as collinear."
    )


def _named(written: list[TermColumns], term: str) -> TermColumns:
    def bare(text: object) -> str:
        return _tighten(str(text)).replace("'", "").replace("`", "")

    found = [one for one in written if term == one.name] or [
        one for one in written if bare(term) in (bare(one.name), bare(one.category))
    ]
    if not found:
        raise unknown("i() term", str(term), (one.name for one in written))
    if len(found) > 1:
        raise InputError(f"{term} could mean {listing(one.name for one in found)}. Name one.")
    return found[0]


def _only(inference: Inference, columns: list[str]) -> Inference:
    """So that the band, and the warnings, are about these coefficients alone."""
    fitted = inference.fitted
    places = [fitted.terms.index(column) for column in columns]
    own = fitted.mapped(tuple(columns), fitted.coef[places], np.eye(len(fitted.terms))[places])
    subset = inference.about(own)
    subset.is_derived = False
    return subset


def _ticks(ax: Axes, places: Floats, levels: tuple[float | str, ...], is_numeric: bool) -> None:
    """A tick for each level if there is room; else round numbers, or every so many names."""
    labels = [wrapped(str(one).removesuffix(".0" * is_numeric), _TICK_WIDTH) for one in levels]
    widest = max(len(line) for label in labels for line in label.split("\n"))
    slots = 1 + np.ptp(places) / np.diff(np.sort(places)).min(initial=math.inf)
    if slots * (widest + 1) <= _CHARACTERS_ACROSS:
        ax.set_xticks(places, labels, **AS_TYPED)
    elif is_numeric:
        ax.locator_params(axis="x", integer=not (places % 1).any())
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 9))
    else:
        step = math.ceil(len(labels) * most_lines(labels) / _LINES_ACROSS)
        ax.set_xticks(places[::step], labels[::step], rotation=90, **AS_TYPED)
        ax.set_xticks(places, minor=True)
