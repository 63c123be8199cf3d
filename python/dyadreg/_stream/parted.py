"""Values that each part of the rows has of its own, such as a column.

`derived`, `kept` and `summed` take plain values as well, for rows that are all in one piece. So one
piece of code serves both.
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, cast

Value = TypeVar("Value")


class PartKeeper(Protocol):
    """Each of `stored` has an entry for each part, and a task gets that part's values."""

    def part_count(self, size: float) -> int: ...

    def each(self, task: Callable[..., Any], *stored: Sequence[Any]) -> list[Any]: ...

    def merged(
        self, task: Callable[..., Any], merge: Callable[[Any, Any], Any], *stored: Sequence[Any]
    ) -> Any: ...

    def shuffled(
        self, source: Any, deal: Callable[[Any], list[Any]], join: Callable[..., Any], count: int
    ) -> list[Any]:
        """`deal` gives a batch's piece of each part, and `join` makes a part of its pieces."""


@dataclass(frozen=True)
class Parted:
    """Its items and attributes are those of each part's value."""

    keeper: PartKeeper
    compute: Callable[[Mapping[str, Any]], Any]  # from one part's stored values
    stored: Mapping[str, list[Any]]

    @classmethod
    def of(cls, keeper: PartKeeper, entries: list[Any]) -> Any:
        name = uuid.uuid4().hex
        return cls(keeper, operator.itemgetter(name), {name: entries})

    def __getitem__(self, key: Any) -> Any:
        return derived(operator.getitem, self, key)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return derived(getattr, self, name)

    def as_task(self) -> tuple[Any, ...]:
        names, compute = list(self.stored), self.compute
        return lambda *own: compute(dict(zip(names, own, strict=True))), *self.stored.values()


def derived(compute: Callable[..., Value], *values: Any) -> Value:
    """In parts, it is computed again wherever it is used."""
    parted = {at: one for at, one in enumerate(values) if isinstance(one, Parted)}
    if not parted:
        return compute(*values)
    getters = {at: one.compute for at, one in parted.items()}
    plain = [None if at in parted else one for at, one in enumerate(values)]

    def on_part(own: Mapping[str, Any]) -> Value:
        return compute(*(getters[at](own) if at in getters else v for at, v in enumerate(plain)))

    stored = {name: entries for one in parted.values() for name, entries in one.stored.items()}
    return cast(Value, Parted(next(iter(parted.values())).keeper, on_part, stored))


def kept(compute: Callable[..., Value], *values: Any) -> Value:
    found = derived(compute, *values)
    if not isinstance(found, Parted):
        return found
    return cast(Value, Parted.of(found.keeper, found.keeper.each(*found.as_task())))


def summed(
    compute: Callable[..., Value], *values: Any, merge: Callable[[Any, Any], Any] = operator.add
) -> Value:
    found = derived(compute, *values)
    if not isinstance(found, Parted):
        return found
    task, *stored = found.as_task()
    return cast(Value, found.keeper.merged(task, merge, *stored))
