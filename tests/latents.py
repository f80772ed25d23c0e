"""Small data of each family, and their expected responses, made with none of the package's code."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayespatial as bsp

FAMILIES = ["probit", "tobit", "poisson"]
LIMITS = (0.0, 2.5)
QUICK = {"draws": 40, "chains": 2, "seed": 1, "progressbar": False}


def towns(family, n=40, seed=0, sigma=1.0):
    """A table, and two Weights."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["east", "north", "x", "v", "o"])
    data = data.assign(
        d=rng.integers(0, 2, n), g=np.array(list("abc"))[np.arange(n) % 3], o=data["o"] / 3
    )
    W, M = (
        bsp.Weights.knn(data, own, k=3, lonlat="planar") for own in (("east", "north"), ("x", "v"))
    )
    sides = 0.2 + 0.6 * data["x"] + 0.3 * np.sin(data["v"]) + sigma * rng.normal(size=n)
    z = np.linalg.solve(np.eye(n) - 0.4 * W.sparse.toarray(), sides)
    y = {
        "probit": 1.0 * (z > 0),
        "tobit": z.clip(*LIMITS),
        "poisson": rng.poisson(np.exp(z + data["o"])),
    }
    return data.assign(y=y.get(family, z)), W, M


def model(family, formula, data, **options):
    censor = {"censor": LIMITS} if family == "tobit" else {}
    return bsp.Model(formula, data, family=family, **censor, **options)


def quickly(built, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.BayespatialWarning)
        return built.sample(**QUICK | options)


def expected(family, mean, sd):
    if family != "tobit":
        return stats.norm.cdf(mean / sd) if family == "probit" else np.exp(mean + sd**2 / 2)
    low, high = ((end - mean) / sd for end in LIMITS)
    inside = mean * (stats.norm.cdf(high) - stats.norm.cdf(low))
    inside += sd * (stats.norm.pdf(low) - stats.norm.pdf(high))
    return inside + LIMITS[0] * stats.norm.cdf(low) + LIMITS[1] * stats.norm.sf(high)


def within_error(fit, means, sds, share=0.15):
    table = fit if isinstance(fit, pd.DataFrame) else fit.summary()
    table = table.loc[list(means)]
    assert (abs(table["estimate"].to_numpy() - list(means.values())) < share * np.array(sds)).all()
    np.testing.assert_allclose(table["sd"], sds, rtol=share)
