"""Coverage of a feedback system's 95% intervals at one truth, by the correlation of its errors.

Limited information samples each equation on its own. An impact that passes through two equations
therefore misses the dependence between their estimates, which grows with that correlation.

    python -m benchmarks.mccloud.feedback --n-jobs 2
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.report import markdown

ROWS, LINK = 200, 0.5
OPERATOR = np.array([[1, -LINK], [-LINK, 1]])


def replicate(correlation, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 2))
    errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], ROWS)
    y = np.linalg.solve(OPERATOR, (x + errors).T).T
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2"])
    system = bsp.System({"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}, data, tails="normal")
    fit = system.sample(100, chains=8, tune=50, seed=seed, progressbar=False)
    total, multiplier = fit.impact_draws().posterior["total"], np.linalg.inv(OPERATOR)
    draws = fit.parameter_draws()
    targets = {
        "cross-effect": (draws["y1: y2"], LINK),
        "sigma": (draws["y1: sigma"], 1.0),
        "total impact of x1 on y1": (total.sel(variable="y1: x1"), multiplier[0, 0]),
        "total impact of x2 on y1": (total.sel(variable="y1: x2"), multiplier[0, 1]),
    }
    return {name: 0.025 < np.mean(np.ravel(d) < v) < 0.975 for name, (d, v) in targets.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments, rows = parser.parse_args(), {}
    for correlation in (-0.8, 0, 0.4, 0.8):
        tasks = (delayed(replicate)(correlation, s) for s in range(arguments.replications))
        rows[str(correlation)] = pd.DataFrame(Parallel(arguments.n_jobs)(tasks)).mean().round(2)
    print(markdown(pd.DataFrame(rows).T.rename_axis("correlation")))


if __name__ == "__main__":
    main()
