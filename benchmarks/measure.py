"""Timing and peak memory, and the record of one measured figure."""

from __future__ import annotations

import gc
import json
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Idle BLAS and OpenMP threads spin for a while, and would slow the next contestant.
PAUSE = 0.2


@dataclass(frozen=True)
class Figure:
    case: str
    what: str
    value: float
    target: str = ""


@dataclass(frozen=True)
class Settings:
    tiny: bool
    peers: bool
    rounds: int
    data: Path


def race(contestants: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits them all."""
    best = dict.fromkeys(contestants, float("inf"))
    for _ in range(rounds):
        for name, contestant in contestants.items():
            if rounds > 1:
                time.sleep(PAUSE)
            spent = 0.0
            # A short call is repeated, so that each is timed with warm caches and awake cores.
            while spent < (0.15 if rounds > 1 else 1e-9):
                seconds = timed(contestant)[0]
                best[name], spent = min(best[name], seconds), spent + seconds
    return best


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def require_agreement(
    what: str, ours: Any, theirs: Any, tolerance: float = 1e-6, floor: float = 0
) -> None:
    """The error is relative, but to no less than `floor`."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    error = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), floor))
    if not error < tolerance:
        raise SystemExit(f"{what} disagrees by {error:.1e}, so its time would mean nothing.")


def resident_bytes(field: str = "VmRSS") -> int:
    """Linux only. VmHWM is the peak so far."""
    gc.collect()
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


@contextmanager
def watching_peaks() -> Iterator[dict[str, int]]:
    """Linux only. The most private memory, and the most in temporary files, every 10 ms.

    The system keeps no peak of either. What it caches of a file is not private.
    """
    peaks, is_done = {"private": 0, "files": 0}, threading.Event()

    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free

    def watch() -> None:
        while not is_done.wait(0.01):
            status = Path("/proc/self/status").read_text()
            private = sum(map(int, re.findall(r"(?:RssAnon|RssShmem|VmSwap):\s+(\d+)", status)))
            files = free - shutil.disk_usage(folder).free
            peaks.update(
                private=max(peaks["private"], 1024 * private), files=max(peaks["files"], files)
            )

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        is_done.set()
        watcher.join()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A peak means something only in a process that has done nothing else."""
    program = (
        f"import json, {function.__module__} as module\n"
        f"print(json.dumps(module.{function.__name__}(*{arguments!r})))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parent,
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(done.stdout.splitlines()[-1])
