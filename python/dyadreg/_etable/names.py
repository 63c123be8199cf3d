"""fixest's `dict` and `keep`: what the rows are called, and which are shown."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dyadreg._errors import InputError, listing
from dyadreg._postfit.hypothesis import _tighten

# Python would read these without complaint, but not as R does.
_ONLY_IN_R = re.compile(r"\[:\w+:\]|(?<!\\)\\[<>]")


class Labels:
    """Keys that name nothing are passed over, since one dictionary serves many tables."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(text, str) and text.strip() for pair in given.items() for text in pair
        ):
            raise InputError('labels must be a dict from names to text, such as {"x": "Distance"}.')
        self._given = given
        self._by_key = {_key(name): label for name, label in given.items()}

    def of(self, name: str) -> str:
        return self._given.get(name) or self._by_key.get(_key(name), name)

    def of_effect(self, name: str) -> str:
        groups, is_slopes, variable = name.removesuffix("]]").partition("[[")
        if is_slopes and self.of(name) == name:
            return f"{self._by_parts(groups, '^', '-')} slopes in {self.of(variable)}"
        return f"{self._by_parts(name, '^', '-')} {'slopes' if is_slopes else 'effects'}"

    def of_term(self, name: str) -> str:
        category, is_level, rest = name.partition("::")
        if not is_level or self.of(name) != name:
            return self._by_parts(name, ":", " × ")
        # A level may hold a colon, so what follows one is a variable only if it has a label.
        level, _, by = rest.rpartition(":")
        if level and self.of(by) != by:
            return f"{self._level(category, level)} × {self.of(by)}"
        return self._level(category, rest)

    def _level(self, category: str, level: str) -> str:
        name = f"{category}::{level}"
        if self.of(name) != name or self.of(category) == category:
            return self.of(name)
        return f"{self.of(category)} = {level}"

    def _by_parts(self, name: str, separator: str, joint: str) -> str:
        parts = _split(name, separator)
        labels = list(map(self.of, parts))
        return self.of(name) if self.of(name) != name or labels == parts else joint.join(labels)


def kept(labels: dict[str, str], keep: str | Sequence[str] | None) -> dict[str, str]:
    """The terms, with their labels, that any pattern takes. They stay in the models' order."""
    if keep is None:
        return labels
    patterns: Sequence[Any] = keep if isinstance(keep, list | tuple) else [keep]
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"keep must be a regular expression or a list of them, not {keep!r}.")
    taken = {name for pattern in patterns for name in _taken(labels, pattern)}
    return {name: label for name, label in labels.items() if name in taken}


def _taken(labels: dict[str, str], pattern: str) -> list[str]:
    flags = next(one for one in ("!%", "%!", "!", "%", "") if pattern.startswith(one))
    body = pattern.removeprefix(flags)
    hint = " To match a name as it is written, pass it through re.escape."
    if found := _ONLY_IN_R.search(body):
        raise InputError(
            f"keep takes Python's regular expressions, which lack {found[0]}. "
            r"Write a class such as [0-9], or \b for the edge of a word."
        )
    try:
        search = re.compile(body).search
    except re.error as error:
        raise InputError(f"In keep, {pattern!r} is no regular expression: {error}.{hint}") from None
    texts = {name: name if "%" in flags else label for name, label in labels.items()}
    if taken := [name for name, text in texts.items() if bool(search(text)) != ("!" in flags)]:
        return taken
    if not flags and any(map(search, labels)):
        hint = f" It is sought in the labels. For the original names, write {'%' + pattern!r}."
    elif not any(body in text for text in texts.values()) or "!" in flags:
        hint = ""
    raise InputError(f"In keep, {pattern!r} takes none of: {listing(texts.values(), 12)}.{hint}")


def in_one_order(names: Iterable[str], separator: str) -> dict[str, str]:
    """Each product's first spelling, since x:z is z:x. A level's own colons are left alone."""
    first: dict[tuple[str, ...], str] = {}
    found = {}
    for name in names:
        parts = [name] if "::" in name else sorted(_split(name, separator))
        found[name] = first.setdefault(tuple(parts), name)
    return found


def _key(name: str) -> str:
    return "Intercept" if name == "(Intercept)" else _tighten(name).replace("`", "")


def _split(name: str, separator: str) -> list[str]:
    """Only outside brackets and backticks."""
    parts, depth, is_quoted = [""], 0, False
    for char in name:
        is_quoted ^= char == "`"
        depth += 0 if is_quoted else (char in "([") - (char in ")]")
        if char == separator and not depth and not is_quoted:
            parts.append("")
        else:
            parts[-1] += char
    return parts
