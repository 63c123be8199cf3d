"""The public `read`: a whole file as a pandas DataFrame."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from dyadreg._errors import warn
from dyadreg._read.datafile import ReadOptions
from dyadreg._read.fileset import FileSet, open_files
from dyadreg._read.meaning import STATA_DATES, Meaning
from dyadreg._read.paths import PathName, folder_values

if TYPE_CHECKING:
    import pandas as pd


def read(
    path: PathName,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Feather, Stata or Excel file, keeping ids as they are written.

    `NA` among two-letter codes is Namibia, `007` and `1.10` stay text, and integers stay exact.
    A column of numbers with stray text stays text, with a warning that names the cell.
    Dates stay as the file has them, and a fit takes them as dates where it needs to.

    Parameters
    ----------
    path : str or path
        A local file, or a folder or glob pattern whose files are stacked.
    sep : str, optional
        The character between fields. This and the other options are detected unless given.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : str, optional
        The mark between groups of digits, or "" for none.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    names : list of str, optional
        The columns of a text file or a sheet that has no header.

    Returns
    -------
    pandas.DataFrame
        Every column, less those with neither a header nor a value.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile, dyadreg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "flows.csv")
    ...     _ = file.write_text("origin;dest;flow\\nFR;NA;1,5\\nNA;DE;2,25\\n")
    ...     flows = dyadreg.read(file)
    >>> flows["dest"].tolist(), flows["flow"].tolist()
    (['NA', 'DE'], [1.5, 2.25])
    """
    options = ReadOptions(sep, decimal, thousands, encoding, sheet, names)
    return frame_of(open_files(path, options), path)


def frame_of(files: FileSet, paths: object, ids: Collection[str] = ()) -> pd.DataFrame:
    """`ids` are columns that the caller reads for itself, and which are not dates."""
    import pandas as pd

    loaded = files.load_all()
    # The folders on the way to the data are not part of it.
    outer = folder_values(Path(paths, "_")) if isinstance(paths, str | os.PathLike) else {}
    fixed = {key for key, value in outer.items() if not re.search(r"[*?[]", value or "")}
    first = files.files[0]
    table = loaded.table.drop_columns(list(fixed & {first.names[at] for at in first.folder_values}))
    meanings = {field.name: Meaning.of(field) for field in table.schema if field.name not in ids}
    warn(*loaded.notes)
    columns = [
        as_pandas(column).rename(name or f"Unnamed: {at}")
        for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True))
        if name or column.null_count < len(column)
    ]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    frame.attrs = dict(files.attrs)
    if units := {
        name: meaning.date_unit for name, meaning in meanings.items() if meaning.date_unit
    }:
        frame.attrs[STATA_DATES] = units
    return frame


def as_pandas(column: pa.ChunkedArray) -> pd.Series:
    import pandas as pd

    # Without these, one gap turns integers into floats and truth values into objects.
    nullable = {
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
    }
    return column.to_pandas(types_mapper=nullable.get if column.null_count else None)
