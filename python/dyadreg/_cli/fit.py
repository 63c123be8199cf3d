"""`dyadreg fit`."""

from __future__ import annotations

import argparse
import io
import os
from pathlib import Path

from dyadreg._cli import console, outputs
from dyadreg._errors import InputError, warn
from dyadreg._files import ReadOptions, expand
from dyadreg._inference import hypothesis
from dyadreg._inference.result import Result
from dyadreg._pipeline.inputs import Files
from dyadreg._pipeline.run import run
from dyadreg._report import plots
from dyadreg._report.formats import render
from dyadreg._report.report import LEVEL, gather
from dyadreg._report.stored import as_json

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
    files = _checked_files(arguments)
    output, plot = _path(arguments.output), _path(arguments.plot)
    outputs.check([path for path in (output, plot) if path], files.paths)
    if output and output.suffix.lower() in _NOT_TEXT:
        raise InputError(
            f"--output writes text, so it cannot make {output}. "
            f"End it in one of .txt, {', '.join(_FORMAT_OF_SUFFIX)}."
        )
    if plot:
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}.")
        plots.require_matplotlib()

    result, _ = run(
        arguments.model,
        arguments.formula,
        files,
        tuple(arguments.dyad),
        {"weights": arguments.weights, "offset": arguments.offset},
        _all_of(arguments.where),
        arguments.vcov or "jackknife",
        arguments.bipartite,
        arguments.threads,
        None,
    )
    terms = result.inference.fitted.terms
    report = gather(
        result, [hypothesis.parse(text, terms, result.dropped_terms) for text in arguments.test]
    )
    for message in report.warnings:
        warn(message)
    name = arguments.format or _FORMAT_OF_SUFFIX.get(output.suffix.lower() if output else "")
    text = as_json(report) if name == "json" else render(report, name or "text")

    contents = {plot: _picture(result, plot)} if plot else {}
    if output:
        contents[output] = console.encoded(text)
    outputs.write(contents)
    if not output:
        console.show(text, for_programs=name not in (None, "text"))


def _checked_files(arguments: argparse.Namespace) -> Files:
    if "~" not in arguments.formula:
        raise InputError(
            f"The formula comes after the files, in quotes, but {arguments.formula!r} has no ~. "
            'For example: dyadreg fit flows.csv "y ~ x" --dyad origin dest'
        )
    if arguments.offset is not None and arguments.model != "poisson":
        raise InputError("--offset needs --model poisson.")
    options = ReadOptions(
        sep=arguments.sep,
        decimal=arguments.decimal,
        thousands=arguments.thousands,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )
    return Files(tuple(expand(arguments.files)), options, in_batches=arguments.stream)


def _all_of(conditions: list[str]) -> str | None:
    if len(conditions) > 1:
        return " and ".join(f"({condition})" for condition in conditions)
    return conditions[0] if conditions else None


def _path(text: str | None) -> Path | None:
    if text is None:
        return None
    if not os.path.basename(text):
        raise InputError(f"Cannot write {text!r}: it is not the name of a file.")
    return Path(os.path.expanduser(text))


def _picture(result: Result, path: Path) -> bytes:
    ax = plots.coefficients(result, None, None, LEVEL, None, on_screen=False)
    picture = io.BytesIO()
    ax.figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)  # type: ignore[union-attr]
    return picture.getvalue()
