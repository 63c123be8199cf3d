"""How large a job may be, by our own limits and by what the machine or a container allows."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from dyadreg._errors import InputError

MOST_COLUMNS = 2_000
MOST_CHARACTERS = 100_000
MOST_NESTING = 50
_MOST_THREADS = 256
_ALWAYS_FITS = 2**26
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def thread_count(threads: int | None) -> int:
    if threads is None:
        usable = os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count() or 1)
        cores = int(min(len(usable), cpu_quota()))
        cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        return min(cores, int(cap)) if cap.isdecimal() and int(cap) else cores
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
        raise InputError(f"threads must be None or a whole number from 1 up, not {threads!r}.")
    return min(int(threads), _MOST_THREADS)


def memory_limit() -> float:
    """Bytes that this process can never exceed: the machine's, its container's or its own cap."""
    if sys.platform == "win32":
        return memory()
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([memory(), *(cap for cap in caps if cap != resource.RLIM_INFINITY)])


def has_room(size: float) -> bool:
    """Whether a copy that only saves time leaves as much again to spare."""
    try:
        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    except (OSError, ValueError):  # elsewhere, suppose that the data is most of what we hold
        return 4 * size < memory_limit()
    is_capped = memory_limit() < memory()  # such a cap counts what is only mapped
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


@functools.cache
def memory() -> float:
    sizes = [_installed_memory()]
    for folder in _control_groups("memory"):
        sizes += [*_numbers(folder / "memory.max"), *_numbers(folder / "memory.limit_in_bytes")]
    return min(sizes)


@functools.cache
def cpu_quota() -> float:
    """In whole cores, rounded up."""
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        older = [*_numbers(folder / "cpu.cfs_quota_us"), *_numbers(folder / "cpu.cfs_period_us")]
        for times in (_numbers(folder / "cpu.max"), older):
            if len(times) == 2 and min(times) > 0:
                quotas.append(math.ceil(times[0] / times[1]))
    return min(quotas)


def _installed_memory() -> float:
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value if known else math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's own and those above it, in either version. Each may set a limit."""
    yield from (_GROUPS, _GROUPS / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_GROUPS / controllers / one for one in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """None if it is absent, or says max."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
