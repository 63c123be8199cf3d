"""Whether columns with Stata's value labels can be matched by code, or must be by label.

Stata's `encode` numbers each column by itself, so one country can have two codes.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dyadreg._errors import InputError
from dyadreg._read import cells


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


def shared_labels(columns: Sequence[LabelledValues]) -> dict[int, str] | None:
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
