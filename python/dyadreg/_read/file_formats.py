"""Telling a file's format from its first bytes, since names often lie, and unpacking it.

The formats that store their columns' types are read here too: Parquet, Feather and Stata.
"""

from __future__ import annotations

import lzma
import os
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import PurePosixPath

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dyadreg._errors import InputError, listing
from dyadreg._read.arrow_columns import Meaning, common_column, common_type
from dyadreg._read.cells import blanked, is_text
from dyadreg._read.datafile import (
    BATCH_ROWS,
    DataFile,
    FilePath,
    ReadOptions,
    Role,
    naming_faults,
    open_bytes,
    regrouped,
)
from dyadreg._read.delimited import DelimitedFile
from dyadreg._read.paths import is_hidden, may_be_table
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
# zipfile raises the last two for a password, and for a compression that it does not have.
_ARCHIVE_FAULTS = [lzma.LZMAError, zipfile.BadZipFile, RuntimeError, NotImplementedError]
_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqhy])|d)")  # %d is the old spelling of %td


def open_file(path: FilePath, options: ReadOptions) -> DataFile:
    """Open one file with the reader for its format."""
    with naming_faults(path), open(path, "rb") as file:
        start = file.read(32)
    suffix = os.path.splitext(path)[1].lower()
    if not start:
        raise InputError(f"{path} is empty.")
    if not isinstance(path, _UnpackedPath) and (packing := _packing(path, start)):
        return open_file(_UnpackedPath(path, packing), options)
    if start.startswith(b"PK\x03\x04"):
        if "[Content_Types].xml" in _member_names(path):
            return WorkbookFile(path, options)
        raise InputError(
            f"{path} is an OpenDocument file, or an archive within an archive. "
            "Save it as .xlsx or CSV, or unpack it."
        )
    if reader := _typed_reader(start, suffix):
        if options.names:
            raise InputError(f"{path} names its own columns, so leave out `names` (--names).")
        return reader(path, options)
    with naming_faults(path), open_bytes(path) as unpacked:
        start = unpacked.read(256)
    found = (what for magic, what in _NOT_READ.items() if re.match(magic, start))
    if what := next(found, None):
        raise InputError(f"{path} is {what}.")
    return DelimitedFile(path, options)


def _packing(path: FilePath, start: bytes) -> str | None:
    """How a file is packed, if it must be unpacked first. Text is read straight from gzip."""
    if start.startswith(b"PK\x03\x04"):
        return None if {"mimetype", "[Content_Types].xml"} & set(_member_names(path)) else "zip"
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


class _UnpackedPath(os.PathLike[str]):
    """A temporary copy of the table, which messages call by its place in the archive."""

    def __init__(self, archive: FilePath, packing: str) -> None:
        self._shown = str(archive)
        with naming_faults(archive, _ARCHIVE_FAULTS), ExitStack() as stack:
            if packing == "zip":
                packed = stack.enter_context(zipfile.ZipFile(archive))
                name = _only_table(packed, archive)
                self._shown, table = f"{archive}/{name}", packed.open(name)
            else:
                name = os.fspath(archive)
                table = lzma.open(name) if packing == "xz" else pa.input_stream(name, packing)  # noqa: SIM115
                name = name.removesuffix(PurePosixPath(name).suffix)
            handle, self._copy = tempfile.mkstemp(PurePosixPath(name).suffix, "dyadreg-")
            weakref.finalize(self, os.remove, self._copy)
            with open(handle, "wb") as copy, table:
                shutil.copyfileobj(table, copy)

    def __fspath__(self) -> str:
        return self._copy

    def __str__(self) -> str:
        return self._shown


def _member_names(archive: FilePath) -> list[str]:
    with naming_faults(archive, _ARCHIVE_FAULTS), zipfile.ZipFile(archive) as packed:
        return packed.namelist()


def _only_table(packed: zipfile.ZipFile, archive: FilePath) -> str:
    files = [
        member
        for member in packed.infolist()
        if not member.is_dir() and not is_hidden(PurePosixPath(member.filename))
    ]
    tables = [file for file in files if may_be_table(PurePosixPath(file.filename).name)] or files
    if len(tables) != 1:
        raise InputError(
            f"{archive} is a zip archive that must hold one table, but it holds "
            f"{listing(file.filename for file in tables) or 'none'}. Unpack it, and name the "
            "files that you want."
        )
    if tables[0].flag_bits & 1:
        raise InputError(f"{archive} is a zip archive with a password. Unpack it first.")
    return tables[0].filename


