"""Imports, the GIL, Ctrl-C and forks, each in a process of its own."""

import os
import subprocess
import sys
import textwrap

import pytest

SETUP = """
import os, signal, sys, threading
import numpy as np
from dyadreg import arrays
from dyadreg import _native as native

rng = np.random.default_rng(0)
i, j = rng.integers(50, size=(2, 100_000))
X, y = rng.normal(size=(100_000, 3)), rng.normal(size=100_000)
"""

# Rows that take no memory and would take days, so only an interrupt can end the call.
ENDLESS = """
endless = np.broadcast_to(1.0, 10**14)
rows = native.Rows([endless] * 4, endless, None, None)
"""

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def run(*scripts):
    script = "\n".join(map(textwrap.dedent, scripts))
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_fitting_loads_neither_pandas_nor_scipy():
    report = "print(sorted({'pandas', 'scipy', 'pyarrow'} & set(sys.modules)))"
    absorbing = "arrays.fit(y > 0, X, i, j, family='probit', effects=[i]).se()"
    assert run(SETUP, "arrays.ols(y, X, i, j).se()", absorbing, report) == "[]"


@posix_only
@pytest.mark.parametrize("threads", [1, 3])
def test_another_thread_runs_during_a_call_and_ctrl_c_stops_it(threads):
    # With so long a switch interval, the other thread runs only if the core gives up the GIL.
    script = f"""
    before = arrays.ols(y, X, i, j, threads={threads}).vcov()
    sys.setswitchinterval(1000)
    go = threading.Event()
    threading.Thread(target=lambda: go.wait() and os.kill(os.getpid(), signal.SIGINT)).start()
    try:
        go.set()
        native.normal_equations(rows, {threads})
    except KeyboardInterrupt:
        print("stopped", (arrays.ols(y, X, i, j, threads={threads}).vcov() == before).all())
    """
    assert run(SETUP, ENDLESS, script) == "stopped True"


@posix_only
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_refits(threads):
    script = f"""
    i, j = np.random.default_rng(0).integers(60_000, size=(2, 400_000))
    y, x = np.random.default_rng(1).normal(size=(2, len(i)))
    def watch():
        while "packed refits" not in native.paths_taken():
            threading.Event().wait(0.01)
        os.kill(os.getpid(), signal.SIGINT)
    threading.Thread(target=watch, daemon=True).start()
    try:
        arrays.fit(y, x, i, j, effects=[i, j], threads={threads})
    except KeyboardInterrupt:
        print("stopped")
    """
    assert run(SETUP, script) == "stopped"


def test_fits_side_by_side_do_not_disturb_each_other():
    script = """
    from concurrent.futures import ThreadPoolExecutor
    variance = lambda shift: arrays.ols(y + shift, X, i, j, threads=2).vcov()
    with ThreadPoolExecutor(3) as pool:
        print(np.array_equal(list(pool.map(variance, range(6))), list(map(variance, range(6)))))
    """
    assert run(SETUP, script) == "True"


@posix_only
def test_a_forked_child_can_use_threads():
    script = """
    before = arrays.ols(y, X, i, j, threads=3).vcov()
    same = lambda: np.array_equal(arrays.ols(y, X, i, j, threads=3).vcov(), before)
    child = os.fork()
    if child == 0:
        signal.alarm(60)
        os._exit(0 if same() else 1)
    print(os.waitpid(child, 0)[1], same())
    """
    assert run(SETUP, script) == "0 True"
