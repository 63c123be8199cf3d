"""The cases of models, routes and kinds. A case that a release has recorded never changes."""

import warnings
from functools import partial

import dask
import dyadreg
import numpy as np
from release import figures, foreign, inputs
from release.inputs import DYAD, file, flows

SANDWICHES = ["dyadic", "pair", "twoway", "oneway", "hetero"]
KINDS = ["jackknife", "corrected", "onestep", *SANDWICHES, "iid"]
TESTS = ["x = z", "x = 0.5, 2*z = -0.5"]
LINEAR = "y ~ x + z + log(dist)"
IV = "demand ~ x + z | price ~ cost + tax"
THREE_SETS = "origin^year + dest^year + origin^dest"


def fitted(model, formula, data=flows, dyad=DYAD, **options):
    return getattr(dyadreg, model)(formula, data(), dyad=dyad, **options)


def stored(model, formula, data=flows, tests=TESTS[:1], **options):
    return lambda: figures.stored(fitted(model, formula, data, **options), tests)


def methods(model, formula, **options):
    def record():
        new_rows = flows()[::60].assign(x=0.25)
        return figures.of_methods(fitted(model, formula, **options), new_rows)

    return record


def adapted(fit_with, *arguments, vcov="all", **options):
    def record():
        table = flows()
        result = fit_with(*arguments, table, **options)
        fit = dyadreg.from_model(result, dyad=(table.origin, table.dest), vcov=vcov)
        return figures.stored(fit, TESTS[:1])

    return record


def scanned(name):
    return lambda: dyadreg.scan(file(name))


def joined():
    sizes = flows().groupby("origin", as_index=False).agg(mass=("x", "mean"))
    return dyadreg.join_units(flows(), sizes.rename(columns={"origin": "id"}), dyad=DYAD, key="id")


def _arrays(table):
    design = np.column_stack([np.ones(len(table)), table.x, table.z])
    return table.y.to_numpy(), design, table.i.to_numpy(), table.j.to_numpy()


def array_ols(weighted=False, **options):
    weights = flows()["size"].to_numpy() if weighted else None
    estimate = dyadreg.arrays.ols(*_arrays(flows()), weights=weights, vcov=KINDS, **options)
    return figures.of_estimate(estimate, KINDS)


def array_batches():
    parts = [(*_arrays(rows), rows["size"].to_numpy()) for _, rows in flows().groupby("year")]
    return figures.of_estimate(dyadreg.arrays.ols_batches(lambda: iter(parts), vcov=KINDS), KINDS)


def array_scores():
    y, design, i, j = _arrays(flows())
    instruments = design + np.outer(flows().cost, [0, 0.2, 0.1])  # for an asymmetric Hessian
    hessian = instruments.T @ design
    coef = np.linalg.solve(hessian, instruments.T @ y)
    scores = instruments * (y - design @ coef)[:, None]
    estimate = dyadreg.arrays.from_scores(coef, scores, hessian, i, j, vcov=SANDWICHES)
    return figures.of_estimate(estimate, SANDWICHES)


ols, poisson, logit = (partial(stored, model) for model in ("ols", "poisson", "logit"))
EVERY_KIND = {"vcov": KINDS, "tests": TESTS[1:]}
STREAMED = {"vcov": ["onestep", *SANDWICHES]}

MODELS = {
    "ols": ols(LINEAR),
    "ols all": ols(LINEAR, vcov="all", tests=TESTS),
    "ols no intercept": ols("y ~ 0 + x + z"),
    "ols weights": ols(LINEAR, weights="size", **EVERY_KIND),
    "ols weights expression": ols(LINEAR, weights="1 / dist"),
    "ols where": ols(LINEAR, where="year > 2001 and mode in ['air', 'sea'] and not x > 1.5"),
    "ols categories": ols("y ~ x + z + mode + C(year)"),
    "ols contrasts": ols("y ~ x + z + C(mode, Treatment('sea'))"),
    "ols sum contrast": ols("y ~ x + z + C(mode, Sum)"),
    "ols transforms": ols("asinh(y) ~ x * z + I(x**2) + sqrt(dist) + np.where(cost > 0, 1, 0)"),
    "ols whole columns": ols("y ~ center(x) + scale(z) + poly(dist, 2)", tests=None),
    "ols spline": ols("y ~ z + bs(x, df=3)", tests=None),
    "ols pair means": ols("y ~ between(x) + within(x)", tests=["between(x) = within(x)"]),
    "ols integer ids": ols(LINEAR, dyad=("i", "j")),
    "ols joined units": ols("y ~ x + z + mass_i + mass_j", joined),
    "ols bipartite": ols(LINEAR, bipartite=True, **EVERY_KIND),
    "ols self rows": ols(LINEAR, inputs.with_self_rows, **EVERY_KIND),
    "ols dropped rows": ols(LINEAR, inputs.with_gaps, weights="size", where="j != 2"),
    "ols collinear term": ols("y ~ x + z + I(x - 2*z)"),
    "ols undefined jackknife": ols("y ~ x + z + I(i == 3)", tests=["x = z", "I(i == 3) = 0"]),
    "ols one set": ols("y ~ x + z | year", **EVERY_KIND),
    "ols two sets": ols("y ~ x + z | origin + dest", **EVERY_KIND),
    "ols two sets weights": ols("y ~ x + z | origin^year + dest^year", weights="size"),
    "ols two sets bipartite": ols("y ~ x + z | origin + dest", bipartite=True),
    "ols three sets": ols(f"y ~ x + z | {THREE_SETS}", **EVERY_KIND),
    "ols unit effects": ols("y ~ x + z | unit()", inputs.with_self_rows, **EVERY_KIND),
    "ols unit-year effects": ols("y ~ x + z | unit()^year"),
    "ols pair effects": ols("y ~ x + z | pair() + year"),
    "ols absorbed term": ols(f"{LINEAR} | pair()"),
    "iv": ols(IV, **EVERY_KIND),
    "iv weights": ols(IV, weights="size"),
    "iv two endogenous": ols("demand ~ z | price + x ~ cost + tax + I(x + cost**2)"),
    "iv effects": ols("demand ~ x + z | origin + year | price ~ cost + tax", **EVERY_KIND),
    "poisson": poisson("trade ~ x + z + log(dist)", **EVERY_KIND),
    "poisson offset": poisson("trade ~ x + z", offset="log(size)"),
    "poisson weights": poisson("trade ~ x + z", weights="size"),
    "poisson two sets": poisson("trade ~ x + z | origin + dest", offset="log(size)", **EVERY_KIND),
    "poisson three sets": poisson(f"trade ~ x + z | {THREE_SETS}", inputs.with_self_rows),
    "poisson unit effects": poisson("trade ~ x + z | unit()"),
    "poisson separated": poisson("trade ~ x + z | origin", inputs.with_a_silent_origin),
    "logit": logit("link ~ x + z + log(dist)", **EVERY_KIND),
    "logit weights": logit("link ~ x + z", weights="size"),
    "logit one set": logit("link ~ x + z | year", **EVERY_KIND),
    "logit unit effects": logit("link ~ x + z | unit()"),
    "logit separated": logit("link ~ x + z | origin", inputs.with_a_silent_origin),
}

