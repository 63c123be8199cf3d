"""How values are kept: JSON that msgspec checks, and .npy arrays beside it in a zip archive.

The text goes through Python's json, since msgspec's refuses a record that a shell has encoded,
and an id with a lone surrogate.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import functools
import io
import json
import math
import tokenize
import uuid
import zipfile
import zlib
import zoneinfo
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from types import NoneType
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, get_args, get_origin

import msgspec
import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from dyadreg._errors import warn
from dyadreg._store import Damaged, NotAFit, TooNew, require

MANIFEST = "dyadreg.json"
# Only the mask of the rows used shrinks without limit. This is one for 4 billion rows.
_MOST_MANIFEST, _MOST_MEMBER, _MOST_RATIO = 2**25, 2**29, 50
# zipfile has no one error for bad bytes.
_BAD_ZIP = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def zipped(manifest: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """The same fit gives the same bytes, since the members carry no time."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:

        def add(name: str, member: bytes, compress: bool) -> None:
            method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, member, method, compresslevel=1)

        add(MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode(), True)
        for name, array in arrays.items():
            member = io.BytesIO()
            # The order in memory is kept, because it decides the last bit of a matrix product.
            portable = array.astype(array.dtype.newbyteorder("<"), order="K")
            npy.write_array(member, portable, (1, 0), allow_pickle=False)
            add(name, member.getvalue(), array.dtype.kind != "f")  # floats hardly shrink
    return content.getvalue()


