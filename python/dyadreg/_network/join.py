"""Joins a table of unit attributes onto both ends of an edge list."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.spec import dyad_ends
from dyadreg._errors import InputError, listing, warn
from dyadreg._network.sheets import (
    Sheet,
    coded,
    column_names,
    keyed,
    places_among,
    require_one_row_each,
    require_present,
    side_by_side,
    spelt,
    taken,
)


def join_units(
    edges: Any,
    units: Any,
    *,
    dyad: tuple[str, str],
    key: str | None = None,
    by: str | Sequence[str] | None = None,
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
    key : str, optional
        The id column of `units`. By default, their index.
    by : str or list of str, optional
        Columns of both tables that must match too, such as the year or the village.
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
    first, second = dyad_ends(dyad, False).whole
    if first is None or second is None:
        raise InputError('join_units takes ids in one column. If they restart, add by="village".')
    given = suffixes if isinstance(suffixes, list | tuple) else ()
    if len(given) != 2 or given[0] == given[1] or not all(isinstance(s, str) for s in given):
        raise InputError('suffixes must be two different texts, such as ("_i", "_j").')
    names = column_names(by, "by")
    rows, (table, key) = Sheet.of(edges, [first, second], "edges", names), keyed(units, key, names)
    ids, (*ends, own) = coded([(rows, first), (rows, second), (table, key)])
    groups = [coded([(rows, name), (table, name)]) for name in names]
    values, known = [ids, *(one for one, _ in groups)], [own, *(codes[1] for _, codes in groups)]
    for name, codes in zip([key, *names], known, strict=True):
        require_present(table, name, codes)
    require_one_row_each(key, values, known)

    parts, unmatched, lacking = [rows.frame], set(), np.zeros(len(rows.frame), dtype=bool)
    for end, suffix in zip(ends, suffixes, strict=True):
        wanted = [end, *(codes[0] for _, codes in groups)]
        places = places_among(known, wanted)
        lost = (places < 0) & (np.min(wanted, axis=0) >= 0)
        unmatched.update(spelt(values, wanted, lost))
        lacking |= lost
        parts.append(taken(table.without(key, *names), places, suffix))
    joined = side_by_side(parts, "Choose other suffixes.")
    if unmatched:
        warn(
            f"These ids are not among the units, so {lacking.sum():,} rows have missing "
            f"attributes: {listing(sorted(unmatched), 20)}."
        )
    return joined
