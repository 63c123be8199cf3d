import dyadreg
import numpy as np
import pandas as pd
import pytest

KINDS = ["jackknife", "dyadic", "calibrated", "pair", "twoway", "oneway", "hetero", "iid"]


@pytest.fixture
def flows():
    """Three years of directed flows between 12 units, filtered and then shuffled."""
    rng = np.random.default_rng(7)
    i, j, year = np.indices((12, 12, 3)).reshape(3, -1)
    rows, unit = len(i), rng.normal(size=12)
    x, z, z2, shock = rng.normal(size=(4, rows))
    x = x + 0.5 * unit[i]
    index = 0.4 * x + 0.3 * (unit[i] + unit[j])
    d = z + 0.5 * z2 + shock
    table = pd.DataFrame({"i": i, "j": j, "year": year, "x": x, "z": z, "z2": z2, "d": d}).assign(
        y=index + d + shock + rng.normal(size=rows),
        n=rng.poisson(np.exp(1 + index)).astype(float),
        b=(rng.logistic(size=rows) < index).astype(float),
        size=rng.gamma(3, np.exp(index)),
        w=rng.uniform(0.5, 2, rows),
        span=rng.uniform(1, 3, rows),
        o=rng.normal(scale=0.2, size=rows),
    )
    return table[table.i != table.j].sample(frac=0.9, random_state=1)


@pytest.fixture
def gappy(flows):
    """The same, with x missing in four rows, the first and the last among them."""
    flows.iloc[[0, 17, 90, -1], flows.columns.get_loc("x")] = np.nan
    return flows


@pytest.fixture
def agrees():
    """Checks every kind against our own fit, and the names and order against the library's."""

    def check(result, data, model, formula, rename=None, **options):
        ours = model(formula, data, dyad=("i", "j"), vcov=KINDS, **options)
        bipartite = options.get("bipartite", False)
        fit = dyadreg.from_model(result, (data.i, data.j), vcov=KINDS, bipartite=bipartite)
        theirs = result.coef() if hasattr(result, "coef") else result.params
        if isinstance(theirs, pd.Series):
            theirs = theirs.drop(fit.dropped_terms, errors="ignore")
            assert list(fit.coef.index) == list(theirs.index)
        np.testing.assert_allclose(fit.coef, theirs, rtol=1e-5)
        terms = [(rename or {}).get(term, term) for term in fit.coef.index]
        np.testing.assert_allclose(fit.coef, ours.coef[terms], rtol=1e-6)
        for kind in KINDS:
            expected = ours.vcov(kind).loc[terms, terms].to_numpy()
            assert np.isfinite(expected).all()
            np.testing.assert_allclose(fit.vcov(kind), expected, rtol=1e-6, err_msg=kind)
        np.testing.assert_allclose(fit.leave_one_out, ours.leave_one_out[terms], rtol=1e-6)
        np.testing.assert_array_equal(fit.sample.used, ours.sample.used)
        assert fit.sample.rows_in == len(data)
        return fit, ours

    return check


@pytest.fixture
def dyadic_by_definition():
    def variance(scores, hessian, i, j):
        i, j = np.asarray(i), np.asarray(j)
        linked = sum(a[:, None] == b for a in (i, j) for b in (i, j)) > 0
        bread = np.linalg.inv(hessian)
        return bread @ scores.T @ linked @ scores @ bread.T

    return variance