class ParquetFile(DataFile):
    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        with naming_faults(path), pq.ParquetFile(os.fspath(path)) as file:
            self._schema, self.rows = file.schema_arrow, int(file.metadata.num_rows)
            self.attrs = pandas_attrs(self._schema)
            super().__init__(path, options, self._schema.names)
        # Parquet gives back only categories of text as categories.
        described = (self._schema.pandas_metadata or {}).get("columns", ())
        named = {one.get("field_name") for one in described if one["pandas_type"] == "categorical"}
        self._categories = {
            field.name
            for field in self._schema
            if field.name in named and pa.types.is_integer(field.type)
        }

    def stored_type(self, position: int) -> pa.DataType:
        field = self._schema.field(position)
        is_category = field.name in self._categories
        return pa.dictionary(pa.int32(), pa.int64()) if is_category else common_type(field.type)

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        fields = {at: self._schema.field(at) for at in wanted}
        names = [field.name for field in fields.values()]
        coded = [
            field.name
            for at, field in fields.items()
            if is_text(field.type) and wanted[at] is not Role.UNKNOWN
        ]
        # Without a buffer Arrow holds a row group's whole column, and with pre_buffer the file's.
        settings = {} if whole else {"buffer_size": 1 << 20, "pre_buffer": False}
        with (
            naming_faults(self.path),
            pq.ParquetFile(os.fspath(self.path), read_dictionary=coded, **settings) as file,
        ):
            if whole:
                yield _common(file.read(names).select(names), self._categories)
                return
            # On two cores, the other one is busy with the previous batch.
            threaded = pa.cpu_count() > 2
            for batch in file.iter_batches(BATCH_ROWS, columns=names, use_threads=threaded):
                yield _common(pa.Table.from_batches([batch]).select(names), self._categories)


class FeatherFile(DataFile):
    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        with naming_faults(path), pa.OSFile(os.fspath(path)) as file:
            self._schema = pa.ipc.open_file(file).schema
            self.attrs = pandas_attrs(self._schema)
            super().__init__(path, options, self._schema.names)

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        import pyarrow.dataset as ds

        with naming_faults(self.path):
            return int(ds.dataset(os.fspath(self.path), format="ipc").count_rows())

    def stored_type(self, position: int) -> pa.DataType:
        return common_type(self._schema.field(position).type)

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        in_file_order = sorted(wanted)
        order = [in_file_order.index(at) for at in wanted]
        settings = pa.ipc.IpcReadOptions(included_fields=in_file_order)
        with naming_faults(self.path), pa.OSFile(os.fspath(self.path)) as file:
            reader = pa.ipc.open_file(file, options=settings)
            if whole:
                yield _common(reader.read_all().select(order))
                return
            batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from regrouped(_common(pa.Table.from_batches([b]).select(order)) for b in batches)


class StataFile(DataFile):
    """A Stata file, with the numbers that Stata itself would compute with."""

    streams = False

    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        import pandas as pd

        # pandas raises errors of many classes on a damaged file.
        with naming_faults(path, [Exception]), pd.read_stata(path, iterator=True) as reader:
            self._stored_names = list(reader.variable_labels())
            # pandas has no public way to the rows, a column's format, or the name of its labels.
            formats, set_names = list(reader._fmtlist), list(reader._lbllist)
            self.rows = int(reader._nobs)
            label_sets = {
                name: {int(code): label.strip() for code, label in labels.items()}
                for name, labels in reader.value_labels().items()
            }
        super().__init__(path, options, self._stored_names)
        units = [found and (found[1] or "d") for found in map(_STATA_DATE.match, formats)]
        self.meanings = {
            at: Meaning(label_sets.get(name) or None, units[at])
            for at, name in enumerate(set_names)
        }

    def _tables(self, wanted: Mapping[int, Role], whole: bool) -> Iterator[pa.Table]:
        import pandas as pd

        names = [self._stored_names[at] for at in wanted]
        with naming_faults(self.path, [Exception]):
            frame = pd.read_stata(
                self.path, columns=names, convert_categoricals=False, convert_dates=False
            )
            table = pa.Table.from_pandas(frame, preserve_index=False)
        # Stata's missing text is the empty string.
        columns = [blanked(c, [""]) if is_text(c.type) else c for c in table.columns]
        yield pa.table(columns, names=names)


def pandas_attrs(schema: pa.Schema) -> dict[str, object]:
    return dict((schema.pandas_metadata or {}).get("attributes") or {})


def _common(table: pa.Table, categories: Collection[str] = ()) -> pa.Table:
    columns = [
        _as_categories(column) if name in categories else common_column(column)
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.table(columns, names=table.column_names)


def _as_categories(column: pa.ChunkedArray) -> pa.DictionaryArray:
    levels = column.unique().drop_null().sort()
    codes = pc.index_in(column, levels).combine_chunks()
    return pa.DictionaryArray.from_arrays(codes, levels.cast(pa.int64()))
