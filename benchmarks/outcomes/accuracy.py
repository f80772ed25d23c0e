"""The default posterior of each family against a long run of the exact sampler.

A gap is the worst among the rows of the summary: of the means, in posterior sds, and of the sds, as
their ratio. The Monte Carlo error is that of the worst known mean of the exact run, in sds.
The variable KATRINA names a folder with katrina.csv and knn11.gal, from R's spatialprobit.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bayespatial as bsp
from benchmarks.outcomes.design import places
from benchmarks.study import ROOT, Run, table

OBSERVED = {
    "poisson": lambda z, rng: rng.poisson(np.exp(z)),
    "logit": lambda z, rng: 1 * (z > rng.logistic(size=len(z))),
    "probit": lambda z, rng: 1 * (z > 0),
    "tobit": lambda z, rng: z.clip(0),
    "ordered": lambda z, rng: np.digitize(z, [-1, 0, 1]),
}


def simulated(family, n, rho=0.5, slope=0.7, sigma=1.0, count=None):
    """`count` is the mean count."""
    W, rng = places(n), np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(0, 2, n)})
    sides = slope * (data["x"] + data["d"] - 0.5) + sigma * rng.normal(size=n)
    z = spsolve(sp.csc_array(sp.eye_array(n) - rho * W.sparse), sides.to_numpy())
    z += np.log(count / np.exp(z).mean()) if count else 0.0
    data["y"] = OBSERVED[family](z, rng)
    return bsp.Model("y ~ x + d", data, lag=W, family=family, adjust=False)


def north_carolina():
    folder = ROOT / "models" / "data" / "nc_sids"
    data = bsp.read_table(folder / "nc_sids.csv", id="id")
    data["nonwhite"] = data["NWBIR74"] / data["BIR74"]
    W, formula = bsp.Weights.read(folder / "counties100.gal"), "SID74 ~ nonwhite"
    return bsp.Model(f"{formula} + offset(log(BIR74))", data, lag=W, family="poisson", adjust=False)


def katrina(folder):
    data = bsp.read_table(folder / "katrina.csv", id="id")
    formula = "y1 ~ " + " + ".join(data.loc[:, "flood_depth":"owntype_national_chain"])
    W = bsp.Weights.read(folder / "knn11.gal")
    return bsp.Model(formula, data, lag=W, family="probit", adjust=False)


def cases(n):
    counts = partial(simulated, "poisson", n, slope=0.3)
    folder = os.environ.get("KATRINA")
    return {
        "probit": partial(simulated, "probit", n),
        "probit, ρ = 0.9": partial(simulated, "probit", n, rho=0.9),
        "counts, mean 2.9": partial(counts, sigma=0.4, count=2.9),
        "counts, mean 0.3": partial(counts, sigma=0.8, count=0.3),
        "logit": partial(simulated, "logit", n),
        "Tobit": partial(simulated, "tobit", n),
        "ordered": partial(simulated, "ordered", n),
        "North Carolina, counts": north_carolina,
    } | ({"Katrina, probit": partial(katrina, Path(folder))} if folder else {})


def compared(model, draws):
    """Where the default is the exact sampler itself, there is nothing to compare."""
    fit = model.sample(seed=1, progressbar=False)
    row = {"Units": model.spec.n, "Default": fit.method.upper()}
    if fit.method != "ep":
        return row
    exact = model.sample(seed=2, method="collapsed", progressbar=False, **draws).summary()
    found = fit.summary().loc[exact.index]
    gaps, ratios = (found["estimate"] - exact["estimate"]) / exact["sd"], found["sd"] / exact["sd"]
    return row | {
        "Gap of means": gaps.abs().max(),
        "Ratio of sds": ratios[(ratios - 1).abs().idxmax()],
        "Monte Carlo error": exact["ess_bulk"].min() ** -0.5,
    }


@table
def gaps(run: Run) -> pd.DataFrame:
    draws = run.size({"draws": 600}, {"draws": 10, "tune": 10, "chains": 1})
    rows = {
        name: compared(build(), draws)
        for name, build in run.some(cases(run.size(400, 100))).items()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("Data")
