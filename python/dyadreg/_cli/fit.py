"""`dyadreg fit`."""

from __future__ import annotations

import argparse
import inspect
import io
import itertools
import os
from pathlib import Path
from typing import Any

from dyadreg import _api
from dyadreg import _native as native
from dyadreg._cli import console
from dyadreg._cli.reading import files_of
from dyadreg._errors import InputError, warn
from dyadreg._fit import Fit
from dyadreg._inference.inference import Inference
from dyadreg._read import open_files
from dyadreg._read.scan import Files
from dyadreg._report import plots
from dyadreg._report.formats import render
from dyadreg._report.report import LEVEL
from dyadreg._report.stored import as_json
from dyadreg._store.atomic import as_target, check_writable, write_whole

_FORMAT_OF_SUFFIX = {
    ".json": "json",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
}
_NOT_TEXT = (".xlsx", ".xls", ".docx", ".doc", ".pdf", ".dta", ".parquet")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def fit(arguments: argparse.Namespace) -> None:
    model, files = _checked_model(arguments), _checked_files(arguments)
    targets = _checked_targets(arguments, files)
    output, plot = targets.get("output"), targets.get("plot")
    if output and output.suffix.lower() in _NOT_TEXT:
        raise InputError(
            f"--output writes text, so it cannot make {output}. "
            f"End it in one of .txt, {', '.join(_FORMAT_OF_SUFFIX)}."
        )
    if plot:
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}.")
        plots.require_matplotlib()

    ids = _id_columns([*arguments.dyad, *(arguments.cluster or ())], files)
    fitted: Fit = model(
        arguments.formula,
        files,
        dyad=ids[:2],
        cluster=ids[2:] or None,
        time=arguments.time,
        debias=arguments.debias,
        weights=arguments.weights,
        where=_all_of(arguments.where),
        vcov=arguments.vcov,
        tolerance=arguments.tolerance,
        bipartite=arguments.bipartite,
        threads=arguments.threads,
        **({} if arguments.offset is None else {"offset": arguments.offset}),
    )
    report = fitted._report(arguments.test, arguments.estimate)
    for message in report.warnings:
        warn(message)
    name = arguments.format or _FORMAT_OF_SUFFIX.get(output.suffix.lower() if output else "")
    text = as_json(report) if name == "json" else render(report, name or "text")

    contents = {plot: _picture(report.inference, plot)} if plot else {}
    if output:
        contents[output] = console.encoded(text)
    if save := targets.get("save"):
        contents[save] = fitted._packed()
    write_whole(contents)
    if not output:
        console.show(text, for_programs=name not in (None, "text"))


def _checked_model(arguments: argparse.Namespace) -> Any:
    models = {name: getattr(_api, name) for name in native.FAMILIES}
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
    return files_of(arguments.files, arguments, arguments.stream)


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
