"""Predict a random fifth of the untrimmed Lucas County sales of 1995 from the rest.

The weights link 10 nearest neighbours: among the training rows to fit, and among all to predict.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, scored, table, tabled

LINEAR = "log(price) ~ age + I(age**2) + log(lotsize) + log(livingarea) + baths"
SMOOTH = "log(price) ~ baths + s(age, k=8) + s(log(lotsize)) + s(log(livingarea))"
TREND = SMOOTH + " + te(east, north, k=8)"


def neighbours(houses):
    return bsp.Weights.knn(houses, coords=("east", "north"), k=10)


MODELS = {
    "smooths": SMOOTH,
    "smooths and spatial trend": TREND,
    "linear SAR": LINEAR,
    "PS-SAR": TREND,
}


def trial(name, houses, options, seed):
    held = np.random.default_rng(seed).permutation(len(houses)) < len(houses) // 5
    train, new = houses[~held], houses[held].drop(columns="price")
    W, everyone = (neighbours(train), neighbours(houses)) if "SAR" in name else (None, None)
    fit = bsp.Model(MODELS[name], train, lag=W).sample(**options, seed=seed, progressbar=False)
    score = scored(fit.predict(new, "conditional", everyone), np.log(houses["price"][held]))
    return {**score.mean(), "rmse": np.sqrt(np.mean(score["bias"] ** 2))}


@table
def predictions(run: Run) -> pd.DataFrame:
    rows, houses = {}, bsp.datasets.lucas(1995, trimmed=False).iloc[:: run.size(1, 20)]
    for name in run.some(MODELS):
        work = partial(trial, name, houses, run.size({}, {"draws": 25}))
        splits = pd.DataFrame(run.replicated(work, 5))
        covers = splits["covers"]
        rows[name] = {
            "RMSE": f"{splits['rmse'].mean():.3f}",
            "Coverage of 95% intervals": f"{covers.mean():.1f}%",
            "Range over the splits": f"{covers.min():.1f} to {covers.max():.1f}%",
            "Mean width": f"{splits['width'].mean():.2f}",
        }
    return tabled(rows, "Model")
