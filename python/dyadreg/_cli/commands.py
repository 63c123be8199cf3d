"""`dyadreg fit`, `pairs` and `demo`. Each returns what to print: text, or bytes for programs."""

from __future__ import annotations

import argparse
import inspect
import io
import itertools
import os
import shlex
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

import dyadreg
from dyadreg import _native as native
from dyadreg._design.networks import TIE
from dyadreg._errors import InputError, naming_model, warn, warn_by_model
from dyadreg._fits import joined_records
from dyadreg._inference.inference import Inference
from dyadreg._read import ReadOptions, expand, open_files
from dyadreg._read.paths import Files
from dyadreg._report import plots
from dyadreg._report.formats import WRITERS, render
from dyadreg._report.report import LEVEL, Report
from dyadreg._report.stored import as_csv, as_json
from dyadreg._store.atomic import as_target, check_writable, write_whole

_FORMAT_OF_SUFFIX = {
    ".json": "json",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
}
_NOT_TEXT = (".xlsx", ".xls", ".docx", ".doc", ".pdf", ".dta", ".parquet")


def fit(arguments: argparse.Namespace) -> str | bytes | None:
    model, files = _checked_model(arguments), _checked_files(arguments)
    targets = _checked_targets(arguments, files)
    output, plot = targets.get("output"), targets.get("plot")
    if output and output.suffix.lower() in _NOT_TEXT:
        raise InputError(
            f"--output writes text, so it cannot make {output}. "
            f"End it in one of .txt, {', '.join(_FORMAT_OF_SUFFIX)}."
        )
    if plot:
        _require_suffix("plot", plot, (".png", ".pdf", ".svg"))
        plots.require_matplotlib()

    ids = _id_columns([*arguments.dyad, *(arguments.cluster or ())], files)
    fitted = model(
        arguments.formula,
        files,
        dyad=ids[:2],
        cluster=ids[2:] or None,
        time=arguments.time,
        debias=arguments.debias,
        weights=arguments.weights,
        where=_all_of(arguments.where),
        split=arguments.split,
        vcov=arguments.vcov,
        tolerance=arguments.tolerance,
        bipartite=arguments.bipartite,
        threads=arguments.threads,
        **({} if arguments.offset is None else {"offset": arguments.offset}),
    )
    is_several = isinstance(fitted, dyadreg.Fits)
    if plot and is_several:
        raise InputError("--plot draws one model, and this call has several.")
    models = fitted if is_several else {"": fitted}
    reports = {}
    for key, one in models.items():
        with naming_model(key):
            reports[key] = _report(one, files, arguments)
    name = arguments.format or _FORMAT_OF_SUFFIX.get(output.suffix.lower() if output else "")
    if is_several:
        warn_by_model({key: report.warnings for key, report in reports.items()})
        text = _of_several(fitted, reports, name or "text")
    else:
        warn(*reports[""].warnings)
        text = as_json(reports[""]) if name == "json" else render(reports[""], name or "text")
    encoded = f"{text}\n".encode(errors="backslashreplace")

    contents = {plot: _picture(reports[""].inference, plot)} if plot else {}
    if output:
        contents[output] = encoded
    if save := targets.get("save"):
        contents[save] = fitted._packed()
    write_whole(contents)
    if output:
        return None
    return text if name in (None, "text") else encoded


def _report(fitted: dyadreg.Fit, files: Files, arguments: argparse.Namespace) -> Report:
    if not arguments.slopes:
        return fitted._report(arguments.test, arguments.estimate)
    options = arguments.slopes_where, arguments.slopes_by, arguments.slopes_scale or "response"
    (averages, _), *more = fitted._averaged(
        "avg_slopes",
        lambda averager: list(averager.slopes(arguments.slopes, None, together=True)),
        *(files, arguments.slopes, None, fitted._inference.request, *options),
    )
    if more:
        raise InputError("--slopes makes too many averages to show. Call avg_slopes in Python.")
    return fitted._report(arguments.test, averages)


def _of_several(fits: dyadreg.Fits, reports: dict[str, Report], name: str) -> str:
    """Side by side, unless there are tests or quantities, which only a summary has."""
    if name == "json":
        return joined_records({key: as_json(report) for key, report in reports.items()})
    if name == "csv":
        return as_csv(*reports.values(), models=list(reports))
    if any(report.tests or report.estimates for report in reports.values()):
        return "\n\n".join(render(report, name) for report in reports.values())
    return WRITERS[name](fits._side_by_side())


