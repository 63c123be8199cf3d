"""A call that a release accepted is still accepted, and means the same."""

import pytest
from release import releases, signatures


@pytest.mark.parametrize(("name", "released"), releases.entries("signatures.json"))
def test_a_public_name_keeps_its_parameters(name, released):
    current = signatures.public()[name]
    for parameter, was in released.items():
        # One that had to be given may gain a default.
        assert current[parameter] == was | {
            "default": was["default"] or current[parameter]["default"]
        }
    for added in current.keys() - released.keys():
        assert current[added]["default"] or current[added]["kind"].startswith("VAR_")
