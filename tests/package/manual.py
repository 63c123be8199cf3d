"""Runs the manual's examples, and keeps the output that a page shows equal to what they print.

The rule: a `text` block that directly follows a `python` or an `sh` block, with one blank line
between them, is that block's standard output.

- Every `python` block runs, in one scope and one empty folder for each page, unless the line
  `<!-- not run -->` stands above it. If it prints, its output must be shown.
- An `sh` block runs only if it has such a `text` block, which may start empty. It holds `dyadreg`
  commands, and sees the files that the page's earlier examples wrote.

Print rounded figures, since the last digits depend on the CPU. To write the present output into
every page, or into those named:

    python tests/package/manual.py [PAGE]...

Then read the diff, because the prose around an output may quote it.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import dyadreg

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_LINES = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)"
    rf"^(?P<block>```(?P<language>python|sh)\n(?P<source>{_LINES})```\n)"
    rf"(?P<shown>\n```text\n{_LINES}```\n)?",
    re.M,
)
# pandas lays a table out for the terminal's width.
_ENVIRONMENT = {"MPLBACKEND": "agg", "COLUMNS": "100", "LINES": "50", "PYTHONIOENCODING": "utf-8"}


def has_examples(text):
    return any(map(_runs, _EXAMPLE.finditer(text)))


def with_real_output(text, name):
    """Run a page from top to bottom, and return it with what each example printed."""
    scope = {"__name__": "example"}

    def run(example):
        if not _runs(example):
            return example[0]
        if example["language"] == "sh":
            printed = _run_commands(example["source"])
        else:
            lines_above = "\n" * text.count("\n", 0, example.start("source"))
            printed = _run_python(lines_above + example["source"], name, scope)
        shown = "\n".join(line.rstrip() for line in printed.rstrip().splitlines())
        if not shown and example["language"] == "sh":
            raise ValueError(f"{name} shows output for a command that prints none: {example[0]}")
        return example["block"] + (f"\n```text\n{shown}\n```\n" if shown else "")

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, _ENVIRONMENT),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", dyadreg.DyadregWarning)
        return _EXAMPLE.sub(run, text)


def _runs(example):
    return example["language"] == "python" or example["shown"] is not None


def _run_python(source, name, scope):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(source, name, "exec"), scope)
    return printed.getvalue()


def _run_commands(source):
    printed = []
    for line in filter(str.strip, source.replace("\\\n", " ").splitlines()):
        words = shlex.split(line, comments=True)
        if words[:1] != ["dyadreg"]:
            raise ValueError(f"Only dyadreg commands can be run, not: {line}")
        command = [sys.executable, "-m", *words]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
        if done.returncode:
            raise RuntimeError(f"{line} exited with {done.returncode}: {done.stderr}")
        printed.append(done.stdout)
    return "".join(printed)


def refresh(page):
    """Write the real output into a page, and say whether that changed it."""
    before = page.read_text(encoding="utf-8")
    after = with_real_output(before, str(page))
    if after != before:
        page.write_text(after, encoding="utf-8", newline="\n")
    return after != before


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if refresh(page):
            print(f"refreshed {page.name}")
