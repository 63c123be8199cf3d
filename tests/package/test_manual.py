"""The manual's examples and the docstrings' examples run."""

import doctest
import inspect
import re
from pathlib import Path

import dyadreg
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.M | re.S)


def examples(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    scope = {"__name__": "example"}
    for number, source in enumerate(examples(page), start=1):
        exec(compile(source, f"{page.name}, example {number}", "exec"), scope)
    assert scope.keys() & {"dyadreg", "arrays", "simulate"}


def public_callables():
    for module in (dyadreg, dyadreg.arrays, dyadreg.simulate):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield pytest.param(value, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("value", list(public_callables()))
def test_a_docstring_has_an_example_that_runs(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for found in doctest.DocTestFinder().find(value, module=False, globs={}):
        runner.run(found)
    assert value.__doc__
    assert runner.failures == 0
    assert runner.tries > 0 or inspect.isclass(value)


def test_every_page_is_in_the_site_and_in_the_readme():
    site = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    readme = PAGES[0].read_text(encoding="utf-8")
    for page in PAGES[1:]:
        assert f": {page.name}" in site
        assert f"(docs/{page.name})" in readme
