"""Ways to run a fit, and comparisons that are free of the columns' scales."""

import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import astuple
from unittest import mock

import numpy as np
import oracle
from dyadreg import DyadregWarning, arrays
from dyadreg import _native as native
from dyadreg._rows.source import MemorySource
from numpy.testing import assert_allclose, assert_array_equal

KINDS = ["jackknife", *oracle.SANDWICH_KINDS, "iid"]
WITH_CALIBRATED = [*KINDS, "calibrated"]
ROUTES = ("tables", "factor", "downdate", "batches")


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DyadregWarning)
        yield


def batches_of(data, cuts):
    parts = [data.take(rows) for rows in np.split(np.arange(len(data.y)), cuts)]
    return [part.arrays + (() if part.weights is None else (part.weights,)) for part in parts]


def fit(data, route=None, vcov=KINDS, **options):
    """Fit by the package's own choice of schedule and solve, or by one of ROUTES."""
    if route == "batches":
        batches = batches_of(data, [len(data.y) // 3, len(data.y) // 2])
        return arrays.ols_batches(lambda: batches, vcov=vcov, **options)
    with ExitStack() as stack:
        if route is not None:
            tables, limit = route == "tables", len(data.y) if route == "downdate" else 0
            stack.enter_context(
                mock.patch.object(MemorySource, "_holds_unit_grams", lambda *_: tables)
            )
            stack.enter_context(mock.patch.object(native, "downdate_limit", lambda _: limit))
        native.paths_taken()
        estimate = arrays.ols(*data.arrays, weights=data.weights, vcov=vcov, **options)
    solves = {"factored units", "downdated units"}.intersection(native.paths_taken())
    if route is not None and solves:
        assert solves == {"downdated units" if route == "downdate" else "factored units"}
    return estimate


def reference(data):
    return oracle.LeastSquares(*data.arrays, data.weights)


def pair_deletions(expected):
    parts = (expected.X, expected.weights, expected.residuals, expected.i, expected.j)
    return oracle.pair_deletions(*parts)


def assert_same_matrix(actual, expected, tolerance=1e-9, variances=None):
    """Each entry is judged against the root of its two diagonal entries."""
    scale = np.sqrt(np.abs(np.diag(expected)) if variances is None else variances)
    scale = np.outer(scale, scale)
    assert_allclose(actual / scale, expected / scale, rtol=0, atol=tolerance)


def assert_matches(estimate, expected, tolerance=1e-9, kinds=KINDS):
    """`expected` is an oracle fit or another Estimate."""
    assert_array_equal(estimate.units, expected.units)
    size = np.abs(expected.coef) + np.sqrt(np.diag(expected.vcov("iid")))
    assert_allclose(estimate.coef / size, expected.coef / size, rtol=0, atol=tolerance)
    if "jackknife" in kinds:
        actual, refits = estimate.leave_one_out / size, expected.leave_one_out / size
        assert_allclose(actual, refits, rtol=tolerance, atol=tolerance)
    for kind in kinds:
        # A difference of sums can be zero, so it is judged against the sums.
        gross = np.abs(np.diag(expected.vcov(kind)))
        if kind in ("dyadic", "twoway", "oneway"):
            gross = np.maximum(gross, np.diag(expected.vcov("pair")))
        assert_same_matrix(estimate.vcov(kind), expected.vcov(kind), tolerance, gross)


def assert_identical(first, second):
    assert_array_equal(first.coef, second.coef)
    assert_array_equal(first.leave_one_out, second.leave_one_out)
    for kind in KINDS:
        assert_array_equal(first.vcov(kind), second.vcov(kind), err_msg=kind)
    np.testing.assert_equal(astuple(first.diagnostics), astuple(second.diagnostics))
