"""One wheel holds a build for each instruction set, and picks among them safely."""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys

import pytest
from dyadreg._native import runnable


def show_config(kernels):
    return subprocess.run(
        [sys.executable, "-c", "import dyadreg; dyadreg.show_config()"],
        env=os.environ | {"DYADREG_KERNELS": kernels},
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("kernels", ["", *runnable])
def test_the_environment_chooses_the_kernels(kernels):
    assert re.search(rf"kernels +{kernels or runnable[-1]} ", show_config(kernels).stdout)


def test_kernels_that_cannot_run_are_refused():
    assert "can run only: baseline" in show_config("avx1024").stderr


def avx_instructions(module):
    path = importlib.util.find_spec(f"dyadreg._native.{module}").origin
    listing = subprocess.run(
        ["objdump", "-d", "--no-show-raw-insn", path], capture_output=True, text=True, check=True
    )
    return re.findall(r"^ +[0-9a-f]+:\t(v\w+)", listing.stdout, re.M)


@pytest.mark.skipif(
    platform.machine() != "x86_64" or sys.platform != "linux" or not shutil.which("objdump"),
    reason="reads x86 code with objdump",
)
def test_the_baseline_holds_no_avx_instruction():
    assert avx_instructions("_core_baseline") == []
    assert avx_instructions("_cpu") == []
    assert len(avx_instructions("_core_avx2")) > 1000
