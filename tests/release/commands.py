"""The runs of the command line. A run that a release has recorded never changes."""

import contextlib
import io
import re
import shlex
from pathlib import Path

from dyadreg._cli import main
from release import figures, grid, inputs, outputs

IDS = "--dyad origin dest"
LINEAR = f'"y ~ x + z + log(dist)" {IDS}'
FIT = f"fit flows.csv {LINEAR}"
TESTS = '--test "x = z" --test "x = 0.5, z = 0"'
POISSON = f'fit flows.csv "trade ~ x + z | origin" {IDS} --model poisson --offset "log(size)"'
IV = f'fit flows.dta "demand ~ x + z | year | price ~ cost + tax" {IDS}'
EACH_KIND = " ".join(f"--vcov {kind}" for kind in reversed(grid.KINDS))

# By name: how the output is read, and the arguments.
RUNS = {
    "no command": ("any", ""),
    "version": ("any", "--version"),
    "help": ("any", "--help"),
    "short help": ("any", "-h"),
    **{
        f"{command} {flag}": ("any", f"{command} {flag}")
        for command in ("demo", "fit", "replicate")
        for flag in ("-h", "--help")
    },
    # Its draws are numpy's, which may change them.
    "demo": ("any", "demo"),
    "default": ("text", f"{FIT} {TESTS}"),
    **{
        f"format {name}": (name, f"{FIT} {TESTS} --format {name}")
        for name in ("text", "json", "csv", "markdown", "latex")
    },
    **{
        f"output {ending}": (name, f"{FIT} --output result.{ending}")
        for ending, name in {
            "txt": "text",
            "json": "json",
            "csv": "csv",
            "md": "markdown",
            "tex": "latex",
            "html": "html",
        }.items()
    },
    **{
        f"plot {ending}": ("text", f"{FIT} --plot plot.{ending}")
        for ending in ("png", "pdf", "svg")
    },
    "each kind": ("csv", f"{FIT} {EACH_KIND} --test=-x=z --format csv"),
    "all kinds": ("json", f"{FIT} --model ols --vcov all --threads 1 --format json"),
    "all kinds text": ("text", f"{FIT} --vcov all"),
    "rows": ("json", f'{FIT} --weights size --where "year > 2001" --where "x < 1" --format json'),
    "bipartite": ("json", f"{FIT} --bipartite --format json"),
    "poisson text": ("text", POISSON),
    "poisson latex": ("latex", f"{POISSON} --format latex"),
    "poisson json": ("json", f"{POISSON} --format json"),
    "poisson csv": ("csv", f"{POISSON} {TESTS} --format csv"),
    "logit": ("json", f'fit flows.parquet "link ~ x + z" {IDS} --model logit --format json'),
    "iv text": ("text", IV),
    "iv csv": ("csv", f"{IV} {TESTS} --format csv"),
    "undefined csv": ("csv", f'fit flows.csv "y ~ x + I(i == 3)" {IDS} --format csv'),
    "several files": ("json", f"fit parts/2001.parquet parts/2003.parquet {LINEAR} --format json"),
    "stream": ("json", f"fit parts/*.parquet {LINEAR} --stream --format json"),
    "tab": ("json", f"fit flows.tsv {LINEAR} --sep tab --format json"),
    "european": (
        "json",
        f'fit european.csv "y ~ zł + log(dist)" {IDS} --sep ";" --decimal , --thousands . '
        "--encoding cp1250 --format json",
    ),
    "sheet by name": ("json", f"fit flows.xlsx {LINEAR} --sheet last --format json"),
    "sheet by position": ("text", f"fit flows.xlsx {LINEAR} --sheet 1"),
    "replicate with data": ("gravity", "replicate gravity_coefficients --data gravity.csv"),
    "replicate with draws": (
        "any",
        "replicate gravity_wald gravity_subsamples --data gravity.csv --reps 20 --seed 1",
    ),
    "absent file": ("any", f"fit absent.csv {LINEAR}"),
    "absent column": ("any", f'fit flows.csv "y ~ absent" {IDS}'),
    "absent table": ("any", "replicate absent"),
    "no dyad": ("any", 'fit flows.csv "y ~ x"'),
    "bad hypothesis": ("any", f'{FIT} --test "absent = 0"'),
}


def _call(arguments):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(arguments)
    return status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


def run(name):
    """A run's record. It writes in the current folder."""
    reader, line = RUNS[name]
    arguments = [inputs.file(word) for word in shlex.split(line)]
    status, out, err = _call(arguments)
    record = {"status": status, "prints": bool(out)}
    if status:
        return record | {"explains": bool(err)}
    if "--output" in arguments:
        out = Path(arguments[arguments.index("--output") + 1]).read_text(encoding="utf-8")
    if "--plot" in arguments:
        start = Path(arguments[arguments.index("--plot") + 1]).read_bytes()[:4]
        record["plot"] = start.decode("latin-1")
    record["result"] = outputs.READERS[reader](out)
    if "gravity.csv" not in arguments:  # the stand-in's regressors are noise, and may earn warnings
        record["warnings"] = err.splitlines()
    return figures.plain(record)


def flags():
    """The flags that the help lists, by command. The program's own are under the empty name."""

    def listed(*command):
        entries = re.findall(r"^  (-\S.*?)(?:  |$)", _call([*command, "--help"])[1], re.M)
        return sorted(re.findall(r"(?<!\S)--?[a-z][-a-z]*", " ".join(entries)))

    commands = re.findall(r"^    ([a-z]+)\b", _call(["--help"])[1], re.M)
    return {"": listed()} | {command: listed(command) for command in commands}
