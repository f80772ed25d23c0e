"""How often 95% intervals cover when some rows lack their outcome, or a panel lacks some cells.

Those rows either acted on their neighbours, or did not exist. Each data set is fitted as it is by
default, and with the weights renormalised on the seen rows.

    python -m benchmarks.calibration.unseen [--data-sets 100] [--n-jobs 2] [--method ml]
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from bayespatial.equation.specify import seen_alone
from bayespatial.model import model_of
from benchmarks.study import markdown

RHO, ROWS = 0.5, ["rho", "direct", "indirect"]


@dataclass(frozen=True)
class Design:
    """`ar` is the errors' persistence, and with it their sd grows with the unit's x."""

    units: int = 60
    periods: int = 6
    existed: bool = True
    spillover: float = 0.0
    ar: float = 0.0
    lost: float = 0.2


DESIGNS = {
    "cross-section, no y": Design(200, 1, lost=0.3),
    "panel, unseen": Design(),
    "panel, did not exist": Design(existed=False),
    "untidy Durbin panel, unseen": Design(spillover=0.5, ar=0.6),
}


def data_set(design, seed):
    """The model, and the true values. Impacts are averages over the rows that existed."""
    rng, n, periods = np.random.default_rng(seed), design.units, design.periods
    units = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(units, ("east", "north"), k=5)
    is_lost = rng.uniform(size=(periods, n)) < design.lost
    levels, effects = rng.normal(size=(2, n)) * (periods > 1)
    x, y, noise = levels + rng.normal(size=(periods, n)), np.zeros((periods, n)), rng.normal(size=n)
    sd, sums = np.exp(0.4 * levels * bool(design.ar)), np.zeros(3)
    for t in range(periods):
        noise = design.ar * noise + np.sqrt(1 - design.ar**2) * rng.normal(size=n)
        there = design.existed | ~is_lost[t]
        links = W.sparse.toarray()[there][:, there]
        links /= np.maximum(links.sum(axis=1, keepdims=True), 1e-9)
        S = np.linalg.inv(np.eye(len(links)) - RHO * links)
        slopes = S + design.spillover * S @ links
        y[t, there] = slopes @ x[t, there] + S @ (effects + levels + sd * noise)[there]
        sums += len(links), slopes.trace(), slopes.sum() - slopes.trace()
    t, id = np.divmod(np.arange(y.size), n)
    data = pd.DataFrame(
        {"id": id, "t": t, "x": x.ravel(), "y": np.where(is_lost, np.nan, y).ravel()}
    )
    formula, options = "y ~ x" + " + W(x)" * bool(design.spillover), {"missing": "drop"}
    if periods > 1:
        formula, options, data = formula + " + fe(id) + fe(t)", {"time": "t"}, data.dropna()
    return bsp.Model(formula, data, lag=W, id="id", **options), np.r_[RHO, sums[1:] / sums[0]]


def intervals(model, method):
    if method == "sample":
        fit = model.sample(200, chains=2, seed=1, method="collapsed", progressbar=False)
    else:
        fit = model.estimate(method, progressbar=False)
    table = pd.concat([fit.summary(), fit.impacts("x").loc["x"]]).loc[ROWS]
    return table[["estimate", "lower", "upper"]].to_numpy().T


def trial(name, seed, method):
    warnings.simplefilter("ignore")
    model, truth = data_set(DESIGNS[name], seed)
    found = {"default": intervals(model, method)}
    is_kept = model.spec.unseen is not None
    alone = intervals(model_of(seen_alone(model.spec)), method) if is_kept else found["default"]
    return [
        {"Data": name, "Fit": fit, "kept": 100 * (is_kept and fit == "default")}
        | dict(zip(ROWS, 100 * ((lower < truth) & (truth < upper))))
        | {"bias of rho": estimate[0] - RHO, "width of rho": upper[0] - lower[0]}
        | {"width of indirect": upper[2] - lower[2], "power": 100 * (lower[2] > 0)}
        for fit, (estimate, lower, upper) in (found | {"seen rows alone": alone}).items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument("--method", default="sample", choices=["sample", "ml", "reml"])
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    given = parser.parse_args()
    for name in given.designs:
        tasks = (delayed(trial)(name, seed, given.method) for seed in range(given.data_sets))
        rows = pd.DataFrame([row for pair in Parallel(given.n_jobs)(tasks) for row in pair])
        table = rows.groupby(["Data", "Fit"], sort=False).mean().round(3)
        print(markdown(table), flush=True)


if __name__ == "__main__":
    main()
