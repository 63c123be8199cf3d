"""The same rows as files and as a Dask DataFrame, cut wherever a test likes."""

from pathlib import Path

import dask
import dask.dataframe as dd
import dyadreg
import numpy as np
from formula.flows import assert_same_fit, panel, quietly
from hypothesis import strategies as st

SANDWICHES = ["dyadic", "pair", "ordered_pair", "twoway", "oneway", "hetero", "iid"]
EVERY_KIND = ["jackknife", "calibrated", *SANDWICHES]
# A cluster would give up a worker that happens to be down again 15 seconds after a kill.
KEEP_RESTARTING = {"distributed.deploy.lost-worker-timeout": "1h"}


def cut(frame, cuts):
    return [frame.iloc[rows] for rows in np.split(np.arange(len(frame)), sorted(cuts))]


@st.composite
def split_panels(draw):
    """With gaps, self rows and zero weights; sorted, so that batches lack levels and units."""
    data = panel(draw(st.integers(7, 9)), draw(st.integers(0, 10**6)))
    data.loc[:2, "j"] = data.i[:3]
    data.loc[3:4, "x"] = np.nan
    data.loc[5, "w"] = data.loc[6, "size"] = 0
    if draw(st.booleans()):
        data = data.assign(i="u" + data.i.astype(str), j="u" + data.j.astype(str))
    data = data.sort_values(draw(st.sampled_from(["q", "i", "g", "year", "z"])))
    place = st.integers(0, len(data))
    cuts = draw(st.lists(place | st.sampled_from([0, 1, len(data)]), min_size=1, max_size=3))
    return data, cut(data, cuts + cuts[: draw(st.integers(0, 1))])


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


def mapped_files(folder):
    return [
        line for line in Path("/proc/self/maps").read_text().splitlines() if str(folder) in line
    ]


def assert_agree(fit, expected, kinds=EVERY_KIND, tolerance=1e-9, but=()):
    assert_same_fit(fit, expected, kinds, tolerance, but)
    assert fit.sample.used is None
    assert fit.sample.rows_in == expected.sample.rows_in
    assert fit.sample.dropped == expected.sample.dropped
    assert fit.dropped_terms == expected.dropped_terms
    if "jackknife" in kinds:
        assert list(fit.leave_one_out.index) == list(expected.leave_one_out.index)
    if "calibrated" in kinds:
        with quietly():
            found, wanted = (one.tidy(kind="calibrated").df_denom for one in (fit, expected))
        # They rest on the fourth powers of the shifts.
        np.testing.assert_allclose(found, wanted, rtol=100 * tolerance)
