"""Coverage of 95% intervals under several lags, at fixed truths and with unequal variances."""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, scored, table

UNITS = 150
TRUTHS = {"two matrices": [0.65, -0.45], "two regimes": [0.7, 0.2]}


def covered(design, seed):
    """By method, whether each interval holds the truth."""
    rng, rhos = np.random.default_rng(seed), TRUTHS[design]
    data = pd.DataFrame(rng.standard_normal((UNITS, 5)), columns=["a", "b", "c", "d", "x"])
    near, trade = (bsp.Weights.knn(data, coords, k=5) for coords in (("a", "b"), ("c", "d")))
    lag, A = bsp.Layers({"1": near, "2": trade}), rhos[0] * near.sparse + rhos[1] * trade.sparse
    if design == "two regimes":
        groups = (data["a"] > 0).to_numpy().astype(int)
        lag, A = bsp.Layers.by_group(near, groups + 1), near.sparse * np.take(rhos, groups)[:, None]
    S = np.linalg.inv(np.eye(UNITS) - A.toarray())
    noise = np.exp(0.4 * data["x"]) * rng.standard_normal(UNITS)
    model = bsp.Model("y ~ x", data.assign(y=S @ (2 + data["x"] + noise)), lag=lag)
    truth = pd.Series([*rhos, 1.0], ["rho[1]", "rho[2]", "x"])
    fits = {"posterior": model.sample(seed=seed, draws=500, chains=2, progressbar=False)}
    fits |= {method.upper(): model.estimate(method) for method in ("ml", "2sls")}
    covers = {
        name: scored(fit.summary().loc[truth.index], truth)["covers"] for name, fit in fits.items()
    }
    return pd.DataFrame(covers).T > 0


@table
def coverage(run: Run) -> pd.DataFrame:
    counts = {
        f"{design}: {first} and {second}": sum(run.replicated(partial(covered, design), 100))
        for design, (first, second) in run.some(TRUTHS).items()
    }
    return pd.concat(counts, names=["true ρ's", "method"]).set_axis(
        ["first ρ", "second ρ", "x"], axis=1
    )
