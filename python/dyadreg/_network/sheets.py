"""Tables whose ids are matched with each other's by value, as in a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.inputs import in_batches, load, open_whole
from dyadreg._errors import InputError, listing, unknown
from dyadreg._formula.table import Table
from dyadreg._read import FileSet
from dyadreg._read.frame import as_pandas, frame_of
from dyadreg._read.labels import LabelledValues, disagreement
from dyadreg._read.meaning import STATA_DATES
from dyadreg._rows.ids import IdColumn, Units, read_ids
from dyadreg._types import Codes, Integers

INDEX = "(index)"  # the column that a table's index becomes, where it holds the ids


@dataclass(frozen=True)
class Sheet:
    frame: pd.DataFrame
    ids: Table  # has the id columns as a fit would read them
    called: str  # in messages
    numbered: bool = False  # whether its ids are only its rows' places

    @classmethod
    def of(cls, data: Any, ids: Sequence[str], called: str, by: Sequence[str] = ()) -> Sheet:
        """`ids` are columns that name the same units, and each of `by` names groups."""
        if isinstance(data, pd.DataFrame):
            return cls(data, Table.of(data), called)
        if in_batches(data):
            raise InputError(f"The {called} must be in memory, and not in batches.")
        opened = data if isinstance(data, FileSet) else open_whole(data)
        if not isinstance(opened, FileSet):
            table, _ = load(opened, opened.names, {})
            return cls(pd.DataFrame({n: table.series(n) for n in table.names}), table, called)
        ids = [name for name in dict.fromkeys([*ids, *by]) if name in opened.names]
        frame = frame_of(opened, data, ids)
        if not ids:
            return cls(frame, Table.of(frame), called)
        apart = [(name, name) for name in by if name in ids]
        table, _ = load(opened, ids, {"ids": ids, "couples": apart})
        for name in ids:
            if name not in frame or not np.array_equal(
                *(_by_row(_ids(one, name)) for one in (Table.of(frame), table))
            ):
                frame = frame.copy()  # in one block, since pandas warns of adding to many
                frame[name] = as_pandas(table.raw(name).cast("string"))
        return cls(frame, table, called)

    def has(self, name: str) -> bool:
        return name in self.frame.columns

    def without(self, *names: str) -> pd.DataFrame:
        if len(repeated := self.frame.columns[self.frame.columns.duplicated()]):
            raise InputError(f"The {self.called} have two columns named {listing(repeated)}.")
        return self.frame.drop(columns=list(filter(self.has, names)))


def keyed(
    units: Any, key: str | None, by: Sequence[str], by_position: bool = False
) -> tuple[Sheet, str]:
    """A table of units and its column of ids, which may have been its index."""
    if key is not None and not isinstance(key, str):
        raise InputError(
            'key must be one column\'s name. For a year or a village too, add by="year".'
        )
    if isinstance(units, pd.Series):
        units = units.to_frame() if units.name is not None else pd.DataFrame({INDEX: units.array})
    elif _is_a_list_of_ids(units):
        units = pd.DataFrame({key or INDEX: pd.Series(list(units))})
    if isinstance(units, pd.DataFrame):
        named = [name for name in units.index.names if name is not None and name not in units]
        others = [name for name in named if name not in by]
        if key is None and len(others) == 1:
            key = others[0]
        if moved := [name for name in named if name == key or name in by]:
            units = units.reset_index(moved)
    sheet = Sheet.of(units, [key] if key else [], "units", by)
    if key is None and not sheet.has(INDEX):
        index = sheet.frame.index
        if index.nlevels > 1 or not (by_position or _holds_ids(index)):
            raise InputError(
                "Name the units' column of ids with key= (--key), or make it their index. They "
                f"have: {listing(sheet.frame.columns, 12)}."
            )
        ids = index if _holds_ids(index) else np.arange(len(index))
        frame = sheet.frame.assign(**{INDEX: ids})
        sheet = Sheet(frame, Table.of(frame), "units", numbered=not _holds_ids(index))
    return sheet, INDEX if key is None else key


def _is_a_list_of_ids(units: Any) -> bool:
    is_flat = isinstance(units, list | range | pd.Index) or getattr(units, "ndim", 0) == 1
    return is_flat and not any(hasattr(one, "__fspath__") for one in units[:1])


def _holds_ids(index: pd.Index) -> bool:
    """Whole numbers without a name may be only the rows' numbers, sorted or filtered."""
    return index.name is not None or index.dtype.kind not in "iu"


def column_names(given: Any, argument: str) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} must be a column's name, or a list of different ones.")
    return names


def coded(columns: Sequence[tuple[Sheet, str]]) -> tuple[Units, list[Codes]]:
    """All the values in these columns, and each row's code: -1 if it has none."""
    distinct = [column.distinct(1) for column in _comparable(columns)]
    known = Units.of((one for ids, _ in distinct for one in ids), (), False)
    return known, [known.look_up(ids, 0)[places] for ids, places in distinct]


