"""`jackknife`: errors for any statistic of a table of pairs."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.ids_alone import id_design, in_memory
from dyadreg._design.spec import IdColumns
from dyadreg._engine import given_scores
from dyadreg._engine.design import Description, Need
from dyadreg._engine.fitted import FEW_UNITS, Fitted
from dyadreg._engine.subsets import GROUPS, Subsets, spread
from dyadreg._errors import InputError, listing
from dyadreg._fit import Fit
from dyadreg._formula.table import Table, by_index
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import without_scores
from dyadreg._limits import require_columns
from dyadreg._rows.sample import narrowed
from dyadreg._rows.source import BlockMeats
from dyadreg._types import Floats, Mask

_LIKE_A_TOTAL = 0.4  # of the share of rows deleted; a t statistic moves by half of it
_ALONE = "\0"  # names the index of a plain number
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def jackknife(
    statistic: Callable[[Any], Any],
    data: Any,
    *,
    dyad: tuple[IdColumns, IdColumns],
    groups: int | None = GROUPS,
    cluster: str | tuple[IdColumns, IdColumns] | None = None,
    bipartite: bool = False,
    jobs: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Errors and tests for any statistic of a table of pairs, from its values on subsets.

    The statistic must settle as the data grows, as a mean, a correlation or a coefficient does. It
    is called `2 * groups + 1` times at most. The test is our extension, backed by simulation only.

    Parameters
    ----------
    statistic : callable
        From a copy of some rows, in the type of `data`, to a number, a Series, a dict or an array.
    data : table or path
        From pandas, polars or Arrow, or a dict of arrays. A file is read as a DataFrame.
    dyad, cluster, bipartite, progress
        As for `ols`.
    groups : int or None
        The units are dealt into so many groups, which are deleted in turn. None keeps them apart.
    jobs : int
        joblib's `n_jobs`, so -1 is all the cores. The result does not depend on it.
    seed : int
        Of the deal.

    Returns
    -------
    Fit
        With the statistic's entries as its terms, and the kinds "calibrated" and "jackknife".

    Examples
    --------
    >>> import dyadreg
    >>> flows = dyadreg.simulate.directed(seed=4)
    >>> r = lambda rows: {"r": rows.y.corr(rows.s)}
    >>> dyadreg.jackknife(r, flows, dyad=("origin", "destination")).wald("r = 0").reject()
    True
    """
    if not callable(statistic):
        raise InputError("statistic must be a function of the rows, such as lambda d: d.y.mean().")
    if groups is not None and not (isinstance(groups, numbers.Integral) and groups >= 3):
        raise InputError(f"groups must be None or a whole number from 3 up, not {groups!r}.")
    if isinstance(jobs, bool) or not isinstance(jobs, numbers.Integral) or not jobs:
        raise InputError(f"jobs must be a whole number from 1 up, or -1 for all, not {jobs!r}.")
    data, name = in_memory(data), getattr(statistic, "__name__", "<lambda>")
    call = Description("Any statistic", outcome=name.replace("<lambda>", "statistic"))
    design = id_design(Table.of(data), dyad, cluster, bool(bipartite), call)
    subsets = Subsets.of(design, groups, seed)

    assert design.used is not None
    evaluate = _Evaluation(statistic, data, np.array(design.used))
    first = _entries(evaluate.value(np.ones(design.source.rows, bool), ""), "")
    terms = tuple(map(str, first.index)) if first.index.name != _ALONE else (call.outcome,)
    whole = first.to_numpy()
    require_columns(len(terms), "Return fewer entries.")
    if not np.isfinite(whole).any() or len(set(terms)) < len(terms):
        fault = "no finite number" if len(set(terms)) == len(terms) else "one label twice"
        raise InputError(f"On all the rows, the statistic returns {fault}.")
    shifts = subsets.shifts(replace(evaluate, labels=first.index), whole, jobs, progress)
    _require_no_total(terms, whole, shifts[0], shifts[1], subsets)

    errors = np.sqrt(spread(shifts[1]).diagonal())
    fitted = given_scores.without_scores(given_scores.counted(design.source), terms, whole, errors)
    fitted = _with_shares(subsets.completed(fitted, shifts))
    if len(shifts[2]):  # without scores, what the blocks share with the units cannot be taken off
        by_block = spread(shifts[2])
        fitted = replace(
            fitted, meats=replace(fitted.meats, by_block=BlockMeats(by_block, 0 * by_block))
        )
    request = without_scores(Need.REFITS | Need.PAIR_DELETIONS, "A statistic has no scores.")
    return Fit(Inference(design, fitted, request))._warned()


