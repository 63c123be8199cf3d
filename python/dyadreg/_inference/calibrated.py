"""Where `_store.format_1` finds `Calibrated`."""

from dyadreg._inference.variances import Calibrated

__all__ = ["Calibrated"]
