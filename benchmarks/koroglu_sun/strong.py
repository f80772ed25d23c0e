"""Strong dependence (spectral radius 0.5): the posterior, the series estimator and wrong fixed W.

g is compared on 30 distances from 0.1 to 3, where it falls to 1% of its peak. Each figure is the
mean over replications of a replication's RMSE, absolute error or share of distances covered.
The series estimator is tuned over its size and its scale, in median distances to the nearest unit.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

import bayespatial as bsp
from bayespatial.base.parallel import parallel_map, spawn_seeds
from benchmarks.koroglu_sun.design import (
    FORMULA,
    IMPACT_DRAWS,
    at_pairs,
    dense_impacts,
    posterior,
    quietly,
    rmse,
    series_estimates,
    strong,
    tuned,
)
from benchmarks.study import markdown

GRID = np.linspace(0.1, 3, 30)


def errors(n: int, seed: int) -> pd.DataFrame:
    sample, rows = strong(n, seed), {}
    g, truth = sample.g(GRID), sample.impacts()

    def add(name, fit, impacts, flagged, learned=True):
        rows[name] = dict(zip(["direct", "indirect"], np.abs(impacts[:2] - truth)))
        rows[name]["flagged"] = float(flagged)
        for label, term in (("g", None), ("m", "W(x)")) if learned else ():
            curve = fit.weight_curve(GRID, term)
            rows[name][label] = rmse(curve["estimate"], g)
            if curve["sd"].notna().all():
                covered = (curve["lower"] <= g) & (g <= curve["upper"])
                rows[name][f"{label} covered"] = covered.mean()

    fit = posterior(sample.model(), seed)
    impacts = fit.impacts("x", draws=IMPACT_DRAWS)["estimate"].to_numpy()
    add("posterior", fit, impacts, not fit.converged)
    for name, fit in series_estimates(sample, terms=3):
        functions = at_pairs(fit, sample), at_pairs(fit, sample, "W(x)")
        impacts = dense_impacts(*functions, fit.coefficients("x")["estimate"])
        add(name, fit, impacts, not fit.stable)
    wrong = {
        "5 nearest": bsp.Weights.knn(sample.data, coords=("east", "north"), k=5),
        "1 / distance^2": bsp.Weights(
            squareform(sample.pairs**-2), ids=sample.data.index, normalize="row"
        ),
    }
    for name, W in wrong.items():
        for formula in (FORMULA.removesuffix(" + W(x)"), FORMULA):
            model = bsp.Model(formula, sample.data, lag=W)
            fit = quietly(model.estimate, "reml")
            impacts = fit.impacts("x", draws=2)["estimate"].to_numpy()
            add(f"{model.acronym}, {name}", fit, impacts, False, learned=False)
    rows["zero"] = {"g": rmse(0, g), "m": rmse(0, g), "direct": truth[0], "indirect": truth[1]}
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = spawn_seeds(2, options.replications)
    found = pd.concat(parallel_map(partial(errors, options.units), seeds, options.n_jobs))
    found = found[["g", "g covered", "m", "m covered", "direct", "indirect", "flagged"]]
    is_series = found.index.str.startswith("series")
    series = found[is_series].dropna(axis=1)
    best = tuned(series, ["g", "m", "direct", "indirect"])
    groups = pd.concat([found[~is_series], best]).groupby(level=0, sort=False)
    settings = series.groupby(level=0, sort=False)
    tables = {"mean": groups.mean(), "Monte Carlo se": groups.sem(), "median": groups.median()}
    tables["mean, at every setting"] = settings.mean().assign(fitted=settings.size())
    for title, table in tables.items():
        print(markdown(table.rename_axis(title)), end="\n\n")
    print("Flagged: unstable, or not converged.")


if __name__ == "__main__":
    main()
