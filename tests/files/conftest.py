import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def flows():
    """Twelve countries in four years, with a date for each row."""
    rng = np.random.default_rng(0)
    names = ["ARG", "AUS", "BRA", "CAN", "CHL", "CHN", "DEU", "ESP", "FRA", "GBR", "JPN", "USA"]
    rows = [(i, j, t) for t in range(2018, 2022) for i in names for j in names if i != j]
    frame = pd.DataFrame(rows, columns=["i", "j", "year"])
    frame["x"], frame["y"] = rng.normal(size=(2, len(frame)))
    frame["kind"] = rng.choice(["food", "ore", "wool"], len(frame))
    frame["day"] = pd.date_range("2019-01-03", periods=len(frame), freq="2D")
    return frame