def _checked_model(arguments: argparse.Namespace) -> Any:
    if not arguments.slopes and (
        arguments.slopes_where or arguments.slopes_by or arguments.slopes_scale
    ):
        raise InputError("Name the variables to average with --slopes.")
    if arguments.slopes and arguments.estimate:
        raise InputError("--slopes and --estimate fill one table. Give one of them.")
    models = {name: getattr(dyadreg, name) for name in native.FAMILIES}
    takers = [name for name in models if "offset" in inspect.signature(models[name]).parameters]
    if arguments.offset is not None and arguments.model not in takers:
        raise InputError(f"--offset needs --model {' or '.join(takers)}.")
    return models[arguments.model]


def _checked_files(arguments: argparse.Namespace) -> Files:
    if "~" not in arguments.formula:
        raise InputError(
            f"The formula comes after the files, in quotes, but {arguments.formula!r} has no ~. "
            'For example: dyadreg fit flows.csv "y ~ x" --dyad origin dest'
        )
    return _files(arguments.files, arguments, arguments.stream)


def _id_columns(given: list[str], files: Files) -> list[str | list[str]]:
    """Commas part the columns of one id, unless a column has that very name."""
    has_commas = any("," in text for text in given)
    names = open_files(list(files.paths), files.options).names if has_commas else []
    return [
        [part.strip() for part in text.split(",")] if "," in text and text not in names else text
        for text in given
    ]


def _all_of(conditions: list[str]) -> str | None:
    if len(conditions) > 1:
        return " and ".join(f"({condition})" for condition in conditions)
    return conditions[0] if conditions else None


def _checked_targets(arguments: argparse.Namespace, files: Files) -> dict[str, Path]:
    given = {flag: getattr(arguments, flag) for flag in ("output", "plot", "save")}
    targets = {flag: as_target(text) for flag, text in given.items() if text is not None}
    for one, other in itertools.combinations(targets, 2):
        if os.path.realpath(targets[one]) == os.path.realpath(targets[other]):
            raise InputError(f"--{one} and --{other} name the same file. Give each its own.")
    for path in targets.values():
        check_writable(path, files.paths)
    return targets


def _picture(inference: Inference, path: Path) -> bytes:
    ax = plots.coefficients(inference, None, None, LEVEL, None, on_screen=False)
    picture = io.BytesIO()
    ax.figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)  # type: ignore[union-attr]
    return picture.getvalue()


def pairs(arguments: argparse.Namespace) -> str:
    output = as_target(arguments.output)
    _require_suffix("output", output, (".csv", ".tsv", ".parquet"))
    named = {"": _files(arguments.files, arguments)} if arguments.dyad else _matrices(arguments)
    units, keys = arguments.units or [], arguments.key or []
    if max(len(units), len(keys)) > 1 + arguments.bipartite:
        raise InputError("--units and --key take one name, or with --bipartite, one for each side.")
    if arguments.bipartite and len(units) == 1:
        raise InputError("With --bipartite, --units takes two files: one for each side.")
    inputs = [path for files in named.values() for path in files.paths]
    check_writable(output, inputs + (expand(units) if units else []))
    table = dyadreg.pairs(
        named[""] if arguments.dyad else named,
        units=_one_or_two(units),
        dyad=arguments.dyad,
        key=_one_or_two(keys),
        directed=arguments.directed,
        by=arguments.by,
        self_pairs=arguments.self_pairs,
        bipartite=arguments.bipartite,
        non_ties=arguments.non_ties,
        seed=arguments.seed,
    )
    write_whole({output: _content(table, output)})
    # A text file keeps no attrs, and a fit then knows a sample by its column of ties.
    is_unknown_sample = arguments.non_ties is not None and TIE not in table
    options = ["--dyad", "i", "j"] + ["--bipartite"] * arguments.bipartite
    options += ["--weights", "weight"] * is_unknown_sample
    return (
        f"Wrote {len(table):,} pairs, with the columns {', '.join(table.columns)}.\n"
        f"To fit them: dyadreg fit {shlex.quote(str(output))} FORMULA {' '.join(options)}"
    )


