"""Data whose weights are a known function of distance, and dense algebra on them."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayespatial as bsp

GROWTH = "growth ~ log(y60) + log(saving) + log(labour_growth + 0.05) + W(log(y60))"


def countries():
    path = Path(__file__).parents[1] / "models" / "data" / "growth" / "countries.csv"
    return pd.read_csv(path, index_col="iso3")


def simulated(n, seed=0, radius=0.5, noise=0.3):
    """The data, the table of distances, and g. The weight function of W(x) is g too."""
    rng = np.random.default_rng(seed)
    places, d = rng.uniform(0, n**0.5, (n, 2)), rng.random(n)
    z, x, w = cdist(places, places), rng.standard_normal(n), rng.standard_normal(n)
    peak = radius / np.linalg.eigvalsh(hollow(np.exp(-z)))[-1]
    G = hollow(peak * np.exp(-z))
    y = np.linalg.solve(
        np.eye(n) - G, 1 + G @ x + theta(d) * x + 2 * w + noise * rng.standard_normal(n)
    )
    ids = pd.Index([f"u{i}" for i in range(n)])
    data = pd.DataFrame(places, ids, ["east", "north"]).assign(y=y, x=x, w=w, d=d)
    return data, pd.DataFrame(z, ids, ids), lambda at: peak * np.exp(-np.asarray(at))


def theta(d):
    return 1 + np.sin(3 * np.asarray(d))


def hollow(matrix):
    return matrix * (1 - np.eye(len(matrix)))


def matrix_of(fit, z, term=None):
    """The estimated weights between all pairs."""
    z = np.asarray(z)
    return hollow(fit.weight_curve(z.ravel(), term)["estimate"].to_numpy().reshape(z.shape))


def sampled(model, draws=500, seed=1, **options):
    assert isinstance(model, bsp.Model)
    return model.sample(draws, seed=seed, progressbar=False, **{"method": "collapsed", **options})
