"""Parquet and Feather, which store types and can be read a few columns at a time."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dyadreg._read.arrow_types import common_column, common_type
from dyadreg._read.cells import is_text
from dyadreg._read.datafile import BATCH_ROWS, DataFile, FilePath, Role, naming_faults, regrouped
from dyadreg._read.header import column_names


class ParquetFile(DataFile):
    """A Parquet file."""

    def __init__(self, path: FilePath) -> None:
        with naming_faults(path), pq.ParquetFile(os.fspath(path)) as file:
            self._schema, self._rows = file.schema_arrow, int(file.metadata.num_rows)
            self.attrs = pandas_attrs(self._schema)
            super().__init__(path, column_names(self._schema.names))
        # Parquet gives back only categories of text as categories.
        described = (self._schema.pandas_metadata or {}).get("columns", ())
        named = {one.get("field_name") for one in described if one["pandas_type"] == "categorical"}
        self._categories = {
            field.name
            for field in self._schema
            if field.name in named and pa.types.is_integer(field.type)
        }

    def rows(self) -> int:
        return self._rows

    def stored_type(self, position: int) -> pa.DataType:
        field = self._schema.field(position)
        is_category = field.name in self._categories
        return pa.dictionary(pa.int32(), pa.int64()) if is_category else common_type(field.type)

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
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
    """A Feather (Arrow IPC) file."""

    def __init__(self, path: FilePath) -> None:
        with naming_faults(path), pa.OSFile(os.fspath(path)) as file:
            self._schema = pa.ipc.open_file(file).schema
            self.attrs = pandas_attrs(self._schema)
            super().__init__(path, column_names(self._schema.names))

    def rows(self) -> int:
        import pyarrow.dataset as ds

        with naming_faults(self.path):
            return int(ds.dataset(os.fspath(self.path), format="ipc").count_rows())

    def stored_type(self, position: int) -> pa.DataType:
        return common_type(self._schema.field(position).type)

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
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
