"""A simulated table in several forms. It is stored, since the kept fits were made from it."""

from pathlib import Path

import dyadreg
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


def as_dask():
    import dask.dataframe

    return dask.dataframe.from_pandas(flows(), npartitions=2)


def as_files():
    """One for each year, in the current folder."""
    Path("parts").mkdir(exist_ok=True)
    for year, rows in flows().groupby("year"):
        rows.to_parquet(f"parts/{year}.parquet", index=False)
    return dyadreg.scan("parts")