@dataclass(frozen=True)
class _Evaluation:
    statistic: Callable[[Any], Any]
    data: Any
    used: Mask
    labels: pd.Index | None = None

    def __call__(self, kept: Mask, without: str) -> Floats:
        value, labels = self.value(kept, without), self.labels
        assert labels is not None
        if isinstance(value, float) and labels.name == _ALONE:  # which needs no Series
            return np.array([value])
        found = _entries(value, without)
        if found.index.equals(labels):
            return np.asarray(found.to_numpy())
        by_position = isinstance(labels, pd.RangeIndex)
        if by_position or not found.index.is_unique or not found.index.isin(labels).all():
            raise InputError(
                f"The statistic changes its length or its labels. On all the rows it has "
                f"{len(labels):,} entries ({listing(labels, 3)}), and without {without} it has "
                f"{len(found):,} ({listing(found.index, 3)}). Return the same ones each time."
            )
        return np.asarray(found.reindex(labels).to_numpy())

    def value(self, kept: Mask, without: str) -> Any:
        rows, case = _rows(self.data, narrowed(self.used, kept)), _case(without)
        try:
            return self.statistic(rows)
        except Exception as error:
            raise InputError(
                f"{case}, the statistic raised {type(error).__name__}: {error}"
            ) from error


def _entries(value: Any, without: str) -> pd.Series:
    given = value.as_py() if hasattr(value, "as_py") else value
    if (library := type(given).__module__.partition(".")[0]) in ("polars", "pyarrow", "pandas"):
        given = _with_labels(given, library, without)
    try:
        is_alone = not isinstance(given, Mapping) and np.ndim(given) == 0
        found = pd.Series([np.asarray(given).item()] if is_alone else given)
        if pd.api.types.infer_dtype(found.dropna()) not in _NUMBERS:
            raise TypeError
        found = pd.Series(found.to_numpy(dtype=float, na_value=np.nan), found.index)
    except (TypeError, ValueError):
        raise InputError(
            f"{_case(without)}, the statistic returns {_described(given)}. It must return numbers: "
            "one, or a Series, a dict or a list of them."
        ) from None
    return found.rename_axis(_ALONE) if is_alone else found


def _with_labels(value: Any, library: str, without: str) -> Any:
    """A grouped result of polars or Arrow comes in any order, and its entries have no names."""
    if len(getattr(value, "shape", ())) == 2 and len(value) == 1:
        table = Table.of(value)
        return {name: table.series(name).iloc[0] for name in table.names}
    if library != "pandas" and len(value) > 1:
        raise InputError(
            f"{_case(without)}, the statistic returns a {type(value).__name__} from {library}, "
            "whose entries have no labels to match them by. Return a dict, or a table of one row."
        )
    return value


def _case(without: str) -> str:
    return f"Without {without}" if without else "On all the rows"


def _described(value: Any) -> str:
    parts = value.values() if isinstance(value, Mapping) else np.ravel(np.array(value, object))
    if text := next((one for one in parts if isinstance(one, str)), None):
        return f"text, {text[:40]!r}"
    return f"a {type(value).__name__} of another shape or type"


def _rows(data: Any, kept: Mask) -> Any:
    """A copy, which the statistic may change."""
    if isinstance(data, pd.DataFrame):
        return data.copy() if kept.all() else data.take(np.flatnonzero(kept))
    if isinstance(data, Mapping):
        index = Table.of(data).index
        return {name: _entries_of(by_index(one, index, name), kept) for name, one in data.items()}
    return data.filter(kept)


def _entries_of(column: Any, kept: Mask) -> Any:
    if isinstance(column, list | tuple):
        return [column[row] for row in np.flatnonzero(kept)]
    if isinstance(column, np.ndarray | pd.Series | pd.api.extensions.ExtensionArray):
        return column[kept].copy()
    return column.filter(kept)


def _require_no_total(
    terms: tuple[str, ...], whole: Floats, shifts: Floats, by_matching: Floats, subsets: Subsets
) -> None:
    share = (1 + np.mean(subsets.first != subsets.second)) / len(shifts)
    with np.errstate(all="ignore"):
        moves = shifts / whole / share
    is_one_way = ((moves <= 0).all(axis=0) | (moves >= 0).all(axis=0)) & (moves != 0).any(axis=0)
    size = np.abs(moves.mean(axis=0))
    is_total = is_one_way & (size > _LIKE_A_TOTAL) & (size < 10 * _LIKE_A_TOTAL)
    # A sum with both signs moves both ways. But groups delete a row once more than matchings do.
    taken = by_matching.sum(axis=0) - shifts.sum(axis=0)
    is_total |= np.abs(taken - whole) < 1e-7 * np.abs(whole)
    if is_total.any():
        raise InputError(
            f"The deletions move {listing(np.array(terms)[is_total])} by about the share of rows "
            "deleted. So it grows or shrinks with the rows, as a total, a count or a standard "
            "error does, and has no value to estimate. Return a mean or a share."
        )


def _with_shares(fitted: Fitted) -> Fitted:
    """An entry that only a few deletions move, as they do a maximum, gets no test."""
    assert fitted.refits is not None
    moved = np.nan_to_num(fitted.refits) != 0
    is_thin = moved.sum(axis=0) <= min(FEW_UNITS, len(moved) // 4)
    return replace(fitted, shares=moved * is_thin / 3) if (moved & is_thin).any() else fitted
