import os
import re
import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


def run(script, *flags, **environment):
    command = [sys.executable, BENCHMARKS / script, "--reps", "2", *flags]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert not done.returncode, done.stderr
    return done.stdout


def draws_without_a_test(output):
    return re.findall(r"\| (\d) \|$", output, re.M)


def test_the_size_study_tests_every_model():
    counts = draws_without_a_test(run("size_study.py", "--workers", "2"))
    assert len(counts) == 132 and "2" not in counts


def test_the_placebo_study_tests_every_design(data_folder):
    output = run("placebo_study.py", "--workers", "1", DYADREG_DATA=str(data_folder))
    assert len(draws_without_a_test(output)) == 20 and "2" not in draws_without_a_test(output)
