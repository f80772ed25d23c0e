"""Simulation-based calibration of the default System, with its priors frozen.

The default posterior is a product of independent factors: one for each equation with endogenous
regressors, and one for all the others. "instrumented" and "unrelated" are those two kinds, so
their ranks must be uniform. With feedback, limited information is not a model that can generate
data: "feedback" draws them from the full model, and shows how near to calibrated it then is.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from ranks import rank, uniformity
from report import markdown

import bayespatial as bsp
from bayespatial.parallel import parallel_map, spawn_seeds

COUNTRIES, PERIODS, KEPT = 20, 6, 99
VARYING = {"varying": "s(z, k=6) + re(country) + re(period)", "ordered": "period"}


def template():
    """Only its exogenous columns are used again. Its responses set the scale of the priors."""
    rng, n = np.random.default_rng(0), COUNTRIES * PERIODS
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y1", "y2", "x1", "x2"])
    country, period = np.divmod(np.arange(n), PERIODS)
    return data.assign(z=rng.random(n), country=country, period=period)


def cases():
    data = template()
    return {
        "instrumented": bsp.System(
            {"y1": "y1 ~ y2 + x1"}, data, instruments={"y2": "x2"}, **VARYING
        ),
        "unrelated": bsp.System({"y1": "y1 ~ x1", "y2": "y2 ~ x2"}, data, varying="s(z, k=6)"),
        "feedback": bsp.System({"y1": "y1 ~ y2 + x1", "y2": "y2 ~ y1 + x2"}, data),
    }


def replicate(options, task):
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    system, seeds = task
    simulation = bsp.simulate(system, seed=seeds[0])
    fit = simulation.model.sample(25, thin=options.thin, seed=seeds[1], progressbar=False)
    draws, truth = fit.parameter_draws(), simulation.truth.copy()
    for term in [label for label in ("y1: y2", "y1: x1") if label in truth and system._varying]:
        draws[f"{term}, first row"] = fit._row_draws(term)[:, 0]
        truth[f"{term}, first row"] = simulation.coefficients(term).iloc[0]
    return pd.Series(rank(truth[draws.columns].to_numpy(), draws.to_numpy(), KEPT), draws.columns)


if __name__ == "__main__":
    systems = cases()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=systems, default=list(systems))
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--thin", type=int, default=8)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = np.reshape(spawn_seeds(1, 2 * options.replications), (-1, 2)).tolist()
    ranks = {}
    for name in options.cases:
        tasks = [(systems[name], pair) for pair in seeds]
        ranks[name] = pd.DataFrame(parallel_map(partial(replicate, options), tasks, options.n_jobs))
    checks = sum(table.shape[1] for table in ranks.values())
    for name, table in ranks.items():
        title = f"{name}: {len(table)} replications, bands for {checks} checks together"
        found = uniformity(table, KEPT, checks).rename_axis("quantity")
        print(title, markdown(found), sep="\n\n", end="\n\n")
