"""Runs the benchmarks, and writes their tables and a plot. See docs/performance.md."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

# These pin numpy to an old kernel, which would flatter every ratio. It reads them at import.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    if "--tiny" not in sys.argv:
        os.environ.pop(variable, None)

import after_the_fit  # noqa: E402
import chart  # noqa: E402
import default_call  # noqa: E402
import dyadreg  # noqa: E402
import effects  # noqa: E402
import frames  # noqa: E402
import from_ties  # noqa: E402
import jackknife  # noqa: E402
import least_squares  # noqa: E402
import many_models  # noqa: E402
import models  # noqa: E402
import on_cluster  # noqa: E402
import streams  # noqa: E402
import workers_and_firms  # noqa: E402
from measure import Figure, Settings  # noqa: E402

HERE = Path(__file__).resolve().parent
SECTIONS = {
    section.__name__: section
    for section in (
        default_call.default,
        default_call.default_elsewhere,
        default_call.dummies,
        frames.frames,
        frames.variety,
        effects.peers,
        effects.thin,
        workers_and_firms.public,
        least_squares.hardware,
        least_squares.shapes,
        least_squares.layouts,
        least_squares.threads,
        least_squares.growth,
        least_squares.memory,
        least_squares.cliff,
        least_squares.small,
        least_squares.crossover,
        jackknife.networks,
        jackknife.gravity,
        jackknife.scaling,
        jackknife.accuracy,
        jackknife.calibrated,
        after_the_fit.averages,
        after_the_fit.many_slopes,
        after_the_fit.trends,
        many_models.staggered,
        many_models.outcomes,
        many_models.cumulated,
        many_models.statistic,
        from_ties.pairs,
        models.refits,
        streams.batches,
        streams.parquet,
        streams.trade,
        streams.graph,
        on_cluster.cluster,
        on_cluster.sparse_stream,
        on_cluster.stream_averages,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(SECTIONS)}")
    parser.add_argument("--tiny", action="store_true", help="only check that everything runs")
    parser.add_argument("--no-peers", action="store_true", help="leave out the slow contestants")
    parser.add_argument("--rounds", type=int, default=7, help="turns for each contestant")
    parser.add_argument("--output", type=Path, default=HERE / "results", help="a folder")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    data = Path(os.environ.get("DYADREG_DATA") or HERE.parents[1] / "shared" / "data")
    settings = Settings(given.tiny, not given.no_peers, 1 if given.tiny else given.rounds, data)

    dyadreg.show_config()
    results: dict[str, list[Figure]] = {}
    lines: list[str] = []

    def show(line: str) -> None:
        print(line, flush=True)
        lines.append(line)

    for name in given.sections or SECTIONS:
        show(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n\n| Case | Figure | Value | Target |")
        show("|---|---|--:|---|")
        for figure in SECTIONS[name](settings):
            results.setdefault(name, []).append(figure)
            value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
            show(f"| {figure.case:<28} | {figure.what:<28} | {value:>7} | {figure.target:<7} |")

    given.output.mkdir(parents=True, exist_ok=True)
    (given.output / "tables.md").write_text("\n".join(lines).lstrip() + "\n")
    chart.draw(results, given.output / "speed.png")
    print(f"\nThe tables and the plot are in {given.output}")


if __name__ == "__main__":
    main()
