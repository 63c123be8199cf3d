"""Matches ids to the rows that a library kept: by position, unless anything contradicts that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._adapters.foreign import KeptRows
from dyadreg._errors import InputError
from dyadreg._rows.ids import IdColumn, read_ids

_WAY_OUT = (
    "Take the ids from the very table that was fitted. If you are sure that they are in its "
    "order, pass them with .to_numpy()."
)


@dataclass(frozen=True)
class Ids:
    """One entry for each row that the library was given."""

    names: tuple[str, str]
    first: IdColumn
    second: IdColumn
    cluster: Any
    time: Any


def match_ids(dyad: Any, cluster: Any, time: Any, rows: KeptRows) -> Ids:
    if (
        not isinstance(dyad, tuple | list)
        or len(dyad) != 2
        or any(isinstance(column, str) for column in dyad)
    ):
        raise InputError(
            'dyad must be the two columns of ids themselves, such as (df["i"], df["j"]).'
        )
    names = [getattr(column, "name", None) for column in dyad]
    if not all(name and isinstance(name, str) for name in names) or names[0] == names[1]:
        names = ["i", "j"]
    shown = str(names[0]), str(names[1])
    first, second = (read_ids(column, name) for column, name in zip(dyad, shown, strict=True))
    for name, ids in zip(shown, (first, second), strict=True):
        _require_length(name, len(ids.keys), rows)

    unconfirmed = [
        column.index
        for name, column in zip(shown, dyad, strict=True)
        if isinstance(column, pd.Series) and not _confirm_order(name, column[rows.kept], rows)
    ]
    if len(unconfirmed) == 2 and not unconfirmed[0].equals(unconfirmed[1]):
        raise InputError(f"The two columns of ids have different indexes. {_WAY_OUT}")
    if rows.labels is None and not all(index.is_monotonic_increasing for index in unconfirmed):
        raise InputError(
            "The ids' index is not increasing, so their rows have been reordered, and the result "
            "cannot show whether that was before the fit. In another order than the fitted rows', "
            f"they would give wrong standard errors. {_WAY_OUT}"
        )
    for name, given in (("cluster", cluster), ("time", time)):
        for column in given if isinstance(given, tuple | list) and len(given) == 2 else [given]:
            if isinstance(column, pd.Series):
                _require_length(name, len(column), rows)
                _confirm_order(name, column[rows.kept], rows)
    return Ids(shown, first, second, cluster, time)


def _require_length(name: str, length: int, rows: KeptRows) -> None:
    given, kept = len(rows.kept), int(rows.kept.sum())
    if length != given:
        dropped = f", including the {given - kept:,} that it dropped" if kept < given else ""
        raise InputError(
            f"{name} has {length:,} ids, but the library was given {given:,} rows. Pass one id "
            f"for each of those rows{dropped}. {rows.advice}".strip()
        )


def _confirm_order(name: str, ids: pd.Series, rows: KeptRows) -> bool:
    """True if the result shows that the ids are in order, and False if it cannot tell."""
    column = None if rows.table is None else rows.table.get(ids.name)
    if not isinstance(column, pd.Series):
        column = None
    if column is not None and _same_values(ids, column):
        return True
    if rows.labels is not None:
        if not ids.index.equals(rows.labels):
            raise InputError(
                f"The index of {name} is not the index of the data that was fitted, so its rows "
                f"may be other rows, or in another order. {_WAY_OUT}"
            )
        if rows.labels.is_unique and (column is None or not _is_reordering(ids, column)):
            return True
    if column is not None and (_is_reordering(ids, column) or not _is_recoding(ids, column)):
        raise InputError(
            f"The ids in {name} disagree with the column {ids.name!r} of the data that was "
            f"fitted, so they may be in another order. {_WAY_OUT}"
        )
    return False


def _joint_codes(ids: pd.Series, column: pd.Series) -> Any:
    both = np.concatenate([ids.to_numpy(dtype=object), column.to_numpy(dtype=object)])
    return pd.factorize(both)[0].reshape(2, -1)


def _same_values(ids: pd.Series, column: pd.Series) -> bool:
    return bool(ids.array.equals(column.array)) or np.array_equal(*_joint_codes(ids, column))


def _is_reordering(ids: pd.Series, column: pd.Series) -> bool:
    """Whether both hold the same set of ids. A recoding would have brought in or merged some."""
    given, stored = _joint_codes(ids, column)
    return np.array_equal(np.unique(given), np.unique(stored))


def _is_recoding(ids: pd.Series, column: pd.Series) -> bool:
    """Whether the column decides the ids, as it does after .astype(str) or .map(regions)."""
    codes = pd.DataFrame({"id": ids.factorize()[0], "column": column.factorize()[0]})
    return bool(codes.drop_duplicates()["column"].is_unique)
