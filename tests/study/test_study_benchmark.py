import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).resolve().parents[2] / "benchmarks" / "size_study.py"


def test_the_size_study_tests_every_model():
    command = [sys.executable, SCRIPT, "--reps", "3", "--workers", "2"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "| Hubs, 80 units | 2 |" in output
    models = [line for line in output.partition("other models")[2].splitlines() if "units" in line]
    assert len(models) == 14
    assert not [line for line in models if line.endswith("3 / 3 / 3 |")]
