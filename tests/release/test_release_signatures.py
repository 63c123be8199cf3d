"""A call that a release accepted is still accepted, and means the same."""

import pytest
from release import releases, signatures


@pytest.mark.parametrize(("name", "released"), releases.entries("signatures.json"))
def test_a_public_name_keeps_its_parameters(name, released):
    current = signatures.public()[name]
    assert {parameter: current.get(parameter) for parameter in released} == released
    for added in current.keys() - released.keys():
        assert current[added]["default"] or current[added]["kind"].startswith("VAR_")
