"""Hypothesis profiles and the folder of real data. HYPOTHESIS_PROFILE=thorough searches longer."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# The oracle's many small factorizations crawl when BLAS threads compete for a few cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A job in the background starts with Ctrl-C ignored, and so would every program that a test runs.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed fit takes minutes
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), max_examples=500, phases=list(Phase)
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def data_folder():
    # Whoever names a folder expects these tests to run, so a wrong name must not pass as a skip.
    if named := os.environ.get("DYADREG_DATA"):
        if not Path(named).is_dir():
            pytest.fail(f"DYADREG_DATA is {named}, which is not a folder.")
        return Path(named)
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not beside_checkout.is_dir():
        pytest.skip(f"The real data is not at {beside_checkout}. Set DYADREG_DATA to its folder.")
    return beside_checkout
