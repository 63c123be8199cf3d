"""Plots of the coefficients and of the units' influence. matplotlib is an extra."""

from __future__ import annotations

import importlib
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dyadreg._errors import InputError, listing, unknown
from dyadreg._inference.inference import Inference
from dyadreg._report.document import UNDEFINED, counted, figure, visible, wrap
from dyadreg._report.report import shown_kinds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_LABEL_WIDTH = 34
_MARKERS = "osD^v<>PX*hp"
_TALLEST = 100.0  # inches
_LINE = 0.18  # inches
_ROWS_FOR_THE_REST = 5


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
    units = inference.fitted.units
    estimate = inference.fitted.coef[place]
    without = inference.leave_one_out()[:, place]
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
