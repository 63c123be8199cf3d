"""The memory and the processors that the machine, a container or a batch system allows."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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
