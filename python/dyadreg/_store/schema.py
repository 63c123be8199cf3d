"""The saved file's manifest, as docs/saving.md specifies it.

Each field is (key, attribute, codec). The keys are kept for good, whatever becomes of our
attributes. A new key is `Added`, so that older files open. If an older release would go wrong by
passing over it, `VERSION` must rise too, and the earlier versions must still be read.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Description, Need, Offer, Request
from dyadreg._engine.fitted import Bias, Statistics
from dyadreg._inference.kinds import met_by
from dyadreg._native.records import PairDeletions, PairTotals
from dyadreg._postfit.fixed_effects import LabelledEffects
from dyadreg._rows.block import TermColumns
from dyadreg._rows.ids import Units
from dyadreg._rows.sample import REASONS
from dyadreg._rows.source import BlockMeats, ColumnMeats, Meats
from dyadreg._store.codecs import (
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    Added,
    ByName,
    Codec,
    Converted,
    FixedList,
    ListOf,
    Nullable,
    Numbers,
    OneOf,
    Place,
    Struct,
)
from dyadreg._store.faults import require
from dyadreg._store.format_1 import OLD_KINDS
from dyadreg._store.labels import EffectSeries, EffectSets, IdList

NAME, VERSION = "dyadreg-fit", 2

TEXTS, TWO_TEXTS, ANY_TEXT = ListOf(TEXT), ListOf(TEXT, 2), Nullable(TEXT)
KIND = OneOf(OLD_KINDS, "kind of variance")
DROPPED = ByName(COUNT, OneOf(REASONS, "reason for dropping rows"))
_SQUARE = Numbers("working", "working")
_BY_UNIT = Nullable(Numbers("units", "terms", finite=False))


def needs_of(kinds: Iterable[str]) -> Need:
    return functools.reduce(operator.or_, (OLD_KINDS[kind].needs for kind in kinds), Need.NOTHING)


def _request(**parts: Any) -> Request:
    return Request(needs=needs_of(parts["kinds"]), **parts)


def _units(sets: tuple[Any, ...], noun: str) -> Units:
    require(len(sets) in (1, 2) and all(map(len, sets)), f"its {noun}s are not one set or two")
    return Units(sets, noun)


def _mask(stored: tuple[int, Any]) -> Any:
    rows, bits = stored
    require(len(bits) == (rows + 7) // 8, "the mask of the rows used has the wrong shape")
    return np.unpackbits(bits, count=rows).astype(bool)


class EventLevel(Codec):
    """A number or a text. A whole number stays one, since plots print it."""

    def read(self, node: Any, place: Place) -> Any:
        place.require(type(node) in (int, float, str), "is neither a number nor text")
        return node


DESCRIPTION = Struct(
    Description,
    ("model", "model", TEXT),
    ("formula", "formula", ANY_TEXT),
    ("outcome", "outcome", TEXT),
    ("dyad", "dyad", TWO_TEXTS),
    ("cluster", "cluster", Nullable(TWO_TEXTS)),
    ("cluster_column", "shared", Added(TEXT)),
    ("time", "time", ANY_TEXT),
    ("weights", "weights", ANY_TEXT),
    ("offset", "offset", ANY_TEXT),
    ("where", "where", ANY_TEXT),
    ("notes", "notes", TEXTS),
    ("warnings", "warnings", TEXTS),
    ("expected_drops", "expected_drops", TEXTS),
)

OFFER = Struct(
    Offer,
    (
        "kinds",
        "meets",
        Converted(ListOf(KIND), met_by, needs_of),
    ),
    ("why_no_others", "why_not", TEXT),
)

REQUEST = Struct(
    _request,
    ("asked", "asked", ListOf(KIND)),
    ("computed", "kinds", ListOf(KIND)),
    ("possible", "offer", OFFER),
    ("tolerance", "tolerance", NUMBER),
    ("debias", "debias", FLAG),
)

UNITS = Struct(_units, ("sets", "sets", ListOf(IdList())), ("noun", "noun", TEXT))

TERM = Struct(
    TermColumns,
    ("name", "name", TEXT),
    ("columns", "columns", TEXTS),
    ("category", "category", ANY_TEXT),
    ("levels", "levels", ListOf(FixedList(EventLevel(), ANY_TEXT))),
)

PAIRS = Struct(
    PairTotals,
    ("between", "pair_meat", _SQUARE),
    ("self", "self_meat", _SQUARE),
    ("ordered", "ordered_meat", Numbers("directed", "directed")),
    ("gradient", "gradient", Numbers("working")),
    ("residual_squares", "residual_squares", NUMBER),
    ("degrees", "degrees", Numbers("units", 3, dtype=np.int64)),
    ("count", "pairs", COUNT),
    ("in_both_directions", "both_directions", COUNT),
    ("self_count", "self_pairs", COUNT),
    ("most_rows", "max_multiplicity", COUNT),
    ("squared_rows", "squares", COUNT),
    ("self_squared_rows", "self_squares", COUNT),
)

PAIR_DELETIONS = Struct(
    PairDeletions,
    ("deleted", "deleted", Numbers("working", "working", finite=False)),
    ("midpoint", "midpoint", Numbers("working", "working", finite=False)),
)

_KINDS_MEATS = (
    ("pairs", "pairs", PAIRS),
    ("units", "unit_meat", _SQUARE),
    ("first", "first_meat", Nullable(Numbers("directed", "directed"))),
    ("second", "second_meat", Nullable(Numbers("directed", "directed"))),
)

COLUMN_MEATS = Struct(
    ColumnMeats,
    ("whole", "whole", _SQUARE),
    ("within", "within", Struct(Meats, *_KINDS_MEATS, own=("units",))),
    ("count", "count", COUNT),
)

BLOCK_MEATS = Struct(BlockMeats, ("whole", "whole", _SQUARE), ("overlap", "overlap", _SQUARE))

MEATS = Struct(
    Meats,
    *_KINDS_MEATS,
    ("rows", "row_meat", Nullable(_SQUARE)),
    ("pair_deletions", "pair_deletions", Nullable(PAIR_DELETIONS)),
    ("by_column", "by_column", Added(COLUMN_MEATS)),
    ("by_block", "by_block", Added(BLOCK_MEATS)),
)

BIAS = Struct(
    Bias,
    ("values", "values", Numbers("terms")),
    ("credit", "credit", TEXT),
    ("note", "note", TEXT),
)

STATISTICS = Struct(
    Statistics,
    ("r2", "r2", Nullable(NUMBER)),
    ("within_r2", "within_r2", Nullable(NUMBER)),
    ("rmse", "rmse", Nullable(NUMBER)),
    ("log_likelihood", "log_likelihood", Nullable(NUMBER)),
    ("deviance", "deviance", Nullable(NUMBER)),
    ("pseudo_r2", "pseudo_r2", Nullable(NUMBER)),
)

_EQUATION = (
    ("terms", "terms", ListOf(TEXT, "terms")),
    ("coefficients", "coef", Numbers("terms")),
    ("rows", "rows", COUNT),
    ("bread", "bread", Numbers("terms", "working")),
    ("meats", "meats", MEATS),
    ("basis", "basis", Nullable(Numbers("working", "working"))),
    ("gram", "gram", Nullable(_SQUARE)),
    ("dispersion", "dispersion", NUMBER),
    ("jackknife_shifts", "refits", _BY_UNIT),
    ("block_shifts", "block_refits", Added(Numbers("blocks", "terms", finite=False))),
    ("remaining_bias", "remainder", Added(Numbers("terms"))),
    ("information_shares", "shares", _BY_UNIT),
    ("column_norms", "norms", Nullable(Numbers("terms", finite=False))),
    ("failed_refits", "failed_refits", ListOf(COUNT)),
    ("jackknife_error", "jackknife_error", NUMBER),
    ("refits", "refit_count", COUNT),
    ("perfect", "perfect", FLAG),
    ("dropped_terms", "dropped_terms", TEXTS),
    ("separating_terms", "separating_terms", TEXTS),
    ("rounded_terms", "rounded_terms", TEXTS),
    ("instruments", "instruments", TEXTS),
    ("separate_parts", "separate_parts", COUNT),
    ("bias", "bias", Nullable(BIAS)),
    ("statistics", "statistics", STATISTICS),
    ("warnings", "warnings", TEXTS),
    ("notes", "notes", TEXTS),
    ("advice", "advice", TEXTS),
)
_OWN = ("terms", "working", "directed")

# It reads as the arguments of `Fitted`, but for the units and the other equations, kept apart.
EQUATION = Struct(
    dict,
    *_EQUATION,
    ("linearised", "linearised", Added(Struct(dict, *_EQUATION, own=_OWN))),
    own=_OWN,
)

REDUCED_FORMS = Struct(
    dict,
    ("terms", "terms", ListOf(TEXT, "instrumented")),
    ("instruments", "instruments", TEXTS),
    ("estimates", "estimates", Numbers("instrumented")),
    ("own", "own", ListOf(EQUATION)),
    ("sums", "sums", ListOf(EQUATION)),
)

FIXED_EFFECTS = Struct(
    LabelledEffects, ("sets", "sets", EffectSets(EffectSeries())), ("unique", "is_unique", FLAG)
)

CONTENTS = Struct(
    SimpleNamespace,
    ("call", "description", DESCRIPTION),
    (
        "family",
        "family",
        Converted(
            OneOf(native.FAMILIES, "family"),
            operator.attrgetter("name"),
            native.FAMILIES.__getitem__,
        ),
    ),
    ("from_model", "is_adapted", FLAG),
    ("variances", "request", REQUEST),
    ("dropped", "dropped", DROPPED),
    (
        "used",
        "used",
        Nullable(
            Converted(
                FixedList(COUNT, Numbers("bytes", dtype=np.uint8)),
                lambda mask: (len(mask), np.packbits(mask)),
                _mask,
            )
        ),
    ),
    ("units", "units", UNITS),
    ("members", "members", Nullable(UNITS)),
    ("periods", "periods", Nullable(UNITS)),
    ("terms", "term_columns", ListOf(TERM)),
    ("effects", "effects", ListOf(FixedList(TEXT, COUNT))),
    ("fixef", "fixef", Nullable(FIXED_EFFECTS)),
    ("equation", "fitted", EQUATION),
    ("first_stages", "first_stages", ByName(EQUATION)),
    ("reduced_forms", "reduced_forms", Added(REDUCED_FORMS)),
    ("kinds_of_format_1", "has_old_kinds", Added(FLAG, False)),
)
