"""The package's one public error class, and its one warning class."""

from __future__ import annotations

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_MOST_WARNINGS = 20


class InputError(ValueError):
    """Something that the user can mend: the data, a formula, a hypothesis or an option."""

    __module__ = "dyadreg"


class BadRow(InputError):
    """Keeps its parts, so that a reader of batches can add the rows that came before."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row, self.fault = row, fault

    def __str__(self) -> str:
        return f"Row {self.row} (counting from 0) has {self.fault}."


class DyadregWarning(UserWarning):
    """Something that the user should know about a result."""

    __module__ = "dyadreg"


def warn(*messages: str | None) -> None:
    """Issue a `DyadregWarning` for each message that there is. It points at the caller's line."""
    if not any(messages):
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    for message in filter(None, messages):
        warnings.warn(message, DyadregWarning, stacklevel=level)


@contextlib.contextmanager
def naming_model(model: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not model:
            raise
        raise InputError(f"In the model {model}: {error}") from None


def warn_by_model(messages: Mapping[str, Iterable[str]]) -> None:
    """Each message once, with the models that have it."""
    models: dict[str, list[str]] = {}
    for name, own in messages.items():
        for message in own:
            models.setdefault(message, []).append(name)
    for message, names in list(models.items())[:_MOST_WARNINGS]:
        which = "every model" if 1 < len(names) == len(messages) else listing(names, between="; ")
        warn(f"In {which}: {message}")
    if len(models) > _MOST_WARNINGS:
        warn(f"There are {len(models) - _MOST_WARNINGS:,} more warnings, in the fits' JSON.")


def listing(items: Iterable[object], most: int = 6, between: str = ", ") -> str:
    """Join items for a message, counting those past `most` instead of naming them."""
    texts = [str(item) for item in items]
    if len(texts) <= most:
        return between.join(texts)
    return f"{between.join(texts[:most])} and {len(texts) - most:,} more"


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest that does."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower()[:200], by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"Unknown {what} {name!r}. Did you mean {by_lower_case[nearest[0]]!r}?")
    return InputError(f"Unknown {what} {name!r}. The choices are: {listing(names, 12)}.")
