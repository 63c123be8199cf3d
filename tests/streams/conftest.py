from unittest import mock

import dask
import pytest
from dyadreg import _native as native
from dyadreg._read import datafile
from dyadreg._rows import disk


@pytest.fixture(scope="module")
def small_batches():
    """Small files would otherwise be joined into one batch, and Dask would start threads."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(datafile, "BATCH_ROWS", 80)
        yield


@pytest.fixture(scope="module")
def all_on_disk():
    """Every array of a copy is in a file, and its rows are several spans."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk, "_LEAST_BYTES", 0)
        patch.setattr(disk, "_SPAN_ROWS", 37)
        yield


@pytest.fixture
def files_made():
    with mock.patch.object(native, "bytes_in", wraps=native.bytes_in) as made:
        yield lambda: made.call_count
