"""The flags on how to read files."""

from __future__ import annotations

import argparse

from dyadreg._read import ReadOptions, expand
from dyadreg._read.scan import Files


def files_of(paths: list[str], arguments: argparse.Namespace, in_batches: bool = False) -> Files:
    options = ReadOptions(
        sep=arguments.sep,
        decimal=arguments.decimal,
        thousands=arguments.thousands,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        names=arguments.names and [name.strip() for name in arguments.names.split(",")],
    )
    return Files(tuple(expand(paths)), options, in_batches)
