"""`join_units`, and the matching of ids between tables that `pairs` shares with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._design.inputs import in_batches, load, open_whole
from dyadreg._design.spec import dyad_ends
from dyadreg._errors import InputError, listing, unknown, warn
from dyadreg._formula.table import Table
from dyadreg._read import FileSet
from dyadreg._read.arrow_columns import STATA_DATES
from dyadreg._read.fileset import as_pandas, frame_of
from dyadreg._read.labels import LabelledValues, disagreement
from dyadreg._rows.ids import IdColumn, Units, read_ids
from dyadreg._types import Codes, Integers

INDEX = "(index)"  # the column that a table's index becomes, where it holds the ids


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
    names = listed_names(by, "by")
    rows, (table, key) = (
        InputTable.of(edges, [first, second], "edges", names),
        unit_table(units, key, names),
    )
    ids, (*ends, own) = match_ids([(rows, first), (rows, second), (table, key)])
    groups = [match_ids([(rows, name), (table, name)]) for name in names]
    values, known = [ids, *(one for one, _ in groups)], [own, *(codes[1] for _, codes in groups)]
    for name, codes in zip([key, *names], known, strict=True):
        require_present(table, name, codes)
    require_one_row_each(key, values, known)

    parts, unmatched, lacking = [rows.frame], set(), np.zeros(len(rows.frame), dtype=bool)
    for end, suffix in zip(ends, suffixes, strict=True):
        wanted = [end, *(codes[0] for _, codes in groups)]
        places = places_among(known, wanted)
        lost = (places < 0) & (np.min(wanted, axis=0) >= 0)
        unmatched.update(id_names(values, wanted, lost))
        lacking |= lost
        parts.append(take_rows(table.without(key, *names), places, suffix))
    joined = side_by_side(parts, "Choose other suffixes.")
    if unmatched:
        warn(
            f"These ids are not among the units, so {lacking.sum():,} rows have missing "
            f"attributes: {listing(sorted(unmatched), 20)}."
        )
    return joined


@dataclass(frozen=True)
class InputTable:
    """A table whose ids are matched with those of others by value, as in a fit."""

    frame: pd.DataFrame
    ids: Table  # has the id columns as a fit would read them
    called: str  # in messages
    numbered: bool = False  # whether its ids are only its rows' places

    @classmethod
    def of(cls, data: Any, ids: Sequence[str], called: str, by: Sequence[str] = ()) -> InputTable:
        """`ids` are columns that name the same units, and each of `by` names groups."""
        if isinstance(data, pd.DataFrame):
            return cls(data, Table.of(data), called)
        if in_batches(data):
            raise InputError(f"The {called} must be in memory, and not in batches.")
        opened = data if isinstance(data, FileSet) else open_whole(data)
        if isinstance(opened, FileSet):
            return cls(*_from_files(opened, data, ids, by), called)
        table, _ = load(opened, opened.names, {})
        return cls(pd.DataFrame({n: table.series(n) for n in table.names}), table, called)

    def has(self, name: str) -> bool:
        return name in self.frame.columns

    def without(self, *names: str) -> pd.DataFrame:
        if len(repeated := self.frame.columns[self.frame.columns.duplicated()]):
            raise InputError(f"The {self.called} have two columns named {listing(repeated)}.")
        return self.frame.drop(columns=list(filter(self.has, names)))


KeyColumn: TypeAlias = tuple[InputTable, str]  # a table, and its column of ids or of groups


def _from_files(
    files: FileSet, paths: Any, ids: Sequence[str], by: Sequence[str]
) -> tuple[pd.DataFrame, Table]:
    """The frame that `read` gives, but with the ids that a fit would see wherever they differ."""
    ids = [name for name in dict.fromkeys([*ids, *by]) if name in files.names]
    frame = frame_of(files, paths, ids)
    if not ids:
        return frame, Table.of(frame)
    apart = [(name, name) for name in by if name in ids]
    table = Table.of(files.load(ids, ids=ids, couples=apart).table)
    for name in ids:
        if name not in frame or not _same_ids(Table.of(frame), table, name):
            frame = frame.copy()  # in one block, since pandas warns of adding to many
            frame[name] = as_pandas(table.raw(name).cast("string"))
    return frame, table


def unit_table(
    units: Any, key: str | None, by: Sequence[str], by_position: bool = False
) -> KeyColumn:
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
    table = InputTable.of(units, [key] if key else [], "units", by)
    if key is None and not table.has(INDEX):
        index = table.frame.index
        if index.nlevels > 1 or not (by_position or _holds_ids(index)):
            raise InputError(
                "Name the units' column of ids with key= (--key), or make it their index. They "
                f"have: {listing(table.frame.columns, 12)}."
            )
        ids = index if _holds_ids(index) else np.arange(len(index))
        frame = table.frame.assign(**{INDEX: ids})
        table = InputTable(frame, Table.of(frame), "units", numbered=not _holds_ids(index))
    return table, INDEX if key is None else key


def _is_a_list_of_ids(units: Any) -> bool:
    is_flat = isinstance(units, list | range | pd.Index) or getattr(units, "ndim", 0) == 1
    return is_flat and not any(hasattr(one, "__fspath__") for one in units[:1])


def _holds_ids(index: pd.Index) -> bool:
    """Whole numbers without a name may be only the rows' numbers, sorted or filtered."""
    return index.name is not None or index.dtype.kind not in "iu"


