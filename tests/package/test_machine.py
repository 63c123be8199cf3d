"""The limits of containers and batch systems, from copies of their files."""

import math

import pytest
from dyadreg import _limits
from dyadreg._limits import memory_limit, thread_count
from package import every_family

SYSTEMS = {
    "a container": ("0::/", {"memory.max": "3000000", "cpu.max": "50000 100000"}),
    "a job's step, under the job's limits": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/memory.max": "9000000",
            "slurm/job_7/memory.max": "3000000",
            "slurm/job_7/cpu.max": "100000 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": "1000",
        },
    ),
    "the first version": (
        "5:memory:/job/step\n3:cpu,cpuacct:/job\n1:name=systemd:/other",
        {
            "memory/job/memory.limit_in_bytes": "3000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "80000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_OWN_GROUPS", tmp_path / "own")
    for name in ("memory", "cpu_quota"):
        monkeypatch.setattr(_limits, name, getattr(_limits, name).__wrapped__)
    return tmp_path


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_holds(system, groups):
    own, files = SYSTEMS[system]
    for name, text in (files | {"own": own}).items():
        (groups / name).parent.mkdir(parents=True, exist_ok=True)
        (groups / name).write_text(f"{text}\n")
    assert (memory_limit(), thread_count(None), thread_count(3)) == (3_000_000, 1, 3)


def test_no_control_groups(groups):
    assert _limits.cpu_quota() == math.inf and 1e8 < _limits.memory() < math.inf


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_the_check_of_a_wheel_passes(capsys):
    every_family.main()
    assert "dyadreg" in capsys.readouterr().out
