"""What keeps the package's parts in step: stubs, names, and the lists of families and kinds."""

import ast
import importlib
import re
import subprocess
import sys
import typing
from collections import Counter
from pathlib import Path

import dyadreg
import pytest
from dyadreg import _native as native
from dyadreg._cli import main
from dyadreg._engine.design import Capability, Need
from dyadreg._inference import kinds

PACKAGE = Path(dyadreg.__file__).parent
STUB = ast.parse((PACKAGE / "_native" / "_core_baseline.pyi").read_text(encoding="utf-8"))


def bound_argument_names(function):
    """From the first signature that pybind11 writes into the docstring."""
    signature = re.search(r"^(?:1\. )?\w+\((?!\*args)(.*)\) -> ", function.__doc__, re.M)[1]
    return re.findall(r"(?:^|, )(\w+): ", signature)


def assert_declared(statements, owner, names):
    declared = {
        node.target.id if isinstance(node, ast.AnnAssign) else node.name: node
        for node in statements
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.AnnAssign)
    }
    assert set(declared) - {"__init__"} == {name for name in names if not name.startswith("_")}
    for name, node in declared.items():
        value = getattr(owner, name)
        if isinstance(node, ast.ClassDef):
            assert_declared(node.body, value, vars(value))
        elif isinstance(node, ast.FunctionDef):
            arguments = [one.arg for one in node.args.args + node.args.kwonlyargs]
            assert arguments == bound_argument_names(value), name


def test_the_stub_declares_what_the_extension_has():
    extension = importlib.import_module(
        f"dyadreg._native._core_{native.kernels.replace('512', '2')}"
    )
    assert_declared(STUB.body, extension, vars(extension))


PLAIN_CALL = """
import os, sys, dyadreg, numpy, pandas
i, j = numpy.nonzero(1 - numpy.eye(50))
data = pandas.DataFrame({"i": i, "j": j, "x": numpy.sin(i * j), "y": numpy.cos(i - 2 * j)})
ols, entered, folder = dyadreg.ols, set(), os.path.dirname(dyadreg.__file__)
sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_filename))
ols("y ~ x", data, dyad=("i", "j"))
sys.setprofile(None)
print(sum(name.startswith(folder) for name in entered), *sys.modules)
"""


def test_a_plain_call_stays_in_few_files():
    done = subprocess.run([sys.executable, "-c", PLAIN_CALL], capture_output=True, text=True)
    count, *modules = done.stdout.split()
    assert 10 < int(count) <= 20
    assert not {f"dyadreg.{name}" for name in ("_read", "_stream", "_store")} & set(modules)


def test_each_file_name_means_one_thing():
    names = Counter(path.name for path in PACKAGE.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_each_class_name_means_one_thing():
    names = Counter(
        name
        for path in PACKAGE.rglob("*.py")
        for name in re.findall(r"^class (\w+)", path.read_text(encoding="utf-8"), re.M)
    )
    names.update(node.name for node in STUB.body if isinstance(node, ast.ClassDef))
    assert len(names) > 50
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("family", native.FAMILIES)
def test_a_family_has_its_function_and_its_flag(family, tmp_path, capsys):
    assert family in dyadreg.__all__
    flows = dyadreg.simulate.directed(units=20, seed=0)
    binary = native.FAMILIES[family].upper_bound == 1
    flows["y"] = 1 * (flows.y > flows.y.median()) if binary else flows.y.abs()
    flows.to_parquet(path := tmp_path / "flows.parquet")
    flags = ["--dyad", "origin", "destination", "--model", family, "--format", "json"]
    assert main(["fit", str(path), "y ~ s", *flags, "--vcov", "ordered_pair"]) == 0
    model = getattr(dyadreg, family)
    fit = model("y ~ s", flows, dyad=("origin", "destination"), vcov="ordered_pair")
    assert capsys.readouterr().out.strip() == fit.to_json()


def test_every_kind_is_in_the_type_and_in_the_help(capsys):
    assert set(typing.get_args(kinds.KindName)) == set(kinds.KINDS)
    main(["fit", "--help"])
    # dyadic_t is for scores alone, which the command never has.
    assert kinds.KINDS.keys() - {"dyadic_t"} <= set(re.findall(r"\w+", capsys.readouterr().out))


def test_a_kind_is_refused_unless_its_needs_are_offered():
    capability = Capability(Need.ROW_MEAT | Need.UNIT_SCORES, "For a reason.", Need.NOTHING)
    assert kinds.request("all", capability).kinds == ("dyadic_t", "dyadic", "pair", "hetero")
    with pytest.raises(dyadreg.InputError, match=r"For a reason.*dyadic, dyadic_t, pair, hetero"):
        kinds.request("ordered_pair", capability)
