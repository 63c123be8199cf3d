"""The units: one sorted set of ids shared by both columns, or one for each side."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._data.ids import Id, IdColumn, SpelledIds, holds_text
from dyadreg._data.texts import SortedTexts
from dyadreg._errors import InputError, listing
from dyadreg._types import Codes, Integers, Labels, Mask

_LEADING_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9])")
_ENDING_ZEROS = re.compile(r"^(-?[0-9]*[.,][0-9]*[1-9])0+$")
_FRACTION = re.compile(r"(-?[0-9]*)([.,][0-9]+)")


def _sorted_ids(ids: Iterable[Id | None]) -> Labels:
    distinct = {value for value in ids if value is not None}
    if any(isinstance(value, str) for value in distinct):
        return np.array(sorted(distinct, key=str), dtype=object)
    small = all(-(2**63) <= int(value) < 2**63 for value in distinct)
    return np.array(sorted(distinct), dtype=np.int64 if small else object)


def _unpadded(text: str) -> str:
    if text.startswith("\\x"):  # bytes in hexadecimal, in which every zero counts
        return text
    fraction = _FRACTION.fullmatch(text)
    start, decimals = fraction.groups() if fraction else (text, "")
    return _LEADING_ZEROS.sub("", start) + ("" if decimals == ".0" else decimals)


def _outline(text: str) -> str:
    """Without case, padding zeros, special spaces and letters, and a last stop."""
    plain = unicodedata.normalize("NFKC", text).replace("’", "'").strip().rstrip(".,;").casefold()
    return _unpadded(plain) if "0" in plain else plain


def _as_number(text: str) -> str:
    return _ENDING_ZEROS.sub(r"\1", _outline(text))


def _twins(texts: Iterable[str], key: Callable[[str], str]) -> list[str]:
    groups: dict[str, list[str]] = defaultdict(list)
    for text in sorted(texts):
        groups[key(text)].append(text)
    return [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]


def lookalikes(values: Iterable[object]) -> list[str]:
    """Each group that differs only in case, padding zeros, punctuation or encoding, in words."""
    return _twins(map(str, values), _outline)


def _require_one_spelling(*columns: Iterable[Id | None]) -> None:
    """A last zero may tell ids apart, as in 1.1 and 1.10, if some column itself has such twins."""
    texts = [{str(one) for one in ids if one is not None} for ids in columns]
    every = set().union(*texts)
    twins = lookalikes(every)
    if not twins and len(texts) == 2 and not any(_twins(own, _as_number) for own in texts):
        twins = _twins(every, _as_number)
    if twins:
        raise InputError(
            f"Some ids are spelled in two ways, and would each count as two: {listing(twins)}. "
            "Give each one spelling, or if they do differ, code the ids as integers."
        )


@dataclass(frozen=True)
class Units:
    """A unit's code is its place in the sets, taken one after the other."""

    stored: tuple[Labels | SortedTexts, ...]
    noun: str = "unit"  # in messages

    @classmethod
    def of(cls, first: Iterable[Id | None], second: Iterable[Id | None], bipartite: bool) -> Units:
        if bipartite:
            return cls(tuple(cls.of(ids, (), False).stored[0] for ids in (first, second)))
        first, second = list(first), list(second)
        ids = _sorted_ids([*first, *second])
        if ids.dtype == object:
            _require_one_spelling(first, second)
        return cls((ids,))

    def __len__(self) -> int:
        return sum(map(len, self.stored))

    def __reduce__(self) -> tuple[type[Units], tuple[tuple[Labels | SortedTexts, ...], str]]:
        return Units, (self.stored, self.noun)

    @cached_property
    def sets(self) -> tuple[Labels, ...]:
        return tuple(
            np.array(list(SpelledIds(ids)), dtype=object) if isinstance(ids, SortedTexts) else ids
            for ids in self.stored
        )

    @property
    def bipartite(self) -> bool:
        return len(self.stored) == 2

    @property
    def may_mix_types(self) -> bool:
        """Whether the first set may have both integers and text."""
        ids = self.stored[0]
        if isinstance(ids, SortedTexts):  # in which digits come before letters
            return ids.only([0]).strings()[0] < ":"
        return bool(ids.dtype == object)

    @cached_property
    def labels(self) -> Labels:
        """The ids as users see them: a set with any text in it is all text."""
        shown = [
            np.array([str(value) for value in ids], dtype=object)
            if ids.dtype == object and any(isinstance(value, str) for value in ids)
            else ids
            for ids in self.sets
        ]
        return np.concatenate(shown)

    @property
    def sides(self) -> Integers | None:
        return np.repeat([0, 1], [len(ids) for ids in self.stored]) if self.bipartite else None

    def name(self, code: int) -> str:
        if not self.bipartite:
            return str(self.labels[code])
        return f"{self.labels[code]} ({'first' if code < len(self.sets[0]) else 'second'} column)"

    @cached_property
    def _codes(self) -> list[dict[Id | None, int]]:
        starts = (0, len(self.sets[0]))
        return [
            dict(zip(ids.tolist(), range(start, start + len(ids)), strict=True))
            for ids, start in zip(self.sets, starts, strict=False)
        ]

    def look_up(self, ids: Sequence[Id | None], side: int) -> Codes:
        """The code of each id in the first (0) or second (1) column, or -1 if it has none."""
        known = self._codes[side if self.bipartite else 0]
        return np.array([known.get(value, -1) for value in ids], dtype=np.int32)

    def encode(self, column: IdColumn, side: int, threads: int) -> Codes:
        ids, places = column.distinct(threads)
        codes = self.look_up(ids, side)
        unchanged = places.dtype == np.int32 and np.array_equal(codes, np.arange(len(codes)))
        return places.astype(np.int32, copy=False) if unchanged else codes.take(places)

    def only(self, kept: Mask) -> tuple[Units, Integers]:
        """The units that are kept, and the old code of each."""
        parts = np.split(kept, [len(self.sets[0])])
        sets = tuple(
            _sorted_ids(ids[part].tolist()) for ids, part in zip(self.sets, parts, strict=False)
        )
        old = [self.look_up(ids.tolist(), side) for side, ids in enumerate(sets)]
        return Units(sets, self.noun), np.concatenate(old)


