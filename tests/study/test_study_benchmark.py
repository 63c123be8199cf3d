import os
import re
import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


def run(script, *flags, **environment):
    command = [sys.executable, BENCHMARKS / script, "--reps", "3", *flags]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert not done.returncode, done.stderr
    return done.stdout


def undefined_counts(output):
    return re.findall(r"\| (\d / \d / \d / \d) \|", output)


def test_the_size_study_tests_every_model():
    output = run("size_study.py", "--workers", "2")
    assert "| Hubs, 80 units | 2 |" in output
    assert len(undefined_counts(output)) == 42
    assert "3 / 3 / 3 / 3" not in undefined_counts(output)


def test_the_placebo_study_tests_every_design(data_folder):
    output = run("placebo_study.py", "--workers", "1", DYADREG_DATA=str(data_folder))
    assert len(undefined_counts(output)) == 20
    assert "3 / 3 / 3 / 3" not in undefined_counts(output)
