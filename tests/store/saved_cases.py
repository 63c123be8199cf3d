"""Fits of every route and feature, and all that a user can get from one."""

import dataclasses
import warnings
from functools import partial
from unittest import mock

import dask
import dyadreg
import numpy as np
import pandas as pd
import statsmodels.api as sm
from dyadreg._inference.kinds import KINDS
from matplotlib.figure import Figure
from store import inputs
from store.inputs import DYAD, flows

FORMATS = ("text", "markdown", "csv", "latex", "html")


def fitted(model, formula, data=flows, dyad=DYAD, **options):
    return getattr(dyadreg, model)(formula, data(), dyad=dyad, **options)


ols, poisson, logit = (partial(fitted, model) for model in ("ols", "poisson", "logit"))


def grouped():
    table = flows()
    return table.assign(gi=table.i % 7, gj=table.j % 7, big=(table.x > 0.5) * 1.0)


def with_noise():
    table = flows()
    return table.assign(noise=np.sin(table.index**2), batch=table.index % 9)


def renamed(name):
    return lambda: flows().assign(
        origin=lambda t: pd.Series([name(n) for n in t.i.tolist()], dtype=object),
        dest=lambda t: pd.Series([name(n) for n in t.j.tolist()], dtype=object),
    )


def adapted(fit_with, vcov="all", **options):
    table = flows()
    return dyadreg.from_model(fit_with(table), (table.origin, table.dest), vcov=vcov, **options)


def cloglog(table):
    return sm.GLM.from_formula("link ~ x + z", table, family=CLOGLOG).fit()


def feols(table):
    import pyfixest

    return pyfixest.feols("demand ~ x + z | year | price ~ cost", table)


def with_failed_refits():
    fit = logit("link ~ x + z")
    whole = fit._inference.fitted
    failed = dataclasses.replace(whole, refits=np.nan * whole.refits, failed_refits=(2,))
    with mock.patch("dyadreg._inference.inference._without_rows", lambda _: failed):
        return logit("link ~ x + z")


EVERY = {"vcov": "all"}
CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())
CASES = {
    "ols": lambda: ols("y ~ x + z + mode", **EVERY),
    "dyadic alone": lambda: ols("y ~ x + z", vcov="dyadic"),
    "calibrated first": lambda: ols("y ~ x + z", vcov="calibrated"),
    "jackknife first": lambda: ols("y ~ x + z", vcov="jackknife"),
    "ill conditioned": lambda: ols("y ~ x + z + year + I(year**2) + I(x - z)", **EVERY),
    "dropped rows": lambda: ols(
        "y ~ x + z + log(dist)", inputs.with_gaps, weights="size", where="j != 2"
    ),
    "self rows": lambda: ols("y ~ x + z | unit()^year", inputs.with_self_rows, **EVERY),
    "bipartite": lambda: ols("y ~ x + z | unit()", bipartite=True),
    "instruments": lambda: ols("demand ~ z | year | price + x ~ cost + tax + I(cost**2)", **EVERY),
    "cluster": lambda: ols("y ~ x + z | origin", grouped, cluster=("gi", "gj"), **EVERY),
    "time": lambda: ols("y ~ x + z", time="year", cluster="year", vcov=["dyadic", "jackknife"]),
    "cluster column": lambda: poisson("trade ~ x + z", with_noise, cluster="batch", **EVERY),
    "weak instrument": lambda: ols("demand ~ x + z | price ~ noise", with_noise),
    "two instrumented terms": lambda: ols("demand ~ z | price + x ~ cost + noise", with_noise),
    "dynamic logit": lambda: logit("link ~ x + z + lag(link) | origin + dest", time="year"),
    "event study": lambda: ols("y ~ x + z + i(year, big, ref=2002) + i(mode) | origin", grouped),
    "slopes": lambda: ols("y ~ x + z | origin[cost] + dest"),
    "pair trends": lambda: ols("y ~ x + z | pair()[year]"),
    "effects alone": lambda: ols("y ~ 1 | origin + dest", **EVERY),
    "poisson effects alone": lambda: poisson("trade ~ 1 | origin + year"),
    "undefined refits": lambda: ols("y ~ x + z + I(i == 3)", **EVERY),
    "undefined, no jackknife": lambda: ols("y ~ x + z + I(i == 3)", vcov="dyadic"),
    "failed refits": with_failed_refits,
    "poisson": lambda: poisson("trade ~ x + z", offset="log(size)", **EVERY),
    "separated": lambda: poisson("trade ~ x + z | origin", inputs.with_a_silent_origin),
    "tolerance": lambda: poisson("trade ~ x + z | origin + dest", tolerance=0.05),
    "three-way debias": lambda: poisson(
        "trade ~ x + z | origin^year + dest^year + origin^dest", debias=True
    ),
    "logit debias": lambda: logit("link ~ x + z | origin + dest", debias=True),
    "probit": lambda: fitted("probit", "link ~ x + z", **EVERY),
    "gamma": lambda: fitted("gamma", "size ~ x + z", **EVERY),
    "ids in two columns": lambda: ols("y ~ x + z | unit()", dyad=(["year", "i"], ["year", "j"])),
    "integer ids": lambda: ols("y ~ x + z | i", dyad=("i", "j")),
    "huge ids": lambda: ols("y ~ x + z | origin", renamed(lambda n: (-1) ** n * 10**30 + n)),
    "non-ASCII ids": lambda: ols("y ~ x + z | origin", renamed(lambda n: f"Côte 東京 🙂\n{n}")),
    "mixed ids": lambda: ols(
        "y ~ x + z", renamed(lambda n: ["a", "B", 7, "08"][n] if n < 4 else 9 + n)
    ),
    "files": lambda: ols("y ~ x + z + mode", inputs.as_files, where="i != 2 and j != 2", **EVERY),
    "streamed instruments": lambda: ols(
        "demand ~ x + z | price ~ cost + tax", inputs.as_files, **EVERY
    ),
    "dask": lambda: poisson("trade ~ x + z", inputs.as_dask, **EVERY),
    "statsmodels": lambda: adapted(lambda t: sm.OLS.from_formula("y ~ z + x", t).fit()),
    "another likelihood": lambda: adapted(cloglog),
    "scores alone": lambda: adapted(cloglog, vcov="dyadic_t"),
    "dyadic_t by a column": lambda: adapted(cloglog, vcov="dyadic_t", cluster=flows().year),
    "pyfixest": lambda: adapted(feols),
}


