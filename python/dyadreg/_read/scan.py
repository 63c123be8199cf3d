"""`scan`, and files that are named but not yet read."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dyadreg._read.datafile import ReadOptions
from dyadreg._read.paths import expand

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Files:
    """Files and how to read them: whole, or in batches."""

    paths: tuple[Path, ...]
    options: ReadOptions
    in_batches: bool = False


def scan(
    paths: Paths,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
) -> Files:
    """Name files to be read in batches, as the `data` of a fit. Nothing is read yet.

    Parameters
    ----------
    paths : path or list of paths
        Parquet, Feather or CSV files, folders of them, or globs.
    sep, decimal, thousands, encoding : str, optional
        As for `read`: each is detected unless given.
    names : list of str, optional
        The columns of text files that have no header.

    Returns
    -------
    object
        To be passed to `ols` or another model.

    Examples
    --------
    >>> import dyadreg, pandas, tempfile
    >>> flows = {"i": [1, 1, 2, 2, 3, 3], "j": [2, 3, 1, 3, 1, 2], "y": [3, 1, 4, 1, 5, 9]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pandas.DataFrame(flows).to_parquet(f"{folder}/flows.parquet")
    ...     dyadreg.ols("y ~ 1", dyadreg.scan(folder), dyad=("i", "j")).sample.rows_used
    6
    """
    options = ReadOptions(sep, decimal, thousands, encoding, names=names)
    return Files(tuple(expand(paths)), options, in_batches=True)


def as_files(data: Any) -> Files | None:
    listed = data if isinstance(data, list | tuple) else [data]
    if listed and all(isinstance(path, str | os.PathLike) for path in listed):
        return Files(tuple(expand(data)), ReadOptions())
    return data if isinstance(data, Files) else None
