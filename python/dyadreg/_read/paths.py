"""From what the user typed to a list of local files; and `scan`, which reads none yet."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from dyadreg._errors import InputError, listing
from dyadreg._read.datafile import DataFile, ReadOptions, naming_faults

PathName = str | os.PathLike[str]

_TABLE = re.compile(
    r"\.(csv|tsv|txt|parquet|pq|feather|arrow|dta|xlsx)(\.(gz|bz2|xz|zst))?$|\.zip$"
)
# Documents, pictures, programs and records of a run. Any other file may be a table.
_NO_TABLE = re.compile(
    r"^(readme|licen[cs]e|notice|citation|change(s|log)|makefile|thumbs)(\.|$)"
    r"|(meta|info|schema|config|manifest|package).*\.json$"
    r"|\.(md|rst|pdf|docx?|rtf|pptx?|html?|tex|bib|png|jpe?g|gif|svg|eps|gph|py|ipynb|r|rmd|qmd"
    r"|rproj|a?do|sas|sps|m|jl|sql|sh|log|smcl|ya?ml|toml|ini|cfg|lock|crc|md5|sha\d*|bak|fit)$"
)
# Each keeps a record of which files count, and leaves the others where they were.
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_ABSENT = "__HIVE_DEFAULT_PARTITION__"


def expand(paths: PathName | Iterable[PathName]) -> list[Path]:
    """The files that one or several paths, folders or glob patterns name, in order."""
    if hasattr(paths, "columns"):  # whose names would be taken for paths
        raise InputError(f"Expected the path of a file, not a {type(paths).__name__}.")
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    given: list[object] = list(paths) if several else [paths]  # type: ignore[arg-type]
    files = [file for item in given for file in _expand_one(item)]
    if not files:
        raise InputError("No file was given. Name a file, a folder or a pattern such as '*.csv'.")
    seen: set[Path] = set()
    for file in files:
        if file.resolve() in seen:
            raise InputError(f"{file} is named twice, which would double its rows. Name it once.")
        seen.add(file.resolve())
    return files


def _expand_one(item: object) -> list[Path]:
    text = os.fspath(item) if isinstance(item, os.PathLike) else item
    if not isinstance(text, str):
        raise InputError(f"Expected the path of a file, not a {type(item).__name__}.")
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", text):
        raise InputError(f"{text} is not a local file. Download it first and give its path.")
    text = os.path.expanduser(text)
    if os.path.exists(text):
        return _files_at(Path(text))
    if not text or "\0" in text or not re.search(r"[*?[]", text):
        raise InputError(f"There is no file {text!r}. Check the path and the working folder.")
    found: list[Path] = []
    for match in sorted(map(Path, glob.glob(text, recursive=True))):
        found += _data_files(match) if match.is_dir() else [match]
    if not os.path.basename(text).startswith(("_", "~$")):
        found = [file for file in found if not file.name.startswith(("_", "~$"))]
    if not found:
        raise InputError(f"No file matches {text!r}. Check the pattern and the working folder.")
    _require_no_table_log(found)
    return list(dict.fromkeys(found))  # `**` matches both a folder and the files in it


def _files_at(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
    if found := _data_files(path):
        _require_no_table_log(found)
        return found
    raise InputError(f"The folder {path} holds no data files, such as .csv, .parquet or .dta.")


def _data_files(folder: Path) -> list[Path]:
    files = [file for file in _files_under(folder, ()) if may_be_table(file.name)]
    if others := [f for f in files if not (f.is_file() and _TABLE.search(f.name.lower()))]:
        raise InputError(
            f"The folder {folder} holds {listing(f.relative_to(folder) for f in others)}, which "
            "would be left out: that is a broken link, or not the name of a table that can be "
            "read. Convert or remove it, or name the files that you want, as in 'flows/*.csv'."
        )
    return files


def _files_under(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """In sorted order, and through links."""
    if folder.resolve() in above:
        raise InputError(f"{folder} is a link to a folder that holds it. Remove the link.")
    with naming_faults(folder):
        entries = sorted(entry for entry in folder.iterdir() if not is_hidden(PurePath(entry.name)))
    for entry in entries:
        yield from _files_under(entry, (*above, folder.resolve())) if entry.is_dir() else [entry]


def _require_no_table_log(files: list[Path]) -> None:
    parents = {file.parent for file in files}
    for folder in sorted({above for one in parents for above in (one / "_").resolve().parents}):
        for log, kind in _TABLE_LOGS.items():
            if glob.glob(log, root_dir=folder):
                raise InputError(
                    f"{folder} is a table in the {kind} format, whose folder also holds the rows "
                    f"that were removed or replaced. Read it with a library for {kind}, and pass "
                    "the table or the list of its current files."
                )


def is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


def may_be_table(name: str) -> bool:
    return not _NO_TABLE.search(name.lower())


def folder_values(path: Path) -> dict[str, str | None]:
    """Folders such as year=2020 hold a column that their files leave out."""
    found = (re.fullmatch("([^=]+)=(.*)", part) for part in path.parent.parts)
    return {unquote(m[1]): None if m[2] == _ABSENT else unquote(m[2]) for m in found if m}


def add_folder_columns(files: Sequence[DataFile], paths: Sequence[Path]) -> None:
    """Add the columns that the folders of all the files give, unless a file has its own."""
    values = [folder_values(path) for path in paths]
    headers = [{name.casefold() for name in file.names} for file in files]
    for key in (key for key in values[0] if all(key in own for own in values)):
        texts = [own[key] for own in values]
        whole = all(text is None or re.fullmatch("0|-?[1-9][0-9]{0,17}", text) for text in texts)
        column = pa.array(texts, pa.string()).cast(pa.int64() if whole else pa.string())
        for file, header, value in zip(files, headers, column, strict=True):
            if key.casefold() not in header:
                file.folder_values[len(file.names)] = value
                file.names.append(key)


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
