"""How often 95% intervals of impacts on the response cover fixed true values, in each family.

The true impacts are differences of the expected response in dense algebra. Beside each posterior
stands that of a normal model of the same y. Every fit counts, converged or not.

    python -m benchmarks.outcomes.coverage --n-jobs 2 [--data-sets 200] [--families probit]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

import bayespatial as bsp
from benchmarks.outcomes.design import RHO, TRUTH, places, simulated, trend
from benchmarks.report import markdown

UNITS, STEP = 200, 1e-5
EXPECTED = {
    "probit": lambda m, s: norm.cdf(m / s),
    "tobit": lambda m, s: m * norm.cdf(m / s) + s * norm.pdf(m / s),
    "poisson": lambda m, s: np.exp(m + s**2 / 2),
}


def true_impacts(family, data, W):
    S = np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray())
    now, sd, out = trend(family, data), TRUTH[family][-1] * np.linalg.norm(S, axis=1), {}
    for name, ends, width in (("x", (data["x"] + STEP, data["x"]), STEP), ("d", (1, 0), 1)):
        changes = [trend(family, data.assign(**{name: end})) - now for end in ends]
        own = [EXPECTED[family](S @ now + S.diagonal() * change, sd).mean() for change in changes]
        every = [EXPECTED[family](S @ (now + change), sd).mean() for change in changes]
        direct, total = (own[0] - own[1]) / width, (every[0] - every[1]) / width
        out |= {
            (name, "direct"): direct,
            (name, "indirect"): total - direct,
            (name, "total"): total,
        }
    return pd.Series(out)


def judged(family, seed):
    warnings.simplefilter("ignore")
    W = places(UNITS)
    data = simulated(family, W, np.random.default_rng([list(TRUTH).index(family), seed]))
    truth, rows = true_impacts(family, data, W), []
    for fitted in (family, "normal"):
        model = bsp.Model("y ~ x + d + s(v, k=8)", data, lag=W, family=fitted)
        fit = model.sample(250, seed=seed, progressbar=False)
        table, rho = fit.impacts(["x", "d"]), fit.summary().loc["rho"]
        covers = (table["lower"] <= truth) & (truth <= table["upper"])
        rows.append(
            {"data": family, "fitted as": fitted, "rho": rho["lower"] <= RHO <= rho["upper"]}
            | {" ".join(row): own for row, own in covers.items()}
            | {"bias of rho": rho["estimate"] - RHO}
            | {"R-hat above 1.05": fit.diagnostics["r_hat"].max() > 1.05}
        )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(TRUTH), default=list(TRUTH))
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for family in arguments.families:
        tasks = (delayed(judged)(family, seed) for seed in range(arguments.data_sets))
        rows = pd.DataFrame([row for part in Parallel(arguments.n_jobs)(tasks) for row in part])
        print(markdown(rows.groupby(["data", "fitted as"], sort=False).mean().round(3)), flush=True)


if __name__ == "__main__":
    main()
