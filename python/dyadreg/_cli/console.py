"""Standard output and standard error, whatever their encoding and whoever has closed them."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from dyadreg._errors import DyadregWarning, InputError


def show(text: str, *, for_programs: bool = False) -> None:
    """Print a result. Programs get UTF-8, and people get what their terminal can show."""
    with _standard_output() as stream:
        if for_programs and hasattr(stream, "buffer"):
            stream.flush()
            stream.buffer.write(encoded(text))
        else:
            stream.write(_printable(text, stream))
        stream.flush()


def flush() -> None:
    if sys.stdout is not None:
        with _standard_output() as stream:
            stream.flush()


def encoded(text: str) -> bytes:
    return f"{text}\n".encode(errors="backslashreplace")


def tell(message: str) -> None:
    if sys.stderr is None:
        return
    try:
        sys.stderr.write(_printable(f"dyadreg: {message}", sys.stderr))
        sys.stderr.flush()
    except OSError:
        _abandon(sys.stderr)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, without Python's file and line."""
    seen: set[str] = set()

    def print_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DyadregWarning)
        warnings.showwarning = print_once
        yield


@contextlib.contextmanager
def _standard_output() -> Iterator[TextIO]:
    if sys.stdout is None:
        raise InputError("Standard output is closed, so the result cannot be printed.")
    try:
        yield sys.stdout
    except OSError as error:
        _abandon(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def _printable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return f"{text}\n".encode(encoding, "backslashreplace").decode(encoding)


def _abandon(stream: TextIO) -> None:
    """Python flushes again as it exits, and would complain."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
