"""Strong dependence (spectral radius 0.5): the posterior, the series estimator and wrong fixed W.

g is compared on 30 distances from 0.1 to 3, where it falls to 1% of its peak. Each figure is the
mean over replications of a replication's RMSE, absolute error or share of distances covered.
The series estimator is tuned over its size and its scale, in median distances to the nearest unit.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

import bayespatial as bsp
from benchmarks.koroglu_sun.design import (
    FORMULA,
    IMPACT_DRAWS,
    at_pairs,
    dense_impacts,
    posterior,
    rmse,
    series_estimates,
    strong,
)
from benchmarks.study import Run, averaged, bracketed, table

GRID = np.linspace(0.1, 3, 30)
TARGETS = {"g": "g", "m": "m", "direct": "the direct impact", "indirect": "the indirect impact"}
FIXED = {"SAR": FORMULA.removesuffix(" + W(x)"), "Durbin model": FORMULA}


def replicate(run: Run, seed: int) -> pd.DataFrame:
    sample, rows = strong(run.size(200, 50), seed), {}
    g, truth = sample.g(GRID), sample.impacts()

    def add(name, fit, impacts, flagged, learned=True):
        rows[name] = dict(zip(["direct", "indirect"], np.abs(impacts[:2] - truth)))
        rows[name]["unstable"] = 100 * flagged
        for label, term in (("g", None), ("m", "W(x)")) if learned else ():
            curve = fit.weight_curve(GRID, term)
            rows[name][label] = rmse(curve["estimate"], g)
            if curve["sd"].notna().all():
                covered = (curve["lower"] <= g) & (g <= curve["upper"])
                rows[name][f"{label} covered"] = 100 * covered.mean()

    fit = posterior(run, sample, seed)
    impacts = fit.impacts("x", draws=IMPACT_DRAWS)["estimate"].to_numpy()
    add("posterior", fit, impacts, not fit.converged)
    for name, fit in series_estimates(run, sample, terms=3):
        functions = at_pairs(fit, sample), at_pairs(fit, sample, "W(x)")
        impacts = dense_impacts(*functions, fit.coefficients("x")["estimate"])
        add(name, fit, impacts, not fit.stable)
    wrong = {
        "the 5 nearest": bsp.Weights.knn(sample.data, coords=("east", "north"), k=5),
        "1 / distance²": bsp.Weights(
            squareform(sample.pairs**-2), ids=sample.data.index, normalize="row"
        ),
    }
    for kind, formula in run.some(FIXED).items():
        for name, W in run.some(wrong).items():
            model = bsp.Model(formula, sample.data, lag=W, robust=False)
            fit = model.estimate("reml")
            impacts = fit.impacts("x", draws=2)["estimate"].to_numpy()
            add(f"{kind} on {name}", fit, impacts, np.nan, learned=False)
    rows["guessing 0"] = {
        "g": rmse(0, g),
        "m": rmse(0, g),
        "direct": truth[0],
        "indirect": truth[1],
    }
    return pd.DataFrame(rows).T


@table
def errors(run: Run) -> pd.DataFrame:
    found = pd.concat(run.spawned(partial(replicate, run), 2, 100))
    is_series = found.index.str.startswith("k = ")
    best = averaged([found[is_series]])[list(TARGETS)].idxmin()
    names = {"posterior": "posterior"}
    names |= {f"series, best for {TARGETS[aim]} ({name})": name for aim, name in best.items()}
    names |= {name: name for name in found.index[~is_series]}
    columns = ["g", "g covered", "m", "m covered", "direct", "indirect", "unstable"]
    return pd.DataFrame(
        {label: found.loc[[name], columns].apply(bracketed) for label, name in names.items()}
    ).T
