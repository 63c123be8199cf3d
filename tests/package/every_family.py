"""Fits every family against plain refits, with only dyadreg installed. Wheels are tested by it."""

import tempfile
import warnings

import dyadreg
import numpy as np


def main():
    rng = np.random.default_rng(0)
    flows = dyadreg.pairs({"x": rng.normal(size=(25, 25)) * (1 - np.eye(25))})
    index = flows.x / 2 + np.sin(flows.i) / 3 + rng.logistic(size=len(flows))
    outcomes = {
        "ols": index,
        "poisson": rng.poisson(np.exp(index / 2)),
        "gamma": np.exp(index / 2),
        "logit": index > 0,
        "probit": index > 0,
    }
    for family, y in outcomes.items():
        model, rows = getattr(dyadreg, family), flows.assign(y=y)
        for formula in ("y ~ x", "y ~ x | i + j"):
            assert model(formula, rows, dyad=("i", "j")).se()["x"] > 0, (family, formula)
            plain = {"dyad": ("i", "j"), "debias": False}
            fit = model(formula, rows, vcov="all", **plain)
            for unit in (0, 24):
                rest = f"i != {unit} and j != {unit}"
                refit = model(formula, rows, where=rest, vcov="dyadic", **plain)
                gap = fit.leave_one_out.loc[unit, "x"] - refit.coef["x"]
                assert abs(gap) < 1e-5 * fit.se()["x"], (family, formula, unit)
    # Large enough for the stream's copy to be in files.
    many = rows.assign(y=outcomes["poisson"]).sample(600_000, replace=True, random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        many.to_parquet(f"{folder}/flows.parquet")
        streamed, whole = (
            dyadreg.poisson("y ~ x | i + j", data, dyad=("i", "j")).se()
            for data in (dyadreg.scan(folder), many)
        )
    assert np.allclose(streamed, whole, rtol=1e-6)
    dyadreg.show_config()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    main()
