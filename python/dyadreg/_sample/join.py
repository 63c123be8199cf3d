"""Joins a table of unit attributes onto both ends of an edge list."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._data.ids import read_ids
from dyadreg._data.units import Units
from dyadreg._errors import InputError, listing, warn
from dyadreg._files import read
from dyadreg._formula.table import Table
from dyadreg._sample.inputs import as_files, in_batches
from dyadreg._sample.spec import dyad_columns


def join_units(
    edges: Any,
    units: Any,
    *,
    dyad: tuple[str, str],
    key: str,
    suffixes: tuple[str, str] = ("_i", "_j"),
) -> pd.DataFrame:
    """Add each unit's attributes to an edge list, once for each end.

    Ids are matched by value, as in a fit. No row is lost: where an id has no match, its attributes
    are missing, and a warning names it.

    Parameters
    ----------
    edges, units : table or path
        The edge list, and a table with one row for each unit.
    dyad : (str, str)
        The id columns of `edges`.
    key : str
        The id column of `units`.
    suffixes : (str, str)
        Added to the attributes' names, for the first end and the second.

    Returns
    -------
    pandas.DataFrame
        The rows of `edges`, in their order, with the new columns.

    Examples
    --------
    >>> import dyadreg
    >>> edges = {"origin": ["FR", "DE"], "dest": ["DE", "FR"]}
    >>> countries = {"code": ["DE", "FR"], "gdp": [4.5, 3.0]}
    >>> dyadreg.join_units(edges, countries, dyad=("origin", "dest"), key="code")
      origin dest  gdp_i  gdp_j
    0     FR   DE    3.0    4.5
    1     DE   FR    4.5    3.0
    """
    ends = dyad_columns(dyad)
    if not isinstance(key, str):
        raise InputError(
            "key must be one column's name. For attributes that vary by year, "
            "use pandas' merge on each end."
        )
    given = suffixes if isinstance(suffixes, list | tuple) else ()
    if len(given) != 2 or given[0] == given[1] or not all(isinstance(s, str) for s in given):
        raise InputError('suffixes must be two different texts, such as ("_i", "_j").')
    joined, attributes = _as_frame(edges), _as_frame(units)
    keys = read_ids(Table.of(attributes).raw(key), f"column {key!r}")
    known = Units.of(keys.distinct(1)[0], (), False)
    codes = known.encode(keys, 0, 1)
    if (codes < 0).any():
        raise InputError(f"Row {codes.argmin()} (counting from 0) of the units has no {key!r}.")
    if (repeated := np.bincount(codes) > 1).any():
        raise InputError(
            f"Each unit needs one row, but {key!r} repeats: {listing(known.labels[repeated])}."
        )
    by_code = attributes.drop(columns=key).set_axis(codes)

    parts, unmatched, rows = [joined], set(), np.zeros(len(joined), dtype=bool)
    for end, suffix in zip(ends, suffixes, strict=True):
        ids, places = read_ids(Table.of(joined).raw(end), f"column {end!r}").distinct(1)
        found = known.look_up(ids, 0)
        lost = (found < 0) & np.array([one is not None for one in ids], dtype=bool)
        unmatched |= {str(one) for one, absent in zip(ids, lost, strict=True) if absent}
        rows |= lost[places]
        matched = (by_code if (found >= 0).all() else _nullable(by_code)).reindex(found[places])
        parts.append(matched.add_suffix(suffix).set_axis(joined.index))
    names = Counter(name for part in parts for name in part.columns)
    if taken := [name for part in parts[1:] for name in part.columns if names[name] > 1]:
        raise InputError(
            f"There would be two columns named {listing(dict.fromkeys(taken))}. "
            "Choose other suffixes."
        )
    if unmatched:
        warn(
            f"These ids are not among the units, so {rows.sum():,} rows have missing attributes: "
            f"{listing(sorted(unmatched), 20)}."
        )
    return pd.concat(parts, axis=1)


def _nullable(frame: pd.DataFrame) -> pd.DataFrame:
    """A gap would turn plain integers into floats, which round the long ones."""
    plain = [name for name, kind in frame.dtypes.items() if kind.kind in "iub"]
    return frame.astype(frame[plain].convert_dtypes().dtypes.to_dict())


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if in_batches(data):
        raise InputError("join_units needs its rows in memory. Call it on each part of the data.")
    if as_files(data):
        return read(data)
    table = Table.of(data)
    return pd.DataFrame({name: table.series(name) for name in table.names})
