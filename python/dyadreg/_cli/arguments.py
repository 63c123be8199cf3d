"""The command's arguments and help."""

from __future__ import annotations

import argparse
import os
import sys
from typing import Any

from dyadreg import _native as native
from dyadreg._version import __version__

_ABOUT = """\
Regressions on pairs, such as trade between countries, with standard errors and
tests that allow for dependence between rows that share a unit."""

_EXAMPLES = """\
examples:
  dyadreg demo
  dyadreg fit flows.csv "log(trade) ~ log(dist) + rta" --dyad origin dest
  dyadreg fit --help"""

_FIT_EXAMPLES = """\
examples:
  Test that two coefficients are equal:
    dyadreg fit flows.dta "log(trade) ~ gdp_o + gdp_d + log(dist)" \\
      --dyad origin dest --test "gdp_o = gdp_d"

  Poisson with fixed effects, as a table for a paper:
    dyadreg fit flows.csv "trade ~ rta | origin^year + dest^year" \\
      --dyad origin dest --model poisson --output table.tex

  Files larger than memory:
    dyadreg fit parts/*.parquet "y ~ x" --dyad i j --stream --format json

Results go to standard output, and warnings and progress to standard error.
The exit status is 0 on success, 2 for bad input and 130 after Ctrl-C."""

_PAIRS_EXAMPLES = """\
examples:
  dyadreg pairs ties.csv --dyad ego alter --undirected \\
    --units people.csv --key id --output pairs.csv
  dyadreg pairs moves=migration.xlsx km=distances.csv --output pairs.parquet

The options for reading apply to the ties or the matrices, and not to the units."""

_REPLICATE_EXAMPLES = """\
tables:
  simulated     directed_se, directed_joint, directed_single, multilayer
  with --data   gravity_coefficients, gravity_wald, gravity_subsamples

examples:
  dyadreg replicate directed_joint --reps 200
  dyadreg replicate gravity_wald --data log_of_gravity.dta"""


def _text(argument: str) -> str:
    """In an ASCII locale, Python leaves other letters undecoded. They are most likely UTF-8."""
    if sys.getfilesystemencoding() != "ascii":
        return argument
    return argument.encode(errors="surrogateescape").decode(errors="replace")


