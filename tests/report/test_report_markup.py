"""Names stay text once HTML, Markdown and LaTeX are rendered, and maketables takes a fit."""

import shutil
import subprocess
from html.parser import HTMLParser

import dyadreg
import pytest


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def require_plain_names(markup, fit):
    page = Page(markup)
    assert "table" in page.tags
    assert not page.tags & {"b", "em", "code", "a"}
    for term in fit.coef.index:
        assert term in page.text


def test_html(awkward):
    require_plain_names(awkward.summary("html", tests="`[x]` = 0"), awkward)


def test_markdown(awkward):
    reader = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    require_plain_names(reader.render(awkward.summary("markdown", tests="`[x]` = 0")), awkward)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_page(awkward, flows, tmp_path):
    wide = dyadreg.ols("y ~ z1_destination", flows, dyad=("origin", "destination"), vcov="all")
    foreign = dyadreg.ols("y ~ Þą中", flows.assign(Þą中=flows.s), dyad=("origin", "destination"))
    body = awkward.summary("latex", tests="`[x]` = 0")
    body = "\n".join([body, wide.summary("latex"), foreign.summary("latex")])
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (tmp_path / "table.tex").write_text(page + "\n\\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull \\hbox" not in run.stdout


def test_maketables_sets_fits_side_by_side(fit, awkward, flows):
    maketables = pytest.importorskip("maketables")
    dyad = ("origin", "destination")
    other = dyadreg.ols("y ~ s | destination", flows, dyad=dyad)
    table = maketables.ETable([fit, other, awkward], coef_fmt="b:.3f (se:.3f)")
    cells = table.df.droplevel(0)
    assert cells.loc["s"].iloc[0] == f"{fit.coef['s']:.3f} ({fit.se()['s']:.3f})"
    assert cells.loc["Units"].tolist() == ["40"] * 3
    ours = "calibrated (our extension, backed by simulation only)"
    assert cells.loc["S.E. type"].tolist()[:2] == ["jackknife", ours]
    assert cells.loc["destination"].tolist() == ["-", "x", "-"]
    page = Page(table.make("gt").as_raw_html())
    assert "<b>&amp;" in page.text
