"""Past a limit a job is refused before it can use up the memory or the time that it is given."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

REFUSALS = {
    "many levels": "behind the bar: | pair_id",
    "crossed levels": "the limit is 2,000",
    "memory": "GB of memory",
    "wide spline": "the limit is 2,000",
    "wide polynomial": "the limit is 2,000",
    "long formula": "the limit is 100,000",
    "nested formula": "more than 50 deep",
    "crossed terms": "2,000 columns",
    "nested terms": "2,000 columns",
    "crossed sums": "2,000 columns",
    "crossed square brackets": "2,000 columns",
    "crossed signed sums": "a sign cannot follow",
    "powers": "2,000 columns",
    "many factors": "more than 50 factors",
    "long sum": "Cannot read",
    "deep condition": "Cannot read",
    "long hypothesis": "the limit is 100,000",
    "nested hypothesis": "more than 50 deep",
    "chained hypothesis": "2,000 restrictions",
}


@pytest.fixture(scope="module")
def endings():
    command = [sys.executable, Path(__file__).with_name("oversized.py")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("job", REFUSALS)
def test_past_a_limit(job, endings):
    assert endings[job].startswith("InputError")
    assert REFUSALS[job] in endings[job]


@pytest.mark.parametrize(
    "job",
    ["deepest sum", "deepest calls", "many alternatives", "nested chains", "longest hypothesis"],
)
def test_within_the_limits(job, endings):
    assert endings[job] == "finished"


def test_an_interrupt_stops_refits(endings):
    assert endings["interrupt"].startswith("KeyboardInterrupt")
