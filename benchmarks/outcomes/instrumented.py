"""Coverage of a family's intervals with an endogenous regressor, with its instrument and without.

There are 400 units. The outcome's error holds 0.7 sigma times the first stage's. The true impacts
are slopes of the expected response over both errors, in dense algebra.

    python -m benchmarks.outcomes.instrumented [--data-sets 100] [--families probit]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.outcomes.coverage import EXPECTED
from benchmarks.outcomes.design import places
from benchmarks.study import markdown

UNITS, RHO, SLOPE, CONTROL, STEP = 400, 0.4, 0.4, -0.7, 1e-6
SIGMA = {"probit": 1.0, "tobit": 1.0, "poisson": 0.6}


def simulated(family, W, rng):
    """The table, and the true direct and total impacts of q."""
    multiplier = np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray())
    x, w, first, noise = rng.normal(size=(4, W.n))
    q = 0.8 * w + 0.3 * x + first
    mean = multiplier @ (0.3 + 0.5 * x + SLOPE * q)
    z = mean + SIGMA[family] * multiplier @ (CONTROL * first + noise)
    y = {"probit": 1 * (z > 0), "tobit": z.clip(0), "poisson": rng.poisson(np.exp(z))}[family]
    sd = SIGMA[family] * np.hypot(1, CONTROL) * np.linalg.norm(multiplier, axis=1)
    slopes = SLOPE * (EXPECTED[family](mean + STEP, sd) - EXPECTED[family](mean, sd)) / STEP
    truth = [(slopes * reach).mean() for reach in (multiplier.diagonal(), multiplier.sum(axis=1))]
    return pd.DataFrame({"x": x, "w": w, "q": q, "y": y}), truth


def judged(family, W, seed):
    data, impacts = simulated(family, W, np.random.default_rng([list(SIGMA).index(family), seed]))
    for fitted, instruments in (("instrumented", {"q": ["w"]}), ("as exogenous", None)):
        model = bsp.Model("y ~ x + q", data, lag=W, family=family, instruments=instruments)
        fit = model.sample(250, seed=seed, progressbar=False)
        found = fit.summary().loc[["rho", "q"]], fit.impacts("q").loc["q"].loc[["direct", "total"]]
        table, truth = pd.concat(found), [RHO, SLOPE, *impacts]
        yield {
            "family": family,
            "fitted": fitted,
            **(100 * ((table["lower"] < truth) & (truth < table["upper"]))),
            "finds q": 100 * (table.loc["q", "lower"] > 0),
            "direct over truth": table.loc["direct", "estimate"] / impacts[0],
            "fell back": 100 * (fit.method != "ep"),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(SIGMA), default=list(SIGMA))
    parser.add_argument("--data-sets", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    W = places(UNITS)
    for family in arguments.families:
        rows = pd.DataFrame(
            r for seed in range(arguments.data_sets) for r in judged(family, W, seed)
        )
        print(markdown(rows.groupby(["family", "fitted"], sort=False).mean().round(2)), flush=True)


if __name__ == "__main__":
    main()
