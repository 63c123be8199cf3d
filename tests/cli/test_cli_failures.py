"""Bad input, output files, and an unfriendly environment."""

import json
import os
import shutil
import signal
import subprocess
import sys

import dyadreg
import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and pipes")


def raiser(error):
    def fail(*_, **__):
        raise error

    return fail


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from dyadreg._cli import main\n"
        "for a in [], ['--help'], ['fit', '--help'], ['--version']: assert main(a) == 0\n"
        "assert not {'numpy', 'pandas'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "examples:" in run.stdout
    assert run.stdout.endswith(f"dyadreg {dyadreg.__version__}\n")


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ([], {"file": "absent.csv"}, "There is no file"),
        ([], {"formula": "flow ~ dst"}, "Did you mean 'dist'"),
        ([], {"formula": "gdp"}, "in quotes"),
        (["--test", "gdp = dst"], {}, "Did you mean 'dist'"),
        (["--vcov", "jacknife"], {}, "Did you mean 'jackknife'"),
        (["--offset", "gdp"], {}, "--model poisson"),
        (["--threads", "0"], {}, "threads"),
        (["--model", "tobit"], {}, "invalid choice"),
        (["--sep", "ab"], {}, "sep must be"),
    ],
)
def test_bad_input_exits_with_2(fit_case, options, keywords, message):
    run = fit_case(*options, **keywords)
    assert (run.status, run.out) == (2, "")
    assert message in run.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "absent/out.txt"], "there is no folder"),
        (["--output", "."], "is a folder"),
        (["--output", ""], "not the name of a file"),
        (["--output", "x" * 300], "Cannot write"),
        (["--output", "./data.csv"], "is an input file"),
        (["--plot", "plot.txt"], "--plot must end in"),
        (["--plot", "a.png", "--output", "./a.png"], "the same file"),
    ],
)
def test_outputs_are_checked_before_the_fit(
    fit_case, cases, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(cases / "clean.csv", "data.csv")
    monkeypatch.setattr("dyadreg._api._fit_formula", raiser(AssertionError("the fit began")))
    run = fit_case(*options, file=tmp_path / "data.csv")
    assert run.status == 2
    assert message in run.err
    assert os.listdir() == ["data.csv"]


@pytest.mark.parametrize(
    ("where", "error", "status", "message"),
    [
        ("dyadreg._api._fit_formula", MemoryError(), 2, "Out of memory"),
        ("dyadreg._api._fit_formula", KeyboardInterrupt(), 130, "interrupted"),
        ("os.fsync", OSError(28, "No space left on device"), 2, "No space left"),
    ],
)
def test_a_failed_run_leaves_files_as_they_were(
    fit_case, tmp_path, monkeypatch, where, error, status, message
):
    output, plot = tmp_path / "out.txt", tmp_path / "plot.png"
    for path in (output, plot):
        path.write_text("before")
    monkeypatch.setattr(where, raiser(error))
    run = fit_case("--output", output, "--plot", plot)
    assert run.status == status
    assert message in run.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before", "before"]


def test_a_second_ctrl_c_does_not_stop_the_cleaning_up(fit_case, monkeypatch):
    cleaned = []

    def interrupted_twice(*_, **__):
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.raise_signal(signal.SIGINT)
            cleaned.append(True)

    monkeypatch.setattr("dyadreg._api._fit_formula", interrupted_twice)
    assert (fit_case().status, cleaned) == (130, [True])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@posix
def test_outputs_are_written_through_links_and_keep_their_mode(fit_case, tmp_path):
    real, link, plot = tmp_path / "real", tmp_path / "out.json", tmp_path / "plot.png"
    real.touch(mode=0o600)
    link.symlink_to(real)
    run = fit_case("--output", link, "--plot", plot)
    assert (run.status, run.out) == (0, "")
    assert json.loads(real.read_text())["rows"] == 54
    assert real.stat().st_mode & 0o777 == 0o600
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.iterdir())) == 3


@posix
@pytest.mark.parametrize("argument", ["demo", "--help"])
def test_a_closed_pipe_is_quiet(argument):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "dyadreg", argument]
    run = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


@posix
@pytest.mark.parametrize(("format", "name"), [("text", rb"g\xe9p"), ("csv", "gép".encode())])
def test_an_ascii_locale(cases, tmp_path, format, name):
    data = tmp_path / "data.csv"
    data.write_bytes((cases / "clean.csv").read_bytes().replace(b"gdp", "gép".encode()))
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    command = [sys.executable, "-m", "dyadreg", "fit", data, "flow ~ gép".encode()]
    command += ["--dyad", "origin", "dest", "--format", format]
    run = subprocess.run(command, capture_output=True, env=os.environ | locale)
    assert run.returncode == 0, run.stderr
    assert name in run.stdout
