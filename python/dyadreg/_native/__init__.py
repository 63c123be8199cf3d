"""The compiled core, in the build that suits this CPU. No other module imports the extension.

Use it as `native.function(...)`. A Dask task then names this module, and each worker loads its own
build. The signatures are in `_core_baseline.pyi`, and the results in `records.py`.
"""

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
    from dyadreg._native._core_baseline import *  # noqa: F403
else:
    # The AVX-512 module has only the sums.
    _names = ("avx2", kernels) if kernels == "avx512" else (kernels,)
    _cores = [vars(importlib.import_module(f"{__name__}._core_{name}")) for name in _names]
    for _core in _cores:
        globals().update({name: value for name, value in _core.items() if not name.startswith("_")})

    def paths_taken() -> list[str]:
        return [path for core in _cores for path in core["paths_taken"]()]
