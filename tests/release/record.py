"""Record the installed dyadreg in a new folder named after its version."""

import argparse
import contextlib
import json
import pickle
import re
import tempfile
from pathlib import Path

import dyadreg
from release import commands, grid, inputs, signatures
from release.releases import HERE

EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.M | re.S)


def _json(entries):
    """One line for each entry."""
    lines = [
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'), allow_nan=False)}"
        for key, value in entries.items()
    ]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _in_an_empty_folder(run, name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return run(name)


def _manual(checkout):
    """As text files, which no linter or formatter rewrites."""
    for page in [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]:
        if examples := EXAMPLE.findall(page.read_text(encoding="utf-8")):
            yield f"manual/{page.stem}.txt", "\n".join(examples).encode()


def _pickles():
    rows = inputs.flows().query("i <= 10 and j <= 10")
    fit = dyadreg.ols("y ~ x", rows, dyad=inputs.DYAD)
    estimate = dyadreg.arrays.ols(rows.y, rows[["x", "z"]].to_numpy(), rows.i, rows.j)
    return {"Fit.pickle": pickle.dumps(fit), "Estimate.pickle": pickle.dumps(estimate)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", nargs="?", type=Path, default=HERE.parents[1])
    checkout = parser.parse_args().checkout
    folder = HERE / dyadreg.__version__
    if folder.exists():
        parser.error(f"{folder} exists, and a release is recorded only once")

    records = {
        "fits.json": {name: _in_an_empty_folder(grid.run, name) for name in grid.CASES},
        "commands.json": {name: _in_an_empty_folder(commands.run, name) for name in commands.RUNS},
        "flags.json": commands.flags(),
        "signatures.json": signatures.public(),
    }
    files = {name: _json(entries) for name, entries in records.items()}
    files |= dict(_manual(checkout)) | _pickles()
    (folder / "manual").mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


if __name__ == "__main__":
    main()
