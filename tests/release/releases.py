"""The folders of the recorded releases."""

import json
from pathlib import Path

import pytest

HERE = Path(__file__).parent
FOLDERS = sorted(path.parent for path in HERE.glob("*/fits.json"))


def load(folder, name):
    return json.loads((folder / name).read_text(encoding="utf-8"))


def entries(name):
    """Each entry of that file in each release, as the parameters (key, value)."""
    return [
        pytest.param(key, value, id=f"{folder.name} {key}")
        for folder in FOLDERS
        for key, value in load(folder, name).items()
    ]
