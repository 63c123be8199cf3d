"""The `dyadreg` command. Nothing heavy is imported until the arguments are read."""

from __future__ import annotations

import argparse
import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence

from dyadreg._cli import console
from dyadreg._cli.arguments import build_parser
from dyadreg._errors import InputError

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with _one_interrupt(), console.plain_warnings():
            return _run(argv)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        return 0
    except KeyboardInterrupt:
        console.tell("interrupted")
        return _INTERRUPTED
    except MemoryError:
        console.tell("error: Out of memory. Try --stream, or fewer terms.")
    except (InputError, OSError, ImportError) as error:  # the last is from DYADREG_KERNELS
        console.tell(f"error: {error}")
    return _BAD_INPUT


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


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
        else:
            _dispatch(arguments)
    except SystemExit as stop:  # argparse has printed the help, the version or a complaint
        console.flush()
        return _BAD_INPUT if stop.code else 0
    console.flush()
    return 0


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "fit":
        from dyadreg._cli.fit import fit

        fit(arguments)
    elif arguments.command == "pairs":
        from dyadreg._cli.pairs import pairs

        pairs(arguments)
    elif arguments.command == "demo":
        from dyadreg._cli.demo import demo

        console.show(demo())
    else:
        from dyadreg._study.replicate import replicate

        tables, data = arguments.tables, arguments.data
        console.show(replicate(tables, reps=arguments.reps, seed=arguments.seed, data=data))
