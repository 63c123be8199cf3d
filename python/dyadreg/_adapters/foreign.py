"""What is read from another library's result, and the match of ids to the rows that it kept."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._rows.block import Layout
from dyadreg._rows.ids import IdColumn, read_ids
from dyadreg._types import Floats, Mask

_WAY_OUT = (
    "Take the ids from the very table that was fitted. If you are sure that they are in its "
    "order, pass them with .to_numpy()."
)


@dataclass(frozen=True)
class KeptRows:
    """Which rows the library kept, and what it remembers that ids can be checked against."""

    kept: Mask  # for each row that it was given
    dropped: dict[str, int]
    labels: pd.Index | None = None  # the pandas index of the kept rows
    table: pd.DataFrame | None = None  # the kept rows of the user's data
    advice: str = ""  # for ids of the wrong length


@dataclass(frozen=True)
class Ingredients:
    """Enough to fit the same model ourselves."""

    family: str
    y: Floats
    columns: Sequence[Floats]  # in the order of the layout
    layout: Layout
    offset: Floats | None = None
    effects: Sequence[tuple[str, Any]] = ()  # each set's name, and each row's label in it


@dataclass(frozen=True)
class ScoresOnly:
    """A model that is not one of ours. Any weights are already applied."""

    scores: Floats
    hessian: Floats
    why: str  # a sentence on why some kinds are lacking
    at: Callable[[Floats], Floats] | None = None  # the scores at any coefficients, for refits


@dataclass(frozen=True)
class Foreign:
    """Another library's fit. Its arrays cover the rows that it kept."""

    name: str  # for people, such as "statsmodels OLS"
    outcome: str
    terms: tuple[str, ...]
    coef: Floats
    rows: KeptRows
    model: Ingredients | ScoresOnly
    weights: Floats | None = None
    formula: str | None = None
    dropped_terms: tuple[str, ...] = ()
    weights_name: str = "weights"
    offset_name: str = "offset"


def floats(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)


def term_names(names: Iterable[object]) -> tuple[str, ...]:
    index = pd.Index([str(name) for name in names])
    if index.has_duplicates:
        raise InputError(
            f"More than one column is named {listing(index[index.duplicated()].unique())}. "
            "Give each its own name, and fit again."
        )
    return tuple(index)


def model_of(result: Any, kinds: Collection[type], covered: str) -> Any:
    """Types are compared exactly, since a subclass may be another estimator: GEE is a GLM."""
    if not hasattr(result, "params") and hasattr(result, "fit"):
        raise InputError("This model has not been fitted. Pass the result of its .fit().")
    model = getattr(result, "model", result)
    if type(model) not in kinds:
        raise not_covered(type(model).__name__, f"{covered}, but not what builds on those named")
    return model


def not_covered(what: str, covered: str) -> InputError:
    return InputError(
        f"from_model does not cover {what}. It covers {covered}. Use dyadreg.jackknife; or, if you "
        "have its scores and Hessian, dyadreg.arrays.from_scores."
    )


def frequency_weights(instead: str) -> InputError:
    return InputError(
        "This fit has frequency weights, and dyadreg never reads a weight as a count of rows. "
        f"Repeat the rows, or fit again with {instead}."
    )


def match_ids(dyad: Any, cluster: Any, time: Any, rows: KeptRows) -> dict[str, IdColumn]:
    """The two columns of ids, by name. They go by position, unless anything contradicts that."""
    if (
        not isinstance(dyad, tuple | list)
        or len(dyad) != 2
        or any(isinstance(column, str) for column in dyad)
    ):
        raise InputError(
            'dyad must be the two columns of ids themselves, such as (df["i"], df["j"]).'
        )
    names: list[Any] = [getattr(column, "name", None) for column in dyad]
    if not all(name and isinstance(name, str) for name in names) or names[0] == names[1]:
        names = ["i", "j"]
    columns = dict(zip(map(str, names), dyad, strict=True))
    ids = {name: read_ids(column, name) for name, column in columns.items()}
    for name, column in ids.items():
        _require_length(name, len(column.keys), rows)

    unconfirmed = [
        column.index
        for name, column in columns.items()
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
    return ids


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
