"""However a fit on a stream's copy ends, it leaves nothing behind."""

import contextlib
import itertools
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from dyadreg import _native as native
from dyadreg._design import copied, routes
from dyadreg._read import FileSet, datafile
from dyadreg._rows import disk
from dyadreg._stream.disk_parts import DiskParts
from formula.flows import DYAD, panel, quietly
from streams.sources import cut, mapped_files, stream, write

pytestmark = [
    pytest.mark.usefixtures("small_batches", "all_on_disk"),
    pytest.mark.skipif(sys.platform != "linux", reason="reads the process's map"),
]

DATA = panel()
FORMULA = "count ~ x + g | i^year + j"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (made := tmp_path / "temporary é").mkdir()
    monkeypatch.setenv("TMPDIR", str(made))
    yield made
    assert not list(made.iterdir())


@pytest.fixture
def rows(tmp_path):
    return stream("parquet", cut(DATA, [80]), tmp_path)


def test_the_files_are_in_tmpdir_and_gone_while_the_result_lives(folder, rows):
    seen, jackknife = [], native.jackknife

    def watched(*arguments, **named):
        seen.extend(mapped_files(folder))
        return jackknife(*arguments, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "jackknife", watched)
        fit = dyadreg.poisson(FORMULA, rows, dyad=DYAD)
    assert seen and not mapped_files(folder)
    assert np.isfinite(fit.predict(DATA)).all()


@pytest.mark.parametrize(
    ("step", "call"),
    [
        *(("bytes_in", call) for call in range(2, 16, 2)),
        *((step, 1) for step in ("next_places", "fit_likelihood", "jackknife", "recover_effects")),
    ],
)
def test_an_interrupt_frees_the_files_though_it_is_kept(step, call, folder, rows, monkeypatch):
    real, calls = getattr(native, step), itertools.count(1)

    def interrupted(*arguments, **named):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return real(*arguments, **named)

    monkeypatch.setattr(native, step, interrupted)
    with pytest.raises(KeyboardInterrupt) as kept:
        dyadreg.poisson(FORMULA, rows, dyad=DYAD)
    assert kept.value.__traceback__ and not mapped_files(folder)


@pytest.mark.parametrize(
    ("step", "call"),
    [
        *(("bytes_in", call) for call in (1, 4, 9, 20, 0)),
        ("working_values", 3),
        ("jackknife_from", 1),
    ],
)
def test_an_average_frees_its_parts_however_it_ends(step, call, folder, rows, monkeypatch):
    monkeypatch.setattr(routes, "LEAST_ROWS", 0)
    monkeypatch.setattr(DiskParts, "part_count", lambda *_: 4)
    fit = dyadreg.poisson("count ~ x | j", DATA, dyad=DYAD)
    real, calls = getattr(native, step), itertools.count(1)

    def interrupted(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(native, step, interrupted)
    with pytest.raises(KeyboardInterrupt) if call else contextlib.nullcontext(True) as kept:
        fit.avg_slopes(rows)
    assert kept and next(calls) > 1 and not mapped_files(folder)


def test_a_missing_tmpdir_is_refused_before_any_pass(rows, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "none"))
    monkeypatch.delattr(FileSet, "batches")
    with pytest.raises(InputError, match=r"TMPDIR is .*none, which is not a folder"):
        dyadreg.poisson(FORMULA, rows, dyad=DYAD)


def test_the_room_is_checked_before_it_is_used(folder, rows, files_made):
    with mock.patch.object(disk.Disk, "free_bytes", return_value=15_000):
        with pytest.raises(InputError, match=r"need about .* MB, and .*temporary é has .*TMPDIR"):
            dyadreg.poisson(FORMULA, rows, dyad=DYAD)
        assert not files_made()
        with quietly():  # only the rows that are used count
            dyadreg.poisson("count ~ x | j", rows, dyad=DYAD, where="year == 2001")


