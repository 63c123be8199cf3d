"""For tests that give one table in two forms."""

import dyadreg
import numpy as np


def fit(data, formula="y ~ x", **options):
    return dyadreg.ols(formula, data, dyad=("i", "j"), **options)


def units(one):
    return len(one._inference.fitted.units)


def assert_same(found, expected, formula="y ~ x", **options):
    """Each is data, or a fit."""
    a, b = (
        one if isinstance(one, dyadreg.Fit) else fit(one, formula, **options)
        for one in (found, expected)
    )
    assert (a.sample.rows_used, units(a)) == (b.sample.rows_used, units(b))
    np.testing.assert_allclose(a.coef, b.coef, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(a.se(), b.se(), rtol=1e-8, atol=1e-12)
