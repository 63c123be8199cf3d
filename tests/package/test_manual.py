"""The manual's examples run and print what it shows, and the docstrings' examples run."""

import doctest
import inspect
import re

import dyadreg
import pytest
from package.manual import PAGES, ROOT, has_examples, refresh, with_real_output


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(text_of(page))], ids=lambda page: page.name
)
def test_a_page_runs_and_shows_what_it_prints(page):
    shown = text_of(page)
    real = with_real_output(shown, str(page))
    assert real == shown, "If the new output is right, run: python tests/package/manual.py"


def test_the_tutorial_shows_the_output_of_its_command():
    tutorial = text_of(ROOT / "docs" / "index.md")
    assert re.search(r"```sh\ndyadreg fit [^`]*```\n\n```text\n", tutorial)


def block(language, line):
    return f"```{language}\n{line}\n```\n"


PRINTS, SILENT = block("python", "print(1 + 1)"), block("python", "x = 1")
VERSION = block("sh", "dyadreg \\\n  --version")
RIGHT, WRONG = "\n" + block("text", "2"), "\n" + block("text", "3")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (PRINTS + WRONG, PRINTS + RIGHT),
        (PRINTS, PRINTS + RIGHT),
        (SILENT + WRONG, SILENT),
        (VERSION + WRONG, VERSION + "\n" + block("text", f"dyadreg {dyadreg.__version__}")),
    ],
    ids=["wrong", "not shown", "not printed", "command"],
)
def test_stale_output_is_noticed_and_refreshed(before, after, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(before, encoding="utf-8")
    assert refresh(page)
    assert text_of(page) == after
    assert not refresh(page)


@pytest.mark.parametrize(
    "text",
    [
        SILENT + "\nProse comes between.\n" + WRONG,
        "<!-- not run -->\n" + PRINTS + WRONG,
        block("sh", "pip install ."),
    ],
    ids=["after prose", "not run", "command without output"],
)
def test_other_blocks_are_left_alone(text):
    assert with_real_output(text, "page.md") == text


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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_link_to_a_section_finds_it(page):
    links = re.findall(r"\]\(([\w/-]+\.md)?#([\w-]+)\)", text_of(page))
    broken = [
        f"{name}#{anchor}"
        for name, anchor in links
        if anchor not in anchors(page.parent / name if name else page)
    ]
    assert broken == []
