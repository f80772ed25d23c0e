"""Predict a random fifth of the untrimmed Lucas County sales of 1995 from the rest.

The weights link 10 nearest neighbours: among the training rows to fit, and among all to predict.
Replication r splits the rows with seed r, and the table gives means over the replications.

    python -m benchmarks.basile.holdout [--replications 1] [--n-jobs 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.study import markdown

LINEAR = "log(price) ~ age + I(age**2) + log(lotsize) + log(livingarea) + baths"
SMOOTH = "log(price) ~ baths + s(age, k=8) + s(log(lotsize)) + s(log(livingarea))"
TREND = SMOOTH + " + te(east, north, k=8)"


def neighbours(houses):
    return bsp.Weights.knn(houses, coords=("east", "north"), k=10)


def scores(table, truth):
    error = table["estimate"] - truth
    return {
        "RMSE": np.sqrt(np.mean(error**2)),
        "mean absolute error": error.abs().mean(),
        "coverage of 95%": truth.between(table["lower"], table["upper"]).mean(),
        "mean width": (table["upper"] - table["lower"]).mean(),
    }


def replicate(seed):
    warnings.filterwarnings("ignore", ".*beyond the fitted range", bsp.DataWarning)
    houses = bsp.datasets.lucas(1995, trimmed=False)
    held = np.random.default_rng(seed).permutation(len(houses)) < len(houses) // 5
    train, new, truth = houses[~held], houses[held].drop(columns="price"), houses["price"][held]
    W, everyone = neighbours(train), neighbours(houses)
    models = {
        "smooths": bsp.Model(SMOOTH, train),
        "smooths and trend": bsp.Model(TREND, train),
        "linear SAR": bsp.Model(LINEAR, train, lag=W),
        "PS-SAR": bsp.Model(TREND, train, lag=W),
    }
    rows = {}
    for name, model in models.items():
        fit = model.sample(seed=seed, progressbar=False)
        table = fit.predict(new, "conditional", everyone if "SAR" in name else None)
        rows[name] = scores(table, np.log(truth)) | {"converged": float(fit.converged)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    tasks = (delayed(replicate)(seed) for seed in range(options.replications))
    results = pd.concat(dict(enumerate(Parallel(options.n_jobs)(tasks))), names=["split", "model"])
    table = results.groupby("model", sort=False).mean()
    coverage = results["coverage of 95%"].groupby("model")
    table["coverage, by split"] = coverage.agg(lambda c: f"{c.min():.3f} to {c.max():.3f}")
    errors = results["RMSE"].unstack()
    table["splits where PS-SAR has less RMSE"] = errors.gt(errors["PS-SAR"], axis=0).sum()
    print(markdown(table))
