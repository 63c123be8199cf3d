"""Loads the build of the C++ core that suits this CPU."""

from __future__ import annotations

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from dyadreg._native._cpu import level

_BY_LEVEL = ("baseline", "avx2", "avx512")

runnable = tuple(
    name for name in _BY_LEVEL[: level + 1] if importlib.util.find_spec(f"{__name__}._core_{name}")
)
kernels = os.environ.get("DYADREG_KERNELS", "").strip().lower() or runnable[-1]
if kernels not in runnable:
    raise ImportError(
        f"DYADREG_KERNELS asks for {kernels!r}, but this CPU and build can run only: "
        f"{', '.join(runnable)}."
    )

if TYPE_CHECKING:
    from dyadreg._native import _core_baseline as core
else:
    core = importlib.import_module(f"{__name__}._core_{kernels}")

__all__ = ["core", "kernels", "runnable"]