def listed_names(given: Any, argument: str) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} must be a column's name, or a list of different ones.")
    return names


def match_ids(columns: Sequence[KeyColumn]) -> tuple[Units, list[Codes]]:
    """All the values in these columns, and each row's code: -1 if it has none."""
    distinct = [column.distinct(1) for column in _comparable(columns)]
    known = Units.of((one for ids, _ in distinct for one in ids), (), False)
    return known, [known.look_up(ids, 0)[places] for ids, places in distinct]


def match_present(columns: Sequence[KeyColumn]) -> tuple[Units, list[Codes]]:
    """As `match_ids`, for columns that may have no gap."""
    known, codes = match_ids(columns)
    for column, own in zip(columns, codes, strict=True):
        require_present(*column, own)
    return known, codes


def require_present(table: InputTable, name: str, codes: Codes) -> None:
    if (codes < 0).any():
        what = "id" if name == INDEX else repr(name)
        raise InputError(
            f"Row {codes.argmin()} (counting from 0) of the {table.called} has no {what}."
        )


def places_among(known: Sequence[Integers], wanted: Sequence[Integers]) -> Integers:
    """Of each wanted combination of codes among the known ones, which are distinct; or -1."""
    among, sought = (
        pd.MultiIndex.from_arrays(list(codes)) if len(codes) > 1 else pd.Index(codes[0])
        for codes in (known, wanted)
    )
    return np.asarray(among.get_indexer(sought))


def id_names(values: Sequence[Units], codes: Sequence[Integers], rows: Any) -> list[str]:
    """For messages: those rows' ids, each with its groups, as in FR in 2001."""
    parts = [known.labels[own[rows]] for known, own in zip(values, codes, strict=True)]
    return sorted({" in ".join(map(str, one)) for one in zip(*parts, strict=True)})


def require_one_row_each(key: str, values: Sequence[Units], codes: Sequence[Integers]) -> None:
    if (again := pd.DataFrame(dict(enumerate(codes))).duplicated().to_numpy()).any():
        raise InputError(
            f"Each unit needs one row, but {'the id' if key == INDEX else repr(key)} repeats: "
            f"{listing(id_names(values, codes, again))}. If there is a row for each year or "
            "village, name that column with by=."
        )


def attributes_of(
    ids: Units, wanted: Integers, units: KeyColumn, codes: Integers, network: str
) -> pd.DataFrame:
    """For a network that lists its own units, each of which must be in the table."""
    table, key = units
    require_one_row_each(key, [ids], [codes])
    places = pd.Index(codes).get_indexer(wanted)
    if (places < 0).any():
        raise InputError(f"The units lack {listing(ids.labels[wanted[places < 0]], 12)}.")
    if len(extra := np.setdiff1d(codes, wanted)):
        warn(f"Left out units that are not in the {network}: {listing(ids.labels[extra], 12)}.")
    return take_rows(table.without(key), places)


def take_rows(frame: pd.DataFrame, rows: Integers, suffix: str = "") -> pd.DataFrame:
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


def _same_ids(first: Table, second: Table, name: str) -> bool:
    distinct = (_ids(table, name).distinct(1) for table in (first, second))
    one, other = (np.array(ids, dtype=object)[places] for ids, places in distinct)
    return np.array_equal(one, other)


def _moments(columns: Sequence[KeyColumn]) -> list[IdColumn] | None:
    """If one column has a type for dates, they all go by the moment, in any resolution or zone."""
    if not any(table.frame[name].dtype.kind == "M" for table, name in columns):
        return None
    dates = [own for table, name in columns if (own := table.ids.dates(name)) is not None]
    if len(dates) < len(columns) or len({own.dt.tz is None for own in dates}) > 1:
        raise InputError(
            f"{listing(f'{name!r} of the {table.called}' for table, name in columns)} cannot be "
            "matched. Make them all dates, and give a time zone to all or to none."
        )
    in_utc = (own.dt.tz_convert("UTC") if own.dt.tz else own for own in dates)
    return [read_ids(own.astype("category"), "a column of dates") for own in in_utc]


def _comparable(columns: Sequence[KeyColumn]) -> list[IdColumn]:
    """By label, where Stata's codes do not mean the same in all the columns."""
    for table, name in columns:
        if not table.has(name):
            raise InputError(
                f"In the {table.called}: {unknown('column', name, map(str, table.frame.columns))}"
            )
    if moments := _moments(columns):
        return moments
    read = [_ids(table.ids, name) for table, name in columns]
    labels = [table.ids.value_labels(name) for table, name in columns]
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