def test_so_it_is_for_an_average(folder, rows, files_made, monkeypatch):
    monkeypatch.setattr(routes, "LEAST_ROWS", 0)
    monkeypatch.setattr(disk.Disk, "free_bytes", lambda _: 15_000)
    with pytest.raises(InputError, match=r"need about .* MB, and .*temporary é has .*TMPDIR"):
        dyadreg.ols("y ~ x | j", DATA, dyad=DYAD).avg_slopes(rows)
    assert not files_made()


PROGRAM = """
import os, resource, signal, sys, dyadreg
from dyadreg import _native as native
from dyadreg._rows import disk
disk._LEAST_BYTES = 0
step, fault, path = sys.argv[1:]
real = getattr(native, step)
def failing(*arguments, **named):
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    return real(*arguments, **named)
setattr(native, step, failing)
try:
    dyadreg.poisson("count ~ x | i + j", dyadreg.scan(path), dyad=("i", "j"))
except dyadreg.InputError as error:
    print(error, "dyadreg-" in open("/proc/self/maps").read().replace("site-packages/dyadreg-", ""))
"""


@pytest.mark.parametrize(
    ("step", "fault"),
    [("bytes_in", "full"), ("next_places", "full"), ("jackknife", "full"), ("jackknife", "kill")],
)
def test_a_disk_that_fills_up_and_a_killed_process(step, fault, folder, tmp_path):
    (path,) = write([DATA], tmp_path)
    command = [sys.executable, "-B", "-c", PROGRAM, step, fault, path]
    done = subprocess.run(command, capture_output=True, text=True)
    if fault == "kill":
        assert (done.returncode, done.stdout) == (-signal.SIGKILL, "")
    else:
        assert f"temporary files in {folder}: File too large. Set " in done.stdout, done.stderr
        assert done.stdout.endswith("False\n")


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("poisson", "count ~ x + g + I(size * (i == 1)) | i^year + j^year + i^j", {}),
        ("gamma", "size ~ x | unit() + i[q]", {"cluster": ("ci", "cj"), "time": "year"}),
        ("ols", "y ~ z | i + year | x ~ q", {"weights": "w"}),
        ("logit", "link ~ 1 | year", {}),
    ],
)
def test_numpy_never_holds_a_whole_column(model, formula, options, monkeypatch, tmp_path):
    monkeypatch.setattr(disk, "_SPAN_ROWS", 10_000)
    monkeypatch.setattr(datafile, "BATCH_ROWS", 10_000)
    monkeypatch.setattr(copied, "_MANY_CELLS", 0)
    few = pd.concat([DATA.assign(ci=DATA.i // 2, cj=DATA.j // 2)] * 60)
    few.loc[(few.i == 1) & (few.j > 4) | (few.i == 2), "count"] = 0

    def peak(files):
        (own := Path(tmp_path, str(files))).mkdir()
        rows = dyadreg.scan(write([few] * files, own))
        tracemalloc.start()
        with quietly():
            getattr(dyadreg, model)(formula, rows, dyad=DYAD, vcov="all", threads=1, **options)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)  # imports
    assert peak(32) - peak(2) < 3 * 30 * len(few)


def test_nor_does_it_for_an_average(monkeypatch, tmp_path):
    monkeypatch.setattr(routes, "LEAST_ROWS", 0)
    monkeypatch.setattr(datafile, "BATCH_ROWS", 10_000)
    few = panel(70)

    def peak(files):
        (own := Path(tmp_path, str(files))).mkdir()
        rows = dyadreg.scan(write([few] * files, own))
        monkeypatch.setattr(DiskParts, "part_count", lambda *_: -(-files // 2))
        fit = dyadreg.ols("y ~ x * z | year", rows, dyad=DYAD, threads=1)
        tracemalloc.start()
        fit.avg_slopes(rows, by="g")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(24) - peak(4) < 8 * 20 * len(few)