class _Once(argparse.Action):
    """Other options add up when they are repeated, so these must not seem to."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        found: argparse.Namespace,
        values: Any,
        option_string: Any = None,
    ) -> None:
        if getattr(found, self.dest) is not None:
            parser.error(f"{self.option_strings[-1]} can be given only once")
        setattr(found, self.dest, values)


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "dyadreg", description=_ABOUT, epilog=_EXAMPLES, formatter_class=layout, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"dyadreg {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, purpose: str, examples: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=examples,
            formatter_class=layout,
            allow_abbrev=False,
        )

    command("demo", "show the whole job on simulated trade, with no file")
    _add_fit(command("fit", "fit a model to data in files, and test hypotheses", _FIT_EXAMPLES))
    _add_pairs(command("pairs", "make a table of pairs from ties or matrices", _PAIRS_EXAMPLES))
    _add_replicate(command("replicate", "reproduce the paper's tables", _REPLICATE_EXAMPLES))
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... FORMULA --dyad I J [options]"
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, Parquet, Feather, Stata or Excel files, folders or patterns; "
        "several are stacked",
    )
    add(
        "formula",
        type=_text,
        metavar="FORMULA",
        help='in quotes: "y ~ x | effects | endogenous ~ instruments", where the last two parts '
        "are optional; c(y1, y2), sw(a, b) and csw(a, b) make several models",
    )

    add = parser.add_argument_group("model").add_argument
    add(
        "--dyad",
        type=_text,
        nargs=2,
        required=True,
        metavar=("I", "J"),
        help="the two id columns; for ids in several columns, write village,ego village,alter",
    )
    add("--model", choices=list(native.FAMILIES), default="ols", help="default: ols")
    add("--weights", type=_text, metavar="W", help="a column or expression; never frequencies")
    add(
        "--offset",
        type=_text,
        metavar="EXPR",
        help='added to a log-linear index, such as "log(population)"',
    )
    add(
        "--where",
        type=_text,
        action="append",
        default=[],
        metavar="EXPR",
        help='the rows to keep, such as "year >= 1990"; if repeated, all must hold',
    )
    add(
        "--split",
        type=_text,
        action=_Once,
        metavar="COLUMN",
        help="fit the model once for each value",
    )
    add(
        "--debias",
        action=argparse.BooleanOptionalAction,
        help="subtract the bias that fixed effects cause, or do not; by default a logit, a probit "
        "or a gamma model is corrected where that matters",
    )
    add("--bipartite", action="store_true", help="buyer 7 is not seller 7: the ids are two sets")

    add = parser.add_argument_group("inference").add_argument
    add(
        "--vcov",
        action="append",
        metavar="KIND",
        help="by default jackknife for the model that the paper proves, and else calibrated (our "
        "extension, backed by simulation only); or dyadic, pair, ordered_pair, twoway, oneway, "
        "hetero, iid or all; "
        "repeat it for more, and the first gives the p-values and intervals",
    )
    add(
        "--cluster",
        type=_text,
        nargs="+",
        action=_Once,
        metavar="GROUP",
        help="a column that dependent rows share, such as the village or the year; or two names, "
        "for the groups of the two ends",
    )
    add(
        "--time",
        type=_text,
        action=_Once,
        metavar="T",
        help="the column of periods, for lag(), lead() and reverse(); if it is also --cluster, "
        "shocks may last over adjacent periods",
    )
    add(
        "--tolerance",
        type=float,
        metavar="T",
        help="the relative error allowed in a jackknife standard error; by default 1e-6, which "
        "is exact, or 0.001 to 0.01 where the refits would be slow",
    )
    add(
        "--test",
        type=_text,
        action="append",
        default=[],
        metavar="HYPOTHESIS",
        help='such as "a = b", or "a = 0, 2*b = 1" for a joint test; repeat it for separate tests',
    )
    add(
        "--estimate",
        type=_text,
        action="append",
        default=[],
        metavar="QUANTITY",
        help='a function of the coefficients, such as "exp(rta) - 1"; repeat it for more',
    )

    add = parser.add_argument_group("average slopes").add_argument
    add(
        "--slopes",
        type=_text,
        nargs="+",
        action="extend",
        metavar="VARIABLE",
        help="show their average slopes",
    )
    add("--slopes-where", type=_text, action=_Once, metavar="EXPR", help="the rows to average over")
    add(
        "--slopes-by",
        type=_text,
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="average in each group",
    )
    add("--slopes-scale", choices=["response", "link"], help="default: response")

    add = parser.add_argument_group("output").add_argument
    add(
        "--format",
        choices=["text", "json", "csv", "markdown", "latex", "html"],
        help="default: text, unless --output ends in .json, .csv, .md, .tex or .html",
    )
    add("--output", metavar="FILE", help="write the result here instead of printing it")
    add("--plot", metavar="FILE", help="draw the coefficients in a .png, .pdf or .svg file")
    add("--save", metavar="FILE", help="keep the whole fit here, for dyadreg.load in Python")

    _add_reading(parser)

    add = parser.add_argument_group("large jobs").add_argument
    add("--stream", action="store_true", help="read the files in batches, not all at once")
    add("--threads", type=int, metavar="N", help="default: the cores that this process may use")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (detected unless given)").add_argument
    add("--sep", metavar="C", help="the character between fields, or tab")
    add("--decimal", metavar="C", help="the decimal mark: a point or a comma")
    add("--thousands", type=_text, metavar="C", help='the thousands separator, or "" for none')
    add("--encoding", metavar="E", help="such as utf-8 or cp1250")
    add("--sheet", type=_text, metavar="S", help="an Excel sheet's name, or its position from 0")
    add("--names", type=_text, metavar="A,B,...", help="the columns of a file that has no header")


def _add_pairs(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... --output FILE [options]"
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="files of ties, with --dyad; or matrices with the ids in their first row and "
        "column, each as NAME=FILE",
    )
    add("--output", required=True, metavar="FILE", help="a .csv, .tsv or .parquet file")
    add("--dyad", type=_text, nargs=2, metavar=("I", "J"), help="the id columns of the ties")
    add(
        "--units",
        nargs="+",
        action=_Once,
        metavar="FILE",
        help="a row for each unit; if bipartite, a file for each side",
    )
    add(
        "--key",
        type=_text,
        nargs="+",
        action=_Once,
        metavar="ID",
        help="the id column of the units",
    )
    direction = parser.add_mutually_exclusive_group().add_argument
    direction("--directed", action="store_const", const=True, help="i to j is not j to i")
    direction(
        "--undirected",
        action="store_const",
        const=False,
        dest="directed",
        help="each pair is listed once",
    )
    add(
        "--by",
        type=_text,
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="form pairs within each village, year or the like",
    )
    add("--self-pairs", action="store_true", help="pair each unit with itself too")
    add("--bipartite", action="store_true", help="the two ends are different sets of units")
    add(
        "--non-ties",
        type=float,
        metavar="SHARE",
        help="keep this share of the pairs without a tie, and add weights",
    )
    add("--seed", type=int, default=0, metavar="S", help="of that sample; default: 0")
    _add_reading(parser)


def _add_replicate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help="default: all that can be made")
    add("--reps", type=int, default=5_000, metavar="N", help="draws of each design; default: 5000")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--data", type=os.path.expanduser, metavar="FILE", help='the data of "The Log of Gravity"')