def _matrices(arguments: argparse.Namespace) -> dict[str, Files]:
    named = {}
    for text in arguments.files:
        name, is_named, path = text.partition("=")
        if not is_named or os.path.exists(text):
            name, path = TIE, text
        if name in named:
            raise InputError(
                "Give each matrix a name of its own, as in trade=flows.csv km=distances.csv. For "
                "files of ties, name their id columns with --dyad."
            )
        named[name] = _files([path], arguments)
    return named


def _one_or_two(given: list[str]) -> Any:
    return tuple(given) if len(given) == 2 else next(iter(given), None)


def _content(table: pd.DataFrame, path: Path) -> bytes:
    file, suffix = io.BytesIO(), path.suffix.lower()
    if suffix != ".parquet":
        table.to_csv(file, index=False, sep="\t" if suffix == ".tsv" else ",")
        return file.getvalue()
    try:
        table.to_parquet(file, index=False)
    except pa.ArrowException as error:
        raise InputError(f"Cannot write {path}: {error}. Write a .csv file instead.") from None
    return file.getvalue()


def _files(paths: list[str], arguments: argparse.Namespace, in_batches: bool = False) -> Files:
    options = ReadOptions(
        sep=arguments.sep,
        decimal=arguments.decimal,
        thousands=arguments.thousands,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        names=arguments.names and [name.strip() for name in arguments.names.split(",")],
    )
    return Files(tuple(expand(paths)), options, in_batches)


def _require_suffix(flag: str, path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--{flag} must end in one of {', '.join(suffixes)}, not {path}.")


_DEMO_UNITS = 60
_DEMO_SEED = 3  # a draw in which the iid test goes wrong, as it often does
_DEMO_FORMULA = "y ~ z1_origin + z2_origin + z1_destination + z2_destination + s"
_DEMO_HYPOTHESIS = "z1_origin = z1_destination, z2_origin = z2_destination"

_DEMO_BEFORE = f"""\
Simulated trade among {_DEMO_UNITS} countries. The flow y depends on two attributes of each
end and on s, the mean of a third. The true coefficients are 1 for z1 and 0.5
for z2 at both ends, and 1 for s, so the hypothesis tested below is true."""

_DEMO_REPEAT = f"""\
To repeat this in Python:

    import dyadreg
    flows = dyadreg.simulate.directed(units={_DEMO_UNITS}, seed={_DEMO_SEED})
    formula = "{_DEMO_FORMULA}"
    fit = dyadreg.ols(formula, flows, dyad=("origin", "destination"))
    symmetry = "{_DEMO_HYPOTHESIS}"
    print(fit.summary(tests=[symmetry]))
    flows.to_csv("flows.csv", index=False)

And then from the command line:

    dyadreg fit flows.csv \\
      "{_DEMO_FORMULA}" \\
      --dyad origin destination \\
      --test "{_DEMO_HYPOTHESIS}\""""


def demo(_: argparse.Namespace) -> str:
    flows = dyadreg.simulate.directed(units=_DEMO_UNITS, seed=_DEMO_SEED)
    fit = dyadreg.ols(_DEMO_FORMULA, flows, dyad=("origin", "destination"))
    ratios = fit.se("jackknife") / fit.se("iid")
    iid, jackknife = (fit.wald(_DEMO_HYPOTHESIS, kind=kind) for kind in ("iid", "jackknife"))
    reading = (
        "Rows that share a country are dependent, and the iid variance ignores that. The "
        f"jackknife's standard errors are up to {ratios.max():.1f} times as large. In this "
        f"draw the iid test {_verdict(iid.reject())} the true hypothesis at 5%, and the "
        f"jackknife test {_verdict(jackknife.reject())} it."
    )
    summary = fit.summary(tests=[_DEMO_HYPOTHESIS])
    return "\n\n".join([_DEMO_BEFORE, summary, textwrap.fill(reading, 80), _DEMO_REPEAT])


def _verdict(rejects: bool) -> str:
    return "rejects" if rejects else "does not reject"


COMMANDS: dict[str, Callable[[argparse.Namespace], str | bytes | None]] = {
    "fit": fit,
    "pairs": pairs,
    "demo": demo,
}