def code_units(
    first: IdColumn, second: IdColumn, bipartite: bool, threads: int
) -> tuple[Units, Codes, Codes]:
    """Code two whole columns, neither with a missing id."""
    if bipartite:
        (senders, (sender_codes,)), (receivers, (receiver_codes,)) = (
            _code_one_set([column], threads) for column in (first, second)
        )
        receiver_codes += len(senders)
        return Units((senders, receivers)), sender_codes, receiver_codes
    ids, (first_codes, second_codes) = _code_one_set([first, second], threads)
    return Units((ids,)), first_codes, second_codes


def _code_one_set(columns: list[IdColumn], threads: int) -> tuple[Labels | SortedTexts, Any]:
    ids = columns[0].ids
    if columns[-1].ids is ids and (ids is None or isinstance(ids, SpelledIds)):
        values, codes = native.code_integers([column.keys for column in columns], threads)
        if ids is None:
            return values, codes
        # Ids that are all integers go by value, and not by their text.
        if holds_text(SpelledIds(texts := ids.texts.only(values))):
            if texts.similar.any():
                used = (np.bincount(own, minlength=len(texts)) > 0 for own in codes)
                _require_one_spelling(*(texts.only(own & texts.similar).strings() for own in used))
            return texts, codes
    distinct = [column.distinct(threads) for column in columns]
    units = Units.of(distinct[0][0], distinct[1][0] if len(columns) == 2 else (), False)
    return units.sets[0], [units.look_up(own, 0)[places] for own, places in distinct]
