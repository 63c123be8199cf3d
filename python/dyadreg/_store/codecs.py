"""The parts of a schema. Each writes a value as JSON, and checks it as it reads it back."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dyadreg._store.archive import ZipMembers
from dyadreg._store.faults import Damaged, TooNew


@dataclass(frozen=True)
class Place:
    """Where a value is in the manifest, and what its arrays come from or go to."""

    members: ZipMembers | None = None
    written: dict[str, NDArray[Any]] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)  # of the named dimensions, once seen
    path: str = ""

    def at(self, key: str | int) -> Place:
        return Place(self.members, self.written, self.sizes, f"{self.path}/{key}".lstrip("/"))

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise Damaged(f"{self.path} {fault}")

    def require_size(self, size: int, expected: str | int) -> None:
        wanted = self.sizes.setdefault(expected, size) if isinstance(expected, str) else expected
        self.require(size == wanted, f"has the wrong shape: {size} where {wanted} is expected")

    def put(self, array: NDArray[Any]) -> str:
        self.written[name := f"{self.path}.npy"] = array
        return name

    def get(self, name: Any) -> NDArray[Any]:
        self.require(isinstance(name, str), "does not name an array")
        assert self.members is not None  # only a saved file's schema has arrays
        return self.members.array(name)


class Codec(ABC):
    def write(self, value: Any, place: Place) -> Any:
        return value

    @abstractmethod
    def read(self, node: Any, place: Place) -> Any: ...


@dataclass(frozen=True)
class Scalar(Codec):
    kind: type
    called: str

    def write(self, value: Any, place: Place) -> Any:
        return self.kind(value)

    def read(self, node: Any, place: Place) -> Any:
        place.require(type(node) is self.kind, f"is not {self.called}")
        return node


class Count(Scalar):
    def read(self, node: Any, place: Place) -> int:
        place.require(0 <= super().read(node, place) < 2**128, "is out of range")
        return int(node)


class Number(Codec):
    """JSON has no word for the three floats that are not finite, so they are text."""

    def write(self, value: Any, place: Place) -> float | str:
        return float(value) if math.isfinite(value) else str(float(value))

    def read(self, node: Any, place: Place) -> float:
        is_whole = type(node) is int and abs(node) < 2**1023
        place.require(
            is_whole or type(node) is float or node in ("nan", "inf", "-inf"), "is not a number"
        )
        return float(node)


TEXT, FLAG = Scalar(str, "text"), Scalar(bool, "true or false")
COUNT, NUMBER = Count(int, "a whole number"), Number()


@dataclass(frozen=True)
class OneOf(Codec):
    choices: Collection[str]
    called: str

    def read(self, node: Any, place: Place) -> str:
        if TEXT.read(node, place) not in self.choices:
            raise TooNew(f"names the {self.called} {node!r}")
        return str(node)


@dataclass(frozen=True)
class Nullable(Codec):
    inner: Codec
    null: Any = None  # what null reads as

    def write(self, value: Any, place: Place) -> Any:
        return None if value is None else self.inner.write(value, place)

    def read(self, node: Any, place: Place) -> Any:
        return self.null if node is None else self.inner.read(node, place)


class Added(Nullable):
    """For a key that came after the format's first release, and so may also be absent."""


@dataclass(frozen=True)
class ListOf(Codec):
    inner: Codec
    size: str | int | None = None

    def write(self, value: Any, place: Place) -> list[Any]:
        return [self.inner.write(one, place.at(at)) for at, one in enumerate(value)]

    def read(self, node: Any, place: Place) -> tuple[Any, ...]:
        place.require(isinstance(node, list), "is not a list")
        if self.size is not None:
            place.require_size(len(node), self.size)
        return tuple(self.inner.read(one, place.at(at)) for at, one in enumerate(node))


@dataclass(frozen=True)
class ByName(Codec):
    """An object whose keys are data, and whose order counts."""

    inner: Codec
    names: Codec = TEXT

    def write(self, value: Any, place: Place) -> dict[str, Any]:
        # By position, so that no user's text gets into a member's name.
        return {name: self.inner.write(value[name], place.at(at)) for at, name in enumerate(value)}

    def read(self, node: Any, place: Place) -> dict[str, Any]:
        place.require(isinstance(node, dict), "is not an object")
        return {
            self.names.read(name, place): self.inner.read(one, place.at(name))
            for name, one in node.items()
        }


class FixedList(Codec):
    """A list with a codec for each entry."""

    def __init__(self, *entries: Codec) -> None:
        self._entries = entries

    def write(self, value: Any, place: Place) -> list[Any]:
        return [own.write(value[at], place.at(at)) for at, own in enumerate(self._entries)]

    def read(self, node: Any, place: Place) -> tuple[Any, ...]:
        count = len(self._entries)
        place.require(isinstance(node, list) and len(node) == count, f"is not a list of {count}")
        return tuple(own.read(node[at], place.at(at)) for at, own in enumerate(self._entries))


class Numbers(Codec):
    """An array in a member of its own. A dimension's name ties it to others of that name."""

    def __init__(self, *shape: str | int, dtype: type = np.float64, finite: bool = True) -> None:
        self._shape, self._dtype, self._finite = shape, np.dtype(dtype), finite

    def write(self, value: Any, place: Place) -> str:
        return place.put(np.asarray(value, self._dtype))

    def read(self, node: Any, place: Place) -> NDArray[Any]:
        array = place.get(node)
        place.require(array.dtype == self._dtype, f"holds {array.dtype}, and not {self._dtype}")
        place.require(array.ndim == len(self._shape), f"has the wrong shape, {array.shape}")
        for size, expected in zip(array.shape, self._shape, strict=True):
            place.require_size(size, expected)
        place.require(not self._finite or np.isfinite(array).all(), "is not finite")
        return array


class Struct(Codec):
    """An object. Each field is its key in the file, our attribute for it, and its codec.

    The dimensions named in `own` are not tied to those outside. Unknown keys are passed over.
    """

    def __init__(
        self, make: Callable[..., Any], *fields: tuple[str, str, Codec], own: Collection[str] = ()
    ) -> None:
        self.make, self.fields, self._own = make, fields, own

    def write(self, value: Any, place: Place) -> dict[str, Any]:
        return {
            key: codec.write(getattr(value, attribute), place.at(key))
            for key, attribute, codec in self.fields
        }

    def read(self, node: Any, place: Place) -> Any:
        place.require(isinstance(node, dict), "is not an object")
        if self._own:
            outer = {name: size for name, size in place.sizes.items() if name not in self._own}
            place = replace(place, sizes=outer)
        found = {}
        for key, attribute, codec in self.fields:
            place.at(key).require(key in node or isinstance(codec, Added), "is missing")
            found[attribute] = codec.read(node.get(key), place.at(key))
        return self.make(**found)


@dataclass(frozen=True)
class Converted(Codec):
    """For a value whose form in the file is not ours."""

    inner: Codec
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]

    def write(self, value: Any, place: Place) -> Any:
        return self.inner.write(self.to_stored(value), place)

    def read(self, node: Any, place: Place) -> Any:
        return self.from_stored(self.inner.read(node, place))
