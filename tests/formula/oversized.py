"""Runs jobs at and past the limits, under a cap on memory. Prints how each one ended, as JSON."""

import json
import resource
import signal

import dyadreg
import numpy as np

resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

rng = np.random.default_rng(0)
rows = np.arange(200_000)
LONG = {"i": rows % 100, "j": rows // 2000, "pair_id": rows // 2, "k": rows % 1500}
LONG |= {"x": rng.normal(size=len(rows)), "y": rng.random(len(rows))}
SHORT = {name: values[::499] for name, values in LONG.items()}
WIDE = [f"x{n}" for n in range(2000)]


def ols(formula, data=SHORT, **options):
    return dyadreg.ols(formula, data, dyad=("i", "j"), threads=1, **options)


def wald(text):
    from dyadreg._postfit import hypothesis

    return hypothesis.parse(text, WIDE, [])


def interrupted():
    """Refits that would take many minutes. Python raises in this handler as it does for Ctrl-C."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 1)
    data = LONG | {"i": rows % 49_999}
    dyadreg.poisson("y ~ x | k + j", data, dyad=("i", "j"), tolerance=1e-6, threads=1)


def groups(count, joiner, brackets="()"):
    sums = ("+".join(WIDE[10 * n : 10 * n + 10]) for n in range(count))
    return "y ~ " + joiner.join(brackets[0] + one + brackets[1] for one in sums)


JOBS = {
    "many levels": lambda: ols("y ~ x + C(pair_id)", LONG),
    "crossed levels": lambda: ols("y ~ C(i):C(j)", LONG),
    "memory": lambda: ols("y ~ C(k)", LONG),
    "wide spline": lambda: ols("y ~ bs(x, df=100000)", LONG),
    "wide polynomial": lambda: ols("y ~ poly(x, 100000)", LONG),
    "long formula": lambda: ols("y ~ " + "x + " * 30_000 + "x"),
    "nested formula": lambda: ols("y ~ " + "(" * 5000 + "x" + ")" * 5000),
    "crossed terms": lambda: ols("y ~ " + "*".join(WIDE)),
    "nested terms": lambda: ols("y ~ " + "/".join(WIDE)),
    "crossed sums": lambda: ols(groups(9, ":")),
    "crossed square brackets": lambda: ols(groups(9, ":", "[]")),
    "crossed signed sums": lambda: ols(groups(9, ":+")),
    "powers": lambda: ols(groups(1, "") + "**9"),
    "many factors": lambda: ols("y ~ " + ":".join(f"x{n}" for n in range(10_000))),
    "long sum": lambda: ols("y ~ I(" + "x + " * 5000 + "x)"),
    "deep condition": lambda: ols("y ~ x", where="-" * 50_000 + "x > 0"),
    "long hypothesis": lambda: wald("x1 = 0," * 20_000),
    "nested hypothesis": lambda: wald("(" * 5000 + "x1" + ")" * 5000 + " = 0"),
    "chained hypothesis": lambda: wald("1=" * 49_000 + "1"),
    "deepest sum": lambda: ols("y ~ I(" + "x + " * 95 + "x)"),
    "deepest calls": lambda: ols("y ~ " + "I(" * 50 + "x" + ")" * 50),
    "many alternatives": lambda: ols("y ~ x", where=" or ".join(f"k == {n}" for n in range(1500))),
    "nested chains": lambda: ols("y ~ x", where="-1 < (" * 40 + "x > 0" + ") < 2" * 40),
    "longest hypothesis": lambda: wald("x1+" * 30_000 + "x2 = 0"),
    "interrupt": interrupted,
}

endings = {}
for name, job in JOBS.items():
    try:
        job()
        endings[name] = "finished"
    except (Exception, KeyboardInterrupt) as error:
        endings[name] = f"{type(error).__name__}: {str(error)[-400:]}"
print(json.dumps(endings))
