"""Points with 6 nearest neighbours, and each family's response to one latent z."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.special import expit

import bayespatial as bsp

RHO = 0.5
# Of the intercept, x, the dummy, the size of the curve in v, and sigma.
TRUTH = {
    "probit": (-0.3, 0.7, 0.5, 0.5, 1.0),
    "tobit": (-0.3, 0.7, 0.5, 0.5, 1.0),
    "poisson": (0.3, 0.3, 0.3, 0.3, 0.4),
    "logit": (-0.5, 1.2, 0.8, 0.8, 1.0),
    "ordered": (0.1, 0.7, 0.5, 0.5, 1.0),
    "negbin": (0.8, 0.3, 0.3, 0.3, 0.25),
}
CUTS, DISPERSION = (0.0, 1.0, 2.0), 0.25


def places(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.random((n, 2)), columns=["east", "north"])
    return bsp.Weights.knn(data, ("east", "north"), k=6, lonlat="planar")


def trend(family, data):
    intercept, slope, step, size, _ = TRUTH[family]
    return (intercept + slope * data["x"] + step * data["d"] + size * np.sin(data["v"])).to_numpy()


def latent(family, W, rng):
    """The regressors, and z."""
    columns = {
        "x": rng.normal(size=W.n),
        "d": rng.integers(0, 2, W.n),
        "v": rng.uniform(-3, 3, W.n),
    }
    data = pd.DataFrame(columns)
    sides = trend(family, data) + TRUTH[family][-1] * rng.normal(size=W.n)
    return data, spsolve(sp.csc_array(sp.eye_array(W.n) - RHO * W.sparse), sides)


def observed(family, z, rng):
    if family in ("poisson", "negbin"):
        factor = rng.gamma(1 / DISPERSION, DISPERSION, len(z)) if family == "negbin" else 1
        return rng.poisson(factor * np.exp(z))
    if family == "logit":
        return rng.binomial(1, expit(z))
    return {"probit": 1.0 * (z > 0), "tobit": z.clip(0), "ordered": np.digitize(z, CUTS)}[family]


def simulated(family, W, rng):
    data, z = latent(family, W, rng)
    return data.assign(y=observed(family, z, rng))
