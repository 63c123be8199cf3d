"""Ids and the labels of effects, which keep their types without a pickle."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dyadreg._errors import warn
from dyadreg._store.codecs import TEXT, ByName, Codec, FixedList, ListOf, Numbers, Place
from dyadreg._store.faults import Damaged, TooNew


class LabelType(NamedTuple):
    """It is stored as a list: its tag, and then its parts, which are labels themselves."""

    kind: Any
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def _zone(moment: dt.datetime) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _in_zone(moment: Any, zone: str | None) -> Any:
    # Where the zone is unknown, the offset in the text still gives the same instant.
    with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError):
        return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment
    return moment


# A subclass comes before its base. Integers are hexadecimal, since Python limits decimal digits.
_TYPES = {
    "integer": LabelType(int, lambda n: [hex(n)], lambda text: int(text, 16)),
    "float": LabelType(float, lambda x: [str(x)], float),
    "complex": LabelType(complex, lambda z: [z.real, z.imag], complex),
    "decimal": LabelType(Decimal, lambda x: [str(x)], Decimal),
    "bytes": LabelType(bytes, lambda b: [b.hex()], bytes.fromhex),
    "uuid": LabelType(uuid.UUID, lambda u: [str(u)], uuid.UUID),
    "tuple": LabelType(tuple, list, lambda *parts: parts),
    "timestamp": LabelType(
        pd.Timestamp,
        lambda t: [t.isoformat(), t.unit, _zone(t)],
        lambda text, unit, zone: _in_zone(pd.Timestamp(text).as_unit(unit), zone),
    ),
    "datetime": LabelType(
        dt.datetime,
        lambda t: [t.isoformat(), _zone(t)],
        lambda text, zone: _in_zone(dt.datetime.fromisoformat(text), zone),
    ),
    "date": LabelType(dt.date, lambda d: [d.isoformat()], dt.date.fromisoformat),
    "time": LabelType(dt.time, lambda t: [t.isoformat()], dt.time.fromisoformat),
    "duration": LabelType(
        pd.Timedelta,
        lambda d: [int(d.to_timedelta64().astype(np.int64)), d.unit],
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    "timedelta": LabelType(
        dt.timedelta, lambda d: [d.days, d.seconds, d.microseconds], dt.timedelta
    ),
    "period": LabelType(
        pd.Period,
        lambda p: [p.ordinal, p.freqstr],
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": LabelType(pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
}


def _written(label: Any, strangers: set[str]) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    is_small = isinstance(label, int) and abs(label) <= 2**53
    is_finite = isinstance(label, float) and math.isfinite(label)
    if label is None or isinstance(label, str) or is_small or is_finite:
        return label
    for tag, own in _TYPES.items():
        if isinstance(label, own.kind):
            return [tag, *(_written(part, strangers) for part in own.parts(label))]
    strangers.add(type(label).__name__)
    return str(label)


def _read(node: Any) -> Any:
    if isinstance(node, dict):
        raise TypeError
    if not isinstance(node, list):
        return node
    tag, *parts = node
    if isinstance(tag, str) and tag not in _TYPES:
        raise TooNew(f"has labels of the type {tag!r}")
    return _TYPES[tag].make(*map(_read, parts))


class LabelList(Codec):
    """An array where numpy has the type, and otherwise a list. It reads as a numpy array."""

    def write(self, value: Any, place: Place) -> Any:
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufcMm":
            return place.put(np.asarray(value))
        strangers: set[str] = set()
        labels = [_written(label, strangers) for label in value.tolist()]
        warn(*(f"Labels of the type {name} are saved as their text." for name in sorted(strangers)))
        return labels

    def read(self, node: Any, place: Place) -> Any:
        if not isinstance(node, list):
            array = place.get(node)
            place.require(array.ndim == 1, f"has the wrong shape, {array.shape}")
            return array
        try:
            return np.fromiter(map(_read, node), dtype=object, count=len(node))
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, OSError):
            raise Damaged(f"{place.path} has a label that cannot be read") from None


class IdList(LabelList):
    def read(self, node: Any, place: Place) -> Any:
        ids = super().read(node, place)
        are_ids = ids.dtype.kind == "i" or set(map(type, ids)) <= {int, str}
        place.require(are_ids, "has ids that are neither integers nor text")
        return ids


class EffectSeries(Codec):
    """One set of effects: its values, and for each factor its name, its labels and their codes."""

    _VALUES = Numbers("levels", finite=False)
    _FACTORS = ListOf(FixedList(TEXT, TEXT, LabelList(), Numbers("levels", dtype=np.int32)))

    def write(self, value: pd.Series, place: Place) -> dict[str, Any]:
        index = value.index
        index = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
        factors = [
            (name, "object" if labels.dtype == object else "typed", labels, codes)
            for name, labels, codes in zip(index.names, index.levels, index.codes, strict=True)
        ]
        return {
            "values": self._VALUES.write(value, place.at("values")),
            "factors": self._FACTORS.write(factors, place.at("factors")),
        }

    def read(self, node: Any, place: Place) -> pd.Series:
        place.require(isinstance(node, dict), "is not an object")
        place.sizes.pop("levels", None)
        values = self._VALUES.read(node.get("values"), place.at("values"))
        factors = self._FACTORS.read(node.get("factors"), place.at("factors"))
        try:
            names, forms, labels, codes = zip(*factors, strict=True)
            index = pd.MultiIndex(list(map(_index, forms, labels)), codes, names=names)
        except (ValueError, TypeError, NotImplementedError):
            raise Damaged(f"{place.path} has labels that do not match their codes") from None
        return pd.Series(values, index if len(names) > 1 else index.get_level_values(0))


def _index(form: str, labels: Any) -> pd.Index:
    if form == "object":
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    return pd.Index(labels.tolist() if labels.dtype == object else labels, tupleize_cols=False)


class EffectSets(ByName):
    def read(self, node: Any, place: Place) -> dict[str, pd.Series]:
        return {name: values.rename(name) for name, values in super().read(node, place).items()}
