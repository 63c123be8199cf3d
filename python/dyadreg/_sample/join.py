"""Joins a table of unit attributes onto both ends of an edge list."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._data.ids import IdColumn, read_ids
from dyadreg._data.units import Units
from dyadreg._errors import InputError, listing, warn
from dyadreg._files import FileSet, ReadOptions
from dyadreg._files.frame import as_pandas, read_frame
from dyadreg._files.labels import LabelledValues, disagreement
from dyadreg._files.meaning import STATA_DATES
from dyadreg._formula.table import Table
from dyadreg._sample.ends import dyad_ends
from dyadreg._sample.inputs import in_batches, load, open_whole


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
    ends = dyad_ends(dyad, False).whole
    if ends[0] is None or ends[1] is None:
        raise InputError("join_units takes ids in one column. For several, use pandas' merge.")
    ends = ends[0], ends[1]
    if not isinstance(key, str):
        raise InputError(
            "key must be one column's name. For attributes that vary by year, "
            "use pandas' merge on each end."
        )
    given = suffixes if isinstance(suffixes, list | tuple) else ()
    if len(given) != 2 or given[0] == given[1] or not all(isinstance(s, str) for s in given):
        raise InputError('suffixes must be two different texts, such as ("_i", "_j").')
    (joined, edge_ids), (attributes, unit_ids) = _opened(edges, ends), _opened(units, [key])
    *end_ids, keys = _comparable([*((edge_ids, end) for end in ends), (unit_ids, key)])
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
    for column, suffix in zip(end_ids, suffixes, strict=True):
        ids, places = column.distinct(1)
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
    result = pd.concat(parts, axis=1)
    dated = {
        f"{name}{suffix}": unit
        for name, unit in attributes.attrs.get(STATA_DATES, {}).items()
        for suffix in suffixes
    }
    if dated := joined.attrs.get(STATA_DATES, {}) | dated:
        result.attrs[STATA_DATES] = dated
    return result


def _nullable(frame: pd.DataFrame) -> pd.DataFrame:
    """A gap would turn plain integers into floats, which round the long ones."""
    plain = [name for name, kind in frame.dtypes.items() if kind.kind in "iub"]
    return frame.astype(frame[plain].convert_dtypes().dtypes.to_dict())


def _opened(data: Any, ids: Sequence[str]) -> tuple[pd.DataFrame, Table]:
    """All the columns, and a table that has the ids as a fit would read them."""
    if isinstance(data, pd.DataFrame):
        return data, Table.of(data)
    if in_batches(data):
        raise InputError("join_units needs its rows in memory. Call it on each part of the data.")
    opened = open_whole(data)
    if not isinstance(opened, FileSet):
        table, _ = load(opened, opened.names, {})
        return pd.DataFrame({name: table.series(name) for name in table.names}), table
    frame, (table, _) = read_frame(data, ReadOptions(), ids), load(opened, list(ids), {"ids": ids})
    for name in ids:
        if not np.array_equal(*(_by_row(_ids(one, name)) for one in (Table.of(frame), table))):
            frame[name] = as_pandas(table.raw(name).cast("string"))
    return frame, table


def _ids(table: Table, name: str) -> IdColumn:
    return read_ids(table.raw(name), f"column {name!r}")


def _by_row(column: IdColumn) -> Any:
    ids, places = column.distinct(1)
    return np.array(ids, dtype=object)[places]


def _comparable(columns: list[tuple[Table, str]]) -> list[IdColumn]:
    """By label, where Stata's codes do not mean the same in all the columns."""
    read = [_ids(table, name) for table, name in columns]
    labels = [table.value_labels(name) for table, name in columns]
    if not any(labels):
        return read
    distinct = [column.distinct(1) for column in read]
    coded = [LabelledValues(ids, own) for (ids, _), own in zip(distinct, labels, strict=True)]
    if disagreement(coded) is None:
        return read
    return [
        read_ids(np.array(own.spelled(name), dtype=object)[places], f"column {name!r}")
        for own, (_, places), (_, name) in zip(coded, distinct, columns, strict=True)
    ]
