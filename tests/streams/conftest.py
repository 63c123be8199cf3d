import dask
import pytest
from dyadreg._files import datafile


@pytest.fixture(scope="module")
def small_batches():
    """Small files would otherwise be joined into one batch, and Dask would start threads."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(datafile, "BATCH_ROWS", 80)
        yield
