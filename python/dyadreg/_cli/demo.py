"""`dyadreg demo`: the whole job on simulated trade, and how to repeat it."""

from __future__ import annotations

import textwrap

from dyadreg import simulate
from dyadreg._api import ols

_UNITS = 60
_SEED = 3  # a draw in which the iid test goes wrong, as it often does
_FORMULA = "y ~ z1_origin + z2_origin + z1_destination + z2_destination + s"
_HYPOTHESIS = "z1_origin = z1_destination, z2_origin = z2_destination"

_BEFORE = f"""\
Simulated trade among {_UNITS} countries. The flow y depends on two attributes of each
end and on s, the mean of a third. The true coefficients are 1 for z1 and 0.5
for z2 at both ends, and 1 for s, so the hypothesis tested below is true."""

_REPEAT = f"""\
To repeat this in Python:

    import dyadreg
    flows = dyadreg.simulate.directed(units={_UNITS}, seed={_SEED})
    formula = "{_FORMULA}"
    fit = dyadreg.ols(formula, flows, dyad=("origin", "destination"))
    symmetry = "{_HYPOTHESIS}"
    print(fit.summary(tests=[symmetry]))
    flows.to_csv("flows.csv", index=False)

And then from the command line:

    dyadreg fit flows.csv \\
      "{_FORMULA}" \\
      --dyad origin destination \\
      --test "{_HYPOTHESIS}\""""


def demo() -> str:
    flows = simulate.directed(units=_UNITS, seed=_SEED)
    fit = ols(_FORMULA, flows, dyad=("origin", "destination"))
    ratios = fit.se("jackknife") / fit.se("iid")
    iid, jackknife = (fit.wald(_HYPOTHESIS, kind=kind) for kind in ("iid", "jackknife"))
    reading = (
        "Rows that share a country are dependent, and the iid variance ignores that. The "
        f"jackknife's standard errors are up to {ratios.max():.1f} times as large. In this "
        f"draw the iid test {_verdict(iid.reject())} the true hypothesis at 5%, and the "
        f"jackknife test {_verdict(jackknife.reject())} it."
    )
    summary = fit.summary(tests=[_HYPOTHESIS])
    return "\n\n".join([_BEFORE, summary, textwrap.fill(reading, 80), _REPEAT])


def _verdict(rejects: bool) -> str:
    return "rejects" if rejects else "does not reject"
