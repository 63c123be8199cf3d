"""Each model, route and kind still gives what a release gave."""

import pytest
from release import grid, releases
from release.comparison import differences


@pytest.mark.parametrize(("name", "released"), releases.entries("fits.json"))
def test_a_case_gives_the_released_record(name, released):
    found = list(differences(released, grid.run(name)))
    assert not found, "\n".join(found)
