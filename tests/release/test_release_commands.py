"""The command line still takes a release's flags, and gives its outputs."""

import shlex

import pytest
from release import commands, releases
from release.comparison import differences


@pytest.mark.parametrize(("name", "released"), releases.entries("commands.json"))
def test_a_run_gives_the_released_output(name, released):
    found = list(differences(released, commands.run(name)))
    assert not found, "\n".join(found)


@pytest.mark.parametrize("folder", releases.FOLDERS, ids=lambda folder: folder.name)
def test_every_released_flag_is_in_a_run_that_succeeds(folder):
    runs = releases.load(folder, "commands.json")
    lines = [shlex.split(commands.RUNS[name][1]) for name in runs if runs[name]["status"] == 0]
    for command, flags in releases.load(folder, "flags.json").items():
        start = command or "-"
        used = {word for line in lines if line and line[0].startswith(start) for word in line}
        assert flags
        assert set(flags) <= used
