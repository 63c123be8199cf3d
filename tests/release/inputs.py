"""The stored table, and the forms in which the cases pass it."""

from pathlib import Path

import numpy as np
import pandas as pd

DYAD = ("origin", "dest")


def with_self_rows():
    return pd.read_csv(Path(__file__).with_name("flows.csv"))


def flows():
    return with_self_rows().query("i != j").reset_index(drop=True)


def with_gaps():
    """Rows to drop for a missing id, a missing value, an infinity and a weight of zero."""
    table = flows()
    table.loc[3::97, "origin"] = None
    table.loc[5::61, "x"] = np.nan
    table.loc[7::83, "dist"] = 0.0
    table.loc[11::71, "size"] = 0.0
    return table


def with_a_silent_origin():
    table = flows()
    table.loc[table.i == 5, ["trade", "link"]] = 0
    return table


def as_polars():
    import polars

    return polars.DataFrame(flows().to_dict("list"))


def as_arrow():
    import pyarrow

    return pyarrow.table(flows().to_dict("list"))


def as_dict():
    return {name: column.to_numpy() for name, column in flows().items()}


def as_dask():
    import dask.dataframe

    return dask.dataframe.from_pandas(flows(), npartitions=2)


def _write_european(table, name):
    def spelled(value):
        return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))

    table = table.assign(dist=(table.dist * 1000).map(spelled)).rename(columns={"z": "zł"})
    table.to_csv(name, sep=";", decimal=",", encoding="cp1250", index=False)


def _write_workbook(table, name):
    with pd.ExcelWriter(name) as book:
        for sheet, year in (("first", 2001), ("last", 2003)):
            rows = table.loc[table.year == year, [*DYAD, "y", "x", "z", "dist"]]
            rows.to_excel(book, sheet_name=sheet, index=False)


def _write_parts(table, name):
    Path(name).mkdir()
    for year, rows in table.groupby("year"):
        rows.to_parquet(f"{name}/{year}.parquet", index=False)


def _write_gravity(table, name):
    """A stand-in with the columns of "The Log of Gravity", which `replicate --data` reads."""
    terms = ["lyex", "lypex", "lremot_ex", "landl_ex", "lyim", "lypim", "lremot_im", "landl_im"]
    terms += ["ldist", "border", "comlang", "colony", "comfrt_wto", "open_wto"]
    columns = {term: np.roll(table.x, 10 * place) for place, term in enumerate(terms)}
    columns |= {"trade": table.trade, "s2_ex": table.i, "s1_im": table.j}
    pd.DataFrame(columns).to_csv(name, index=False)


_WRITERS = {
    "flows.csv": lambda table, name: table.to_csv(name, index=False),
    "flows.tsv": lambda table, name: table.to_csv(name, sep="\t", index=False),
    "flows.parquet": lambda table, name: table.to_parquet(name),
    "flows.feather": lambda table, name: table.to_feather(name),
    "flows.dta": lambda table, name: table.to_stata(name, write_index=False),
    "flows.xlsx": _write_workbook,
    "european.csv": _write_european,
    "gravity.csv": _write_gravity,
    "parts": _write_parts,
}


def file(name):
    """Write the file of that name in the current folder, if it is one of ours."""
    first = name.partition("/")[0]
    if first in _WRITERS and not Path(first).exists():
        _WRITERS[first](flows(), first)
    return name