def parsed(text: bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Damaged(f"its JSON cannot be read ({error})") from None


class ZipMembers:
    """An archive that is open for reading."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        try:
            self._archive = zipfile.ZipFile(file)
        except _BAD_ZIP:
            raise Damaged("its list of contents is lost, as when a file is cut short") from None

    def manifest(self) -> Any:
        if MANIFEST not in self._archive.namelist():
            raise NotAFit(f"a zip archive without {MANIFEST}")
        return parsed(self._read(MANIFEST))

    def array(self, name: str) -> NDArray[Any]:
        content = self._read(name)
        member = io.BytesIO(content)
        try:
            require(npy.read_magic(member) == (1, 0), f"{name} is not in version 1.0 of .npy")
            shape, _, dtype = npy.read_array_header_1_0(member)
            require(dtype.kind in "biufcMm", f"{name} holds {dtype}, and not numbers")
            # Before numpy makes room for whatever the header claims.
            size = member.tell() + math.prod(shape) * dtype.itemsize
            require(size == len(content), f"{name} is not as long as its shape says")
            member.seek(0)
            array: NDArray[Any] = npy.read_array(member, allow_pickle=False)
        except (ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError):
            raise Damaged(f"{name} is not an array") from None
        return array.astype(dtype.newbyteorder("="), copy=False)

    def _read(self, name: str) -> bytes:
        try:
            entry = self._archive.getinfo(name)
        except KeyError:
            raise Damaged(f"{name} is missing") from None
        is_plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(is_plain, f"{name} has an unknown compression")
        # zipfile stops at the size that an entry states, so that bounds what is unpacked.
        most = _MOST_MANIFEST if name == MANIFEST else _MOST_MEMBER
        if entry.file_size > max(most, _MOST_RATIO * entry.compress_size):
            raise Damaged(
                f"{name} would expand from {entry.compress_size:,} bytes to {entry.file_size:,}, "
                f"and the limit is {most:,}, or {_MOST_RATIO} times its size"
            )
        try:
            return self._archive.read(entry)
        except _BAD_ZIP:
            raise Damaged(f"{name} fails its checksum") from None


class Stored(msgspec.Struct):
    """An object in the JSON. Unknown keys are passed over.

    Its attributes are those of the record that it is written from, and that `make` gives back.
    """

    make: ClassVar[Callable[..., Any] | None] = None  # by default, it reads as itself
    own_sizes: ClassVar[tuple[str, ...]] = ()  # the dimensions that are not tied to those outside


class Converted(NamedTuple):
    """Annotates a value whose form in the file is not ours."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


@dataclass(frozen=True)
class Place:
    """Where a value is in the JSON, and what its arrays come from or go to."""

    written: dict[str, NDArray[Any]] | None = None  # if it is being written
    members: ZipMembers | None = None
    sizes: dict[str, int] = field(default_factory=dict)  # of the named dimensions, once seen
    path: str = ""

    def at(self, key: str | int) -> Place:
        return Place(self.written, self.members, self.sizes, f"{self.path}/{key}".lstrip("/"))

    def put(self, array: NDArray[Any]) -> str:
        assert self.written is not None
        self.written[name := f"{self.path}.npy"] = array
        return name

    def get(self, name: str) -> NDArray[Any]:
        assert self.members is not None  # a JSON record names no arrays
        return self.members.array(name)


def written(value: Any, record: type[Stored]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Its JSON, and the arrays that this names."""
    arrays: dict[str, NDArray[Any]] = {}
    return _translated(value, record, Place(arrays)), arrays


def restored(document: Any, record: type[Stored], members: ZipMembers | None = None) -> Any:
    """All the types are checked before any array is read."""
    try:
        checked = msgspec.convert(document, record)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise Damaged(str(error)) from None
    except (OverflowError, SystemError):  # from msgspec 0.19, for an integer beyond any float
        raise Damaged("a number is out of range") from None
    return _translated(checked, record, Place(members=members))


_fields = functools.cache(msgspec.structs.fields)


def _translated(value: Any, kind: Any, place: Place) -> Any:
    """From our form of a value to the stored one, or back, by the type that it is declared with."""
    origin, inner, is_read = get_origin(kind), get_args(kind), place.written is None
    if origin is Annotated:
        form = inner[-1]
        if not isinstance(form, Converted):
            return form.read(value, place) if is_read else form.write(value, place)
        if is_read:
            return form.read(_translated(value, inner[0], place))
        return _translated(form.write(value), inner[0], place)
    if origin is tuple:
        kinds = inner[:1] * len(value) if inner[-1] is ... else inner
        return tuple(_translated(one, kinds[at], place.at(at)) for at, one in enumerate(value))
    if origin is dict:
        # By position, so that no user's text gets into a member's name.
        return {
            _translated(name, inner[0], place): _translated(value[name], inner[1], place.at(at))
            for at, name in enumerate(value)
        }
    if inner:  # a union
        is_optional = inner[1:] == (NoneType,)
        return _translated(value, inner[0], place) if is_optional and value is not None else value
    if not issubclass(kind, Stored):
        return kind(value)  # JSON does not take numpy's scalars
    if kind.own_sizes:
        outer = {name: size for name, size in place.sizes.items() if name not in kind.own_sizes}
        place = replace(place, sizes=outer)
    parts = {}
    for one in _fields(kind):
        part = _translated(getattr(value, one.name), one.type, place.at(one.encode_name))
        parts[one.name if is_read else one.encode_name] = part
    return (kind.make or kind)(**parts) if is_read else parts


def one_of(choices: Collection[str], called: str) -> Converted:
    """For a name that a later release may have more of."""

    def known(name: str) -> str:
        if name not in choices:
            raise TooNew(f"names the {called} {name!r}")
        return name

    return Converted(str, known)


class WholeNumber:
    """msgspec's own bounds stop at 64 bits, which a sum of squared counts can pass."""

    def write(self, value: Any, place: Place) -> int:
        return int(value)

    def read(self, count: int, place: Place) -> int:
        require(0 <= count < 2**128, f"{place.path} is out of range")
        return count


Count = Annotated[int, WholeNumber()]
# JSON has no word for the three floats that are not finite, so they are text.
Number = Annotated[
    float | Literal["nan", "inf", "-inf"],
    Converted(lambda x: float(x) if math.isfinite(x) else str(float(x)), float),
]


class ArrayMember:
    """Annotates the name of an array. A dimension's name ties it to others of that name."""

    def __init__(self, *shape: str | int, dtype: type = np.float64, finite: bool = True) -> None:
        self._shape, self._dtype, self._finite = shape, np.dtype(dtype), finite

    def write(self, value: Any, place: Place) -> str:
        return place.put(np.asarray(value, self._dtype))

    def read(self, name: str, place: Place) -> NDArray[Any]:
        array, path = place.get(name), place.path
        require(array.dtype == self._dtype, f"{path} holds {array.dtype}, and not {self._dtype}")
        require(array.ndim == len(self._shape), f"{path} has the wrong shape, {array.shape}")
        for size, own in zip(array.shape, self._shape, strict=True):
            wanted = place.sizes.setdefault(own, size) if isinstance(own, str) else own
            fault = f"{path} has the wrong shape: {size} where {wanted} is expected"
            require(size == wanted, fault)
        require(not self._finite or np.isfinite(array).all(), f"{path} is not finite")
        return array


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
        if zone:
            known = zoneinfo.ZoneInfo(zone)
            # By its name, pandas takes the class of zone that its own columns have.
            return moment.astimezone(zone if isinstance(moment, pd.Timestamp) else known)
    return moment


# A subclass comes before its base. Integers are hexadecimal, since Python limits decimal digits.
_LABEL_TYPES = {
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
_BAD_LABEL = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, OSError)


def _written_label(label: Any, strangers: set[str]) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    is_small = isinstance(label, int) and abs(label) <= 2**53
    is_finite = isinstance(label, float) and math.isfinite(label)
    if label is None or isinstance(label, str) or is_small or is_finite:
        return label
    for tag, own in _LABEL_TYPES.items():
        if isinstance(label, own.kind):
            return [tag, *(_written_label(part, strangers) for part in own.parts(label))]
    strangers.add(type(label).__name__)
    return str(label)


def _read_label(node: Any) -> Any:
    if isinstance(node, dict):
        raise TypeError
    if not isinstance(node, list):
        return node
    tag, *parts = node
    if isinstance(tag, str) and tag not in _LABEL_TYPES:
        raise TooNew(f"has labels of the type {tag!r}")
    return _LABEL_TYPES[tag].make(*map(_read_label, parts))


class LabelList:
    """Ids and the labels of effects, which keep their types without a pickle.

    They are an array where numpy has the type, and otherwise a list. Both read as an array.
    """

    def write(self, value: Any, place: Place) -> Any:
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufcMm":
            return place.put(np.asarray(value))
        strangers: set[str] = set()
        labels = [_written_label(label, strangers) for label in value.tolist()]
        warn(*(f"Labels of the type {name} are saved as their text." for name in sorted(strangers)))
        return labels

    def read(self, node: Any, place: Place) -> Any:
        if not isinstance(node, list):
            array = place.get(node)
            require(array.ndim == 1, f"{place.path} has the wrong shape, {array.shape}")
            return array
        try:
            return np.fromiter(map(_read_label, node), dtype=object, count=len(node))
        except (*_BAD_LABEL, RecursionError):
            raise Damaged(f"{place.path} has a label that cannot be read") from None


StoredLabels = Annotated[str | list[Any], LabelList()]
