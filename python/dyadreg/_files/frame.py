"""The public `read`: a whole file as a pandas DataFrame."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

from dyadreg._errors import warn
from dyadreg._files.fileset import open_files
from dyadreg._files.options import ReadOptions
from dyadreg._files.paths import PathName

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
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Feather, Stata or Excel file, keeping ids as they are written.

    `NA` among two-letter codes is Namibia, `007` stays text, and long integers stay exact.
    A column of numbers with stray text stays text, with a warning that names the cell.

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
    import pandas as pd

    loaded = open_files(path, ReadOptions(sep, decimal, thousands, encoding, sheet)).load_all()
    for note in loaded.notes:
        warn(note)
    # Without these, one gap turns integers into floats and truth values into objects.
    nullable = {
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
    }
    table = loaded.table
    columns = [
        column.to_pandas(types_mapper=nullable.get if column.null_count else None).rename(
            name or f"Unnamed: {at}"
        )
        for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True))
        if name or column.null_count < len(column)
    ]
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()
