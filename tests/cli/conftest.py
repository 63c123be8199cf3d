"""Runs the command in this process."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from dyadreg._cli import main


@pytest.fixture
def cases():
    return Path(__file__).parents[1] / "cases"


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def fit_case(command, cases):
    def run(*options, file="clean.csv", formula="flow ~ dist + gdp"):
        return command("fit", cases / file, formula, "--dyad", "origin", "dest", *options)

    return run
