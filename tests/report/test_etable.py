"""What etable shows, and that each format keeps it."""

import html
import re
import shutil
import subprocess
import sys

import dyadreg
import numpy as np
import pytest
from dyadreg import InputError, etable
from markdown_it import MarkdownIt

DYAD = ("origin", "destination")
NAMES = ["[a]_^%&#", "$~\\{}<>|$", "*Łódź ą Þ ệ 中", "<b>&amp; β"]


def html_rows(page):
    rows = [re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row, re.S) for row in page.split("</tr>")]
    return [
        [html.unescape(re.sub("<[^>]*>", "", cell.replace("<br>", "\n"))) for cell in row]
        for row in rows
    ]


def rows(fits, **options):
    page = MarkdownIt().enable("table").render(etable(fits, format="markdown", **options))
    return html_rows(page)


def terms(fits, **options):
    names = [row[0] for row in rows(fits, **options) if row and row[0]]
    return names[: names.index("Model")]


def words(fits, **options):
    return " ".join(etable(fits, **options).split())


def test_cells_hold_the_fits_figures(fit, flows):
    flows["c"] = np.exp(flows["y"] / 3)
    other = dyadreg.poisson("c ~ s | origin", flows, dyad=DYAD)
    table = rows({"A": fit, "B": other}, kinds=["pair", "jackknife"], keep="^s$", digits=4)
    both = (fit, other)
    assert table[:2] == [["", "A", "B"], ["", "y", "c"]]
    assert [cell.rstrip("*") for cell in table[2]] == ["s", *(f"{f.coef['s']:.4f}" for f in both)]
    assert table[3][1:] == [f"({one.se('pair')['s']:.4f})" for one in both]
    assert table[4][1:] == [f"[{one.se('jackknife')['s']:.4f}]" for one in both]
    assert ["Model", "Least squares", "Poisson"] in table
    assert ["origin effects", "no", "yes"] in table
    assert ["Units", "40", "40"] in table
    assert ["Pseudo R2", "", f"{other.statistics.pseudo_r2:.3f}"] in table


@pytest.mark.parametrize(
    ("kinds", "starred"),
    [(None, "jackknife"), (["iid", "jackknife"], "jackknife"), (["iid", "pair"], "iid")],
)
def test_stars_follow_the_kind_that_is_named(awkward, kinds, starred):
    stars = [row[1].count("*") for row in rows(awkward, kinds=kinds) if row and row[0]]
    expected = [
        int(p < 0.1) + int(p < 0.05) + int(p < 0.01) for p in awkward.tidy(kind=starred).p_value
    ]
    assert stars[: len(expected)] == expected
    assert f"p<0.01) use {starred}." in words(awkward, kinds=kinds)


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_notes_carry_credits_and_caveats_by_column(fit, flows):
    flows = flows.assign(a=flows.origin // 2, b=flows.destination // 2, up=flows.y > 0)
    flows["noise"] = np.random.default_rng(0).normal(size=len(flows))
    ours = dyadreg.ols("y ~ s", flows, dyad=DYAD, vcov="calibrated", cluster=("a", "b"))
    formula = "up ~ noise | origin + destination"
    rough = dyadreg.logit(formula, flows, dyad=DYAD, vcov="jackknife", tolerance=0.01, debias=True)
    text = words([fit, ours, rough])
    for part in (
        "use jackknife in (1), (3); calibrated in (2).",
        "In (2): calibrated is our extension of the paper, backed by simulation only.",
        "by a and b (our extension) in (2)",
        "allowed a relative error of 0.01",
        "for debiased estimates",
        "jackknife: Harrison and Jacho-Chávez's paper.",
        "cluster: ours.",
        "tolerance: ours.",
        "debias: ",
    ):
        assert part in text


def test_nothing_is_silently_missing(undefined, flows):
    with pytest.warns(dyadreg.DyadregWarning, match="rests on one"):
        text = words(undefined, kinds=["pair", "jackknife"])
    assert "[undefined]" in text
    assert "An error is undefined" in text
    with pytest.warns(dyadreg.DyadregWarning, match="collinear"):
        twice = dyadreg.ols("y ~ s + t", flows.assign(t=2 * flows.s), dyad=DYAD)
    assert ["t", "dropped"] in rows(twice)


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e2, 1e4, 1e12])
@pytest.mark.parametrize("digits", [0, 3])
def test_two_significant_digits_show_at_any_scale(flows, scale, digits):
    fit = dyadreg.ols("y ~ s", flows.assign(s=flows.s * scale), dyad=DYAD)
    shown = [float(row[1].strip("()*")) for row in rows(fit, keep="^s", digits=digits)[2:4]]
    np.testing.assert_allclose(shown, [fit.coef["s"], fit.se()["s"]], rtol=0.05)


@pytest.mark.parametrize(
    ("keep", "expected"),
    [
        ("dest", ["z1_destination"]),
        (["^s$", "Size"], ["Size", "s"]),
        ("!t", ["Size", "s"]),
        ("%z1", ["Size", "z1_destination"]),
        ("!%z1", ["Intercept", "s"]),
        ("%!z1", ["Intercept", "s"]),
    ],
)
def test_keep_is_fixests(fit, keep, expected):
    assert terms(fit, keep=keep, labels={"z1_origin": "Size"}) == expected


