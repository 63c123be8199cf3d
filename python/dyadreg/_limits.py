"""How large a job may be, and how many threads it may use."""

from __future__ import annotations

import numbers
import os
import sys
from pathlib import Path

from dyadreg import _machine
from dyadreg._errors import InputError

MOST_COLUMNS = 2_000
MOST_CHARACTERS = 100_000
MOST_NESTING = 50
_MOST_THREADS = 256
_ALWAYS_FITS = 2**26


def thread_count(threads: int | None) -> int:
    if threads is None:
        usable = os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count() or 1)
        cores = int(min(len(usable), _machine.cpu_quota()))
        cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        return min(cores, int(cap)) if cap.isdecimal() and int(cap) else cores
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
        raise InputError(f"threads must be None or a whole number from 1 up, not {threads!r}.")
    return min(int(threads), _MOST_THREADS)


def memory_limit() -> float:
    """Bytes that this process can never exceed: the machine's, its container's or its own cap."""
    if sys.platform == "win32":
        return _machine.memory()
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_machine.memory(), *(cap for cap in caps if cap != resource.RLIM_INFINITY)])


def has_room(size: float) -> bool:
    """Whether a copy that only saves time leaves as much again to spare."""
    try:
        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    except (OSError, ValueError):  # elsewhere, suppose that the data is most of what we hold
        return 4 * size < memory_limit()
    is_capped = memory_limit() < _machine.memory()  # such a cap counts what is only mapped
    return (mapped if is_capped else resident) * os.sysconf(
        "SC_PAGE_SIZE"
    ) + 2 * size < memory_limit()


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > _ALWAYS_FITS and size > memory_limit():
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this process can have "
            f"{memory_limit() / 1e9:,.1f} GB. {way_out}"
        )


def require_columns(count: int, way_out: str) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"The model has {count:,} columns, and the limit is {MOST_COLUMNS:,}. {way_out}"
        )


def require_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"The {what} must be text, not {type(text).__name__}.")
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The {what} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "The functions in dyadreg.arrays take matrices in place of text."
        )
    return text
