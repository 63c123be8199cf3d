"""Whatever is public stays for good, so a change here must be deliberate, and only an addition."""

import dataclasses
import importlib.resources
import inspect
import pkgutil

import dyadreg
import pytest
from dyadreg import arrays, simulate

CHOICES = "vcov=None, tolerance=None, cluster=None, time=None, debias=None"
MODEL = f"where=None, split=None, {CHOICES}, bipartite=False, threads=None, progress=None"
OPTIONS = "bipartite=False, threads=None"
FILE = "sep=None, decimal=None, thousands=None, encoding=None"
INFERENCE = {
    "bias": None,
    "coef": None,
    "confint": "self, *, level=0.95, kind=None, simultaneous=False",
    "diagnostics": None,
    "leave_one_out": None,
    "se": "self, kind=None",
    "vcov": "self, kind=None",
    "wald": "self, hypothesis, *, kind=None",
}

SURFACE = {
    dyadreg: dict.fromkeys(
        [
            "AndersonRubinTest",
            "DyadregWarning",
            "Fit",
            "Fits",
            "InputError",
            "WaldTest",
            "arrays",
            "simulate",
            "Sample",
            "Diagnostics",
            "Statistics",
        ]
    )
    | {
        "ols": f"formula, data, *, dyad, weights=None, {MODEL}",
        "poisson": f"formula, data, *, dyad, weights=None, offset=None, {MODEL}",
        "logit": f"formula, data, *, dyad, weights=None, {MODEL}",
        "probit": f"formula, data, *, dyad, weights=None, {MODEL}",
        "gamma": f"formula, data, *, dyad, weights=None, offset=None, {MODEL}",
        "from_model": f"result, dyad, *, {CHOICES}, {OPTIONS}",
        "join_units": "edges, units, *, dyad, key=None, by=None, suffixes=('_i', '_j')",
        "pairs": "network, *, units=None, dyad=None, key=None, directed=None, by=None, "
        "self_pairs=False, bipartite=None, non_ties=None, seed=0",
        "read": f"path, *, {FILE}, sheet=None, names=None",
        "scan": f"paths, *, {FILE}, names=None",
        "load": "path",
        "compare": "fits",
        "folds": "data, *, dyad, k=5, seed=0",
        "jackknife": "statistic, data, *, dyad, groups=50, cluster=None, bipartite=False, jobs=1, "
        "seed=0, progress=None",
        "show_config": "",
        "etable": "fits, *, kinds=None, labels=None, keep=None, digits=3, format='text', path=None",
    },
    arrays: {
        "Estimate": None,
        "ols": f"y, X, i, j, *, weights=None, vcov=None, {OPTIONS}",
        "fit": f"y, X, i, j, *, family='ols', effects=(), weights=None, offset=None, "
        f"{CHOICES}, {OPTIONS}",
        "ols_batches": f"batches, *, vcov=None, {OPTIONS}",
        "from_scores": f"coef, scores, hessian, i, j, *, vcov=None, {OPTIONS}",
    },
    simulate: {
        "directed": (
            "*, units=80, density=0.52, push=(1.0, 0.5), pull=(1.0, 0.5), "
            "unit_scale=1.0, pair_scale=1.0, hubs=0.0, tails=None, seed=None, "
            "return_omega=False"
        ),
        "multilayer": (
            "*, units=80, density=0.52, slopes=(1.0, 1.0, 1.0), spread=0.0, seed=None, "
            "return_omega=False"
        ),
        "panel": (
            "*, units=60, years=4, density=1.0, between=1.0, within=1.0, seed=None, "
            "return_omega=False"
        ),
    },
    arrays.Estimate: INFERENCE | {"kind": None, "units": None, "sides": None, "used": None},
    dyadreg.Fit: INFERENCE
    | {
        "anderson_rubin": "self, value=0, *, level=0.95, kind=None",
        "dropped_terms": None,
        "first_stage": "self, *, kind=None",
        "influence": "self, term",
        "plot_coefficients": "self, *, terms=None, kinds=None, level=0.95, ax=None",
        "plot_influence": "self, term, *, largest=10, ax=None",
        "predict": "self, data, scale='response'",
        "resid": "self, data",
        "fixef": "self",
        "iplot": "self, term=None, *, simultaneous=True, level=0.95, kind=None, ax=None",
        "statistics": None,
        "estimate": "self, quantities, *, level=0.95, kind=None, simultaneous=False",
        "avg_slopes": "self, data, variables=None, *, at=None, where=None, by=None, "
        "scale='response', level=0.95, kind=None",
        "avg_predictions": "self, data, *, at=None, where=None, by=None, level=0.95, kind=None",
        "aggregate": "self, by=None, *, level=0.95, kind=None, simultaneous=False",
        "overid": "self, *, kind=None",
        "sample": None,
        "save": "self, path",
        "summary": "self, format='text', *, tests=None",
        "tidy": "self, *, level=0.95, kind=None",
        "to_json": "self, *, tests=None",
    },
    dyadreg.Fits: {
        "confint": "self, term, *, level=0.95, kind=None, simultaneous=False",
        "save": "self, path",
        "tidy": "self, *, level=0.95, kind=None",
        "to_json": "self, *, tests=None",
        "get": "self, key, default=None",
    }
    | dict.fromkeys(["items", "keys", "values"], "self"),
    dyadreg.WaldTest: {"reject": "self, alpha=0.05", "tolerance": None},
}


def arguments(value):
    if not inspect.isfunction(value):
        return None
    given = inspect.signature(value).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in given]))[1:-1]


@pytest.mark.parametrize("owner", SURFACE, ids=lambda owner: owner.__name__)
def test_names_and_arguments(owner):
    names = [name for name in dir(owner) if not name.startswith("_")]
    assert {name: arguments(getattr(owner, name)) for name in names} == SURFACE[owner]


def test_only_two_modules_are_public():
    found = {module.name for module in pkgutil.iter_modules(dyadreg.__path__)}
    assert {name for name in found if not name.startswith("_")} == {"arrays", "simulate"}


def test_the_records_fields():
    fit = dyadreg.ols("y ~ s", simulate.directed(seed=0), dyad=("origin", "destination"))

    def fields(record):
        return " ".join(field.name for field in dataclasses.fields(record))

    assert (
        fields(fit.wald("s = 1"))
        == "statistic df df_denom p_value defined kind hypothesis tolerance"
    )
    assert fields(fit.statistics) == "r2 within_r2 rmse log_likelihood deviance pseudo_r2"
    assert fields(fit.sample) == "rows_in rows_used dropped used"
    assert fields(fit.diagnostics) == (
        "rows units pairs max_degree min_degree max_multiplicity same_pair_count dependent_count "
        "reciprocity self_rows units_in_both_columns delta multiplicity_ratio kappa "
        "effective_units within_pair_share largest_unit_share jackknife_error refits"
    )


def test_the_package_ships_its_types_and_notices():
    package = importlib.resources.files("dyadreg")
    for name in ("py.typed", "licenses/eigen/COPYING.MPL2", "licenses/pybind11/LICENSE"):
        assert package.joinpath(name).is_file()
