"""The benchmarks' picture: each contestant's time on each shape, and growth with G and K."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure as Canvas
from measure import Figure


def draw(results: dict[str, list[Figure]], path: Path) -> None:
    canvas = Canvas(figsize=(11, 3.6), layout="constrained")
    shapes, by_units, by_width = canvas.subplots(1, 3, width_ratios=[2, 1, 1])
    ratios = [figure for figure in results.get("shapes", []) if "seconds" not in figure.what]
    for who, marker in zip(dict.fromkeys(figure.what for figure in ratios), "osD^", strict=False):
        own = [figure for figure in ratios if figure.what == who]
        shapes.plot([f.value for f in own], [f.case for f in own], marker, label=who)
    shapes.axvline(1, color="0.6", linewidth=1, zorder=0)
    shapes.set(xscale="log", xlabel="time over that of X.T @ X")
    shapes.invert_yaxis()
    if ratios:
        canvas.legend(loc="outside upper left", ncols=4, frameon=False)

    growth = [figure for figure in results.get("growth", []) if figure.what == "nanoseconds a row"]
    for axes, symbol, label in ((by_units, "G", "units"), (by_width, "K", "columns")):
        own = [figure for figure in growth if figure.case.startswith(symbol)]
        sizes = [int(figure.case[4:].replace(",", "")) for figure in own]
        axes.plot(sizes, [figure.value for figure in own], "o-")
        axes.set(xlabel=f"{label}, on 4 million rows", ylabel="nanoseconds a row", ylim=(0, None))
    by_units.set(xscale="log" if growth else "linear")
    canvas.savefig(path, dpi=110)