def test_labels_reach_the_variables_within_a_name(flows):
    flows["t"], flows["d"] = np.resize([1, 2], len(flows)), np.sin(np.arange(len(flows)))
    fit = dyadreg.ols("y ~ s:d + I(s + 1) + i(t, d, ref=1) | origin^t", flows, dyad=DYAD)
    labels = {"s": "S", "d": "D", "t": "T", "I(s+1)": "Next", "y": "Y", "unused": "U"}
    assert set(terms(fit, labels=labels)) == {"S × D", "Next", "T = 2 × D"}
    assert {"origin-T effects", "Y"} <= {cell for row in rows(fit, labels=labels) for cell in row}


def test_one_label_for_two_terms_is_noted_or_refused(fit, flows):
    labels = {"z1_origin": "Size", "z1_destination": "Size"}
    apart = [dyadreg.ols(f"y ~ {term}", flows, dyad=DYAD) for term in labels]
    assert terms(apart, labels=labels) == ["Intercept", "Size"]
    assert "Size is z1_origin in (1); z1_destination in (2)." in words(apart, labels=labels)
    with pytest.raises(InputError, match="would share the row 'Size'"):
        etable(fit, labels=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["s", "nothing"]}, "'nothing' takes none"),
        ({"keep": "z1_origin", "labels": {"z1_origin": "Size"}}, "write '%z1_origin'"),
        ({"keep": "log("}, "re.escape"),
        ({"keep": "[[:digit:]]"}, "Python's regular expressions"),
        ({"keep": []}, "keep must"),
        ({"labels": ["a"]}, "labels must"),
        ({"kinds": "twoway"}, r"column \(1\): The twoway variance was not computed"),
        ({"kinds": ["pair", "pair"]}, "different kinds"),
        ({"digits": -1}, "digits must"),
        ({"format": "tex"}, "format must be one of"),
        ({"format": "docx"}, "Give path"),
        ({"path": "a.pdf"}, "No format"),
        ({"path": "a.docx", "format": "latex"}, "names a docx file"),
        ({"path": "absent/a.tex"}, "no folder"),
        ({"fits": []}, "at least one"),
        ({"fits": [1]}, "from_model"),
    ],
)
def test_mistakes_are_named(fit, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        etable(**{"fits": fit} | options)
    assert not list(tmp_path.iterdir())


def test_the_suffix_gives_the_format_and_only_word_needs_maketables(fit, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    formats = {"a.txt": "text", "a.md": "markdown", "a.TEX": "latex", "a.html": "html"}
    for name, format in formats.items():
        etable(fit, path=tmp_path / name)
        assert (tmp_path / name).read_text(encoding="utf-8") == etable(fit, format=format) + "\n"
    (path := tmp_path / "a.docx").write_text("before")
    with pytest.raises(InputError, match="pip install maketables"):
        etable(fit, path=path)
    assert path.read_text() == "before"


def test_latex_sets_the_statistic_r2_as_mathematics_but_not_a_term_of_that_name(flows):
    fit = dyadreg.ols("y ~ R2", flows.assign(R2=flows.s), dyad=DYAD)
    names = [line.split(" & ")[0] for line in etable(fit, format="latex").splitlines()]
    assert names.count("R2") == names.count("$R^2$") == 1


def test_wide_text_continues_below(awkward):
    text = etable([awkward] * 9)
    assert max(map(len, text.splitlines())) <= 80
    assert text.count(f"({awkward.se()['Intercept']:.3f})") >= 9


def test_names_stay_text_in_markdown_html_and_word(awkward, tmp_path):
    pytest.importorskip("maketables")
    docx = pytest.importorskip("docx")
    fits = dict.fromkeys([*NAMES, *"abcdef"], awkward)
    etable(fits, path=tmp_path / "a.docx")
    panels = docx.Document(tmp_path / "a.docx").tables
    word = [[cell.text for cell in row.cells] for panel in panels for row in panel.rows]
    assert len(panels) > 1
    for table in (rows(fits), html_rows(etable(fits, format="html")), word):
        lines = {line for row in table for cell in row for line in cell.split("\n")}
        assert {*fits, *awkward.coef.index, f"({awkward.se()['Intercept']:.3f})"} <= lines


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_page(awkward, fit, tmp_path):
    kinds = ["pair", "jackknife", "iid", "dyadic"]
    labels = dict(zip(fit.coef.index, NAMES, strict=True))
    etable(dict.fromkeys(NAMES, awkward), kinds=kinds, path=tmp_path / "a.tex")
    etable([fit] * 12, labels=labels, path=tmp_path / "b.tex")
    page = r"\documentclass{article}\usepackage{booktabs}\usepackage[margin=1in]{geometry}"
    page += r"\begin{document}\input{a}\input{b}"
    (tmp_path / "page.tex").write_text(page + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
