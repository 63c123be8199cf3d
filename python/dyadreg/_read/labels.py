"""Whether columns with Stata's value labels can be matched by code, or must be by label.

Stata's `encode` numbers each column by itself, so one country can have two codes. Likewise each
file counts its dates in a unit of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._errors import InputError
from dyadreg._read import cells
from dyadreg._read.arrow_columns import Meaning, stata_moments
from dyadreg._read.column_types import Column
from dyadreg._read.datafile import Role


@dataclass(frozen=True)
class LabelledValues:
    """The different values of one column of one file, and its labels if it has any."""

    values: Sequence[Any]
    labels: dict[int, str] | None

    @cached_property
    def in_use(self) -> dict[int, str]:
        labels = self.labels or {}
        return {int(code): labels[code] for code in self.values if code in labels}

    @cached_property
    def texts(self) -> list[str | None]:
        """Each value's label, or else the value as text."""
        return [self.in_use.get(value) or _text(value) for value in self.values]

    def spelled(self, name: str) -> list[str | None]:
        """The texts, which must keep the values apart."""
        codes: dict[str | None, Any] = {}
        for value, text in zip(self.values, self.texts, strict=True):
            if self.labels and text is not None and codes.setdefault(text, value) != value:
                raise InputError(
                    f"The column {name!r} must be matched by its value labels, but {codes[text]} "
                    f"and {value} are both {text!r}. Give them one code, or two labels."
                )
        return self.texts


def disagreement(columns: Sequence[LabelledValues]) -> str | None:
    """An example of why the codes cannot be compared, if there is one."""
    pairs = (pair for pair in itertools.permutations(columns, 2) if pair[0].in_use)
    found = (_clash(a, b) if b.labels else _clash_with_plain(a, b) for a, b in pairs)
    return next(filter(None, found), None)


def sets_conflict(first: dict[int, str], second: dict[int, str]) -> bool:
    """Whether a code has two labels, or a label two codes, whichever of them are in use."""
    both = [LabelledValues(list(labels), labels) for labels in (first, second)]
    return first != second and disagreement(both) is not None


def encoded_apart(first: dict[int, str], second: dict[int, str]) -> bool:
    """Whether two sets number the same things differently. Sharing yes and no is not enough."""
    codes = [{label: code for code, label in labels.items()} for labels in (first, second)]
    shared = codes[0].keys() & codes[1].keys()
    from_encode = all(
        len(own) > 2 and sorted(own) == sorted(own, key=own.__getitem__) for own in codes
    )
    differ = any(codes[0][label] != codes[1][label] for label in shared)
    return differ and (len(shared) > 2 or from_encode)


def _shared_labels(columns: Sequence[LabelledValues]) -> dict[int, str] | None:
    """One set for columns that agree. A label that is in use keeps only the codes that it has."""
    used = {code: label for column in columns for code, label in column.in_use.items()}
    taken = set(used.values())
    every = (pair for column in columns for pair in (column.labels or {}).items())
    return {code: label for code, label in every if label not in taken} | used or None


def require_same_codes(
    name: str, fitted: dict[int, str], values: Sequence[Any], labels: dict[int, str]
) -> None:
    """A fit knows a category by its code, so new rows must give that code the same label."""
    both = [LabelledValues(list(fitted), fitted), LabelledValues(values, labels)]
    if fitted != labels and (example := disagreement(both)):
        raise InputError(
            f"The column {name!r} has other value labels than in the fit's data: {example}. "
            "Give both the same labels, or decode the column in both."
        )


def _clash(first: LabelledValues, second: LabelledValues) -> str | None:
    codes = {label: code for code, label in second.in_use.items()}
    for code, label in first.in_use.items():
        if second.in_use.get(code, label) != label:
            return f"{code} is both {label!r} and {second.in_use[code]!r}"
        if label in codes and (second.labels or {}).get(code) != label:
            return f"{label!r} is both {code} and {codes[label]}"
    return None


def _clash_with_plain(coded: LabelledValues, plain: LabelledValues) -> str | None:
    """Numbers without labels are taken for the same codes, unless they are the labels instead."""
    texts = {text.strip() for text in plain.texts if text} - set(cells.MISSING_NUMBER)
    renamed = {code: label for code, label in coded.in_use.items() if label != str(code)}
    labels, codes = set(coded.in_use.values()), set(map(str, coded.labels or ()))
    spells_labels = texts & labels and len(texts & labels) >= len(texts & codes)
    if not renamed or not (spells_labels or not all(map(cells.is_number, texts))):
        return None
    code, label = next(iter(renamed.items()))
    return f"{label!r} is the code {code} in one place, and is written out in another"


def _text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value is None else str(value)


def unify_codes(columns: Sequence[Column], bipartite: bool) -> None:
    """Give each column one meaning in all the files. Parts that have none in common become text."""
    by_domain: dict[str | None, list[Column]] = {}
    for column in columns:
        by_domain.setdefault(column.domain, []).append(column)
    ids, groups = by_domain.pop(None, []), list(by_domain.values())
    groups += [[column] for column in ids] if bipartite and not _share_a_label(ids) else [ids]
    for group in groups:
        labels = _common_labels(group)
        for column in group:
            column.meaning = Meaning(labels, _common_date_unit(column))


def _share_a_label(ids: list[Column]) -> bool:
    sets = [
        {label for part in column.parts for label in (part.meaning.value_labels or {}).values()}
        for column in ids
    ]
    return len(sets) == 2 and bool(sets[0] & sets[1])


def _common_labels(group: list[Column]) -> dict[int, str] | None:
    parts = [(column.name, part) for column in group for part in column.parts]
    sets = [part.meaning.value_labels for _, part in parts]
    if len(parts) == 1 or not any(sets):
        return next(iter(sets), None)
    distinct = [part.values.unique().drop_null() for _, part in parts]
    coded = [
        LabelledValues(values.to_pylist(), own) for values, own in zip(distinct, sets, strict=True)
    ]
    example = disagreement(coded)
    if example is None:
        return _shared_labels(coded)
    if group[0].role is Role.VALUE:
        places = "files" if len(group) == 1 else "two ends"
        raise InputError(
            f"The column {group[0].name!r} is used as a number, but its value labels differ "
            f"between the {places}: {example}. For categories, write C({group[0].name}); "
            f"otherwise give the {places} the same labels."
        )
    for (name, part), values, own in zip(parts, distinct, coded, strict=True):
        if own.labels:
            texts = pa.array(own.spelled(name), pa.string())
            part.values = pc.take(texts, pc.index_in(part.values, values))
    return None


def _common_date_unit(column: Column) -> str | None:
    units = {part.meaning.date_unit for part in column.parts}
    if len(units) == 1:
        return units.pop()
    counted = [
        part
        for part in column.parts
        if pa.types.is_integer(part.values.type) or pa.types.is_floating(part.values.type)
    ]
    if len(counted) == len(column.parts) and len(units - {None}) == 1:
        return None  # some are numbers of no known unit
    for part in counted:
        if unit := part.meaning.date_unit:
            moments = stata_moments(part.values.to_numpy().astype(float), unit)
            part.values = cells.as_text(pa.chunked_array([pa.array(moments, from_pandas=True)]))
    return None