def require_present(sheet: Sheet, name: str, codes: Codes) -> None:
    if (codes < 0).any():
        what = "id" if name == INDEX else repr(name)
        raise InputError(
            f"Row {codes.argmin()} (counting from 0) of the {sheet.called} has no {what}."
        )


def places_among(known: Sequence[Integers], wanted: Sequence[Integers]) -> Integers:
    """Of each wanted combination of codes among the known ones, which are distinct; or -1."""
    among, sought = (
        pd.MultiIndex.from_arrays(list(codes)) if len(codes) > 1 else pd.Index(codes[0])
        for codes in (known, wanted)
    )
    return np.asarray(among.get_indexer(sought))


def spelt(values: Sequence[Units], codes: Sequence[Integers], rows: Any) -> list[str]:
    """For messages: those rows' ids, each with its groups, as in FR in 2001."""
    parts = [known.labels[own[rows]] for known, own in zip(values, codes, strict=True)]
    return sorted({" in ".join(map(str, one)) for one in zip(*parts, strict=True)})


def require_one_row_each(key: str, values: Sequence[Units], codes: Sequence[Integers]) -> None:
    if (again := pd.DataFrame(dict(enumerate(codes))).duplicated().to_numpy()).any():
        raise InputError(
            f"Each unit needs one row, but {'the id' if key == INDEX else repr(key)} repeats: "
            f"{listing(spelt(values, codes, again))}. If there is a row for each year or village, "
            "name that column with by=."
        )


def taken(frame: pd.DataFrame, rows: Integers, suffix: str = "") -> pd.DataFrame:
    """Those rows, with gaps for -1. Stata's dates stay dates."""
    has_gaps = len(rows) and rows.min() < 0
    source = _nullable(frame) if has_gaps else frame
    columns = {
        f"{name}{suffix}": pd.Series(
            values.array.take(rows, allow_fill=bool(has_gaps)),
            dtype=object if values.dtype == object else None,
            copy=False,
        )
        for name, values in source.items()
    }
    result = pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=False)
    if dated := frame.attrs.get(STATA_DATES):
        result.attrs[STATA_DATES] = {f"{name}{suffix}": unit for name, unit in dated.items()}
    return result


def side_by_side(parts: Sequence[pd.DataFrame], way_out: str) -> pd.DataFrame:
    names = pd.Index([name for part in parts for name in part.columns])
    added = names[len(parts[0].columns) :]
    if len(twice := added.intersection(names[names.duplicated()])):
        raise InputError(f"There would be two columns named {listing(twice)}. {way_out}")
    index = parts[0].index
    result = pd.concat([part.set_axis(index) for part in parts], axis=1)
    result.attrs = dict(parts[0].attrs)
    if dated := {k: v for part in parts for k, v in part.attrs.get(STATA_DATES, {}).items()}:
        result.attrs[STATA_DATES] = dated
    return result


def _nullable(frame: pd.DataFrame) -> pd.DataFrame:
    """A gap would turn plain integers into floats, which round the long ones."""
    plain = [name for name, kind in frame.dtypes.items() if kind.kind in "iub"]
    return frame.astype(frame[plain].convert_dtypes().dtypes.to_dict())


def _ids(table: Table, name: str) -> IdColumn:
    return read_ids(table.raw(name), f"column {name!r}")


def _by_row(column: IdColumn) -> Any:
    ids, places = column.distinct(1)
    return np.array(ids, dtype=object)[places]


def _moments(columns: Sequence[tuple[Sheet, str]]) -> list[IdColumn] | None:
    """If one column has a type for dates, they all go by the moment, in any resolution or zone."""
    if not any(sheet.frame[name].dtype.kind == "M" for sheet, name in columns):
        return None
    dates = [own for sheet, name in columns if (own := sheet.ids.dates(name)) is not None]
    if len(dates) < len(columns) or len({own.dt.tz is None for own in dates}) > 1:
        raise InputError(
            f"{listing(f'{name!r} of the {sheet.called}' for sheet, name in columns)} cannot be "
            "matched. Make them all dates, and give a time zone to all or to none."
        )
    in_utc = (own.dt.tz_convert("UTC") if own.dt.tz else own for own in dates)
    return [read_ids(own.astype("category"), "a column of dates") for own in in_utc]


def _comparable(columns: Sequence[tuple[Sheet, str]]) -> list[IdColumn]:
    """By label, where Stata's codes do not mean the same in all the columns."""
    for sheet, name in columns:
        if not sheet.has(name):
            raise InputError(
                f"In the {sheet.called}: {unknown('column', name, map(str, sheet.frame.columns))}"
            )
    if moments := _moments(columns):
        return moments
    read = [_ids(sheet.ids, name) for sheet, name in columns]
    labels = [sheet.ids.value_labels(name) for sheet, name in columns]
    if not any(labels):
        return read
    distinct = [column.distinct(1) for column in read]
    values = [LabelledValues(ids, own) for (ids, _), own in zip(distinct, labels, strict=True)]
    if disagreement(values) is None:
        return read
    return [
        read_ids(np.array(own.spelled(name), dtype=object)[places], f"column {name!r}")
        for own, (_, places), (_, name) in zip(values, distinct, columns, strict=True)
    ]
