"""Telling a file's format from its first bytes, since names often lie."""

from __future__ import annotations

from pathlib import Path

from dyadreg._errors import InputError
from dyadreg._files.columnar import FeatherFile, ParquetFile
from dyadreg._files.datafile import DataFile, naming_faults
from dyadreg._files.delimited import DelimitedFile
from dyadreg._files.options import ReadOptions
from dyadreg._files.stata import StataFile
from dyadreg._files.workbook import WorkbookFile

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"FEA1": "in the first Feather format. Save it again as Feather or Parquet",
    b"PK\x03\x04": "a zip archive or an OpenDocument file. Unpack it, or save it as .xlsx or CSV",
    b"\xfd7zXZ": "packed with xz. Unpack it first",
    b"BZh9": "packed with bzip2. Unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it first",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    b"<!DOCTYPE": "a web page, not a table. Download the data again",
}


def open_source(path: Path, options: ReadOptions) -> DataFile:
    """Open one file with the reader for its format."""
    with naming_faults(path), path.open("rb") as file:
        start = file.read(32)
    suffix = path.suffix.lower()
    if not start:
        raise InputError(f"{path} is empty.")
    if start.startswith(b"PK\x03\x04") and suffix not in (".zip", ".ods"):
        return WorkbookFile(path, options)
    if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return ParquetFile(path)
    if start.startswith(b"ARROW1\0\0"):
        return FeatherFile(path)
    if start.startswith(b"<stata_dta>") or suffix == ".dta":
        return StataFile(path)
    for magic, what in _NOT_READ.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}.")
    return DelimitedFile(path, options)
