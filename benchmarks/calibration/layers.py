"""Coverage of 95% intervals under several lags, at fixed truths and with unequal variances.

python -m benchmarks.calibration.layers [--replications 50]
"""

import argparse

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import markdown

UNITS = 150
TRUTHS = {"opposite signs": [0.65, -0.45], "regimes": [0.7, 0.2]}


def covered(design, seed):
    """By method, whether each interval holds the truth."""
    rng, rhos = np.random.default_rng(seed), TRUTHS[design]
    data = pd.DataFrame(rng.standard_normal((UNITS, 5)), columns=["a", "b", "c", "d", "x"])
    near, trade = (bsp.Weights.knn(data, coords, k=5) for coords in (("a", "b"), ("c", "d")))
    lag, A = bsp.Layers({"1": near, "2": trade}), rhos[0] * near.sparse + rhos[1] * trade.sparse
    if design == "regimes":
        groups = (data["a"] > 0).to_numpy().astype(int)
        lag, A = bsp.Layers.by_group(near, groups + 1), near.sparse * np.take(rhos, groups)[:, None]
    S = np.linalg.inv(np.eye(UNITS) - A.toarray())
    noise = np.exp(0.4 * data["x"]) * rng.standard_normal(UNITS)
    model = bsp.Model("y ~ x", data.assign(y=S @ (2 + data["x"] + noise)), lag=lag)
    truth = pd.Series([*rhos, 1.0], ["rho[1]", "rho[2]", "x"])
    fits = {"posterior": model.sample(seed=seed, draws=500, chains=2, progressbar=False)}
    fits |= {method: model.estimate(method) for method in ("ml", "2sls")}
    for method, fit in fits.items():
        table = fit.summary().loc[truth.index]
        yield (design, method, seed), 100.0 * truth.between(table["lower"], table["upper"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    seeds = range(parser.parse_args().replications)
    rows = dict(row for design in TRUTHS for seed in seeds for row in covered(design, seed))
    table = pd.DataFrame(rows).T.rename_axis(["design", "method", "seed"])
    print(markdown(table.groupby(["design", "method"], sort=False).mean()))


if __name__ == "__main__":
    main()
