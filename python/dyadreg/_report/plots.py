"""Plots of the coefficients, the units' influence and an event study. matplotlib is an extra."""

from __future__ import annotations

import importlib
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dyadreg._errors import InputError, listing, unknown, warn
from dyadreg._inference import cautions
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import resolve
from dyadreg._postfit.hypothesis import without_spaces
from dyadreg._report.document import UNDEFINED, counted, figure, visible, wrap
from dyadreg._report.report import shown_kinds
from dyadreg._rows.block import TermColumns
from dyadreg._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_LABEL_WIDTH = 34
_MARKERS = "osD^v<>PX*hp"
_TALLEST = 100.0  # inches
_LINE = 0.18  # inches
_ROWS_FOR_THE_REST = 5
_CHARACTERS_ACROSS = 75  # of tick labels, side by side
_LINES_ACROSS = 32  # of tick labels, turned on end
_TICK_WIDTH = 24
_BAND_ACROSS = 200  # points, for the bars of the band together


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise InputError(
            "Plots need matplotlib, which cannot be imported. Run: pip install matplotlib"
        ) from error


def new_axes(height: float, on_screen: bool = True) -> Axes:
    """A figure that is only saved stays away from pyplot, which would look for a display."""
    module, maker = ("pyplot", "figure") if on_screen else ("figure", "Figure")
    new_figure = getattr(importlib.import_module(f"matplotlib.{module}"), maker)
    ax: Axes = new_figure(figsize=(7.5, min(height, _TALLEST)), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(text: str, room: int = _LABEL_WIDTH) -> str:
    return "\n".join(wrap(visible(text), room))


def in_legend(text: str) -> str:
    """A legend takes no text properties, so its dollars are escaped."""
    return wrapped(text, 70).replace("$", r"\$")


def most_lines(labels: Sequence[str]) -> int:
    return 1 + max(label.count("\n") for label in labels)


def _places(inference: Inference, wanted: str | Sequence[str]) -> list[int]:
    terms = inference.fitted.terms
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError("There is nothing to plot. Name at least one term.")
    for name in names:
        if name not in terms:
            raise unknown("term", str(name), terms)
    return [terms.index(name) for name in names]


def coefficients(
    inference: Inference,
    terms: str | Sequence[str] | None,
    kinds: str | Sequence[str] | None,
    level: float,
    ax: Axes | None,
    on_screen: bool = True,
) -> Axes:
    require_matplotlib()
    names = inference.fitted.terms
    if terms is None:
        terms = [name for name in names if name != "Intercept"] or names
    places = _places(inference, terms)
    chosen = [kinds] if isinstance(kinds, str) else kinds or shown_kinds(inference)
    tables = {kind: inference.table(kind, level) for kind in chosen}
    labels = [wrapped(names[place]) for place in places]
    if ax is None:
        row = max(0.12 * len(tables), _LINE * most_lines(labels)) + 0.1
        ax = new_axes(1.3 + _LINE * len(tables) + row * len(places), on_screen)

    ax.axvline(0, color="0.6", linewidth=0.8)
    unbounded = []
    for order, (kind, table) in enumerate(tables.items()):
        rows = np.arange(len(places)) + 0.7 * (order - (len(tables) - 1) / 2) / len(tables)
        centres, colour = table.estimate[places], f"C{order}"
        ax.hlines(rows, table.conf_low[places], table.conf_high[places], color=colour)
        for at in np.flatnonzero(np.isinf(table.conf_low[places])):
            unbounded.append((rows[at], inference.confidence_set(level, kind) or (), colour))
        ax.plot(
            centres,
            rows,
            _MARKERS[order % len(_MARKERS)],
            color=colour,
            markersize=4,
            label=in_legend(inference.full_label(kind)),
        )
        for lost in np.flatnonzero(np.isnan(table.conf_low[places])):
            point = (centres[lost], rows[lost])
            style: dict[str, Any] = {"color": colour, "fontsize": "x-small", "va": "center"}
            ax.annotate(UNDEFINED, point, (5, 0), textcoords="offset points", **style)
    for row, intervals, colour in unbounded:  # as far as the axes reach
        ax.update_datalim([(end, row) for end in np.ravel(intervals) if np.isfinite(end)])
        ax.autoscale_view()
        lows, highs = np.clip(intervals, *ax.set_xlim(ax.get_xlim())).T
        label = "Anderson and Rubin's set, which has no bound"
        ax.hlines([row] * len(lows), lows, highs, colour, "dotted", label=label)
    ax.set_yticks(range(len(places)), labels, **AS_TYPED)
    ax.set_ylim(len(places) - 0.5, -0.5)
    outcome = inference.description.outcome
    title = f"Coefficients for {outcome}, with {100 * level:g}% intervals"
    ax.set_xlabel(wrapped(title, 56), **AS_TYPED)
    across = 1 if any(inference.full_label(kind) != kind for kind in tables) else 3
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=across, frameon=False)
    return ax


