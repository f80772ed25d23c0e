"""How often the intervals cover under a spatial trend, with te(k=8) and with a basis that grows.

python -m benchmarks.calibration.basis [--sets 100] [--by posterior]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayespatial as bsp
from benchmarks.study import markdown

RHO, UNITS, COORDS = 0.4, 300, ("east", "north")
# The half-waves across the map in each direction, how the two combine, and the trend's sd.
TRENDS = {
    "smooth": (1, np.prod, 1),
    "three half-waves": (3, np.prod, 1),
    "five half-waves": (5, np.sum, 2),
    "five, faint": (5, np.sum, 1),
}


def world(design, seed):
    """The data, the weights, and the true rho and impacts."""
    half_waves, combined, sd = TRENDS[design]
    rng = np.random.default_rng([half_waves, seed])
    places = rng.uniform(size=(UNITS, 2))
    data = pd.DataFrame(places, columns=COORDS).assign(x=rng.normal(size=UNITS))
    W = bsp.Weights.knn(data, COORDS, k=6)
    multiplier = np.linalg.inv(np.eye(UNITS) - RHO * W.sparse.toarray())
    trend = combined(np.sin(np.pi * half_waves * places + rng.uniform(0, np.pi, 2)), axis=1)
    trend *= sd / trend.std()
    data["y"] = multiplier @ (data["x"] + trend + rng.normal(size=UNITS))
    direct = multiplier.trace() / UNITS
    return data, W, pd.Series({"rho": RHO, "direct": direct, "indirect": 1 / (1 - RHO) - direct})


def intervals(model, by, seed):
    is_sampled = by == "posterior"
    options = {"draws": 200, "chains": 2, "seed": seed} if is_sampled else {"adjust": True}
    fit = (model.sample if is_sampled else partial(model.estimate, by))(
        progressbar=False, **options
    )
    return pd.concat([fit.summary().loc[["rho"]], fit.impacts("x").loc["x"]])


def tried(design, by, seed):
    warnings.simplefilter("ignore")
    data, W, truth = world(design, seed)
    tables, rows = {}, []
    for basis, k in {"k=8": ", k=8", "default": ""}.items():
        model = bsp.Model(f"y ~ x + te(east, north{k})", data, lag=W)
        size = model.spec.design.smooths[0].sizes[0]
        if size not in tables:
            tables[size] = intervals(model, by, seed).loc[truth.index]
        table = tables[size]
        covered = 100.0 * truth.between(table["lower"], table["upper"])
        row = {"design": design, "basis": basis, "k=12": 100 * (size == 12)}
        row |= {"k=17": 100 * (size == 17), "bias of rho": table["estimate"]["rho"] - RHO}
        widths = (table["upper"] - table["lower"]).add_suffix(": width")
        rows.append(row | dict(covered.add_suffix(": covered")) | dict(widths))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--by", choices=["posterior", "reml"], default="posterior")
    parser.add_argument("--designs", nargs="+", choices=TRENDS, default=list(TRENDS))
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    runs = Parallel(arguments.n_jobs)(
        delayed(tried)(design, arguments.by, seed)
        for design in arguments.designs
        for seed in range(arguments.sets)
    )
    table = pd.DataFrame([row for rows in runs for row in rows])
    print(markdown(table.groupby(["design", "basis"], sort=False).mean()))


if __name__ == "__main__":
    main()
