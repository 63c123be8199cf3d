"""Telling a file's format from its first bytes, since names often lie."""

from __future__ import annotations

import os
import re

from dyadreg._errors import InputError
from dyadreg._read.archive import UnpackedPath, member_names
from dyadreg._read.columnar import FeatherFile, ParquetFile
from dyadreg._read.datafile import DataFile, FilePath, naming_faults
from dyadreg._read.delimited import DelimitedFile
from dyadreg._read.encoding import open_bytes
from dyadreg._read.options import ReadOptions
from dyadreg._read.stata import StataFile
from dyadreg._read.workbook import WorkbookFile

_FROM_R = "In R, save the table with write.csv or arrow::write_parquet"
_RDS, _RDATA = f"an R object (.rds). {_FROM_R}", f"an R workspace (.RData). {_FROM_R}"
_PACKINGS = {rb"\xfd7zXZ": "xz", rb"BZh[1-9]1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
_BINARY = rb"PAR1\x15|ARROW1\0\0|<stata_dta>|PK\x03\x04"
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    rb"FEA1": "in the first Feather format. Save it again as Feather or Parquet",
    rb"\xff{4}": "an Arrow stream. Pass pyarrow.ipc.open_stream(path).read_all() as the data, "
    "or save it as Feather or Parquet",
    rb"[XB]\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n": _RDS,
    rb"RD[XAB][23]\n": _RDATA,
    rb"\$FL[23]": "an SPSS file (.sav). Save it as Stata or CSV, or read it with pandas.read_spss",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file. Save it as CSV, or read it with "
    "pandas.read_sas",
    rb"SQLite format 3": "an SQLite database. Read the table with pandas.read_sql",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])': "JSON. Read it with pandas.read_json, "
    "or save it as CSV or Parquet",
    b"|".join([_BINARY, *_PACKINGS]): "packed twice. Unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    rb"<!DOCTYPE": "a web page, not a table. Download the data again",
}


def open_source(path: FilePath, options: ReadOptions) -> DataFile:
    """Open one file with the reader for its format."""
    with naming_faults(path), open(path, "rb") as file:
        start = file.read(32)
    suffix = os.path.splitext(path)[1].lower()
    if not start:
        raise InputError(f"{path} is empty.")
    if not isinstance(path, UnpackedPath) and (packing := _packing(path, start)):
        return open_source(UnpackedPath(path, packing), options)
    if start.startswith(b"PK\x03\x04"):
        if "[Content_Types].xml" in member_names(path):
            return WorkbookFile(path, options)
        raise InputError(
            f"{path} is an OpenDocument file, or an archive within an archive. "
            "Save it as .xlsx or CSV, or unpack it."
        )
    if reader := _typed_reader(start, suffix):
        if options.names:
            raise InputError(f"{path} names its own columns, so leave out `names` (--names).")
        return reader(path)
    with naming_faults(path), open_bytes(path) as unpacked:
        start = unpacked.read(256)
    found = (what for magic, what in _NOT_READ.items() if re.match(magic, start))
    if what := next(found, None):
        raise InputError(f"{path} is {what}.")
    return DelimitedFile(path, options)


def _packing(path: FilePath, start: bytes) -> str | None:
    """How a file is packed, if it must be unpacked first. Text is read straight from gzip."""
    if start.startswith(b"PK\x03\x04"):
        return None if {"mimetype", "[Content_Types].xml"} & set(member_names(path)) else "zip"
    if start.startswith(b"\x1f\x8b"):
        with naming_faults(path), open_bytes(path) as unpacked:
            return "gzip" if re.match(_BINARY, unpacked.read(32)) else None
    return next((name for magic, name in _PACKINGS.items() if re.match(magic, start)), None)


def _typed_reader(start: bytes, suffix: str) -> type[ParquetFile | FeatherFile | StataFile] | None:
    if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return ParquetFile
    if start.startswith(b"ARROW1\0\0"):
        return FeatherFile
    return StataFile if start.startswith(b"<stata_dta>") or suffix == ".dta" else None