HEADLINES = {f"headline {kind}": ols("y ~ x + z", vcov=kind, tests=TESTS) for kind in KINDS}

_CATEGORIES = "y ~ x + z + mode"
ROUTES = {
    "polars": ols(_CATEGORIES, inputs.as_polars),
    "arrow": ols(_CATEGORIES, inputs.as_arrow),
    "dict": ols(_CATEGORIES, inputs.as_dict),
    **{
        f"path {ending}": ols(_CATEGORIES, partial(file, f"flows.{ending}"))
        for ending in ("csv", "parquet", "feather", "dta")
    },
    "path xlsx": ols(LINEAR, partial(file, "flows.xlsx")),
    "read xlsx": ols(LINEAR, lambda: dyadreg.read(file("flows.xlsx"), sheet="last")),
    "scan csv": ols(_CATEGORIES, scanned("flows.csv"), where="year < 2003"),
    "scan parquet": ols(LINEAR, scanned("parts"), weights="size", **EVERY_KIND),
    "scan iv": ols(IV, scanned("parts"), **STREAMED),
    "scan poisson": poisson("trade ~ x + z", scanned("parts"), offset="log(size)", **STREAMED),
    "scan logit": logit("link ~ x + z", scanned("parts"), **STREAMED),
    "dask": ols(_CATEGORIES, inputs.as_dask, **EVERY_KIND),
    "dask poisson": poisson("trade ~ x + z", inputs.as_dask, **STREAMED),
}

ADAPTERS = {
    "statsmodels ols": adapted(foreign.statsmodels, "ols", "y ~ x + z"),
    "statsmodels wls": adapted(foreign.statsmodels, "wls", "y ~ x + z", weights="size"),
    "statsmodels logit": adapted(foreign.statsmodels, "logit", "link ~ x + z"),
    "statsmodels probit": adapted(foreign.statsmodels, "probit", "link ~ x + z"),
    "statsmodels glm poisson": adapted(foreign.glm, "poisson", "trade ~ x + z", exposure="size"),
    "statsmodels glm cloglog": adapted(foreign.glm, "cloglog", "link ~ x + z"),
    "pyfixest feols": adapted(foreign.feols, "y ~ x + z | origin + dest", weights="size"),
    "pyfixest iv": adapted(foreign.feols, "demand ~ x + z | year | price ~ cost", vcov="dyadic"),
    "pyfixest fepois": adapted(foreign.fepois, "trade ~ x + z | origin", vcov="jackknife"),
    "linearmodels iv2sls": adapted(foreign.iv2sls),
    "linearmodels absorbing": adapted(foreign.absorbing),
}

OBJECTS = {
    "arrays ols": array_ols,
    "arrays ols weights bipartite": partial(array_ols, weighted=True, bipartite=True),
    "arrays batches": array_batches,
    "arrays scores": array_scores,
    "methods ols": methods("ols", "y ~ mode + center(z) + x", where="dist < 6"),
    "methods ols bipartite": methods("ols", "y ~ z + x | origin + dest", bipartite=True),
    "methods iv": methods("ols", IV),
    "methods poisson": methods("poisson", "trade ~ z + x | unit() + year", offset="log(size)"),
    "methods logit": methods("logit", "link ~ z + x"),
}

CASES = MODELS | HEADLINES | ROUTES | ADAPTERS | OBJECTS


def run(name):
    """A case's record, with the warnings that it issued. It may write in the current folder."""
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", dyadreg.DyadregWarning)
        record = CASES[name]()
    ours = [str(each.message) for each in caught if each.category is dyadreg.DyadregWarning]
    return figures.plain({"result": record, "warnings": ours})
