"""Points with 6 nearest neighbours, and each family's response to one latent z."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bayespatial as bsp

RHO = 0.5
# Of the intercept, x, the dummy, the size of the curve in v, and sigma.
TRUTH = {
    "probit": (-0.3, 0.7, 0.5, 0.5, 1.0),
    "tobit": (-0.3, 0.7, 0.5, 0.5, 1.0),
    "poisson": (0.3, 0.3, 0.3, 0.3, 0.4),
}


def places(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.random((n, 2)), columns=["east", "north"])
    return bsp.Weights.knn(data, ("east", "north"), k=6, lonlat="planar")


def trend(family, data):
    intercept, slope, step, size, _ = TRUTH[family]
    return (intercept + slope * data["x"] + step * data["d"] + size * np.sin(data["v"])).to_numpy()


def simulated(family, W, rng):
    columns = {
        "x": rng.normal(size=W.n),
        "d": rng.integers(0, 2, W.n),
        "v": rng.uniform(-3, 3, W.n),
    }
    data = pd.DataFrame(columns)
    sides = trend(family, data) + TRUTH[family][-1] * rng.normal(size=W.n)
    z = spsolve(sp.csc_array(sp.eye_array(W.n) - RHO * W.sparse), sides)
    return data.assign(
        y={"probit": 1.0 * (z > 0), "tobit": z.clip(0), "poisson": rng.poisson(np.exp(z))}[family]
    )
