"""How often select_model, and the usual sequence of LM tests, find the true one of six models.

Each data set has two regressors with coefficients 1 and -0.5, and noise of sd 1. rho or lambda is
drawn from 0.2 to 0.7, and each W(x) from 0.25 to 1 times its x's coefficient, with either sign.
Guessing finds a sixth. `--durbin-sds` tries other widths of the prior of W(x) on the same data.

    python -m benchmarks.selection.models --n-jobs 2 [--data-sets 40] [--durbin-sds 0.25 0.5 5]
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from bayespatial.selection import models
from bayespatial.selection.score_tests import suggested
from benchmarks.outcomes.design import places
from benchmarks.study import markdown

FORMULA, BETA = "y ~ x + z", np.array([1.0, -0.5])


def simulated(kind, W, rng):
    """The data, and the true direct and total impacts of x."""
    (role, is_durbin), links = models.KINDS[kind], W.sparse.toarray()
    X, strength = rng.normal(size=(W.n, 2)), rng.uniform(0.2, 0.7)
    theta = is_durbin * BETA * rng.uniform(0.25, 1, 2) * rng.choice([-1, 1], 2)
    S, eye = np.linalg.inv(np.eye(W.n) - strength * links), np.eye(W.n)
    on_trend, on_noise = S if role == "lag" else eye, S if role in ("lag", "error") else eye
    y = on_trend @ (X @ BETA + links @ X @ theta) + on_noise @ rng.normal(size=W.n)
    direct = (BETA[0] * on_trend.trace() + theta[0] * (on_trend * links.T).sum()) / W.n
    total = (BETA[0] + theta[0]) * on_trend.sum() / W.n
    return pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "y": y}), {"direct": direct, "total": total}


def judged(n, kind, seeds, widths):
    warnings.simplefilter("ignore")
    W, rows = places(n), []
    for seed in seeds:
        data, truth = simulated(
            kind, W, np.random.default_rng([n, list(models.KINDS).index(kind), seed])
        )
        choice = suggested(bsp.spatial_tests(FORMULA, data, W)["p_value"])
        rows.append({"units": n, "by": "LM tests", kind: choice == kind, "all": choice == kind})
        for width in widths:
            with mock.patch.object(models, "DURBIN_SDS", width):
                found = bsp.select_model(FORMULA, data, W, seed=seed, draws=500, progressbar=False)
            table = found.impacts("x").loc["x"]
            covers = {
                f"{e} covers": table["lower"][e] <= t <= table["upper"][e] for e, t in truth.items()
            }
            is_right = dict.fromkeys([kind, "all"], found.choice == kind)
            rows.append(
                {
                    "units": n,
                    "by": f"prior sd {width:g}",
                    **is_right,
                    **covers,
                    "not converged": not found.converged,
                }
            )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=40, help="from each model")
    parser.add_argument("--durbin-sds", type=float, nargs="+", default=[models.DURBIN_SDS])
    parser.add_argument("--units", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for n in arguments.units:
        tasks = (
            delayed(judged)(n, kind, range(arguments.data_sets), arguments.durbin_sds)
            for kind in models.KINDS
        )
        rows = pd.DataFrame([row for part in Parallel(arguments.n_jobs)(tasks) for row in part])
        table = (
            rows.set_index(["units", "by"]).astype(float).groupby(level=[0, 1], sort=False).mean()
        )
        print(
            markdown(table[[*models.KINDS, *table.columns.difference(models.KINDS)]].round(3)),
            flush=True,
        )


if __name__ == "__main__":
    main()
