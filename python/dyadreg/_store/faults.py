"""What can be wrong with a stored fit. `opening.py` adds the file's name and the way out."""

from __future__ import annotations


class Damaged(Exception):
    """It is one of ours, but not as it was written."""


class NotAFit(Exception):
    """It is something else. The message says what."""


class TooNew(Exception):
    """It has what only a later release knows. The message says what."""


def require(holds: object, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def require_version(found: object, known: int, writer: object) -> None:
    if type(found) is not int or found < 1:
        raise Damaged("it has no format number")
    if found > known:
        raise TooNew(f"is in format {found}, from dyadreg {writer}")
