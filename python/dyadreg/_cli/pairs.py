"""`dyadreg pairs`."""

from __future__ import annotations

import argparse
import io
import os
import shlex
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dyadreg._cli import console
from dyadreg._cli.reading import files_of
from dyadreg._design.networks import TIE
from dyadreg._errors import InputError
from dyadreg._network.pairs import pairs as make_pairs
from dyadreg._read import expand
from dyadreg._read.scan import Files
from dyadreg._store.atomic import as_target, check_writable, write_whole

_SUFFIXES = (".csv", ".tsv", ".parquet")


def pairs(arguments: argparse.Namespace) -> None:
    output = as_target(arguments.output)
    if output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--output must end in one of {', '.join(_SUFFIXES)}, not {output}.")
    named = {"": files_of(arguments.files, arguments)} if arguments.dyad else _matrices(arguments)
    units, keys = arguments.units or [], arguments.key or []
    if max(len(units), len(keys)) > 1 + arguments.bipartite:
        raise InputError("--units and --key take one name, or with --bipartite, one for each side.")
    if arguments.bipartite and len(units) == 1:
        raise InputError("With --bipartite, --units takes two files: one for each side.")
    inputs = [path for files in named.values() for path in files.paths]
    check_writable(output, inputs + (expand(units) if units else []))
    table = make_pairs(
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
    console.show(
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
        named[name] = files_of([path], arguments)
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
