"""Making Stata's codes and dates mean the same in all the files, and in both columns of ids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError
from dyadreg._read.conversion import as_text
from dyadreg._read.datafile import Role
from dyadreg._read.labels import LabelledValues, disagreement, shared_labels
from dyadreg._read.meaning import Meaning, stata_moments


@dataclass(eq=False)
class ReadColumn:
    """A wanted column as it was read from each file, with what that file says of it."""

    name: str
    role: Role
    kin: str | None  # the same for columns that name the same things
    parts: list[pa.ChunkedArray]
    meanings: list[Meaning]


def reconcile(columns: Sequence[ReadColumn], bipartite: bool) -> list[Meaning]:
    """Each column's one meaning. Parts that have none in common are replaced by text."""
    by_kin: dict[str | None, list[ReadColumn]] = {}
    for column in columns:
        by_kin.setdefault(column.kin, []).append(column)
    ids, groups = by_kin.pop(None, []), list(by_kin.values())
    groups += [[column] for column in ids] if bipartite and not _share_a_label(ids) else [ids]
    labels: dict[ReadColumn, dict[int, str] | None] = {}
    for group in groups:
        labels |= dict.fromkeys(group, _labels(group))
    return [Meaning(labels[column], _date_unit(column)) for column in columns]


def _share_a_label(ids: list[ReadColumn]) -> bool:
    sets = [
        {label for meaning in column.meanings for label in (meaning.value_labels or {}).values()}
        for column in ids
    ]
    return len(sets) == 2 and bool(sets[0] & sets[1])


def _labels(group: list[ReadColumn]) -> dict[int, str] | None:
    places = [(column, file) for column in group for file in range(len(column.parts))]
    sets = [column.meanings[file].value_labels for column, file in places]
    if len(places) == 1 or not any(sets):
        return next(iter(sets), None)
    distinct = [column.parts[file].unique().drop_null() for column, file in places]
    coded = [
        LabelledValues(values.to_pylist(), own) for values, own in zip(distinct, sets, strict=True)
    ]
    example = disagreement(coded)
    if example is None:
        return shared_labels(coded)
    if group[0].role is Role.VALUE:
        places_are = "files" if len(group) == 1 else "two ends"
        raise InputError(
            f"The column {group[0].name!r} is used as a number, but its value labels differ "
            f"between the {places_are}: {example}. For categories, write C({group[0].name}); "
            f"otherwise give the {places_are} the same labels."
        )
    for (column, file), values, own in zip(places, distinct, coded, strict=True):
        if own.labels:
            texts = pa.array(own.spelled(column.name), pa.string())
            column.parts[file] = pc.take(texts, pc.index_in(column.parts[file], values))
    return None


def _date_unit(column: ReadColumn) -> str | None:
    units = [meaning.date_unit for meaning in column.meanings]
    if len(set(units)) == 1:
        return units[0]
    counts = [pa.types.is_integer(p.type) or pa.types.is_floating(p.type) for p in column.parts]
    if all(counts) and len(set(units) - {None}) == 1:
        return None  # some are numbers of no known unit
    for file, unit in enumerate(units):
        if unit and counts[file]:
            moments = stata_moments(column.parts[file].to_numpy().astype(float), unit)
            column.parts[file] = as_text(pa.chunked_array([pa.array(moments, from_pandas=True)]))
    return None
