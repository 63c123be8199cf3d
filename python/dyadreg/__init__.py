"""Inference for regressions on pairs: the dyadic sandwich and the delete-one-unit jackknife.

Start with `ols` or `poisson`. Other packages can build on `dyadreg.arrays`.
"""

import importlib as _importlib
import typing as _typing

from dyadreg._errors import DyadregWarning, InputError
from dyadreg._version import __version__

if _typing.TYPE_CHECKING:
    from dyadreg import arrays, simulate
    from dyadreg._adapters import from_model
    from dyadreg._api import gamma, logit, ols, poisson, probit
    from dyadreg._compare import compare
    from dyadreg._config import show_config
    from dyadreg._engine.fitted import Statistics
    from dyadreg._etable import etable
    from dyadreg._fit import Fit
    from dyadreg._fits import Fits
    from dyadreg._folds import folds
    from dyadreg._inference.diagnostics import Diagnostics
    from dyadreg._inference.instruments import AndersonRubinTest
    from dyadreg._inference.wald import WaldTest
    from dyadreg._load import load
    from dyadreg._network.join import join_units
    from dyadreg._network.pairs import pairs
    from dyadreg._read import read
    from dyadreg._read.paths import scan
    from dyadreg._rows.sample import Sample
    from dyadreg._statistic import jackknife

__all__ = [
    "AndersonRubinTest",
    "Diagnostics",
    "DyadregWarning",
    "Fit",
    "Fits",
    "InputError",
    "Sample",
    "Statistics",
    "WaldTest",
    "__version__",
    "arrays",
    "compare",
    "etable",
    "folds",
    "from_model",
    "gamma",
    "jackknife",
    "join_units",
    "load",
    "logit",
    "ols",
    "pairs",
    "poisson",
    "probit",
    "read",
    "scan",
    "show_config",
    "simulate",
]

# Loaded on first use, so that the array layer and `dyadreg --help` never wait for pandas.
_HOMES = {
    "Diagnostics": "_inference.diagnostics",
    "Fit": "_fit",
    "Fits": "_fits",
    "Sample": "_rows.sample",
    "Statistics": "_engine.fitted",
    "AndersonRubinTest": "_inference.instruments",
    "WaldTest": "_inference.wald",
    "compare": "_compare",
    "etable": "_etable",
    "folds": "_folds",
    "jackknife": "_statistic",
    "from_model": "_adapters",
    "gamma": "_api",
    "join_units": "_network.join",
    "load": "_load",
    "logit": "_api",
    "ols": "_api",
    "pairs": "_network.pairs",
    "poisson": "_api",
    "probit": "_api",
    "read": "_read",
    "scan": "_read.paths",
    "show_config": "_config",
}


def __dir__() -> list[str]:
    return __all__


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(_importlib.import_module(f"dyadreg.{_HOMES[name]}"), name)
        if name in __all__:
            return _importlib.import_module(f"dyadreg.{name}")
        raise AttributeError(f"module 'dyadreg' has no attribute {name!r}")
