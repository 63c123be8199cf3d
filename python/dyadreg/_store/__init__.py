"""Fits on disk: the saved file, and the JSON record read back. docs/saving.md specifies both.

Here a file is told by its content, and what is wrong with it is put into words.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
from collections.abc import Iterator

from dyadreg._errors import InputError
from dyadreg._version import __version__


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


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[io.BufferedIOBase]:
    """The open file. A fault that is found in it gets the file's name, and the way out."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, not {type(path).__name__}.")
    name = os.path.expanduser(path)
    if name.lstrip().startswith("{") and not os.path.exists(name):
        raise InputError("load takes the path of a file. Write the JSON to one first.")
    if "\0" in name:
        raise InputError(f"Cannot read {name!r}: it is not the name of a file.")
    try:
        with open(name, "rb") as file:
            yield file if file.seekable() else io.BytesIO(file.read())
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except NotAFit as fault:
        raise InputError(
            f"{name} is not a saved fit: it is {fault}. load opens what save() or to_json() wrote."
        ) from None
    except TooNew as fault:
        raise InputError(
            f"{name} {fault}, which dyadreg {__version__} does not know. Upgrade dyadreg."
        ) from None
    except Damaged as fault:
        raise InputError(
            f"{name} is damaged: {fault}. Use another copy, or fit the model again."
        ) from None


def is_json(file: io.BufferedIOBase) -> bool:
    """Whether it is a JSON object, or else a zip archive. Any other file is refused."""
    start = file.read(4096)  # so that a large table, named by mistake, is not read
    file.seek(0)
    if start.startswith(b"PK"):
        return False
    text = start.decode(json.detect_encoding(start), errors="replace").lstrip()
    if text.startswith("{"):
        return True
    if not text:
        raise NotAFit("empty")
    if start.startswith(b"\x80"):
        raise NotAFit("a pickle, which can run code. If you trust it, open it with pickle.load")
    raise NotAFit("neither a zip archive nor a JSON object")
