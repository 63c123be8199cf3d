"""Says how this installation was built, for bug reports and benchmarks."""

from __future__ import annotations

import platform

import numpy as np

from dyadreg._limits import thread_count
from dyadreg._native import core, kernels, runnable
from dyadreg._version import __version__


def show_config() -> None:
    """Print the version, the kernels in use, and how they were built.

    The environment variable DYADREG_KERNELS, set before the import, forces "baseline", "avx2" or
    "avx512".

    Examples
    --------
    >>> import dyadreg
    >>> dyadreg.show_config()  # doctest: +ELLIPSIS
    dyadreg ...
    """
    facts = {
        "dyadreg": __version__,
        "kernels": f"{kernels} (this CPU can run: {', '.join(runnable)})",
        "threads": f"{thread_count(None)} (OpenMP)" if core.openmp else "1 (built without OpenMP)",
        "compiler": core.compiler,
        "Eigen": core.eigen,
        "numpy": np.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }
    print("\n".join(f"{name:<9} {fact}" for name, fact in facts.items()))
