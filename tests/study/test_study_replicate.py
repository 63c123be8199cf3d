import os

import numpy as np
import pytest
from dyadreg import InputError, arrays
from dyadreg._study import replicate
from dyadreg._study.experiments import (
    DIRECTED,
    MULTILAYER,
    alternative,
    generator,
    p_values,
    run,
    undefined,
)
from dyadreg._study.tables import (
    SIMULATED,
    TABLES,
    Entry,
    indefinite_subsamples,
    limit,
    load_trade,
    panels,
)

REPS = 800
SPARSE = "G=40 p=0.092"
EXPERIMENTS = DIRECTED | MULTILAYER
SHORT = {name: EXPERIMENTS[name] for name in (SPARSE, "G=40 p=0.520", "G=40 s=0.45")}


@pytest.fixture(scope="module")
def results():
    return run(SHORT, reps=REPS, seed=0, workers=2)


def disagreements(results):
    entries = {
        (name, title, design, column): entry
        for name in SIMULATED
        for title, panel in panels(name, results).items()
        for design, line in panel.items()
        for column, entry in line.items()
        if entry.printed is not None
    }
    assert len(entries) == 2 * (15 + 11 + 11) + 11
    return [key for key, entry in entries.items() if entry.distance > limit(len(entries), REPS)]


def test_a_short_run_agrees_with_the_paper(results):
    assert disagreements(results) == []


def test_the_comparison_notices_a_wrong_variance(results):
    inflated = {
        design: own | {"joint dyadic form": own["joint dyadic form"] / 1.5}
        for design, own in results.items()
    }
    assert ("directed_joint", "Size at 5%", SPARSE, "dyadic") in disagreements(inflated)


@pytest.mark.parametrize("hypothesis", ["joint", "single"])
def test_the_calibrated_test_holds_its_size(results, hypothesis):
    allowance = 0.015 + 3 * np.sqrt(0.05 * 0.95 / REPS)
    for own in results.values():
        assert abs((p_values(own, hypothesis, "calibrated") < 0.05).mean() - 0.05) < allowance


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@pytest.mark.parametrize("noncentrality", [0, 5])
def test_p_values_are_those_of_a_refit_under_the_alternative(results, noncentrality):
    own, experiment = results[SPARSE], SHORT[SPARSE]
    failed = np.flatnonzero(own["joint dyadic form"][:, 0, 0] == 0)
    assert 0 < len(failed) == undefined(own, "joint", "dyadic")
    for number in (0, REPS - 1, int(failed[0])):
        draw = experiment.design(generator(0, SPARSE, number))
        for name, matrix in experiment.hypotheses.items():
            shift = np.linalg.pinv(matrix) @ alternative(own, name, noncentrality)
            estimate = arrays.ols(draw.y + draw.X @ shift, draw.X, draw.i, draw.j, vcov="all")
            for kind in experiment.kinds:
                test = estimate.wald(matrix, kind=kind)
                expected = pytest.approx(test.p_value if test.defined else 1, rel=1e-7)
                assert p_values(own, name, kind, noncentrality)[number] == expected


def test_numbers_depend_on_neither_the_workers_nor_the_other_designs(results):
    alone = run({"G=40 s=0.45": SHORT["G=40 s=0.45"]}, reps=130, seed=0, workers=1)
    for key, values in alone["G=40 s=0.45"].items():
        np.testing.assert_array_equal(values, results["G=40 s=0.45"][key][:130])
    other = run({SPARSE: SHORT[SPARSE]}, reps=2, seed=1, workers=1)
    assert (other[SPARSE]["error"] != results[SPARSE]["error"][:2]).all()


def test_rounding_is_not_a_disagreement():
    assert Entry(0.1244, 1e-6, "0.12").distance == 0
    assert Entry(0.135, 0.005, "0.12").distance == pytest.approx(2)


def test_the_report_fits_a_terminal_and_leaves_the_environment_alone():
    before = dict(os.environ)
    report = replicate([], reps=20, seed=0, data=None, workers=2)
    assert dict(os.environ) == before
    assert max(map(len, report.splitlines())) <= 80
    assert [name for name in TABLES if f"\n{name}: " in report] == list(TABLES[:4])
    assert "of 432 simulated entries" in report


def test_the_empirical_tables_agree_with_the_paper(data_folder):
    report = replicate(TABLES[4:], reps=20, seed=0, data=data_folder / "log_of_gravity.dta")
    assert "60 of 60 entries agree" in report
    assert "15 of 15 entries agree" in report
    assert max(map(len, report.splitlines())) <= 80


def test_omega_is_indefinite_in_small_subsamples(data_folder):
    trade = load_trade(data_folder / "log_of_gravity.dta")
    counts = {size: indefinite_subsamples(trade, size, 40, 0)[0] for size in (40, 60, 120)}
    assert counts[40] > 35 and counts[60] > 20 and counts[120] == 0


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        (["multilayers"], {}, "Did you mean 'multilayer'"),
        (["gravity_wald"], {}, "--data"),
        (["multilayer"], {"reps": 1}, "reps must be"),
        (["multilayer"], {"seed": -1}, "seed must be"),
    ],
)
def test_bad_requests_are_named(tables, options, words):
    with pytest.raises(InputError, match=words):
        replicate(tables, **options)


def test_other_data_is_refused_before_any_simulation(tmp_path):
    (tmp_path / "other.csv").write_text("trade,b\n1,2\n3,4\n")
    with pytest.raises(InputError, match="lacks the columns s2_ex"):
        replicate([], data=tmp_path / "other.csv")
