"""The ordinary kinds agree with statsmodels, with its small-sample corrections off."""

import numpy as np
import pytest
from arrays.agreement import assert_same_matrix, fit
from configurations import SHAPES, sample
from numpy.testing import assert_allclose

linear_model = pytest.importorskip("statsmodels.regression.linear_model")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_statsmodels(shape, weighted):
    data = sample(shape, self_rows=True, weighted=weighted)
    model = linear_model.WLS(data.y, data.X, weights=data.weights if weighted else 1.0)

    def clustered(groups):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})

    peers = {
        "iid": model.fit(),
        "hetero": model.fit(cov_type="HC0"),
        "oneway": clustered(data.i),
        "twoway": clustered(np.column_stack([data.i, data.j])),
        "pair": clustered(np.minimum(data.i, data.j) * 100 + np.maximum(data.i, data.j)),
    }
    estimate = fit(data)
    assert_allclose(estimate.coef, peers["iid"].params, rtol=1e-10)
    for kind, peer in peers.items():
        assert_same_matrix(estimate.vcov(kind), peer.cov_params())
