"""Says how this installation was built, for bug reports and benchmarks."""

from __future__ import annotations

import platform

import numpy as np

from dyadreg import _native as native
from dyadreg._limits import thread_count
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
        "kernels": f"{native.kernels} (this CPU can run: {', '.join(native.runnable)})",
        "threads": f"{thread_count(None)} (OpenMP)"
        if native.OPENMP
        else "1 (built without OpenMP)",
        "compiler": native.COMPILER,
        "Eigen": native.EIGEN,
        "numpy": np.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }
    print("\n".join(f"{name:<9} {fact}" for name, fact in facts.items()))