def influence(inference: Inference, term: str, largest: int, ax: Axes | None) -> Axes:
    require_matplotlib()
    if not isinstance(largest, numbers.Integral) or largest < 1:
        raise InputError(f"largest must be a whole number from 1 up, not {largest!r}.")
    (place,) = _places(inference, [term])
    without = inference.leave_one_out()[:, place]
    units, estimate = inference.fitted.deleted, inference.fitted.coef[place]
    if np.isnan(without).any():
        culprits = listing(units.name(int(unit)) for unit in np.flatnonzero(np.isnan(without)))
        raise InputError(
            f"The influence on {term} is undefined: it has no estimate without {units.noun} "
            f"{culprits}. See leave_one_out for the other {units.noun}s."
        )
    shares = inference.jackknife.shares(place)
    ranked = np.argsort(-shares, kind="stable")
    top, rest = ranked[:largest], ranked[largest:]
    sides = units.sides

    def name(unit: int) -> str:
        side = "" if sides is None else f"{inference.description.dyad[sides[unit]]} "
        share = UNDEFINED if np.isnan(shares[unit]) else f"{shares[unit]:.1%}"
        return wrapped(f"{side}{units.labels[unit]} ({share})")

    # Each of the largest has a row, so labels never collide. The rest share a band, in rank order.
    labels, ticks = list(map(name, top)), [float(row) for row in range(len(top))]
    band = min(len(rest), _ROWS_FOR_THE_REST)
    rows = np.linspace(len(top), len(top) + band - 1, len(rest))
    if len(rest):
        labels.append(f"{counted(len(rest), f'other {units.noun}')} ({shares[rest].sum():.1%})")
        ticks.append(float(rows.mean()))
    if ax is None:
        ax = new_axes(1.5 + (_LINE * most_lines(labels) + 0.08) * (len(top) + band))
    ax.axvline(estimate, color="0.3", linewidth=0.8)
    ax.hlines(ticks[: len(top)], estimate, without[top], color="C0")
    ax.plot(without[top], ticks[: len(top)], "o", color="C0")
    ax.plot(without[rest], rows, "o", color="0.5", markersize=2.5)
    ax.set_yticks(ticks, labels, **AS_TYPED)
    ax.set_ylim(len(top) + band - 0.4, -0.6)
    ax.set_ylabel(f"{units.noun.title()} (share of the {inference.label('jackknife')} variance)")
    ax.locator_params(axis="x", nbins=6)
    without_one = f"Estimate without the {units.noun} (with all {units.noun}s: {figure(estimate)})"
    ax.set_xlabel(wrapped(without_one + inference.beyond_the_kind("jackknife"), 70), **AS_TYPED)
    ax.set_title(wrapped(f"Influence on {term}", 44), **AS_TYPED)
    return ax


def event_study(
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
    across = f"{chosen.category}{', since the onset' * bool(chosen.cells)}"
    ax.set_xlabel(wrapped(across, 70), **AS_TYPED)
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
            "iplot draws a term written with i(), such as i(year, treated, ref=2000), or with "
            "sunab(), and this fit has none. For other terms, use plot_coefficients."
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
        return without_spaces(str(text)).replace("'", "").replace("`", "")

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
