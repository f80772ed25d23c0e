"""The default posterior of each family against a long run of the exact sampler.

A gap is the worst among the rows of the summary: of the means, in posterior sds, and of the sds, as
their ratio. The Monte Carlo error is that of the worst known mean of the exact run, in sds.
`--katrina` takes a folder with katrina.csv and knn11.gal, made from the R package spatialprobit.

    python -m benchmarks.outcomes.accuracy [--units 400] [--draws 1000] [--katrina FOLDER]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bayespatial as bsp
from benchmarks.outcomes.design import places
from benchmarks.study import ROOT, markdown

OBSERVED = {
    "poisson": lambda z, rng: rng.poisson(np.exp(z)),
    "negbin": lambda z, rng: rng.poisson(np.exp(z) * rng.gamma(4, 1 / 4, len(z))),
    "logit": lambda z, rng: 1 * (z > rng.logistic(size=len(z))),
    "probit": lambda z, rng: 1 * (z > 0),
    "tobit": lambda z, rng: z.clip(0),
    "ordered": lambda z, rng: np.digitize(z, [-1, 0, 1]),
}


def simulated(family, n, rho=0.5, slope=0.7, sigma=1.0, count=None, ones=None):
    """`count` is the mean count, and `ones` the share of ones."""
    W, rng = places(n), np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(0, 2, n)})
    sides = slope * (data["x"] + data["d"] - 0.5) + sigma * rng.normal(size=n)
    z = spsolve(sp.csc_array(sp.eye_array(n) - rho * W.sparse), sides.to_numpy())
    z += np.log(count / np.exp(z).mean()) if count else 0.0
    z -= np.quantile(z, 1 - ones) if ones else 0.0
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


def cases(n, folder):
    counts = partial(simulated, n=n, slope=0.3, sigma=0.4, count=2.9)
    return {
        "counts, mean 2.9": partial(counts, "poisson"),
        "counts, mean 0.3": partial(counts, "poisson", sigma=0.8, count=0.3),
        "counts, ρ = 0.9": partial(counts, "poisson", rho=0.9),
        "negative binomial": partial(counts, "negbin"),
        "logit": partial(simulated, "logit", n),
        "probit": partial(simulated, "probit", n),
        "probit, ρ = 0.9": partial(simulated, "probit", n, rho=0.9),
        "probit, 2% ones": partial(simulated, "probit", n, ones=0.02),
        "probit, 10 ones": partial(simulated, "probit", 400, ones=10 / 400),
        "Tobit": partial(simulated, "tobit", n),
        "ordered": partial(simulated, "ordered", n),
        "North Carolina": north_carolina,
    } | ({"Katrina": partial(katrina, folder)} if folder else {})


def compared(model, draws):
    """Where the default is the exact sampler itself, there is nothing to compare."""
    fit = model.sample(seed=1, progressbar=False)
    row = {"units": model.spec.n, "default": fit.method, "converged": fit.converged}
    if fit.method != "ep":
        return row | {"handed over because": fit.info["fallback"]}
    exact = model.sample(draws, seed=2, method="collapsed", progressbar=False).summary()
    found = fit.summary().loc[exact.index]
    gaps, ratios = (found["estimate"] - exact["estimate"]) / exact["sd"], found["sd"] / exact["sd"]
    return row | {
        "gap of means": gaps.abs().max(),
        "ratio of sds": ratios[(ratios - 1).abs().idxmax()],
        "Monte Carlo error": exact["ess_bulk"].min() ** -0.5,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=400)
    parser.add_argument("--draws", type=int, default=1000, help="in each of 4 exact chains")
    parser.add_argument("--katrina", type=Path)
    parser.add_argument("--cases", nargs="*", help="by their names in the table")
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    every = cases(options.units, options.katrina)
    for name in options.cases or every:
        rows[name] = compared(every[name](), options.draws)
        print(name, rows[name], flush=True)
    print(markdown(pd.DataFrame.from_dict(rows, "index").rename_axis("data")))


if __name__ == "__main__":
    main()
