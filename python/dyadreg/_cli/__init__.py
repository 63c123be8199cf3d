"""The `dyadreg` command. Nothing heavy is imported until the arguments are read.

It copes with standard output and standard error in any encoding, and whoever has closed them.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import TextIO

from dyadreg._cli.arguments import build_parser
from dyadreg._errors import DyadregWarning, InputError

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with _one_interrupt(), _plain_warnings():
            return _run(argv)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        return 0
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except MemoryError:
        _tell("error: Out of memory. Try --stream, or fewer terms.")
    except (InputError, OSError, ImportError) as error:  # the last is from DYADREG_KERNELS
        _tell(f"error: {error}")
    return _BAD_INPUT


def _run(argv: Sequence[str] | None) -> int:
    parser, status = build_parser(), 0
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
        elif result := _result(arguments):
            _show(result)
    except SystemExit as stop:  # argparse has printed the help, the version or a complaint
        status = _BAD_INPUT if stop.code else 0
    if sys.stdout is not None:
        with _standard_output() as stream:
            stream.flush()
    return status


def _result(arguments: argparse.Namespace) -> str | bytes | None:
    if arguments.command == "replicate":
        from dyadreg._study import replicate

        return replicate(
            arguments.tables, reps=arguments.reps, seed=arguments.seed, data=arguments.data
        )
    from dyadreg._cli.commands import COMMANDS

    return COMMANDS[arguments.command](arguments)


@contextlib.contextmanager
def _one_interrupt() -> Iterator[None]:
    """A second Ctrl-C would cut short the cleaning up after the first, and strand workers."""
    usual = signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if usual is not signal.default_int_handler or not in_main_thread:
        yield
        return

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _show(result: str | bytes) -> None:
    """Programs get bytes of UTF-8, and people get what their terminal can show of a text."""
    with _standard_output() as stream:
        if isinstance(result, str):
            stream.write(_printable(result, stream))
        elif hasattr(stream, "buffer"):
            stream.flush()
            stream.buffer.write(result)
        else:
            stream.write(_printable(result.decode().removesuffix("\n"), stream))


def _tell(message: str) -> None:
    if sys.stderr is None:
        return
    try:
        sys.stderr.write(_printable(f"dyadreg: {message}", sys.stderr))
        sys.stderr.flush()
    except OSError:
        _abandon(sys.stderr)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning once, without Python's file and line."""
    seen: set[str] = set()

    def print_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _tell(f"warning: {message}")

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
