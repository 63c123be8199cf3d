"""A small panel for the fits and the averages whose rows are in parts."""

import numpy as np
import pandas as pd

THREE = "i^t + j^t + i^j"


def flows(units=24, periods=5, seed=0):
    """With self rows, gaps, and an exporter's period and a pair that are all zeros."""
    rng = np.random.default_rng(seed)
    t, i, j = np.indices((periods, units, units)).reshape(3, -1)
    (x, z, noise), size = rng.normal(size=(3, len(t))), rng.normal(size=units) / 2
    index = 0.4 * x - 0.3 * z + size[i] + size[j] + np.sin(i * j) / 2
    rows = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "z": z, "y": index + noise}).assign(
        far=np.abs(i - j),
        shifter=x + np.cos(i + j + t),
        w=rng.uniform(0.5, 2, len(t)),
        g=rng.choice(["a", "b", "c"], len(t)),
        n=rng.poisson(np.exp(1 + index)) * ((i != 2) | (t != 1)) * ((i != 3) | (j != 4)),
        size=rng.gamma(2, np.exp(index)),
        link=1.0 * (index + rng.logistic(size=len(t)) > 0),
        bloc_i=i // 2,
        bloc_j=j // 2,
    )
    return rows.assign(z=rows.z.mask(rows.index % 97 == 0)).sample(frac=0.9, random_state=seed)


DATA = flows()
