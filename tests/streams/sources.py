"""The same rows as files and as a Dask DataFrame, cut wherever a test likes."""

import dask
import dask.dataframe as dd
import dyadreg
import numpy as np
from formula.flows import assert_same_fit

SANDWICHES = ["dyadic", "pair", "ordered_pair", "twoway", "oneway", "hetero", "iid", "onestep"]
EVERY_KIND = ["jackknife", *SANDWICHES]


def cut(frame, cuts):
    return [frame.iloc[rows] for rows in np.split(np.arange(len(frame)), sorted(cuts))]


def write(parts, folder, suffix="parquet"):
    paths = [folder / f"part{number:02}.{suffix}" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        (part.to_csv if suffix == "csv" else part.to_parquet)(path, index=False)
    return paths


def partitions(parts):
    pieces = [dask.delayed(part, traverse=False) for part in parts]
    return dd.from_delayed(pieces, meta=parts[0][:0], verify_meta=False)


def stream(route, parts, folder):
    return partitions(parts) if route == "dask" else dyadreg.scan(write(parts, folder, route))


def assert_agree(fit, expected, kinds=EVERY_KIND, tolerance=1e-9):
    assert_same_fit(fit, expected, kinds, tolerance)
    assert fit.sample.used is None
    assert fit.sample.rows_in == expected.sample.rows_in
    assert fit.sample.dropped == expected.sample.dropped
    assert fit.dropped_terms == expected.dropped_terms
    if "jackknife" in kinds:
        assert list(fit.leave_one_out.index) == list(expected.leave_one_out.index)
        np.testing.assert_allclose(fit.se("corrected"), expected.se("corrected"), rtol=tolerance)
