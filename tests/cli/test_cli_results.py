"""The command's results: the paper's regression, awkward files, the options and the demo."""

import json
import shlex
import textwrap
from pathlib import Path

import dyadreg
import pandas as pd
import pytest
from formula.flows import panel, quietly

EXPECTED = Path(__file__).parents[1] / "expected"
GRAVITY = (
    "log(trade) ~ lyex + lypex + lremot_ex + landl_ex + lyim + lypim + lremot_im + landl_im"
    " + ldist + border + comlang + colony + comfrt_wto + open_wto"
)
KINDS = ("iid", "dyadic", "jackknife")


def test_the_papers_gravity_regression(command, data_folder):
    walds = pd.read_csv(EXPECTED / "gravity_wald.csv", index_col="hypothesis")
    arguments = ["fit", data_folder / "log_of_gravity.dta", GRAVITY, "--dyad", "s2_ex", "s1_im"]
    arguments += [f"--test={hypothesis}" for hypothesis in walds.index]
    record = json.loads(command(*arguments, "--format", "json").out)
    ours = {one["term"]: one for one in record["coefficients"]}
    expected = pd.read_csv(EXPECTED / "gravity_coefficients.csv", index_col="term")
    assert set(ours) == set(expected.index)
    for term, row in expected.iterrows():
        figures = [ours[term]["estimate"], *(ours[term]["se"][kind] for kind in KINDS)]
        assert figures == pytest.approx(row.tolist(), abs=1e-4)
    assert len(record["tests"]) == 15
    for test in record["tests"]:
        row = walds.loc[test["hypothesis"]]
        assert (test["statistic"], test["df"]) == (
            pytest.approx(row[test["kind"]], abs=0.01),
            row.q,
        )
    assert (record["rows"], record["units"], record["dropped"]) == (9613, 136, {"infinite": 8747})

    run = command(*arguments)
    for figure in ("295.53", "61.15", "46.12", "8,747", "9,613", "136", "40 to 270", "17,775"):
        assert figure in run.out
    assert run.err.startswith("dyadreg: warning: Dropped 8,747")
    assert run.err.count("\n") == 1


@pytest.mark.parametrize("options", [[], ["--stream"]])
@pytest.mark.parametrize(
    "file",
    ["clean.csv", "european.csv", "titled.csv", "unicode.txt", "numeric_ids.csv", "gaps.csv"],
)
def test_ordinary_files_give_the_expected_values(fit_case, cases, file, options):
    run = fit_case("--format", "json", *options, file=file)
    record, expected = json.loads(run.out), pd.read_csv(cases / "expected.csv")
    for one, row in zip(record["coefficients"], expected.itertuples(), strict=True):
        assert (one["term"], record["rows"], record["units"]) == (row.term, row.rows, row.units)
        ours = [one["estimate"], one["se"]["dyadic"], one["se"]["jackknife"]]
        assert ours == pytest.approx([row.coef, row.se_dyadic, row.se_jackknife], rel=1e-8)
    assert sum(record["dropped"].values()) == (4 if file == "gaps.csv" else 0)
    assert run.err == "".join(f"dyadreg: warning: {one}\n" for one in record["warnings"])


def test_stray_text_is_an_error(fit_case):
    run = fit_case(file="stray_text.csv")
    assert (run.status, run.out) == (2, "")
    assert all(part in run.err for part in ("line 8", "gdp", "see note"))


def test_mixed_case_is_refused(fit_case):
    run = fit_case(file="mixed_case.csv")
    assert run.status == 2
    assert run.err.count("'FR' and 'fr'") == 1


def test_the_summary_names_namibia(fit_case):
    assert "Namibia" in fit_case().out


@pytest.mark.parametrize("format", ["text", "json", "csv", "markdown", "latex"])
def test_the_command_prints_what_python_returns(fit_case, cases, format):
    options = {"weights": "gdp", "offset": "log(dist)", "where": "dist > 1"}
    fit = dyadreg.poisson(
        "abs(flow) ~ gdp",
        cases / "clean.csv",
        dyad=("origin", "dest"),
        vcov=["calibrated", "twoway"],
        bipartite=True,
        **options,
    )
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += shlex.split("--model poisson --vcov calibrated --vcov twoway --bipartite --threads 1")
    run = fit_case(*flags, "--test", "gdp = 0", "--format", format, formula="abs(flow) ~ gdp")
    tests = ["gdp = 0"]
    expected = fit.to_json(tests=tests) if format == "json" else fit.summary(format, tests=tests)
    assert run.out == expected + "\n"


def test_each_test_runs_under_the_headline_and_the_kinds_shown(fit_case):
    run = fit_case("--vcov=pair", "--vcov=hetero", "--test=gdp=0", "--test=dist=0", "--format=json")
    kinds = [test["kind"] for test in json.loads(run.out)["tests"]]
    assert kinds == ["pair", "iid", "dyadic", "hetero"] * 2


def test_several_files_are_stacked_and_read_as_told(command, cases, tmp_path):
    flows = dyadreg.read(cases / "clean.csv")
    for name, part in (("a.csv", flows[:20]), ("b.csv", flows[20:])):
        part.to_csv(tmp_path / name, sep=":", decimal=",", encoding="cp850", index=False)
    options = shlex.split("--dyad origin dest --sep : --decimal , --encoding cp850 --format json")
    run = command("fit", tmp_path / "a.csv", tmp_path / "b.csv", "flow ~ dist", *options)
    assert json.loads(run.out)["rows"] == 54


def test_the_demo_can_be_repeated_as_it_says(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo = command("demo")
    assert (demo.status, demo.err, list(tmp_path.iterdir())) == (0, "", [])
    assert max(map(len, demo.out.splitlines())) <= 80
    python, shell = demo.out.split("in Python:")[1].split("And then from the command line:")
    exec(textwrap.dedent(python), {})
    printed = capsys.readouterr().out
    assert "jackknife" in printed
    assert printed in demo.out
    assert command(*shlex.split(shell.replace("\\\n", ""))[1:]).out == printed


def test_replicate(command, data_folder):
    run = command("replicate", "gravity_wald", "--data", data_folder / "log_of_gravity.dta")
    assert run.status == 0
    assert "46.12" in run.out


def test_replicate_help_lists_every_table(command):
    from dyadreg._study.tables import TABLES

    assert all(table in command("replicate", "--help").out for table in TABLES)
    assert command("replicate", "directed_se", "--reps", "1").status == 2


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--no-debias", {"debias": False}),
        ("--cluster year", {"cluster": "year"}),
        ("--cluster year --time year", {"cluster": "year", "time": "year"}),
    ],
)
def test_the_defaults_and_the_flags_that_change_them(command, tmp_path, flags, options):
    # With so many periods, time changes the blocks.
    data = panel(10).assign(year=lambda d: 2000 + d.index % 9)
    data.to_parquet(path := tmp_path / "rows.parquet")
    formula = "link ~ x | i + j"
    with quietly():
        fit = dyadreg.logit(formula, data, dyad=("i", "j"), **options)
    assert (fit.bias is None) == ("debias" in options)
    run = command("fit", path, formula, "--dyad", "i", "j", "--model=logit", *flags.split())
    assert (run.status, run.out) == (0, fit.summary() + "\n")
    assert fit.wald("x = 0").kind == "calibrated"