def made(name):
    """It may write in the current folder."""
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore")
        return CASES[name]()


def exactly(value):
    """A form that is equal only if the bits, the labels and their types are."""
    if isinstance(value, pd.DataFrame | pd.Series):
        name = value.name if value.ndim == 1 else None
        return [*map(exactly, value.axes), exactly(value.to_numpy()), name, value.attrs]
    if isinstance(value, pd.Index):
        types = value.dtypes.tolist() if value.nlevels > 1 else [value.dtype]
        return [type(value), list(value.names), types, repr(value.tolist())]
    if isinstance(value, np.ndarray):
        return [value.dtype, value.shape, repr(value.tolist())]
    if dataclasses.is_dataclass(value):
        return exactly(vars(value))
    if isinstance(value, dict):
        return [(key, exactly(one)) for key, one in value.items()]
    return repr(float(value)) if isinstance(value, float) else value


def outcome(call):
    """The result or the refusal, with the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dyadreg.DyadregWarning)
        try:
            result = exactly(call())
        except dyadreg.InputError as error:
            result = f"refused: {error}"
    return result, [str(one.message) for one in caught if one.category is dyadreg.DyadregWarning]


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().subplots())
    lines = [line.get_xydata().tolist() for line in ax.lines]
    paths = [path.vertices.tolist() for one in ax.collections for path in one.get_paths()]
    ticks = [label.get_text() for label in ax.get_xticklabels() + ax.get_yticklabels()]
    return repr([lines, paths, ticks, ax.get_xlabel(), ax.get_ylabel(), ax.get_title()])


def everything(fit):
    names = (
        "coef",
        "bias",
        "dropped_terms",
        "sample",
        "statistics",
        "diagnostics",
        "leave_one_out",
    )
    calls = {name: partial(getattr, fit, name) for name in names}
    tests = ["x = z", "x * z = 1"] if len(fit.coef) else None
    calls |= {
        "fixef": fit.fixef,
        "influence": lambda: fit.influence("x"),
        "band": lambda: fit.confint(level=0.9, simultaneous=True),
        "whole term": lambda: fit.wald("mode"),
        "function": lambda: fit.estimate(lambda coef: coef.sum() ** 2),
        "confidence set": lambda: fit.anderson_rubin(level=0.9),
        "json": lambda: fit.to_json(tests=tests),
        "terms": lambda: fit._inference.term_columns,
        "coefficients plot": lambda: drawn(fit.plot_coefficients),
        "influence plot": lambda: drawn(fit.plot_influence, "x"),
        **{name: partial(fit.summary, name, tests=tests) for name in FORMATS},
    }
    for kind in KINDS:
        calls |= {
            f"se {kind}": partial(fit.se, kind),
            f"vcov {kind}": partial(fit.vcov, kind),
            f"tidy {kind}": partial(fit.tidy, kind=kind, level=0.8),
            f"wald {kind}": partial(fit.wald, "x = 0.5, 2*z = -0.5", kind=kind),
            f"nonlinear {kind}": partial(fit.wald, "x / z = -1", kind=kind),
            f"estimate {kind}": partial(fit.estimate, "exp(x) - z", kind=kind),
            f"first stage {kind}": partial(fit.first_stage, kind=kind),
            f"anderson rubin {kind}": partial(fit.anderson_rubin, -1, kind=kind),
        }
    return {name: outcome(call) for name, call in calls.items()}
